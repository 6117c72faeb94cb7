"""The multi-output GP of a simulator's summaries."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ...inputs import as_points
from ...numerics.objectives import descend, factorise
from ..building.data import grid_of, search_box, training_points
from ..contract import SEARCH_AT, Fit
from ..log_likelihood import support_around
from ..multioutput.base import MisfitNoise, MultiOutputGP
from ..multioutput.inputs import as_error, as_observed, as_outputs
from ..multioutput.kernels import SmoothWithSlope
from ..parts.hyperpriors import free_parameters, hyperprior_of, register_hyperparameter
from ..transforms.frame import BEND_SD
from .branch import Branch
from .covariances import directions, estimated, shrunk_scatter, symmetric_basis
from .frame import SummaryFrame
from .law import NoiseLaw
from .outputs import Outputs
from .predictor import SummaryPredictor, knee_of
from .reduction import ENERGIES, MOST_DIRECT, Reduction, component_count
from .regression import Regression
from .residuals import FEWEST, MILD, Residuals
from .shape import Shape
from .transform import SummaryWarp, dithered, informative, typical
from .variation import Variation

__all__ = ["SummaryGP"]

REFINE_AT = 1.15  # The growth of the data at which the hyperparameters move.
FITTED = 250  # The hyperparameters are fitted to at most this many evaluations, or 40 a parameter.
COLD_STEPS, WARM_STEPS = 25, 12  # Of L-BFGS-B, from the defaults and from an earlier fit.
APPROACHES = 3  # Fits that each close in on the simulations nearest to the observed summaries.
SPARE_DIRECTIONS = 2  # The kernel is fitted to this many more directions than there are parameters.
LEAST_NOISE = 1e-4  # Of a summary's typical range. With none, the posterior would be a point.
LOG_RATIO, LOG_SLACK = (4.0, 4.0), (math.log(0.2), 0.5)  # The mean and standard deviation of each.
LOG_RATIO_LIMITS = -12.0, 20.0  # Above them, an exact simulator's variances are lost to rounding.
LEFT_OUT = 1e8  # The excess of a simulation that is not to count.
_CLOSED_FORM = ("kept", "signal", "noise")
_SLACK = "likelihood.noise_covar.log_slack"
_RENAMED = {
    "log_lengthscale": "covar_module.raw_lengthscale",
    "log_trend": "covar_module.log_trend",
    "log_slack": _SLACK,
    "centre": "mean_module.constant",
}
_JOURNALLED = (
    *("variation.", "shape.", "branch.", "shrinkage", "mean_module."),
    *(f"frame.{name}" for name in ("centres", "gaps", "shifts", "whitening", "placed")),
)


class SummaryGP(MultiOutputGP):
    r"""The mean of each of `p` summaries, and the law of their noise.

    .. math:: \text{warp}(s) = f(\theta) + e, \quad
        \operatorname{cov}(f(\theta), f(\theta')) = k(\theta, \theta')\, B

    `k` works in a frame that follows the posterior. The
    noise `e` is `N(0, Sigma)`, unless the left-out residuals near the posterior show that it
    varies with `theta`, or that a mixture predicts it better. A simulation that lands far from
    `observed` gets extra noise in proportion to its distance, so `f` need only be right there
    about being far. Runs across a gap from `observed`, such as epidemics that die out, count only
    through their chance. Summaries that are constant, or follow from others, are set aside, and
    more than 48 are reduced to the principal components that respond to the parameters.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x p` finite summaries.
        observed: The `p` observed summaries. Without them, all the simulations count alike.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Supplies the search box.
        noise: The Gaussian measurement error of `observed`, which the simulations lack: one
            variance, `p` of them, or a `p x p` covariance.
        covar_module: `k`, for inputs of which those near the posterior span about the unit cube.
            By default, a squared exponential plus a linear trend.

    Attributes:
        warp: Maps summaries to the scale of `posterior`; `warp.inverse` maps back.
    """

    sign = -1.0
    log_ratio: Tensor
    observed: Tensor | None
    error: Tensor | None
    shrinkage: Tensor

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        observed: Any = None,
        bounds: Any = None,
        prior: Any = None,
        *,
        noise: Any = None,
        covar_module: Kernel | None = None,
    ) -> None:
        X, prior = training_points(train_X, prior)
        Y, layout = as_outputs(train_Y, observed, X)
        kernel = SmoothWithSlope(X.shape[-1]) if covar_module is None else covar_module
        categorical = grid_of(prior).categorical
        super().__init__(X, Y, kernel, MisfitNoise(*LOG_SLACK), X.shape[-1], categorical)
        self.layout, self._options = layout, {"covar_module": covar_module}
        observed = None if observed is None else as_observed(observed, Y, layout)
        error = None if noise is None else as_error(noise, Y[0], layout)
        self.register_buffer("observed", observed, persistent=False)
        self.register_buffer("error", error, persistent=False)
        register_hyperparameter(self, "log_ratio", X.new_tensor(LOG_RATIO[0]), LOG_RATIO[1])
        self.keep_defaults()
        self.box, self.warp = search_box(X, bounds, prior), SummaryWarp(Y[0])
        given = None if bounds is None else self.box.bounds
        self.frame = SummaryFrame(self.box, support_around(X, prior.support if prior else given))
        self._usual_bends = self.frame.bends.tolist()
        self.reduction, self.variation, self.shape = Reduction(X), Variation(X), Shape(X)
        self.branch = Branch(X)
        # These are estimated in closed form. As parameters they travel with the others.
        self.kept, self.signal, self.noise = (
            nn.Parameter(X.new_zeros(0), False) for _ in _CLOSED_FORM
        )
        self.register_buffer("shrinkage", X.new_zeros(()))
        self.reduce()
        self._start_afresh()

    @property
    def centre(self) -> Tensor:
        """The prior mean of each warped summary, or of each component."""
        return self.mean_module.constant

    @property
    def noise_covariance(self) -> Tensor:
        """`Sigma`, `p x p`, on the scale of `posterior`: typical of the posterior's region."""
        return self._outputs().noise_covariance()

    def fit(self) -> Self:
        """Fits all the simulations alike, and then closes in on those near `observed`."""
        if not self.reduction.active:
            self.reduce()
        self._start_afresh()
        self._improve(None, COLD_STEPS)
        for _ in range(0 if self.observed is None else APPROACHES):
            self._learn_branch()
            self._improve(self._excess(), WARM_STEPS)
            self._learn_variation()
        if self.observed is None:
            self._learn_variation()
        self._learn_shape()
        return self.eval()

    def update(self, last: Fit) -> Fit:
        """Fits as much as the data that came since the `last` fit call for."""
        n, fit = len(self.train_X), replace(last, size=len(self.train_X))
        if n >= SEARCH_AT * last.searched or not last.estimates:
            self.fit()
            return Fit({}, n, 0.0, n, n, self._estimates())
        self._restore(last)
        if n < REFINE_AT * last.refined:
            return fit
        self._refine(WARM_STEPS)
        return replace(fit, refined=n, estimates=self._estimates())

    def _restore(self, last: Fit) -> None:
        stored = {name: self.train_X.new_tensor(value) for name, value in last.estimates.items()}
        self.load_state_dict(self.state_dict() | stored)
        if self.reduction.active:  # Its components are new, so all that refers to them must be.
            self._start_covariances()
            self._improve(self._excess(), 0)
            self._refine(0)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint Gaussian of the warped summaries' means at `... x q x d` points."""
        X = as_points(X, self.train_X.shape[-1], device=self.train_X.device)
        posterior = self._outputs().posterior(X, output_indices, observation_noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def arguments(self) -> dict[str, Any]:
        data = {"train_X": self.train_X, "train_Y": self.train_Y, "observed": self.observed}
        options = {"noise": self.error} | self._options
        return data | {name: value for name, value in options.items() if value is not None}

    def coordinates(self, X: Tensor) -> Tensor:
        return self._coordinates().transform(X)

    @torch.no_grad()
    def reduce(self) -> None:
        """Chooses the components, if the outputs are long or have a known error."""
        (_, d), p = self.train_X.shape, self.num_outputs
        if self.error is not None:
            count = min(p, component_count(d) + ENERGIES)
            self.reduction.fit_to_error(self.train_Y, self._observed(), self.error, count)
        elif p > max(MOST_DIRECT, component_count(d) + ENERGIES):
            U = self.box.transform(self.train_X)
            self.reduction.fit(U, self.train_Y, self._observed(), component_count(d))

    def _condition(self) -> SummaryPredictor:
        return self._conditioned(self._excess())

    @torch.no_grad()
    def _start_afresh(self) -> None:
        self.restore_defaults()
        self.warp.reset()
        if not self.reduction.active:
            self.warp.anchor(self.train_Y, self._observed())
        self.frame.bends.copy_(self.train_X.new_tensor(self._usual_bends))
        self.frame.placed = torch.zeros_like(self.frame.placed)
        self.variation.clear()
        self.branch.clear()
        self._start_covariances()
        # With nothing fitted, the whole range of a summary is called noise.
        reach = (torch.cat([self._values(), self._target()[None]]) - self.centre).abs().amax(0)
        self.noise.copy_(torch.diag(reach.clamp(1e-100, 1e100).square()))
        self.signal.copy_(self.noise)

    @torch.no_grad()
    def _start_covariances(self) -> None:
        values = self._values()
        kept = informative(values if self.reduction.active else self.train_Y)
        kept = kept if self.error is None else values.any(0)
        kept[0] |= ~kept.any()
        unit = torch.diag(torch.ones_like(values[0]))
        self.mean_module.constant = values.median(0).values
        starts = kept.to(values), unit, unit.clone()
        for name, start in zip(_CLOSED_FORM, starts, strict=True):
            setattr(self, name, nn.Parameter(start, False))
        self.shrinkage = torch.zeros_like(self.shrinkage)
        self.shape.clear()
        self.adapt()

    def _refine(self, steps: int) -> None:
        self._learn_branch()
        self._improve(self._excess(), steps)
        self._learn_variation()
        self._learn_shape()

    def _improve(self, excess: Tensor | None, steps: int) -> None:
        """Moves the frame to the simulations with no `excess`, and fits the Gaussian model."""
        n, d = self.train_X.shape
        if n < 2 * d + 6:
            return  # So few could be fitted exactly.
        if excess is None:
            excess = torch.zeros_like(self.train_X[:, 0])
        elif steps:
            self.frame.move_to(self.train_X[excess == 0])
        self.shape.clear()
        if steps:
            self._descend(excess, steps)
        with torch.no_grad():
            inflation, values, kept = self._inflation(excess), self._values(), self.kept > 0
            self.mean_module.fit(values, _precisions(inflation))
            eigenvalues, vectors = self._spectrum(inflation)
            rotated = vectors.T @ ((values - self.centre) / inflation[:, None])[:, kept]
            floor = (LEAST_NOISE * typical(values - self.centre)[kept]).square()
            signal, noise = estimated(rotated, eigenvalues, self.log_ratio.exp(), floor)
            self.signal[kept[:, None] & kept] = signal.flatten()
            self.noise[kept[:, None] & kept] = noise.flatten()
            self.shrinkage = torch.zeros_like(self.shrinkage)
            self.cached = self._conditioned(excess, (eigenvalues, vectors))
            # Far rows bring the mean's misfit into Sigma, so the others have the last word.
            if residuals := self._residuals(self.cached.misfit < MILD):
                floor = floor + 1e-10 * signal.diagonal()
                noise, self.shrinkage = residuals.covariance(noise.diagonal().sqrt())
                self.noise[kept[:, None] & kept] = (noise + torch.diag(floor)).flatten()
                self.cached = self._conditioned(excess, (eigenvalues, vectors))

    def _descend(self, excess: Tensor, steps: int) -> None:
        d, kept = self.train_X.shape[-1], self.kept > 0
        free, bounds = free_parameters(self)
        kernel = {name: free[name] for name in self.defaults if name in free}
        bounds |= {"power": (0.0, 2.0), "bends": self.frame.bend_limits()}
        bounds["log_ratio"] = LOG_RATIO_LIMITS
        # Far runs of a linear simulator are exact. A fit that may not say so makes the noise tiny,
        # and a white kernel takes its place. So the slack has no floor until the fit is over.
        least_slack, most_slack = bounds[_SLACK]
        bounds[_SLACK] = -math.log(LEFT_OUT), most_slack
        warp = {} if self.reduction.active else {"power": self.warp.power}
        rows = (~self._strays()).nonzero()[:, 0]
        count = min(len(rows), max(FITTED, 40 * d))
        rows = rows[torch.arange(count, device=rows.device) * len(rows) // count]
        with torch.no_grad():
            X, excess, Y = self.train_X[rows], excess[rows], dithered(self.train_Y)[rows]
            values, sizes = self._values()[rows][:, kept], self.variation.sizes(X)

        loss_of = partial(self._loss, hyperprior_of(self))

        def improve(free: dict[str, Any], loss: Callable[[], Tensor]) -> None:
            descend(loss, free, {name: bounds[name] for name in free if name in bounds}, steps)
            self.zero_grad()
            self.get_parameter(_SLACK).data.clamp_(min=least_slack.squeeze())

        def warped_loss(root: Tensor, inflation: Tensor) -> Tensor:
            gain = self.warp.log_slope(Y)[:, kept].sum() - (self.warp.power - 1).square().sum() / 2
            return loss_of(root, inflation, self.warp(Y)[:, kept], gain)

        factor = partial(self._factor, X, sizes, excess)
        if not self.frame.placed:
            whole = warped_loss if warp else partial(loss_of, values=values)
            return improve(kernel | warp, lambda: whole(*factor()))
        # Most directions are only noise, and would outvote those that the kernel is for.
        with torch.no_grad():
            leading = values @ self._whitening()[0][:, -(d + SPARE_DIRECTIONS) :]
        bends = {"bends": self.frame.bends} if self.frame.positive.any() else {}
        improve(kernel | bends, lambda: loss_of(*factor(), leading))
        if warp:
            with torch.no_grad():
                fixed = factor()
            improve(warp, lambda: warped_loss(*fixed))
        return None

    def _factor(self, X: Tensor, sizes: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the rows' covariance, and their noise's standard deviations."""
        inflation = self.likelihood.noise_covar.sd(sizes, excess)
        return self.noisy_root(X, inflation, self.log_ratio.exp()), inflation

    def _loss(
        self,
        hyperprior: Callable[[], Tensor],
        root: Tensor,
        inflation: Tensor,
        values: Tensor,
        gain: Any = 0.0,
    ) -> Tensor:
        """For `B` proportional to `Sigma`, which then profiles out (Conti and O'Hagan, 2010)."""
        (n, p), bends = values.shape, self.frame.bends - values.new_tensor(self._usual_bends)
        penalty = (bends / BEND_SD).square().sum() - 2 * hyperprior()
        centred = values - _precisions(inflation) @ values
        scatter = shrunk_scatter(torch.linalg.solve_triangular(root, centred, upper=False))
        misfit = p * root.diagonal().log().sum() + n * factorise(scatter).diagonal().log().sum()
        return (misfit + penalty / 2 - gain) / (n * p)

    @torch.no_grad()
    def _residuals(self, also: Tensor | bool = False) -> Residuals | None:
        """Those near the posterior and `also` these, unless they are few or the noise is given."""
        if self.error is not None:
            return None
        predictor = self.predictor()
        return Residuals.of(predictor, predictor.near() | also | (self.observed is None))

    @torch.no_grad()
    def _learn_branch(self) -> None:
        if self.observed is None or self.error is not None or len(self.train_X) < FEWEST:
            return
        nearest = self._distances().topk(len(self.train_X) // 4, largest=False).indices
        self.branch.fit(self.coordinates(self.train_X), self.train_Y, self.observed, nearest)

    @torch.no_grad()
    def _learn_variation(self) -> None:
        if residuals := self._residuals():
            self.variation = residuals.variation(self.frame.positive)
        self.adapt()

    @torch.no_grad()
    def _learn_shape(self) -> None:
        """Twice if it is a mixture: that sharpens the mean, and so the residuals."""
        for _ in range(2):
            if not (residuals := self._residuals()):
                return
            self.shape = residuals.shape()
            if not (self.shape.mixed or residuals.predictor.law.shape.mixed):
                return
            self.adapt()

    def _observed(self) -> Tensor:
        return self.train_Y.median(0).values if self.observed is None else self.observed

    def _values(self) -> Tensor:
        """The `n x k` summaries that the GP is of."""
        Y = self.train_Y
        return self.reduction(Y) if self.reduction.active else self.warp(dithered(Y))

    def _target(self) -> Tensor:
        """The observed ones."""
        return (self.reduction if self.reduction.active else self.warp)(self._observed()[None])[0]

    def _inflation(self, excess: Tensor) -> Tensor:
        return self.likelihood.noise_covar.sd(self.variation.sizes(self.train_X), excess)

    def _whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        """`h x h` for the kept summaries, `h` amplitudes, and the noise that it whitens."""
        kept = self.kept > 0
        noise = self.noise[kept][:, kept]
        if self.error is not None:
            noise = noise + torch.diag(torch.ones_like(noise[0]))
        return *directions(self.signal[kept][:, kept], noise), noise

    def _own_share(self) -> Tensor:
        """Of each direction's noise, the part that is the simulator's and not the measurement's."""
        W, kept = self._whitening()[0], self.kept > 0
        return (W * (self.noise[kept][:, kept] @ W)).sum(0).clamp_min(1e-12)

    def _gaps(self) -> Tensor:
        return (self._values() - self._target())[:, self.kept > 0]

    def _distances(self) -> Tensor:
        return (self._gaps() @ self._whitening()[0]).norm(dim=-1)

    def _strays(self) -> Tensor:
        strays = self.branch.strays(self.train_Y)
        return strays & ~strays.all()  # A cut from other data may leave nothing on this side.

    @torch.no_grad()
    def _excess(self) -> Tensor:
        """How much further each simulation is from `observed` than any from the posterior."""
        if self.observed is None:
            return torch.zeros_like(self.train_X[:, 0])
        distances, strays = self._distances(), self._strays()
        knee = knee_of(distances[~strays], int(self.kept.sum()), self.train_X.shape[-1])
        # One that is far beyond nearly all the others has exploded, and is as good as left out.
        beyond = (distances / (2 * distances[~strays].quantile(0.9).maximum(knee))).clamp(1, 1e3)
        return ((distances - knee) * beyond**8).clamp(0, LEFT_OUT).masked_fill(strays, LEFT_OUT)

    def _coordinates(self) -> Any:
        return self.frame if self.frame.placed else self.box

    def _spectrum(self, inflation: Tensor) -> tuple[Tensor, Tensor]:
        K = self.kernel_matrix(self.train_X)
        values, vectors = torch.linalg.eigh(K / inflation.outer(inflation))
        return values.clamp_min(0), vectors

    def _widening(self, regression: Regression) -> Tensor:
        """`Sigma` is itself an estimate; its inverse is too large by this factor on average."""
        if self.error is not None:
            return torch.ones_like(self.shrinkage)
        h, signal = len(regression.noise), regression.spectrum[0] * regression.amplitudes.median()
        counted = (self.variation.sizes(self.train_X) / regression.inflation).square().sum()
        unknowns = 2 + (h - 1) * (1 - self.shrinkage).square()
        spare = counted - (signal / (1 + signal)).sum() - unknowns - 3
        return 1 + unknowns / spare.clamp_min(1)

    def _conditioned(
        self, excess: Tensor, spectrum: tuple[Tensor, Tensor] | None = None
    ) -> SummaryPredictor:
        (W, amplitudes, noise), kept = self._whitening(), self.kept > 0
        frozen = copy.deepcopy((self.variation, self.shape, self._coordinates()))
        law, coordinates = NoiseLaw(*frozen[:2], *symmetric_basis(noise, W)), frozen[2]
        coordinates.requires_grad_(False)
        inflation = self._inflation(excess * law.sharpness.mean().sqrt())
        sites = self._own_share() / law.sharpness
        regression = Regression(spectrum or self._spectrum(inflation), inflation, amplitudes, sites)
        widening = self._widening(regression)
        W = W / widening.sqrt()
        if self.reduction.active:
            log_slope = self.reduction.remainder[1:].sum()
        else:
            log_slope = self.warp.log_slope(self._observed())[kept].sum()
        return SummaryPredictor(
            kernel=self.frozen_kernel(),
            coordinates=coordinates.transform,
            train_X=self.train_X,
            gaps=self._gaps() @ W,
            centre=(self.centre - self._target())[kept] @ W,
            regression=regression,
            misfit=self.likelihood.noise_covar.misfit(excess).square(),
            law=law,
            widening=widening,
            log_jacobian=W.slogdet()[1] + log_slope,
            strays=self._strays(),
            frame=coordinates if self.frame.placed else None,
        )

    @torch.no_grad()
    def _outputs(self) -> Outputs:
        warped = self.warp(self.train_Y)
        if not self.reduction.active:
            warped = torch.where(self.kept > 0, self._values(), warped)
        return Outputs.of(self.predictor(), warped, self._own_share())

    def _estimates(self) -> dict[str, Any]:
        buffers = (item for item in self.named_buffers() if item[0].startswith(_JOURNALLED))
        return {name: value.tolist() for name, value in buffers}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if prefix + "log_lengthscale" in state_dict:  # A state from before it had these modules.
            for old, new in _RENAMED.items():
                state_dict[prefix + new] = state_dict.pop(prefix + old)
            for name, value in self.covar_module.state_dict().items():
                state_dict.setdefault(f"{prefix}covar_module.{name}", value)
        for name in _CLOSED_FORM:
            if (stored := state_dict.get(prefix + name)) is not None:
                setattr(self, name, nn.Parameter(self.train_X.new_zeros(stored.shape), False))
        # A state from before there was a frame is of a model in the box, with nothing shrunk.
        if prefix + "noise" in state_dict and prefix + "shrinkage" not in state_dict:
            state_dict |= self.frame.state_dict(prefix=prefix + "frame.")
            for name in ("bounds", "logarithmic"):
                state_dict[f"{prefix}frame.box.{name}"] = state_dict[f"{prefix}box.{name}"]
            for name in ("frame.placed", "shrinkage"):
                state_dict[prefix + name] = torch.zeros_like(self.shrinkage)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _precisions(inflation: Tensor) -> Tensor:
    """Of the rows, scaled to sum to 1."""
    return (-2 * inflation.log()).softmax(0)


def observing(model: Any, observed: Any) -> SummaryGP:
    """The model, or a copy of it that has these observed summaries."""
    if not isinstance(model, SummaryGP):
        raise TypeError(f"model={model!r:.60}. Pass a fitted SummaryGP.")
    if observed is None and model.observed is None:
        raise ValueError("The observed summaries are missing. Pass observed= to the SummaryGP.")
    if observed is None:
        return model
    twin = copy.deepcopy(model)
    twin.observed = as_observed(observed, model.train_Y, model.layout)
    twin.adapt()
    # Its components, and the branch that it models, are those of the data that it was fitted to.
    if twin.reduction.active or twin.branch.strays(twin.observed[None]).any():
        twin.reduce()
        twin.fit()
    return twin
