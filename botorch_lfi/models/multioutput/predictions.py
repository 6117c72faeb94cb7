"""The emulator of a deterministic simulator."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from torch import Tensor

from ...data import Observation
from ...inputs import MOST_PARAMETERS, require_finite, require_share
from ...measurement.errors import as_names, measurement, require_one_error_model, simulated_columns
from ...measurement.laws import Measurement, UnknownError
from ...measurement.user import Likelihood
from ...numerics.objectives import descend
from ...prior import prior_for
from ..building import training_points
from ..contract import Pace
from ..parts.hyperpriors import free_parameters, hyperprior_of, register_hyperparameter
from ..parts.kernels import evaluate
from ..transforms.warps import Warp
from .base import MisfitNoise, MultiOutputGP
from .conditional import Conditional
from .gaps import conditional_means, first_filled
from .implied import ImpliedPredictor
from .incumbent import HELD_OUT, NO_WARP, Incumbent
from .inputs import as_error_of, as_predictions
from .kernels import ActiveKernel, Embedded
from .posterior import JITTER, Fantasy
from .repeats import Repeats
from .transforms import Arcsinh, Stretch

__all__ = ["PredictionGP"]

COLD_STEPS, WARM_STEPS = 25, 8  # Of L-BFGS-B, from the defaults and from an earlier fit.
REFINE_AT, CLIMBING_REFINE_AT = 1.2, 1.05  # The growth of the data at which they are taken.
FITTED = 600  # The hyperparameters are fitted to at most this many runs, the nearest to the best.
# The kernel is fitted to the principal components of the outputs that are not fainter than this,
# and to at most so many more than there are parameters. Every output is predicted all the same.
FAINT, SPARE_DIRECTIONS, MOST_FITTED_DIRECTIONS = 0.03, 2, 30
# Its metric is from the slopes of fainter ones too, at so many near runs. A GP in one metric gives
# the slopes for the next.
FAINTEST, MOST_DIRECTIONS, SLOPES_AT, TURNS = 1e-3, 64, 12, 2
# The runs that gave the metric count only so much in the fit, and not at all until there are so
# many for each parameter. They alone show how far a distant run can be trusted.
SEEN, AMPLE = 0.1, 5
# The share of the left-out errors' covariance that widens the likelihood. Those errors overstate
# the harm: they vary from run to run, and so partly average out over the posterior.
DOUBT = 0.3
LEAST_EXCESS = 0.3  # The least that halves a run's weight in the mean and the spread.
LOG_SLACK, LOG_NUGGET = (-3.0, 2.0), (-6.0, 2.0)  # The mean and standard deviation of each.
NUGGET_RISES = 0.0, 1.5, 3.0, 4.5  # Of its logarithm, that are tried before each descent.
BEND, LOG_BEND, BEND_SD = 1.0, 4.0, 2.0  # The second is for a prior that spans decades.
LOG_WIDTH = 0.1  # In errors: where the logarithm that an output may choose turns linear.
CLEARLY = 0.7  # It does so if its left-out errors shrink by this factor.
STRAIGHT = 0.01  # In errors: an output that a plane fits so well, at every run, is not compressed.


class PredictionGP(MultiOutputGP, FantasizeMixin):
    r"""Every output of a deterministic simulator, and the log-likelihood that they imply.

    The outputs share a kernel, on the parameters that the simulator reads. The fit serves the
    posterior: a run whose outputs are far from the best run's gets noise in proportion. An output
    is modelled by its logarithm if the likelihood needs it positive, or if that predicts it better.

    `posterior` is that of the outputs, in the user's units. `IMIQR`, `EIV`, `MaxIQR` and `MaxV`
    read the implied log-likelihood.

    Args:
        train_X: `n x d` parameters, with a column for each nuisance parameter too.
        train_Y: `n` predictions, each of the data's shape or flat. NaN marks a gap in a run.
        observed: The data.
        prior: Whatever `Prior` accepts.
        likelihood: As for `Predictions`.
        nuisance: The same.
        noise: The same.
        covar_module: A kernel for the parameters that are not nuisance. They reach it centred on
            the best run, in units of the near runs' spread. By default, an `ActiveKernel`.

    Attributes:
        masked: The `n x m` outputs whose data are masked, if `train_Y` had them.
        link: From predictions to log-likelihoods.
        incumbent: The best run, and how far the others are from it.
        doubt: The share of its left-out errors' covariance by which it widens the likelihood.
    """

    implies_log_likelihood, options = True, ("nuisance", "noise")
    masked: Tensor
    _gaps: Tensor | None
    observed: Tensor
    error: Tensor | None
    log_nugget: Tensor
    bends: Tensor
    doubt: Tensor

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        observed: Any,
        prior: Any,
        *,
        likelihood: Likelihood | None = None,
        nuisance: Sequence[str] = (),
        noise: Any = None,
        covar_module: Kernel | None = None,
    ) -> None:
        X, given = training_points(train_X, prior, MOST_PARAMETERS)
        prior, nuisance = prior_for(given, X), as_names(nuisance)
        require_one_error_model(likelihood, noise, nuisance)
        columns = simulated_columns(prior, nuisance)
        seen = observed if isinstance(observed, Observation) else Observation(observed)
        d, values = len(columns), X.new_tensor(seen.values)
        kernel = ActiveKernel(d) if covar_module is None else covar_module
        categorical = [k for k, j in enumerate(columns) if j in prior.grid.categorical]
        Y, masked = as_predictions(train_Y, seen, X)
        Y, gaps = first_filled(X[:, columns], Y) if Y.isnan().any() else (Y, None)
        super().__init__(X, Y, kernel, MisfitNoise(*LOG_SLACK), d, categorical)
        self.observation, self.prior, self.nuisance = seen, prior, nuisance
        self.register_buffer("masked", masked, persistent=False)
        self.register_buffer("_gaps", gaps, persistent=False)
        self.register_buffer("observed", values, persistent=False)
        error = None if noise is None else as_error_of(noise, seen, values)
        self.register_buffer("error", error, persistent=False)
        self.link = measurement(seen, prior, likelihood, error)
        self.simulated, self.warp = X.new_tensor(columns, dtype=torch.long), Warp().to(X)
        decades = prior.box.logarithmic[self.simulated].to(X)
        register_hyperparameter(self, "bends", BEND + (LOG_BEND - BEND) * decades, BEND_SD)
        register_hyperparameter(self, "log_nugget", X.new_tensor(LOG_NUGGET[0]), LOG_NUGGET[1])
        self.bends.requires_grad_(bool((prior.support[0, self.simulated] >= 0).any()))
        self.register_buffer("doubt", X.new_tensor(DOUBT))
        self._options = {"likelihood": likelihood, "covar_module": covar_module}
        self.keep_defaults()
        self.incumbent, self._guide = self._incumbent(self.link)
        self._centred(self.incumbent.warp)

    @property
    def is_possible(self) -> bool:
        """Whether any run's prediction gives the data a likelihood above 0.

        Until one does, least squares stands in for the likelihood, and leads the search.
        """
        return self._guide is self.link

    @cached_property
    def repeats(self) -> Repeats:
        """What any repeated runs show."""
        warp = self.incumbent.warp
        scaled = warp(self.train_Y) * self.incumbent.scales(warp)
        return Repeats.of(self.train_X, scaled, self.simulated)

    def coordinates(self, X: Tensor) -> Tensor:
        return self._stretch()(X)

    def fit(self) -> Self:
        """Fits the hyperparameters from their defaults."""
        self.restore_defaults()
        self.restore({})
        self.refine(math.inf)
        return self.eval()

    def restore(self, estimates: dict[str, Any]) -> bool:
        self._fill()
        self._orient()
        self._fill()
        return True

    def pace(self) -> Pace:
        refine_at = CLIMBING_REFINE_AT if self.incumbent.climbing else REFINE_AT
        return Pace(len(self.train_X), refine_at, math.inf)

    def refine(self, growth: float) -> float:
        self._descend(WARM_STEPS if growth < math.inf else COLD_STEPS)
        self._fill()
        return 0.0

    def tempered(self, temperature: float, doubt: float | None = None) -> Self:
        """A view of it whose implied log-likelihood is divided by `temperature`.

        An acquisition of that view looks further from the best run. So it does with more `doubt`,
        but only in the directions in which the emulator errs.
        """
        if not 0 < temperature < math.inf:
            raise ValueError(f"temperature={temperature!r}. Pass a positive number, such as 4.")
        if doubt is not None:
            require_share(doubt, "doubt")
        twin, own = copy.copy(self), self.predictor()
        twin.cached = replace(
            own, temperature=temperature, doubt=own.doubt if doubt is None else doubt
        )
        return twin

    def posterior(  # type: ignore[override]  # BoTorch's two bases differ.
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The outputs at `... x q x d` points. They are jointly Gaussian on the warped scale."""
        given = Fantasy(self.predictor(), self.train_X[:0], self.train_Y[:0])
        return given.posterior(X, output_indices, observation_noise, posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Any:
        """A model that has also seen `... x q x p` outputs, in the user's units, at `... x q x d`.

        The hyperparameters stay. With no batch shape it is a `PredictionGP`, whose scales follow
        its best run. Otherwise it is a batch of `Fantasy` models, which keep these scales too.
        """
        nothing = Fantasy(self.predictor(), self.train_X[:0], self.train_Y[:0])
        if (given := nothing.condition_on_observations(X, Y, **kwargs)).batch_shape:
            return given
        twin = copy.deepcopy(self, {id(self.cached): None, id(self.prior): self.prior})
        twin.train_X = torch.cat([self.train_X, require_finite(given.X, "X").detach()])
        twin.train_Y = torch.cat([self.train_Y, require_finite(given.Y, "Y").detach()])
        twin._gaps, twin.masked = None, twin.train_Y[:, :0]
        twin._moved(twin.train_X.device)
        return twin

    def arguments(self) -> dict[str, Any]:
        data = {"train_X": self.train_X, "train_Y": self.train_Y, "observed": self.observation}
        return data | {"nuisance": self.nuisance or None, "noise": self.error} | self._options

    def _moved(self, device: torch.device) -> None:
        super()._moved(device)
        self.prior, self.simulated = self.prior.to(device), self.simulated.to(device)
        self.link = measurement(
            self.observation, self.prior, self._options["likelihood"], self.error
        )
        self._rank()

    def _rank(self) -> None:
        self.incumbent, self._guide = self._incumbent(self.link)
        for name in ("repeats", "_weights", "_plain_warp"):
            self.__dict__.pop(name, None)

    @torch.no_grad()
    def _fill(self) -> None:
        """Puts its own predictions in the runs' gaps."""
        if self._gaps is None or not self._gaps.any():
            return
        warp = self._best_warp(root := self._root(slice(None)))
        Z = conditional_means(torch.cholesky_inverse(root), self._centred(warp), self._gaps)
        self.train_Y = warp.inverse(Z + self.mean_module.constant).where(self._gaps, self.train_Y)
        self._rank()
        self.adapt()

    def _incumbent(self, link: Measurement) -> tuple[Incumbent, Measurement]:
        found = Incumbent.of(self.train_X, self.train_Y, link, self.prior, self.simulated)
        if isinstance(link, UnknownError) or found.log_likelihoods.isfinite().any():
            return found, link
        return self._incumbent(UnknownError(self.observed))

    @cached_property
    def _weights(self) -> Tensor:
        """Of each run, in whatever is estimated in closed form. They sum to 1."""
        excess = self.incumbent.excess
        unit = excess.kthvalue(min(len(excess), 2 * self.incumbent.dim + 1)).values
        weights = 1 / (1 + (excess / unit.clamp_min(LEAST_EXCESS)).square())
        return weights / weights.sum()

    def _stretch(self) -> Stretch:
        positive, best = self.prior.support[0, self.simulated] >= 0, self.incumbent.best[0]
        return Stretch.about(
            best, self.train_X, self._weights, self.simulated, positive, self.bends, self.prior.grid
        )

    def _nugget(self) -> Tensor:
        return (2 * self.log_nugget).exp() + JITTER

    def _root(self, rows: Tensor | slice) -> Tensor:
        sds = self.likelihood.noise_covar.sd(self._nugget().sqrt(), self.incumbent.excess[rows])
        return self.noisy_root(self.train_X[rows], sds)

    def _centred(self, warp: Arcsinh) -> Tensor:
        """The `n x p` warped outputs, less the prior mean that it gives them."""
        Z = warp(self.train_Y)
        self.mean_module.fit(Z, self._weights.square())
        return Z - self.mean_module.constant

    @cached_property
    def _plain_warp(self) -> Arcsinh:
        """The incumbent's, but for the outputs that are linear, which it would only bend."""
        incumbent, X, Y = self.incumbent, self.train_X[:, self.simulated], self.train_Y
        if len(X) <= 2 * X.shape[-1] + 2:  # So few may lie on a plane by chance.
            return incumbent.warp
        warp, basis, centred = incumbent.warp, torch.linalg.qr(X - X.mean(0)).Q, Y - Y.mean(0)
        misses = (centred - basis @ (basis.T @ centred)).abs().amax(0) / incumbent.errors
        linear = replace(warp, width=NO_WARP * incumbent.errors)
        return linear.where((misses < STRAIGHT) & ~incumbent.positive, warp)

    def _best_warp(self, root: Tensor | None = None) -> Arcsinh:
        """The plain one, or a logarithm for each output that it predicts clearly better."""
        incumbent, Y = self.incumbent, self.train_Y
        plain, optional = self._plain_warp, (Y >= 0).all(0) & ~incumbent.positive
        if not optional.any():
            return plain
        precision = torch.cholesky_inverse(self._root(slice(None)) if root is None else root)
        others = precision / precision.diagonal()[:, None]

        def miss(warp: Arcsinh) -> Tensor:
            predicted = warp.inverse(warp(Y) - others @ self._centred(warp))
            return self._weights.square() @ (predicted - Y).abs()

        logarithms = replace(
            plain, origin=torch.zeros_like(Y[0]), width=LOG_WIDTH * incumbent.errors
        )
        return logarithms.where(optional & (miss(logarithms) < CLEARLY * miss(plain)), plain)

    @torch.no_grad()
    def _orient(self) -> None:
        """Computes the metric of the default kernel, at the present hyperparameters."""
        kernel = getattr(self.covar_module, "base_kernel", self.covar_module)
        if not isinstance(kernel, ActiveKernel):
            return
        U, (rows, _) = self.coordinates(self.train_X), self._split_rows()
        gaps = self._weights[:, None].sqrt() * (U - self._weights @ U)
        root = self.prior.whitening.correlation_root(self.simulated)
        orient, points = partial(kernel.orient, root, gaps), U[self.incumbent.near[:SLOPES_AT]]
        orient(U[:0])
        if len(rows) == 0:
            return self.adapt()
        values = self._leading(rows, FAINTEST, MOST_DIRECTIONS)
        for _ in range(TURNS):
            weights = torch.cholesky_solve(values, self._root(rows)).T
            with torch.enable_grad():
                free = points.repeat_interleave(len(weights), 0).requires_grad_()
                means = evaluate(self.covar_module, free, U[rows]) * weights.repeat(len(points), 1)
                (slopes,) = torch.autograd.grad(means.sum(), free)
            orient(slopes)
        self.adapt()

    def _split_rows(self) -> tuple[Tensor, Tensor]:
        """The runs that give the metric, and the better ones that test the hyperparameters.

        With fewer runs than parameters, a metric can make any runs that it has seen look smooth.
        Repeats are in neither: a solver's jitter is the same in them, which rules out any nugget.
        """
        excess = self.incumbent.excess.index_fill(0, self.repeats.rows, math.inf)
        rows = excess.argsort(stable=True)[: min(FITTED, len(excess) - len(self.repeats.rows))]
        rows = rows[self.incumbent.log_likelihoods[rows].argsort(stable=True)]
        seen = len(rows) - math.ceil(HELD_OUT * len(rows))
        return rows[:seen], rows[seen:]

    @torch.no_grad()
    def _leading(self, rows: Tensor, faint: float, most: int) -> Tensor:
        """The principal components of these runs' outputs, in errors: `n x k`."""
        warp = self._best_warp()
        values = (self._centred(warp) * self.incumbent.scales(warp))[rows]
        weighted = self._weights[rows, None] * values
        if len(rows) < self.num_outputs:
            squares, vectors = torch.linalg.eigh(weighted @ weighted.T)
            vectors = weighted.T @ vectors[:, -most:] / squares[-most:].clamp_min(1e-300).sqrt()
        else:
            squares, vectors = torch.linalg.eigh(weighted.T @ weighted)
        count = min(max(int((squares > faint**2 * squares[-1]).sum()), 1), most)
        return values @ vectors[:, -count:]

    def _descend(self, steps: int) -> None:
        most = min(len(self.simulated) + SPARE_DIRECTIONS, MOST_FITTED_DIRECTIONS)
        seen, held = self._split_rows()
        leading = self._leading(rows := torch.cat([seen, held]), FAINT, most)
        count, leading = leading.shape[-1], leading / leading.abs().amax(0).clamp_min(1e-300)
        hyperprior, shares = hyperprior_of(self), torch.ones_like(leading[:, 0])
        shares[: len(seen)] = SEEN * max(1 - AMPLE * len(self.simulated) / len(rows), 0)

        def loss() -> Tensor:
            # Each row of the factor gives one run's density, given those before it.
            # The components count as root(count) independent ones, since they bend together.
            root = self._root(rows)
            white = torch.linalg.solve_triangular(root, leading, upper=False)
            volume = shares @ root.diagonal().log() - hyperprior() / math.sqrt(count)
            return (shares @ white.square() + 1e-100).log().mean() / 2 + volume / shares.sum()

        # The loss is flat in a small nugget. Left there, the descent would explain a solver's
        # jitter by a tiny lengthscale, which is not smoothed over.
        if self.log_nugget.requires_grad:
            with torch.no_grad():
                rises, losses = self.log_nugget.new_tensor(NUGGET_RISES), []
                for trial in (trials := (self.log_nugget + rises).clamp_max(0)):
                    self.log_nugget.copy_(trial)
                    losses.append(loss())
                self.log_nugget.copy_(trials[torch.stack(losses).argmin()[None]][0])
        descend(loss, *free_parameters(self), steps)
        self.zero_grad()
        self.adapt()

    def _condition(self) -> ImpliedPredictor:
        X, root, stretch = self.train_X, self._root(slice(None)), self._stretch()
        ones, warp = torch.ones_like(root[0]), self._best_warp(root)
        basis = torch.linalg.solve_triangular(root.T, torch.diag(ones), upper=True)
        white = basis.T @ self._centred(warp)
        centre, kernel = self.mean_module.constant, self.frozen_kernel()
        between: Callable[..., Tensor] = partial(evaluate, kernel)
        inputs: Callable[[Tensor], Tensor] = stretch
        if type(kernel) is ActiveKernel:  # The runs are then embedded only once.
            between, inputs = Embedded(len(self.simulated)), partial(_embedded, kernel, stretch)
        outputs = Conditional(
            between, inputs, inputs(X), centre, basis @ white, basis, ones[:, None]
        )
        if len(white) > self.num_outputs:
            white = torch.linalg.qr(white, mode="r").R
        return ImpliedPredictor(
            train_X=X,
            train_Y=self.train_Y,
            outputs=outputs,
            output_warp=warp,
            link=self._guide,
            incumbent=self.incumbent,
            root=white / math.sqrt(len(X)),
            nugget=self._nugget(),
            doubt=float(self.doubt),
        )


def _embedded(kernel: ActiveKernel, stretch: Stretch, X: Tensor) -> Tensor:
    return kernel.embed(stretch(X))
