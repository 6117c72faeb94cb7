"""Monomials, distances, and points embedded so that a kernel with a trend is two products."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor


def monomials(U: Tensor, count: int | None) -> Tensor:
    """The first `count` of 1, z_i, z_i^2 and z_i z_j for z = 2 U - 1: `... x d -> ... x count`."""
    z, d = 2 * U - 1, U.shape[-1]
    terms = [torch.ones_like(z[..., :1]), z, z * z]
    if count is None or count > 2 * d + 1:
        first, second = _pairs(d, U.device)
        terms.append((z @ first.to(z)) * (z @ second.to(z)))
    return torch.cat(terms, -1)[..., :count]


@cache
def _pairs(dim: int, device: torch.device) -> tuple[Tensor, ...]:
    """Two `d x p` matrices that pick the factors of each cross term: quicker than indexing."""
    pairs = [(i + lag, i) for lag in range(1, dim) for i in range(dim - lag)]
    picks = np.eye(dim)[:, np.array(pairs, dtype=int).reshape(-1, 2).T]
    return torch.tensor(picks, device=device).unbind(1)


def squared_distances(A: Tensor, B: Tensor) -> Tensor:
    """`... x n x d` and `... x m x d` to `... x n x m`, with a gradient even at zero."""
    centre = B.detach().mean(-2, keepdim=True)
    A, B = A - centre, B - centre
    return (
        A.square().sum(-1, keepdim=True) + B.square().sum(-1)[..., None, :] - 2 * A @ B.mT
    ).relu()


@dataclass(frozen=True)
class Embedding:
    """`m` points in the form in which `TrendKernel` is two matrix products and an exponential.

    Attributes:
        scaled: `... x m x d` centred points, in lengthscales.
        height: `... x m x 1`, half of the log outputscale less half their squared norms.
        trend: `... x m x t` monomials, times the standard deviation of a coefficient.
    """

    scaled: Tensor
    height: Tensor
    trend: Tensor

    @cached_property
    def _left(self) -> Tensor:
        return torch.cat([self.scaled, self.height, torch.ones_like(self.height)], -1)

    @cached_property
    def _right(self) -> Tensor:
        return torch.cat([self.scaled, torch.ones_like(self.height), self.height], -1).mT

    def covariance(self, other: Embedding) -> Tensor:
        """`... x m x m_other`."""
        # The floor keeps exp away from subnormal numbers, on which processors crawl.
        return (self._left @ other._right).clamp_min_(-200).exp_() + self.trend @ other.trend.mT

    def in_runs(self, q: int) -> Embedding:
        """`... x m` points as `... x (m / q) x q`."""
        return Embedding(
            *(x.unflatten(-2, (-1, q)) for x in (self.scaled, self.height, self.trend))
        )


@dataclass(frozen=True)
class Embedder:
    """The kernel at fixed hyperparameters, which may have leading batch dimensions.

    Attributes:
        centre: Any point near the others, which keeps the digits of their differences.
        lengthscale: `... x 1 x d`.
        log_sd: `...`, the log of `sigma_f`.
        trend_sd: The square root of `B`.
        terms: How many monomials the trend has.
    """

    centre: Tensor
    lengthscale: Tensor
    log_sd: Tensor
    trend_sd: Tensor
    terms: int

    def __call__(self, U: Tensor) -> Embedding:
        scaled = (U - self.centre) / self.lengthscale
        height = self.log_sd[..., None, None] - 0.5 * scaled.square().sum(-1, keepdim=True)
        return Embedding(scaled, height, monomials(U, self.terms) * self.trend_sd)

    @cached_property
    def outputscale(self) -> Tensor:
        """`... x 1`, `sigma_f^2`."""
        return (2 * self.log_sd).exp()[..., None]

    @cached_property
    def nugget(self) -> Tensor:
        """`... x 1`, a noise that keeps the covariance of exact values invertible."""
        return 1e-12 * (self.outputscale + self.terms * self.trend_sd.square())
