"""A GP prior with a polynomial trend whose coefficients are integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor, nn

TREND_SD = 10.0  # Of each coefficient, in units of the kernel's `scale`.


def monomials(U: Tensor, count: int) -> Tensor:
    """The first `count` of 1, z_i, z_i^2 and z_i z_j for z = 2 U - 1: `... x d -> ... x count`."""
    z, d = 2 * U - 1, U.shape[-1]
    terms = [torch.ones_like(z[..., :1]), z, z * z]
    if count > 2 * d + 1:
        terms += [z[..., lag:] * z[..., :-lag] for lag in range(1, d)]
    return torch.cat(terms, -1)[..., :count]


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


class TrendMean(Mean):
    """The prior mean `h(x)' b` of the trend, for fixed coefficients `b`."""

    coefficients: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.zeros(1, device="cpu"), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return monomials(x, len(self.coefficients)) @ self.coefficients


class TrendKernel(Kernel):
    r"""Squared exponential plus a marginalised trend (Järvenpää et al., 2021, eq. 6).

    .. math:: k(x, x') = \sigma_f^2 \exp\left(-\sum_i \frac{(x_i - x'_i)^2}{2 \ell_i^2}\right)
        + B\, h(x)^\top h(x')

    Attributes:
        scale: Set by the model from its data. `sigma_f` is `scale * exp(log_amplitude)`, and `B`
            is `(10 scale)^2`.
        terms: How many monomials `h` has.
    """

    has_lengthscale = True
    scale: Tensor
    centre: Tensor

    def __init__(self, dim: int) -> None:
        in_logs = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=dim, lengthscale_constraint=in_logs)
        self.log_amplitude = nn.Parameter(torch.zeros((), device="cpu"))
        self.register_buffer("scale", torch.ones((), device="cpu"), persistent=False)
        self.register_buffer("centre", torch.zeros(dim, device="cpu"), persistent=False)
        self.terms = 1

    def embedder(self, raw_lengthscale: Tensor, log_amplitude: Tensor) -> Embedder:
        """This kernel at other values of its two parameters."""
        log_sd, trend_sd = self.scale.log() + log_amplitude, TREND_SD * self.scale
        return Embedder(self.centre, raw_lengthscale.exp(), log_sd, trend_sd, self.terms)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        embed = self.embedder(self.raw_lengthscale, self.log_amplitude)
        if diag:
            return embed(x1).in_runs(1).covariance(embed(x2).in_runs(1))[..., 0, 0]
        return embed(x1).covariance(embed(x2))
