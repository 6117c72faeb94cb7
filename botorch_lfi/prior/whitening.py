"""Coordinates with no limits, in which a prior is roughly a standard normal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .box import spans_decades

INSET = 1e-15  # Of its range: a point on a limit counts as this far inside.
CHANCE = 6.0  # Standard errors. A block with no larger correlation is taken to have none.
RIDGE = 1e-12


@dataclass(frozen=True)
class Whitening:
    r"""`w = L^{-1} (g(x) - centre)`, where `g` sends each finite limit to infinity.

    `g` is the probit between two limits, the logarithm of the distance from one, and else the
    identity. So a uniform, a log-normal and a normal prior all become normal.

    Attributes:
        limits: `2 x d`; both are infinite for a discrete parameter, which `g` leaves alone.
        centre: The `d` means of `g` under the prior.
        root: `L`, the `d x d` Cholesky factor of its covariance.
    """

    limits: Tensor
    centre: Tensor
    root: Tensor

    @classmethod
    def of(
        cls, draws: Tensor, support: Tensor, discrete: Tensor, sizes: Sequence[int]
    ) -> Whitening:
        """From `n x d` draws, whose columns are in independent blocks of these `sizes`."""
        limits = support.where(~discrete, support.new_tensor([[-math.inf], [math.inf]]))
        G = cls(limits, draws[0], draws[:0]).unbounded(draws)
        # Any correction would shrink the correlations, and so roughen a smooth field.
        (sd, centre), roots = torch.std_mean(G, 0, correction=0), []
        for Z in ((G - centre) / sd * ~discrete).nan_to_num().split(list(sizes), -1):
            identity = torch.diag(torch.ones_like(Z[0]))
            between = Z.T @ Z / len(Z) * (1 - identity)
            between = between * (between.abs().max() > CHANCE / math.sqrt(len(Z)))
            roots.append(torch.linalg.cholesky(between + (1 + RIDGE) * identity))
        return cls(limits, centre, sd.where(sd > 0, 1.0)[:, None] * torch.block_diag(*roots))

    def to(self, device: torch.device) -> Whitening:
        """The same on `device`."""
        return Whitening(*(part.to(device) for part in (self.limits, self.centre, self.root)))

    def shifted(self, support: Tensor) -> Whitening:
        """The same for a support in which some angles' turns have moved."""
        return replace(self, limits=support.where(self.limits.isfinite(), self.limits))

    def correlation_root(self, columns: Tensor) -> Tensor:
        """The Cholesky factor of the correlations between these `k` parameters, `k x k`."""
        rows = self.root[columns] / self.root[columns].norm(dim=-1, keepdim=True)
        return torch.linalg.cholesky(rows @ rows.T)

    def whitened(self, X: Tensor) -> Tensor:
        """`n x d` parameters to `w`."""
        gaps = self.unbounded(X) - self.centre
        return torch.linalg.solve_triangular(self.root.T, gaps, upper=True, left=False)

    def unbounded(self, X: Tensor) -> Tensor:
        """`g`, of `... x d` parameters."""
        both, one, logarithmic, origin, width = self._parts
        shares = (X.clamp_min(1e-300).log().where(logarithmic, X) - origin) / width
        probit = torch.special.ndtri(shares.clamp(INSET, 1 - INSET))
        return probit.where(both, shares.clamp_min(1e-300).log().where(one, X))

    def points(self, W: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x d` parameters at `w`, and the `n` logs of `|dx / dw|`."""
        G = self.centre.addmm(W, self.root.T)
        both, one, logarithmic, origin, width = self._parts
        shares = torch.special.ndtr(G).where(both, (G * one).clamp_max(600).exp())
        scaled = (origin + width * shares).where(both | one, G)
        log_slopes = (
            G * one - both * (G.square() + math.log(2 * math.pi)) / 2 + scaled * logarithmic
        )
        log_slopes = log_slopes + (width.abs() * self.root.diagonal()).log()
        return (scaled * logarithmic).exp().where(logarithmic, scaled), log_slopes.sum(-1)

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Which have two limits, one, and a log scale; where they begin, and how far they reach."""
        finite = self.limits.isfinite()
        both = finite[0] & finite[1]
        logarithmic = both & spans_decades(self.limits)
        lower, upper = self.limits.log().where(logarithmic, self.limits).where(finite, 0.0)
        width = (upper - lower).where(both, 1 - 2 * finite[1].to(lower))
        return both, finite[0] ^ finite[1], logarithmic, lower.where(finite[0], upper), width
