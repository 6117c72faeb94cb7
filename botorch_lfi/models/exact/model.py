"""The exact GP: how its parts follow from the data and the hyperparameters."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from ...inputs import as_column, as_matrix, as_tensor, as_variances, require_instance
from ...numerics.threads import threads_for
from ...prior import Prior
from ...prior.box import Box
from ..building import grid_of
from ..contract import Focus, Pace
from ..parts.categories import Categories
from ..parts.hyperpriors import free_parameters, log_hyperprior, register_hyperparameter
from ..parts.kernels import SquaredExponential, require_inputs
from ..parts.means import Trend
from ..parts.noise import VaryingNoise, placeholder
from ..predictor import ExactPredictor, frozen_copy
from ..regions.modes import floored
from ..transforms.frame import Frame
from ..transforms.lens import Lens
from ..transforms.warps import (
    CoreCompression,
    Power,
    PowerOrShiftedLog,
    TailCompression,
    Warp,
    own_warp,
)
from .fitting import Marginal, finish, frozen, not_moving, refine, search
from .hyperparameters import MAP, Ensemble, Treatment
from .noise import ChosenNoise, GivenNoise, KnownNoise, LearnedNoise, Noise, UnevenNoise
from .scopes import mean_and_kernel, scope_of
from .selection import Selecting

NOISE_SD = 2.0  # Of the hyperprior of `log_noise`: a factor of 50 either way is no surprise.
_RESTORING = ContextVar("restoring", default=False)


@contextmanager
def restoring() -> Iterator[None]:
    """Models that are built within it keep their values, to which a saved state was fitted."""
    token = _RESTORING.set(True)
    try:
        yield
    finally:
        _RESTORING.reset(token)


def with_floor(values: Any, name: str) -> Tensor:
    """Log-likelihoods, with -inf and flat penalties raised to a floor."""
    values = as_tensor(values, name)
    return values if _RESTORING.get() else floored(values.flatten()).reshape(values.shape)


def compression(transform: InputTransform | None, dim: int) -> Warp:
    """The warp of log-likelihoods that goes with an input transform."""
    return (CoreCompression if isinstance(transform, Frame) else TailCompression)(dim)


class ExactGP(Selecting):
    """An exact GP of `warp(Y)` with no outcome transform, so noise is on the scale of `posterior`.

    The trend's coefficients have a wide Gaussian prior around their least-squares values, and
    the kernel is relative to the residuals' standard deviation, `covar_module.scale`. Centring so
    keeps the trend's variance small enough to fold into the kernel without losing digits,
    whatever the range of the data. `LogLikelihoodGP` and `DiscrepancyGP` supply its defaults.

    Args:
        X: `n x d` parameters.
        Y: `n` finite values.
        train_Yvar: Their noise variances, one for all, or `None`.
        prior: Tells it which parameters are discrete, and where a frame should look.
        support: `2 x d` limits of the parameters, for a frame.
        parts: The warp, the trend, the kernel, the likelihood and the input transform.
        noise: How a learned noise varies; if `None`, as the class has it.
        treatment: Of the hyperparameters.
    """

    log_noise: Tensor
    noise_weights: Tensor
    noise_varies: Tensor
    usual_noise = 1.0  # The hyperprior's median, in `unit`, or else in the kernel's scale.
    _floors = _own_warp = False  # Whether new values get a floor; and the warp suits the frame.
    _support: Tensor
    _view: tuple[Tensor, ExactPredictor] | None = None
    _integrated: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        train_Yvar: Any,
        prior: Prior | None,
        support: Tensor,
        parts: tuple[Warp | None, Trend, Kernel | None, Likelihood | None, InputTransform | None],
        noise: VaryingNoise | None = None,
        treatment: Treatment = MAP(),
    ) -> None:
        warp, trend, base, likelihood, transform = parts
        _require(trend, base, likelihood, noise, treatment)
        d, grid = X.shape[-1], grid_of(prior)
        mean, kernel = mean_and_kernel(transform, base or SquaredExponential(d), trend, d)
        if grid.categorical:
            kernel.categories = Categories(grid.categorical, d)
        box = transform.box if isinstance(transform, Frame) else transform
        if isinstance(box, Box):  # Another transform may change the number of inputs.
            require_inputs(kernel.base_kernel, d)
            if grid:  # A saved box has none.
                box.grid = box.spacing = grid
        super().__init__(
            X,
            Y[:, None],
            likelihood=likelihood or placeholder(Y),
            covar_module=kernel,
            mean_module=mean,
            outcome_transform=None,
            input_transform=transform,
        )
        self.warp, self.trend, self.treatment = own_warp(warp, X), trend, treatment
        self.derives_noise, self.prior, self.grid = likelihood is None, prior, grid
        for name in ("values", "variances", "log_prior", "U", "kept", "rows"):
            self.register_buffer(name, None, persistent=False)
        self.register_buffer("_support", support, persistent=False)
        register_hyperparameter(
            self, "log_noise", Y.new_tensor(math.log(self.usual_noise)), NOISE_SD
        )
        self.log_noise.requires_grad_(likelihood is None and train_Yvar is None)
        self._take(X, Y, train_Yvar)
        self._noise = self._noise_source(noise)
        self.register_load_state_dict_post_hook(_prepare)  # A parent's loading runs only hooks.
        self.defaults = {name: p.detach().clone() for name, p in self.named_parameters()}
        self.adapt()

    # Fitting.

    def fit(self) -> Self:
        """Finds the best warp, noise and hyperparameters, from the present ones and the defaults.

        It maximises the marginal likelihood times every registered prior, within the constraints,
        and leaves frozen parameters alone. Varying noise must earn its extra parameters.
        `fit_gpytorch_mll` calls this.
        """
        law = self._noise.varying
        free = self._noise.chooses and self.log_noise.requires_grad
        if not (law and free and self.noise_weights.requires_grad):
            return self._search()
        varied = bool(self.noise_varies)
        self._let_noise_vary(False)._search()
        if self.frame is not None:
            return self  # A lens has its own law of how the noise varies.
        with torch.no_grad():
            error, variance = self.marginal().held_out()
        if not varied and law.gain(self.U, error / variance.sqrt()) < 0:
            return self
        constant, state = self.present_loss(), copy.deepcopy(self.state_dict())
        if self._let_noise_vary(True)._search().present_loss() + law.cost(self.U) > constant:
            self.load_state_dict(state)
        return self.eval()

    def refine(self, growth: float) -> float:
        return refine(self)

    def pace(self) -> Pace:
        return scope_of(self).pace()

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

    def free_parameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        free, bounds = scope_of(self).limited(*free_parameters(self))
        if self._noise.chooses and not self.noise_varies:
            free.pop("noise_weights", None)
        return free, bounds

    def loss(self, log_prior: Any = None, stride: int = 1) -> Tensor:
        K, residuals, log_slope = self.marginal(stride)
        log_prior = log_hyperprior(self) if log_prior is None else log_prior
        added = (term.loss() for term in self.added_loss_terms())  # type: ignore[operator]
        return -sum(added, self.treatment.objective(K, residuals) + log_prior + log_slope.sum())

    def marginal(self, stride: int = 1) -> Marginal:
        rows = self.rows[::stride]
        U, Y = self._transformed(self.points[rows]), self.values[rows]
        targets, log_slope = self.warp(Y), self.warp.log_slope(Y)
        if targets.requires_grad:
            scope_of(self).rescale(U, targets)
        points = self.covar_module.features(U)
        K = self.covar_module.between(points, points)
        K.diagonal().add_(self._noise.of(rows, points, log_slope))
        return Marginal(K, targets - self.mean_module(U), log_slope)

    def _search(self) -> Self:
        with threads_for(len(self.values)):
            self.adapt()
            search(self)
            finish(self)
            self.adapt()
        return self.eval()

    @torch.no_grad()
    def _let_noise_vary(self, varies: bool) -> Self:
        self.noise_varies.fill_(varies)
        self.noise_weights.zero_()
        return self

    # What it predicts.

    def noise_at(self, U: Tensor) -> Tensor:
        return self._noise.at(U)

    def focus(self) -> Focus | None:
        return scope_of(self).focus()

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

    def _ensemble(self) -> tuple[Self, Tensor]:
        """A frozen copy with `h` settings of the hyperparameters, and their log-weights."""
        twin = frozen_copy(self)
        if not (self.treatment.integrates and (ensemble := Ensemble(self, twin)).free):
            return twin, self.values.new_zeros(1)
        key = torch.cat([*(p.detach().flatten() for p in self.parameters()), self.train_targets])
        if self._integrated is None or not torch.equal(key, self._integrated[0]):
            self._integrated = key, *ensemble.settings(self.treatment)
        ensemble.take(self._integrated[1])
        return twin, self._integrated[2]

    # Its coordinates.

    def use_box(self) -> None:
        self._use(copy.deepcopy(self.box))

    def use_frame(self) -> None:
        self._use(Frame(self.box, self._support))

    def _use(self, transform: InputTransform) -> None:
        self.train()
        base, categories = self.covar_module.base_kernel, self.covar_module.categories
        self.input_transform = transform
        self.mean_module, self.covar_module = mean_and_kernel(transform, base, self.trend, self.dim)
        self.covar_module.categories = categories
        if self._own_warp:
            self.warp = compression(transform, self.dim)
        self.to(self.values)
        self.defaults = {n: p.detach().clone() for n, p in self.named_parameters()} | self.defaults
        self.adapt()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Takes up the coordinates too, be they a frame, a lens or a box."""
        own, edges = (
            self.train().transform_or_none,
            state_dict.get(f"{prefix}input_transform.edges"),
        )
        boxed = f"{prefix}input_transform.logarithmic" in state_dict
        if isinstance(own, Lens) and boxed:
            self.input_transform, self.warp = own.box, Power().to(self.values)
        elif isinstance(own, Frame) and boxed:
            self.use_box()
        elif isinstance(own, Box) and edges is not None and self.sign < 0:
            self.input_transform = Lens(own, edges.to(own.bounds))
            self.warp = PowerOrShiftedLog().to(self.values)
        if self._noise.chooses and f"{prefix}noise_weights" not in state_dict:  # Constant noise.
            for name in ("noise_weights", "noise_varies"):
                state_dict.setdefault(prefix + name, 0 * getattr(self, name).detach())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def arguments(self) -> dict[str, Any]:
        base, warp, own = self.covar_module.base_kernel, self.warp, self.transform_or_none
        if isinstance(own, Lens):  # The state turns these back into the lens and its warp.
            warp, own = Power(), own.box
        return {
            "train_X": self.points,
            "train_Y": self.values,
            "train_Yvar": self.variances,
            "warp": warp,
            "mean": self.trend,
            "covar_module": None if type(base) is SquaredExponential else base,
            "likelihood": None if self.derives_noise else self.likelihood,
            "input_transform": own,
        }

    # Its data.

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """GPyTorch's method; `inputs` and `targets` are in the user's units.

        The hyperparameters stay. Known variances stay too, so if they differ, so must the size.
        """
        if self._floors and targets is not None:
            targets = with_floor(targets, "targets")
        X = self.points if inputs is None else inputs
        X = self._as_points(X[0] if isinstance(X, tuple) else X, "inputs")
        X = as_matrix(X, self.dim, "inputs", self.values.device)
        Y = as_column(self.values if targets is None else targets, len(X), "targets", X.device)
        variances, n = self.variances, len(self.values)
        if len(Y) != n and strict:
            raise RuntimeError(f"The model has {n} points, not {len(Y)}. Pass strict=False.")
        if len(Y) != n and variances is not None:
            if (variances != variances[0]).any():
                raise RuntimeError(
                    f"The model has variances for {n} points, and was given {len(Y)}. "
                    "Build a new model, with train_Yvar for them all."
                )
            variances = variances[0]
        training = self.training
        self.train()._take(X.detach(), Y.detach(), variances)
        self.adapt()
        self.train(training)

    def adapt(self) -> None:
        self._core = None
        scope_of(self).follow()
        self._prepare()

    def _noise_source(self, varying: VaryingNoise | None) -> Noise:
        if not self.derives_noise:
            return GivenNoise(self)
        if self.variances is not None:
            return KnownNoise(self)
        if varying is not None:
            return UnevenNoise(self, varying, self._transformed(self.points))
        if self.unit is None:  # The noise of a distance tends to grow with it.
            return ChosenNoise(self, self._transformed(self.points))
        return LearnedNoise(self)

    def _take(self, X: Tensor, Y: Tensor, Yvar: Any) -> None:
        if Yvar is not None:
            Yvar = as_variances(Yvar, len(Y), "train_Yvar", Y.device).detach()
        self.train_inputs, self.values, self.variances = (X,), Y, Yvar
        self.log_prior = scope_of(self).log_density(X)

    def _place(self, U: Tensor) -> None:
        self.U = U
        self._noise.forget()

    def _keep(self, kept: Tensor) -> None:
        self.kept, self.rows = kept, kept.nonzero()[:, 0]

    def _append(self, X: Tensor, targets: Tensor) -> None:
        Y = self.warp.inverse(targets).detach()
        if self.variances is not None:
            noise = self.likelihood.noise[-len(Y) :] * (-2 * self.warp.log_slope(Y)).exp()
            self.variances = torch.cat([self.variances, noise.detach()])
        self.values = torch.cat([self.values, Y])
        self.log_prior = torch.cat([self.log_prior, scope_of(self).log_density(X)])
        self.U = torch.cat([self.U, self._transformed(X).detach()])
        self._keep(torch.cat([self.kept, torch.ones_like(Y, dtype=torch.bool)]))
        self._core = None

    @torch.no_grad()
    def _prepare(self) -> None:
        """Derives the targets, the mean and the noise from the data and the hyperparameters."""
        scope = scope_of(self.train())
        scope.settle()
        self.warp.anchor(self.values, self.variances_or_zeros, self.log_prior)
        self._place(self.transform_inputs(self.train_inputs[0]))
        self.train_targets = self.warp(self.values)
        self._keep(scope.select(self.U))
        scope.rescale(self.U[self.rows], self.train_targets[self.rows])
        self._noise.prepare()

    def _moved(self, device: torch.device) -> None:
        if "defaults" not in vars(self):  # BoTorch's constructor moves a half-built model.
            return
        self.prior = self.prior and self.prior.to(device)
        self.defaults = {name: value.to(device) for name, value in self.defaults.items()}
        if self._original_train_inputs is not None:
            self._original_train_inputs = self._original_train_inputs.to(device)
        self._core = self._integrated = None
        self._noise.forget()
        self._clear_cache()

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._view = None

    def __getstate__(self) -> dict[str, Any]:
        # Caches may hold a graph, which cannot be copied; and a copy may get other data.
        return super().__getstate__() | {"_view": None, "prediction_strategy": None}


def _prepare(model: ExactGP, incompatible_keys: Any) -> None:
    model._core = None  # A saved posterior brings its own `log_prior`.
    model._prepare()


def _require(trend: Any, base: Any, likelihood: Any, noise: Any, treatment: Any) -> None:
    require_instance(trend, "mean", Trend, "botorch_lfi.gp.QuadraticMean()")
    require_instance(noise, "noise", VaryingNoise | None, "botorch_lfi.gp.VaryingNoise()")
    require_instance(treatment, "hyperparameters", Treatment, "botorch_lfi.gp.CCD()")
    require_instance(base, "covar_module", Kernel | None, "MaternKernel()")
    if noise is not None and likelihood is not None:
        raise ValueError(f"noise={noise} and likelihood= both set the noise. Pass only one.")
    if type(likelihood) not in (type(None), GaussianLikelihood, FixedNoiseGaussianLikelihood):
        raise TypeError(
            f"likelihood={likelihood!r:.60}. Pass GPyTorch's GaussianLikelihood or "
            "FixedNoiseGaussianLikelihood, or None."
        )
