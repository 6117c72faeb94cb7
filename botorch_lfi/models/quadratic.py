"""The gradient and curvature of a function at one point, from the values nearest to it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ..numerics.objectives import factorise

# The variance of the linear terms, beside the quadratic ones'. It leaves them all but free.
LINEAR = 100.0
# The choices for the ratio of each further order of the Taylor series to the one before, and for
# the variance of the noise beside the quadratic terms'.
RATIOS, NUGGETS = (0.03, 0.1, 0.3, 1.0), (1e-8, 1e-2, 1.0)
COMPRESSION = 30.0  # Gaps beyond this many typical ones count only by their logs.


@dataclass(frozen=True)
class LocalQuadratic:
    r"""The first two orders of a GP whose kernel is a Taylor series about 0.

    .. math:: k(u, v) \propto 100\, u^\top v + (u^\top v)^2 + \epsilon^2 (u^\top v)^3 / 3

    The fourth order is noise, so far points count for little. Few points give the quadratic of
    least curvature, as in Powell's (2006) NEWUOA. It has nothing to fit by iteration.

    Attributes:
        gradient: `d`.
        hessian: `d x d`.
        doubtful: `d x d` directions, a row each; first that in which the gradient is least known.
    """

    gradient: Tensor
    hessian: Tensor
    doubtful: Tensor

    @classmethod
    def of(cls, U: Tensor, rises: Tensor) -> LocalQuadratic:
        """From `n x d` offsets, nearest first, and their `n` values less the one at 0."""
        n, d = U.shape
        scale = COMPRESSION * rises[: 2 * d].abs().median() + 1e-9
        y = rises.sign() * scale * (rises.abs() / scale).log1p()
        ratio, nugget = U.new_tensor(list(product(RATIOS, NUGGETS))).T[..., None]
        G = U @ U.T
        K = LINEAR * G + G.square() + ratio[..., None].square() * G**3 / 3
        diagonal = K.diagonal(dim1=-2, dim2=-1)
        diagonal += 1e-10 * diagonal + (ratio * G.diagonal() / 2) ** 4 + nugget
        roots = factorise(K)
        weights = torch.cholesky_solve(y[:, None], roots)[..., 0]
        # The amplitude is profiled out of the marginal likelihood.
        losses = n / 2 * (weights @ y + 1e-300).log() + roots.diagonal(0, -2, -1).log().sum(-1)
        best = losses.argmin()[None]
        alpha, explained = weights[best][0], U.T @ torch.cholesky_solve(U, roots[best][0])
        return cls(LINEAR * alpha @ U, 2 * (U.T * alpha) @ U, torch.linalg.eigh(explained)[1].T)

    def __call__(self, U: Tensor) -> Tensor:
        """The rise at `... x d` offsets."""
        return U @ self.gradient + ((U @ self.hessian) * U).sum(-1) / 2

    def steps(self, radii: Tensor) -> Tensor:
        """Its `k x d` highest points within `k` radii of 0 (Nocedal and Wright, 2006, 4.3)."""
        curvatures, axes = torch.linalg.eigh(-self.hessian)
        slopes = self.gradient @ axes
        shares = torch.logspace(-6, 0, 60, dtype=radii.dtype, device=radii.device)
        damping = (-curvatures[0]).relu() + (slopes.norm() / radii[:, None]) * shares
        steps = slopes / (curvatures + damping[..., None]).clamp_min(1e-300)
        first = (steps.norm(dim=-1) <= 1.0001 * radii[:, None]).int().argmax(-1)
        return steps.take_along_dim(first[:, None, None], 1)[:, 0] @ axes.T
