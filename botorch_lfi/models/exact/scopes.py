"""What part of the parameter space an exact GP models, and in which coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ..contract import Focus, Pace
from ..parts.kernels import FrameKernel, SurrogateKernel, TrendKernel
from ..parts.means import FrameMean, Trend, TrendMean
from ..transforms.frame import LEAST_BEND, MOST_BEND, Frame
from ..transforms.lens import Lens
from ..transforms.warps import CoreCompression, PowerOrShiftedLog
from .base import SingleTaskModel

FEW = 60  # With fewer evaluations in a frame, every batch moves the hyperparameters, and cheaply.
SMALL_POSTERIOR = 0.5  # Of the search box's volume. For a smaller one, a fit tries the lens too.
LEAST_SPREAD = 1e-6  # The least scale of values that have no unit, as a share of their size.
BENDS = "input_transform.bends"

Named = dict[str, Any]


@dataclass(frozen=True)
class Scope:
    """All the evaluations of a `model`, in fixed coordinates."""

    model: SingleTaskModel

    @property
    def frame(self) -> Frame | None:
        """The input transform, while it follows the best evaluations."""
        return None

    def follow(self) -> None:
        """Moves the coordinates to where the data now say."""

    def settle(self) -> None:
        """Makes them agree with the hyperparameters."""

    def select(self, U: Tensor) -> Tensor:
        """Which of the `n` evaluations, at these transformed points, the GP keeps."""
        return torch.ones_like(self.model.values, dtype=torch.bool)

    def rescale(self, U: Tensor, targets: Tensor) -> None:
        """Sets the mean, and the size of the kernel, from the kept evaluations."""
        model = self.model
        mean, kernel = model.mean_module, model.covar_module
        mean.coefficients, kernel.trend.terms = model.trend.least_squares(kernel.blank(U), targets)
        spread = (targets - mean(U)).norm() / math.sqrt(max(len(U) - kernel.trend.terms, 1))
        if model.unit is not None:
            kernel.scale = spread.clamp_min(model.unit)
        else:  # The trend may fit exactly.
            least = LEAST_SPREAD * targets.abs().max()
            kernel.scale = spread.maximum(least.where(least > 0, 1.0))

    def log_density(self, X: Tensor) -> Tensor:
        """The prior's, at `n x d` points."""
        prior = self.model.prior
        return torch.zeros_like(X[:, 0]) if prior is None else prior.log_prob(X).clamp_min(-1e100)

    def scaled_noise(self, variance: Tensor, U: Tensor) -> Tensor:
        """`... x m` learned variances, as these coordinates shape them."""
        return variance

    def starts(self) -> int:
        """How many of the warp's choices a search starts from."""
        return len(self.model.warp.choices)

    def limited(self, free: Named, bounds: Named) -> tuple[Named, Named]:
        """The parameters that a fit moves, and their bounds."""
        return free, bounds

    def pace(self) -> Pace:
        return Pace(len(self.model.rows))

    def focus(self) -> Focus | None:
        return None


class Following(Scope):
    """A `Frame` about the highest log-likelihoods. Far and hopeless evaluations leave the GP."""

    @property
    def frame(self) -> Frame:
        return self.model.input_transform  # type: ignore[return-value]

    def follow(self) -> None:
        X = self.model.train().train_inputs[0]
        self.frame.follow(X, self.model.core)
        if not self.model.derives_noise:
            self.frame.take_in(X)

    def select(self, U: Tensor) -> Tensor:
        model, region, core = self.model, self.frame.region, self.model.core
        model.mean_module.region = model.covar_module.region = region
        model.covar_module.log_ratios = self.frame.log_ratios()
        model.mean_module.top = model.values[core.indices[0]]
        if not model.derives_noise:
            return super().select(U)
        # A frame that was loaded from a model of other data may hold none of these.
        return ((region.overshoot(U) == 0) & ~core.hopeless).index_fill(0, core.indices[:1], True)

    def rescale(self, U: Tensor, targets: Tensor) -> None:
        model, mean = self.model, self.model.mean_module
        top, bottom = model.warp(torch.stack([mean.top, mean.top - model.core.depth]))
        # The digits of a huge value may hide a small depth.
        mean.scale = model.covar_module.scale = (top - bottom).clamp_min(1) / 2

    def log_density(self, X: Tensor) -> Tensor:
        if self.model.prior is None:
            return super().log_density(X)
        # On a log scale, a prior that piles up at 0 does not draw the frame away from the mass.
        return super().log_density(X) + self.frame.box.log_jacobian(self.frame.box.transform(X))

    def starts(self) -> int:
        # Near the mode, uncompressed values would leave a huge variance at the region's edge.
        near = isinstance(self.model.warp, CoreCompression) and not self.model.core.far_below
        return 1 if near else super().starts()

    def limited(self, free: Named, bounds: Named) -> tuple[Named, Named]:
        if self.model.core.far_below:
            free = {name: p for name, p in free.items() if name != BENDS}
        return free, bounds | {BENDS: (LEAST_BEND, MOST_BEND)}

    def pace(self) -> Pace:
        n = len(self.model.rows)
        if self.model.core.full:
            return Pace(n, refine_at=0) if n < FEW else Pace(n)
        # On the way up the frame changes with every batch, so losses cannot be compared; and old
        # points leave the GP as fast as new ones come.
        return Pace(n, refine_at=0, setback=math.inf, runs=len(self.model.values))

    def focus(self) -> Focus:
        model = self.model
        return Focus(model.points, model.values, model.heights, model.kept, model.core)


class Magnifying(Scope):
    """A `Lens` on the lowest discrepancies, if the warp is the shifted logarithm; else the box."""

    @property
    def lens(self) -> Lens:
        return self.model.input_transform  # type: ignore[return-value]

    @property
    def frame(self) -> Lens | None:
        return self.lens if self.lens.magnifies else None

    def follow(self) -> None:
        if self._wanted():
            self.lens.aim(self.model.train().points, self.model.values)

    def settle(self) -> None:
        self.lens.magnifies = self._wanted()

    def scaled_noise(self, variance: Tensor, U: Tensor) -> Tensor:
        return variance * self.lens.noise_factor(U) if self.lens.magnifies else variance

    def starts(self) -> int:
        self.lens.aim(self.model.points, self.model.values)
        varies = bool(getattr(self.model, "noise_varies", False))
        return super().starts() - (varies or self.lens.volume() > SMALL_POSTERIOR)

    def limited(self, free: Named, bounds: Named) -> tuple[Named, Named]:
        if self.lens.magnifies:
            return free, bounds | {BENDS: (LEAST_BEND, MOST_BEND)}
        idle = "input_transform.", "warp."
        return {name: p for name, p in free.items() if not name.startswith(idle)}, bounds

    def _wanted(self) -> bool:
        return isinstance(self.model.warp, PowerOrShiftedLog) and self.model.warp.shifted


def scope_of(model: SingleTaskModel) -> Scope:
    """The one that goes with its input transform."""
    return _kind(model.transform_or_none)(model)


def mean_and_kernel(
    transform: InputTransform | None, base: Kernel, trend: Trend, dim: int
) -> tuple[Mean, SurrogateKernel]:
    """Those that go with an input transform."""
    if _kind(transform) is Following:
        return FrameMean(), FrameKernel(base, TrendKernel(trend.most_terms(dim)), dim)
    return TrendMean(), SurrogateKernel(base, TrendKernel())


def _kind(transform: InputTransform | None) -> type[Scope]:
    if isinstance(transform, Lens):
        return Magnifying
    return Following if isinstance(transform, Frame) else Scope
