"""What the exact GPs share: how their parts follow from the data and the hyperparameters."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from ..inputs import as_column, as_matrix
from ..numerics.objectives import marginal_likelihood
from ..numerics.threads import threads_for
from ..prior import Prior
from ..prior.box import Box
from .adapters.single_task import SingleTaskModel
from .building.data import grid_of
from .building.evaluations import Evaluations
from .contract import SEARCH_AT, Fit, Surrogate
from .fitting.objective import Marginal, frozen, not_moving
from .fitting.schedule import finish, keep_up, search
from .parts.categories import Categories
from .parts.hyperpriors import free_parameters, log_hyperprior, register_hyperparameter
from .parts.kernels import SquaredExponential, SurrogateKernel, require_inputs
from .parts.means import Trend
from .parts.noise import placeholder
from .parts.noise_sources import GivenNoise, KnownNoise, LearnedNoise, Noise
from .predictor import ExactPredictor, frozen_copy
from .transforms.frame import Frame
from .transforms.warps import Warp, own_warp

NOISE_SD = 2.0  # Of the hyperprior of `log_noise`: a factor of 50 either way is no surprise.


class ExactSurrogate(SingleTaskModel, Surrogate):
    """An exact GP of `warp(Y)` with no outcome transform, so noise is on the scale of `posterior`.

    The trend's coefficients have a wide Gaussian prior around their least-squares values, and
    the kernel is relative to the residuals' standard deviation, `covar_module.scale`. Centring so
    keeps the trend's variance small enough to fold into the kernel without losing digits,
    whatever the range of the data.

    Attributes:
        kept: `n` booleans: the evaluations that the GP is conditioned on.
        defaults: The first hyperparameters, by name.
    """

    mean_module: Any
    evaluations: Evaluations
    kept: Tensor
    rows: Tensor  # The indices of `kept`: unlike a mask, they select with no copy to the host.
    log_noise: Tensor
    _view: tuple[Tensor, ExactPredictor] | None = None
    search_at = SEARCH_AT
    usual_noise = 1.0  # The hyperprior's median, in the units of `learned_noise`.

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        train_Yvar: Any,
        prior: Prior | None,
        warp: Warp | None,
        trend: Trend,
        modules: tuple[InputTransform | None, Mean, SurrogateKernel, Likelihood | None],
    ) -> None:
        input_transform, mean, kernel, likelihood = modules
        if type(likelihood) not in (type(None), GaussianLikelihood, FixedNoiseGaussianLikelihood):
            raise TypeError(
                f"likelihood={likelihood!r:.60}. Pass GPyTorch's GaussianLikelihood or "
                "FixedNoiseGaussianLikelihood, or None."
            )
        self_made, grid = likelihood is None, grid_of(prior)
        if grid.categorical:
            kernel.categories = Categories(grid.categorical, X.shape[-1])
        box = input_transform.box if isinstance(input_transform, Frame) else input_transform
        if isinstance(box, Box):  # Another transform may change the number of inputs.
            require_inputs(kernel.base_kernel, X.shape[-1])
        if grid and isinstance(box, Box):  # A saved one has none.
            box.grid = box.spacing = grid
        super().__init__(
            X,
            Y[:, None],
            likelihood=likelihood or placeholder(Y),
            covar_module=kernel,
            mean_module=mean,
            outcome_transform=None,
            input_transform=input_transform,
        )
        self.warp, self.trend, self.prior = own_warp(warp, X), trend, prior
        self.derives_noise, self.grid = self_made, grid
        register_hyperparameter(
            self, "log_noise", Y.new_tensor(math.log(self.usual_noise)), NOISE_SD
        )
        self.log_noise.requires_grad_(self_made and train_Yvar is None)
        self._take(X, Y, train_Yvar)
        derived = LearnedNoise if train_Yvar is None else KnownNoise
        self._noise: Noise = derived(self) if self_made else GivenNoise(self)
        self.register_load_state_dict_post_hook(_prepare)  # A parent's loading runs only hooks.

    def fit(self) -> Self:
        """Finds the best warp and hyperparameters, from the present values and from the defaults.

        It maximises the marginal likelihood times every registered prior, within the constraints,
        and leaves frozen parameters alone. `fit_gpytorch_mll` calls this.
        """
        with threads_for(len(self.values)):
            self.adapt()
            search(self)
            finish(self)
            self.adapt()
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """BoTorch's hook. After `fit`, it takes up any other objective, closure or optimiser.

        Those move the kernel and the noise. The warp and the frame stay, since the objective is of
        the values and points that they give.
        """
        names = "closure", "closure_kwargs", "optimizer", "optimizer_kwargs"
        closure, arguments, optimizer, settings = (options.pop(name, None) for name in names)
        super().custom_fit(mll, **options)
        if type(mll) is ExactMarginalLogLikelihood and not (closure or optimizer or settings):
            return mll
        stay = [*self.warp.parameters()]
        if isinstance(self.transform_or_none, Frame):
            stay += self.transform_or_none.parameters()
        # A closure has been made for the parameters that are free now.
        with frozen([] if closure else not_moving(self, stay)):
            closure = closure and partial(closure, **arguments or {})
            (optimizer or fit_gpytorch_mll_scipy)(mll.train(), closure=closure, **settings or {})
        self.zero_grad()
        self._prepare()
        return mll.eval()

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """GPyTorch's method; `inputs` and `targets` are in the user's units.

        The hyperparameters stay. Known variances stay too, so if they differ, so must the size.
        """
        X = self.points if inputs is None else inputs
        X = self._as_points(X[0] if isinstance(X, tuple) else X, "inputs")
        X = as_matrix(X, self.dim, "inputs", self.values.device)
        Y = as_column(self.values if targets is None else targets, len(X), "targets", X.device)
        if len(Y) != len(self.values) and strict:
            raise RuntimeError(
                f"The model has {len(self.values)} points, not {len(Y)}. Pass strict=False."
            )
        variances = self.evaluations.variances_for(len(Y))
        training = self.training
        self.train()
        self._take(X.detach(), Y.detach(), variances)
        self.adapt()
        self.train(training)

    @property
    def values(self) -> Tensor:
        """The `n` training values, in the user's units."""
        return self.evaluations.values

    @property
    def variances(self) -> Tensor | None:
        """Their `n` noise variances, if they are known."""
        return self.evaluations.variances

    @property
    def log_prior(self) -> Tensor:
        """`n` log densities of the prior at the training points, or zeros."""
        return self.evaluations.log_prior

    @log_prior.setter
    def log_prior(self, saved: Tensor) -> None:
        self.evaluations = replace(self.evaluations, log_prior=saved)

    # What a study asks of a model.

    def adapt(self) -> None:
        self._prepare()

    def update(self, last: Fit) -> Fit:
        return keep_up(self, last)

    def predictor(self) -> ExactPredictor:
        key = torch.cat([parameter.detach().flatten() for parameter in self.parameters()])
        if self.training or self._view is None or not torch.equal(key, self._view[0]):
            self._view = key, self._new_predictor()
        return self._view[1]

    def _new_predictor(self) -> ExactPredictor:
        model, log_weights = self._ensemble()
        return ExactPredictor(
            model=model,
            kernel=model.covar_module,
            prior_mean=model.mean_module,
            noise_at=model.noise_at,
            train_noise=model.likelihood.noise,
            targets=model.train_targets,
            kept=model.kept,
            warp=model.warp,
            log_weights=log_weights,
        )

    def arguments(self) -> dict[str, Any]:
        base = self.covar_module.base_kernel
        return {
            "train_X": self.points,
            "train_Y": self.values,
            "train_Yvar": self.variances,
            "warp": self.warp,
            "mean": self.trend,
            "covar_module": None if type(base) is SquaredExponential else base,
            "likelihood": None if self.derives_noise else self.likelihood,
            "input_transform": self.transform_or_none,
        }

    # The noise. Hyperparameters may have a leading dimension, over their settings.

    def noise_at(self, U: Tensor) -> Tensor:
        """The variance of a new evaluation at `m x d` transformed points, `... x m`."""
        return self._noise.at(U)

    def learned_noise(self, U: Tensor) -> Tensor:
        """The part of it that the hyperparameters give, if no variances are known."""
        variance = (2 * self.log_noise).exp()[..., None]
        return variance.expand(*variance.shape[:-1], len(U))

    # What a subclass may change.

    def _least_scale(self, targets: Tensor) -> Tensor:
        """A floor for `covar_module.scale`, for data that the trend fits exactly."""
        raise NotImplementedError

    def _select(self, U: Tensor) -> Tensor:
        """Which of the `n` evaluations the GP keeps."""
        return torch.ones_like(self.values, dtype=torch.bool)

    def _rescale(self, U: Tensor, targets: Tensor) -> None:
        """Sets the mean, and the size of the kernel, from the kept evaluations."""
        mean, kernel = self.mean_module, self.covar_module
        mean.coefficients, terms = self.trend.least_squares(kernel.blank(U), targets)
        spread = (targets - mean(U)).norm() / math.sqrt(max(len(U) - terms, 1))
        kernel.scale, kernel.trend.terms = spread.maximum(self._least_scale(targets)), terms

    def _log_density(self, X: Tensor) -> Tensor:
        """The prior's, at `n x d` points."""
        if self.prior is None:
            return torch.zeros_like(X[:, 0])
        return self.prior.log_prob(X).clamp_min(-1e100)

    def _objective(self, K: Tensor, residuals: Tensor) -> Tensor:
        return marginal_likelihood(K, residuals)

    def _ensemble(self) -> tuple[Self, Tensor]:
        """A frozen copy with `h` settings of the hyperparameters, and their log-weights."""
        return frozen_copy(self), self.values.new_zeros(1)

    # The data.

    def _take(self, X: Tensor, Y: Tensor, Yvar: Any) -> None:
        self.train_inputs, self.evaluations = (X,), Evaluations.of(Y, Yvar, self._log_density(X))

    def _place(self, U: Tensor) -> None:
        self.U = U
        self._noise.forget()

    def _keep(self, kept: Tensor) -> None:
        self.kept, self.rows = kept, kept.nonzero()[:, 0]

    def _append(self, X: Tensor, targets: Tensor) -> None:
        Y, noise = self.warp.inverse(targets).detach(), None
        if self.variances is not None:
            noise = (
                self.likelihood.noise[-len(Y) :] * (-2 * self.warp.log_slope(Y)).exp()
            ).detach()
        self.evaluations += Evaluations(Y, noise, self._log_density(X))
        self.U = torch.cat([self.U, self._transformed(X).detach()])
        self._keep(torch.cat([self.kept, torch.ones_like(Y, dtype=torch.bool)]))

    @torch.no_grad()
    def _prepare(self) -> None:
        """Derives the targets, the mean and the noise from the data and the hyperparameters."""
        self.train()
        self.warp.anchor(self.values, self.evaluations.variances_or_zeros, self.log_prior)
        self._place(self.transform_inputs(self.train_inputs[0]))
        self.train_targets = self.warp(self.values)
        self._keep(self._select(self.U))
        self._rescale(self.U[self.rows], self.train_targets[self.rows])
        self._noise.prepare()

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._view = None

    def __getstate__(self) -> dict[str, Any]:
        # Caches may hold a graph, which cannot be copied; and a copy may get other data.
        return super().__getstate__() | {"_view": None, "prediction_strategy": None}

    # What makes it `Fittable`.

    def free_parameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those that a fit moves, and their bounds, by name."""
        return free_parameters(self)

    def starts(self) -> int:
        """How many of the warp's choices a search starts from."""
        return len(self.warp.choices)

    def loss(self, log_prior: Any = None, stride: int = 1) -> Tensor:
        """Minus the log posterior of the hyperparameters, with the data in the user's units.

        It is what GPyTorch's `ExactMarginalLogLikelihood` gives, times `-n`, less the warp's
        Jacobian. It skips the evaluations that are left out, and has a faster gradient.
        `log_prior` is that of the registered priors, if the caller has it; and with a `stride`,
        only one in so many evaluations counts.
        """
        K, residuals, log_slope = self.marginal(stride)
        log_prior = log_hyperprior(self) if log_prior is None else log_prior
        added = (term.loss() for term in self.added_loss_terms())  # type: ignore[operator]
        return -sum(added, self._objective(K, residuals) + log_prior + log_slope.sum())

    def marginal(self, stride: int = 1) -> Marginal:
        """Of the kept values: their covariance with the noise, residuals, and warp's log slopes."""
        rows = self.rows[::stride]
        U, Y = self._transformed(self.points[rows]), self.values[rows]
        targets, log_slope = self.warp(Y), self.warp.log_slope(Y)
        if targets.requires_grad:
            self._rescale(U, targets)
        points = self.covar_module.features(U)
        K = self.covar_module.between(points, points)
        K.diagonal().add_(self._noise.of(rows, points, log_slope))
        return Marginal(K, targets - self.mean_module(U), log_slope)

    def _remember_defaults(self) -> None:
        """A subclass calls this once it is built."""
        self.defaults = {name: p.detach().clone() for name, p in self.named_parameters()}
        self.adapt()


def _prepare(model: ExactSurrogate, incompatible_keys: Any) -> None:
    model._prepare()
