"""Distances between simulated and observed summaries, for `Discrepancy(distance=...)`."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .validation.inputs import as_count, as_tensor, require_finite

__all__ = ["Euclidean", "Mahalanobis", "Scaled", "Weighted"]


class Distance(ABC):
    """A norm of the gaps between simulated and observed summaries.

    Attributes:
        size: The number of summaries that it suits, if it is particular.
    """

    size: int | None = None

    @abstractmethod
    def _whiten(self, gaps: Tensor) -> Tensor:
        """Maps `n x p` gaps, in the order of their proposal, to ones of Euclidean length."""

    def __call__(self, gaps: Tensor) -> Tensor:
        # The clamp keeps the squares of an exploding simulation finite.
        return self._whiten(gaps.clamp(-1e60, 1e60)).norm(dim=-1)


class Euclidean(Distance):
    r""":math:`\lVert s - s_{obs} \rVert`."""

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps


class Weighted(Distance):
    r""":math:`\lVert w \odot (s - s_{obs}) \rVert`, for `p` weights of 0 or more."""

    def __init__(self, weights: Any) -> None:
        self.weights = require_finite(as_tensor(weights, "weights"), "weights").reshape(-1)
        if (self.weights < 0).any() or not self.weights.any():
            raise ValueError(f"weights={self.weights.tolist()}. Pass none below 0, and one above.")
        self.size = len(self.weights)

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps * self.weights.to(gaps)


class Mahalanobis(Distance):
    r""":math:`\sqrt{(s - s_{obs})^\top C^{-1} (s - s_{obs})}`, for a `p x p` covariance `C`."""

    def __init__(self, covariance: Any) -> None:
        C = torch.atleast_2d(require_finite(as_tensor(covariance, "covariance"), "covariance"))
        symmetric = C.shape == (len(C), len(C)) and torch.allclose(C, C.T, rtol=1e-5, atol=0)
        if not symmetric or torch.linalg.cholesky_ex(C).info:
            raise ValueError(
                f"covariance={C.tolist()!r:.80} is not symmetric and positive definite. Pass the "
                "p x p covariance of the summaries, without constant or redundant ones."
            )
        self._root, self.size = torch.linalg.cholesky(C), len(C)

    def _whiten(self, gaps: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.to(gaps), gaps.T, upper=False).T


class Scaled(Distance):
    """Euclidean, with each summary in units of its spread over the first simulations.

    The spread is the median absolute deviation, scaled to match a Gaussian's standard deviation;
    if that is 0, the standard deviation. A summary that has not varied keeps its own units.

    Args:
        first: How many simulations set the scales. After that they never change.
    """

    def __init__(self, first: int = 20) -> None:
        self.first = as_count(first, "first", 2)

    def _whiten(self, gaps: Tensor) -> Tensor:
        early = gaps[: self.first]
        robust = 1.4826 * (early - early.quantile(0.5, dim=0)).abs().quantile(0.5, dim=0)
        spread = torch.where(robust > 0, robust, (early - early[0]).std(0, correction=0))
        return gaps / torch.where(spread > 0, spread, 1.0)
