"""Many GPs with one kernel, conditioned on their values at the same points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..predictor import TINY


class Projection(NamedTuple):
    """`m` points, as the data bear on them.

    Attributes:
        U: `m x d` inputs of the kernel.
        projected: `m x r` covariances with the basis of the data.
    """

    U: Tensor
    projected: Tensor


@dataclass(frozen=True)
class Conditional:
    r"""`h` GPs, whose covariances are given for an amplitude of 1.

    .. math:: m(x) = c + k(x, X)\, A, \quad
        v_j(x, x') = k(x, x') - k(x, X)\, Q \operatorname{diag}(g_j)\, Q^\top k(X, x')

    Attributes:
        kernel: `k`, frozen: a function of two sets of inputs, and of whether to give the diagonal.
        coordinates: From the parameters to its inputs.
        U: Those of the `n` points `X`.
        centre: `c`, the `h` prior means.
        weights: `A`, `n x h`.
        basis: `Q`, `n x r`.
        gains: `g`, `r x h`; or `r x 1`, if all the GPs have the same ratio of signal to noise.
    """

    kernel: Callable[..., Tensor]
    coordinates: Callable[[Tensor], Tensor]
    U: Tensor
    centre: Tensor
    weights: Tensor
    basis: Tensor
    gains: Tensor

    def mean(self, X: Tensor) -> Tensor:
        """`m x d -> m x h`."""
        return self.centre.addmm(self.kernel(self.coordinates(X), self.U), self.weights)

    def at(self, X: Tensor) -> tuple[Tensor, Tensor, Projection]:
        """The `m x h` means, the `m x h` or `m x 1` variances, and what covariances need."""
        U = self.coordinates(X)
        cross, prior = self.kernel(U, self.U), self.kernel(U, U, True)[:, None]
        projected = cross @ self.basis
        variance = (prior - projected.square() @ self.gains).clamp_min(1e-15 * prior + TINY)
        return self.centre.addmm(cross, self.weights), variance, Projection(U, projected)

    def covariance(self, a: Projection, b: Projection) -> Tensor:
        """`h x m_a x m_b`; `h` may be 1."""
        explained = (a.projected * self.gains.T[:, None]) @ b.projected.T
        return self.kernel(a.U, b.U) - explained

    def blocks(self, points: Projection, q: int) -> Tensor:
        """The covariance within each run of `q` points, `h x (m / q) x q x q`."""
        U, projected = (x.unflatten(0, (-1, q)) for x in points)
        explained = (projected * self.gains.T[:, None, None]) @ projected.mT
        return self.kernel(U, U) - explained
