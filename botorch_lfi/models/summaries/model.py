"""The multi-output GP of a simulator's summaries, and how it is fitted."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ...numerics.objectives import descend, factorise
from ..contract import Fit, Pace
from ..multioutput.inputs import as_observed
from ..parts.hyperpriors import free_parameters, hyperprior_of
from ..transforms.frame import BEND_SD
from .covariances import estimated, shrunk_scatter
from .emulator import CLOSED_FORM, LEFT_OUT, SummaryEmulator
from .predictor import SummaryPredictor
from .reduction import ENERGIES, MOST_DIRECT, component_count
from .residuals import FEWEST, MILD, Density, Residuals
from .transform import dithered, informative, typical

__all__ = ["SummaryGP"]

REFINE_AT = 1.15  # The growth of the data at which the hyperparameters move.
FITTED = 250  # The hyperparameters are fitted to at most this many evaluations, or 40 a parameter.
COLD_STEPS, WARM_STEPS = 25, 12  # Of L-BFGS-B, from the defaults and from an earlier fit.
APPROACHES = 3  # Fits that each close in on the simulations nearest to the observed summaries.
SPARE_DIRECTIONS = 2  # The kernel is fitted to this many more directions than there are parameters.
LEAST_NOISE = 1e-4  # Of a summary's typical range. With none, the posterior would be a point.
LOG_RATIO_LIMITS = -12.0, 20.0  # Above them, an exact simulator's variances are lost to rounding.
_SLACK = "likelihood.noise_covar.log_slack"
_JOURNALLED = (
    *("variation.", "shape.", "branch.", "shrinkage", "mean_module."),
    *(f"frame.{name}" for name in ("centres", "gaps", "shifts", "whitening", "placed")),
)


class SummaryGP(SummaryEmulator):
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
        options = {"noise": noise, "covar_module": covar_module}
        super().__init__(train_X, train_Y, observed, bounds, prior, **options)
        self.reduce()
        self._start_afresh()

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

    def pace(self) -> Pace:
        return Pace(len(self.train_X), REFINE_AT)

    def refine(self, growth: float) -> float:
        self._refine(WARM_STEPS)
        return 0.0

    def restore(self, estimates: dict[str, Any]) -> bool:
        if not estimates:
            return False
        stored = {name: self.train_X.new_tensor(value) for name, value in estimates.items()}
        self.load_state_dict(self.state_dict() | stored)
        if self.reduction.active:  # Its components are new, so all that refers to them must be.
            self._start_covariances()
            self._improve(self._excess(), 0)
            self._refine(0)
        return True

    def concluded(self, fit: Fit) -> Fit:
        buffers = (item for item in self.named_buffers() if item[0].startswith(_JOURNALLED))
        return replace(fit, estimates={name: value.tolist() for name, value in buffers})

    @torch.no_grad()
    def other_laws(self, predictor: SummaryPredictor, count: int) -> list[Density]:
        """Laws of the noise that its runs could as well have given; none if it is not learned."""
        residuals = None if self.error is not None else Residuals.of(predictor, predictor.near())
        if residuals is None:
            return []
        return [residuals.other_law(self.frame.positive, self.shrinkage) for _ in range(count)]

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

    @torch.no_grad()
    def _start_afresh(self) -> None:
        self.restore_defaults()
        self.warp.reset()
        if not self.reduction.active:
            self.warp.anchor(self.train_Y, self._observed())
        self.frame.bends.copy_(self.train_X.new_tensor(self.usual_bends))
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
        for name, start in zip(CLOSED_FORM, starts, strict=True):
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
        (n, p), bends = values.shape, self.frame.bends - values.new_tensor(self.usual_bends)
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
