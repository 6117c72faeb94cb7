"""The scales on which a deterministic simulator is emulated."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...prior.box import TINY
from ...prior.discrete import Grid
from ..transforms.frame import LEAST_CELLS

MOST_WARPED = 300.0  # Beyond it, the square of a hyperbolic sine would overflow.


@dataclass(frozen=True)
class Arcsinh:
    r"""A warp for each of `p` outputs: linear near an origin, and logarithmic far from it.

    .. math:: z = \operatorname{asinh}\left((y - \text{origin}) / \text{width}\right)

    About the best run's outputs, it tames the runs that explode. About 0, with a small width, it
    is a logarithm that can take a zero.

    Attributes:
        origin: `p`.
        width: `p` positive numbers.
        least: `p` limits under which `inverse` does not go; they may be `-inf`.
        most: The same, above.
    """

    origin: Tensor
    width: Tensor
    least: Tensor
    most: Tensor

    def __call__(self, Y: Tensor) -> Tensor:
        return ((Y - self.origin) / self.width).asinh()

    def __getitem__(self, outputs: list[int] | slice) -> Arcsinh:
        return Arcsinh(*(part[outputs] for part in vars(self).values()))

    def inverse(self, Z: Tensor) -> Tensor:
        """`... x p` warped values in the user's units."""
        growth = Z.clamp(-MOST_WARPED, MOST_WARPED).expm1()  # It takes a third of the time of sinh.
        sinh = growth + growth / (growth + 1).clamp_min(TINY)
        return self.origin.addcmul(self.width / 2, sinh).maximum(self.least).minimum(self.most)

    def slope(self, Y: Tensor) -> Tensor:
        """The derivative of `inverse`, at these outputs."""
        return torch.hypot(Y - self.origin, self.width)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Of the outputs, if the warped ones are Gaussian and the limits are out of reach."""
        return self.origin + self.width * mean.sinh() * (variance / 2).exp()

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The same (Johnson, 1949)."""
        return self.width.square() * variance.expm1() * (variance.exp() * (2 * mean).cosh() + 1) / 2

    def where(self, chosen: Tensor, other: Arcsinh) -> Arcsinh:
        """This warp for the `chosen` outputs, and the `other` for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Arcsinh(*(mine.where(chosen, theirs) for mine, theirs in pairs))


@dataclass(frozen=True)
class Stretch:
    r"""The kernel's inputs: the simulator's parameters, about the best run and in units of spread.

    A positive parameter is first bent to :math:`\log(x + s)`. That is a logarithm for a small `s`,
    and linear for a large one.

    Attributes:
        columns: The indices of the `k` parameters that the simulator reads.
        origin: Their values at the best run.
        positive: `k` booleans.
        pole: `origin + s`.
        grid: Of all `d` parameters, which are snapped to it first.
        spread: `k`, after the bend.
    """

    columns: Tensor
    origin: Tensor
    positive: Tensor
    pole: Tensor
    grid: Grid
    spread: Tensor | float = 1.0

    @classmethod
    def about(
        cls,
        best: Tensor,
        X: Tensor,
        weights: Tensor,
        columns: Tensor,
        positive: Tensor,
        bends: Tensor,
        grid: Grid,
    ) -> Stretch:
        """From `n x d` points with weights that sum to 1; `s` is their size over `exp(bends)`."""
        origin = grid.evened(best)[columns]
        log_size = weights @ grid.evened(X)[:, columns].clamp_min(1e-100).log()
        pole = (origin + (log_size - bends).exp()).where(positive, 1.0)
        bent = cls(columns, origin, positive, pole, grid)(X)
        variance = weights @ (bent - weights @ bent).square()
        if grid:
            variance = variance.maximum((LEAST_CELLS * grid.widths(best)[columns] / pole).square())
        return cls(columns, origin, positive, pole, grid, variance.where(variance > 0, 1.0).sqrt())

    def __call__(self, X: Tensor) -> Tensor:
        """`... x d -> ... x k`."""
        gaps = self.grid.evened(self.grid.snap(X))[..., self.columns] - self.origin
        bent = (gaps / self.pole).clamp_min(TINY - 1).log1p()
        return bent.where(self.positive, gaps) / self.spread
