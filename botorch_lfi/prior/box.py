"""The search box, and the maps from it to the unit cube in which models and samplers work."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from botorch.models.transforms.input import InputTransform
from scipy import stats
from torch import Tensor

from .discrete import Grid

DECADES = 100.0
TAIL = 5e-4  # The mass that the first box leaves out on an unbounded side.
FEW = 20  # With more parameters than this, each side leaves out less.
TINY = 1e-14  # Beyond a pole of `Scales`, which lies outside the support, it stays at this value.


def spans_decades(bounds: Tensor) -> Tensor:
    """Which parameters are positive over at least two decades."""
    return (bounds[0] > 0) & (bounds[1] >= DECADES * bounds[0])


class Box(InputTransform):
    """Maps each parameter linearly onto [0, 1], after a logarithm where `logarithmic`.

    Args:
        bounds: `2 x d` finite limits.
        logarithmic: `d` booleans; by default, the parameters that span decades.
        grid: If it is given, as a model's is, discrete parameters are snapped to it first.
        spacing: The grid whose cells it makes even; by default that one.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    bounds: Tensor
    logarithmic: Tensor

    def __init__(
        self,
        bounds: Tensor,
        logarithmic: Tensor | None = None,
        grid: Grid = Grid(),
        spacing: Grid = Grid(),
    ) -> None:
        super().__init__()
        self.grid, self.spacing = grid, grid or spacing
        logarithmic = spans_decades(bounds) if logarithmic is None else logarithmic
        self.register_buffer("bounds", bounds.clone())
        self.register_buffer("logarithmic", logarithmic.clone())
        self._note_scales()
        self.register_load_state_dict_post_hook(Box._note_scales)

    def _note_scales(self, *_: object) -> None:
        self._linear = not self.logarithmic.any()

    @classmethod
    def around(cls, X: Tensor) -> Box:
        """The range of `n x d` points, logarithmic where they are spread more evenly so."""
        lower, upper = X.aminmax(dim=0)
        pad = torch.where(lower == upper, torch.where(lower == 0, 1.0, lower.abs() / 2), 0.0)
        bounds = torch.stack([lower - pad, upper + pad])
        box = cls(bounds)
        off_centre = [(b.transform(X).median(0).values - 0.5).abs() for b in (box, box.linear())]
        return cls(bounds, off_centre[0] < off_centre[1])

    @classmethod
    def of_prior(cls, draws: Tensor, support: Tensor, whole: Tensor) -> Box:
        """Quantiles of `n x d` draws, moved out to any edge of the `2 x d` support that is not far.

        The `d` booleans mark the parameters that get their `whole` support, on a linear scale.
        """
        ordered, d = draws.sort(0).values, draws.shape[-1]
        cuts, middle = _quantiles(ordered, [TAIL, 1 - TAIL]), _quantiles(ordered, [0.5])
        if d > FEW:  # A draw must be inside on every side at once.
            reach = stats.norm.ppf(TAIL * FEW / d) / stats.norm.ppf(TAIL)
            logs = (middle * (cuts / middle) ** reach).where(
                support[0] == 0, middle + reach * (cuts - middle)
            )
            cuts = logs.clamp(*support)
        near = ((support - cuts).abs() <= cuts[1] - cuts[0]) | whole
        # Zero is no edge on a log scale, which suits a prior on (0, inf) that spans decades.
        near[0] &= ~((support[0] == 0) & support[1].isinf() & spans_decades(cuts))
        limits = torch.where(near, support, cuts)
        box = cls(limits, spans_decades(limits) & ~whole)
        # A heavy tail is cut sooner, or the box would be all but empty.
        low, high = _quantiles(box.transform(ordered), [0.25, 0.75])
        reach = box.untransform(torch.stack([low - 10 * (high - low), high + 10 * (high - low)]))
        return cls(torch.where(near, support, reach.clamp(*cuts)), box.logarithmic)

    def linear(self) -> Box:
        """The same limits with no logarithm."""
        return Box(self.bounds, torch.zeros_like(self.logarithmic), spacing=self.spacing)

    def on(self, grid: Grid) -> Box:
        """A copy that snaps to this grid, or to none."""
        return Box(self.bounds, self.logarithmic, grid, self.spacing)

    def transform(self, X: Tensor) -> Tensor:
        """`... x d` parameters to the unit cube."""
        lower, upper = self._scaled(self.bounds)
        return (self._scaled(self.spacing.evened(self.grid.snap(X))) - lower) / (upper - lower)

    def untransform(self, X: Tensor) -> Tensor:
        """`... x d` points of the unit cube to parameters."""
        lower, upper = self._scaled(self.bounds)
        scaled = lower + X * (upper - lower)
        if not self._linear:
            scaled = torch.where(self.logarithmic, (scaled * self.logarithmic).exp(), scaled)
        return self.spacing.unevened(scaled)

    def log_jacobian(self, U: Tensor) -> Tensor:
        """log |d untransform / dU|, `... x d -> ...`, as if all cells were even."""
        lower, upper = self._scaled(self.bounds)
        width = upper - lower
        return ((lower + U * width) * self.logarithmic).sum(-1) + width.log().sum()

    def _scaled(self, X: Tensor) -> Tensor:
        if self._linear:
            return X
        # Zero can be in the support; it lands some way below the box.
        positive = torch.where(self.logarithmic, X.maximum(self.bounds[0] / DECADES), 1.0)
        return torch.where(self.logarithmic, positive.log(), X)


def _quantiles(ordered: Tensor, shares: list[float]) -> Tensor:
    """Of `n x d` values with sorted columns. torch's own function refuses so many."""
    places = ordered.new_tensor(shares) * (len(ordered) - 1)
    return ordered[places.long()].lerp(ordered[places.ceil().long()], places.frac()[:, None])


@dataclass(frozen=True)
class Scales:
    r"""For each parameter, a logit between two poles, with value 0 and slope 1 at `centre`.

    .. math:: g(x) = \frac{\log(1 + a u) - \log(1 - b u)}{a + b}, \quad u = x - \text{centre}

    It is a logarithm if one pole is at 0 and the other far away, and linear if both are far away.

    Attributes:
        centre: `... x d` parameters.
        below: `a`, the inverse distances to the poles below the centre; positive.
        above: `b`, the same above it.
        spacing: The grid whose cells are made even first.
    """

    centre: Tensor
    below: Tensor
    above: Tensor
    spacing: Grid

    def __getitem__(self, i: Tensor | int) -> Scales:
        return replace(self, centre=self.centre[i], below=self.below[i], above=self.above[i])

    def transform(self, X: Tensor) -> Tensor:
        """`g`."""
        u = self._offsets(X)
        rise, fall = ((rate * u).clamp_min(TINY - 1).log1p() for rate in (self.below, -self.above))
        return (rise - fall) / (self.below + self.above)

    def untransform(self, G: Tensor) -> Tensor:
        """The inverse of `g`."""
        odds = ((self.below + self.above) * G).clamp_max(200).expm1()
        u = odds / (self.below + self.above * (1 + odds))
        return self.spacing.unevened(self.spacing.evened(self.centre) + u)

    def log_slope(self, X: Tensor) -> Tensor:
        """`log g'`, for each parameter."""
        u = self._offsets(X)
        return -((1 + self.below * u).clamp_min(TINY) * (1 - self.above * u).clamp_min(TINY)).log()

    def _offsets(self, X: Tensor) -> Tensor:
        return self.spacing.evened(X) - self.spacing.evened(self.centre)


class ScaledBox:
    """Maps `2 x d` bounds onto the unit cube as `Box` does, but on the given scales."""

    def __init__(self, bounds: Tensor, scales: Scales) -> None:
        self.bounds, self.scales = bounds, scales
        self.lower, upper = scales.transform(bounds)
        self.width = upper - self.lower

    def transform(self, X: Tensor) -> Tensor:
        """`... x d` parameters to the unit cube."""
        return (self.scales.transform(X) - self.lower) / self.width

    def untransform(self, U: Tensor) -> Tensor:
        """`... x d` points of the unit cube to parameters."""
        return torch.clamp(self.scales.untransform(self.lower + U * self.width), *self.bounds)

    def log_jacobian(self, U: Tensor) -> Tensor:
        """log |d untransform / dU|, `... x d -> ...`."""
        return (self.width.log() - self.scales.log_slope(self.untransform(U))).sum(-1)
