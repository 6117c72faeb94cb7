"""Distances between simulated and observed summaries, for `Discrepancy(distance=...)`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .validation.inputs import as_count, as_tensor, require_finite
from .validation.labels import Axis, Table, arrange, carries_names, order, unpack
from .validation.observed import Observation

__all__ = ["Euclidean", "Mahalanobis", "Scaled", "Weighted"]

GAUSSIAN_MAD = 1 / 1.4826  # The median absolute deviation of a standard normal.
LATEST_SHARE = 1 / 3  # Of the simulations, from which adapting scales are taken.
TYPICAL_SHARE = 0.7  # Of those, the most typical are used. The rest may be exploring.
POINTS_A_TERM = 4  # They are at least so many for each coefficient of a plane.
LEAST_NOISE = 0.15  # Of a summary's spread: one with no noise must not drown the others either.
MOST_MISS = 20.0  # Nor must one that is yet to be matched: its scale keeps it this near.
LARGEST_GAP = 1e60  # Keeps the squares of an exploding simulation finite.


class Distance(ABC):
    """A norm of the gaps between simulated and observed summaries."""

    @abstractmethod
    def _whiten(self, gaps: Tensor) -> Tensor:
        """Maps `n x p` gaps, in the order of their proposal, to ones of Euclidean length."""

    def matched(self, observation: Observation) -> Distance:
        """The same for these data: in the order of their names, and without what is masked."""
        return self

    def adapted(self, gaps: Tensor, X: Tensor) -> Distance:
        """The distance to use once `n x d` points, in the order of proposal, gave these gaps."""
        return self

    def in_fixed_units(self) -> Distance:
        """The same, with units that stay as they are while a run closes in."""
        return self

    def __call__(self, gaps: Tensor) -> Tensor:
        return self._whiten(gaps.clamp(-LARGEST_GAP, LARGEST_GAP)).norm(dim=-1)


class Euclidean(Distance):
    r""":math:`\lVert s - s_{obs} \rVert`."""

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps


class Weighted(Distance):
    r""":math:`\lVert w \odot (s - s_{obs}) \rVert`, for `p` weights of 0 or more.

    Weights that carry names, as a dict does, are matched to those of the observed data.
    """

    def __init__(self, weights: Any) -> None:
        self._named = unpack(weights) if carries_names(weights) else None
        if self._named is not None:
            weights = arrange(self._named, self._named, "weights")
        self.weights = require_finite(as_tensor(weights, "weights"), "weights").reshape(-1)
        if (self.weights < 0).any() or not self.weights.any():
            raise ValueError(f"weights={self.weights.tolist()}. Pass none below 0, and one above.")
        self.size = len(self.weights)

    def matched(self, observation: Observation) -> Distance:
        weights = self.weights.cpu().numpy()
        if self._named is not None:
            weights = observation.arrange(self._named, "weights").reshape(-1)
        return Weighted(weights[_present(len(weights), observation)])

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps * self.weights.to(gaps)


class Mahalanobis(Distance):
    r""":math:`\sqrt{(s - s_{obs})^\top C^{-1} (s - s_{obs})}`, for a `p x p` covariance `C`.

    The labels of a data frame are matched to the names of the observed data.
    """

    def __init__(self, covariance: Any) -> None:
        self._labels = None
        if carries_names(covariance) and isinstance(table := unpack(covariance), Table):
            rows, self._labels = order(table.rows, table.columns, "covariance"), table.columns
            covariance = table.values if rows is None else table.values[rows]
        C = torch.atleast_2d(require_finite(as_tensor(covariance, "covariance"), "covariance"))
        symmetric = C.shape == (len(C), len(C)) and torch.allclose(C, C.T, rtol=1e-5, atol=0)
        if not symmetric or torch.linalg.cholesky_ex(C).info:
            raise ValueError(
                f"covariance={C.tolist()!r:.80} is not symmetric and positive definite. Pass the "
                "p x p covariance of the summaries, without constant or redundant ones."
            )
        self._root, self.size = torch.linalg.cholesky(C), len(C)
        self._covariance = C.cpu().numpy()

    def matched(self, observation: Observation) -> Distance:
        names = Axis(observation.labels) if observation.labels else None
        places = np.array(order(self._labels, names, "covariance") or range(self.size))
        places = places[_present(len(places), observation)]
        return Mahalanobis(self._covariance[np.ix_(places, places)])

    def _whiten(self, gaps: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.to(gaps), gaps.T, upper=False).T


class Scaled(Distance):
    """Euclidean, with each summary in units of its spread.

    The first simulations set the spreads: the median absolute deviation, scaled to match a
    Gaussian's standard deviation; if that is 0, the standard deviation. A summary that has not
    varied keeps its own units.

    Those simulations fill the prior, and near the posterior the spreads can be very different: one
    noisy summary then drowns the others. So in a study, after each further `first` simulations, the
    spreads are taken anew from the latest third, and all distances are recomputed (Prangle, 2017).
    What a linear function of the parameters explains is first taken out. That leaves each summary's
    noise, at which Prangle's scales only arrive when the run has closed in.

    Args:
        first: How many simulations set the first scales.
        adapt: `False` keeps the first scales for ever. So does a `Discrepancy` whose threshold is a
            number or a `Gaussian`, since that is in the distance's units.
    """

    def __init__(self, first: int = 20, *, adapt: bool = True) -> None:
        self.first, self.adapt = as_count(first, "first", 2), bool(adapt)

    def in_fixed_units(self) -> Distance:
        return Scaled(self.first, adapt=False)

    def adapted(self, gaps: Tensor, X: Tensor) -> Distance:
        end = len(gaps) // self.first * self.first
        size = max(self.first, int(LATEST_SHARE * end), POINTS_A_TERM * (X.shape[-1] + 1))
        if not self.adapt or end <= self.first or end < size:
            return self
        gaps = gaps.clamp(-LARGEST_GAP, LARGEST_GAP)
        late, points = gaps[end - size : end], X[end - size : end]
        spread = _spread(late)
        spread = torch.where(spread > 0, spread, self._first_spread(gaps))
        oddness = ((late - late.median(0).values) / spread).norm(dim=-1)
        near = oddness.argsort(stable=True)[: int(TYPICAL_SHARE * size)]
        noise = _unexplained(late[near], points[near])
        least = (LEAST_NOISE * spread).maximum(late.median(0).values.abs() / MOST_MISS)
        return Weighted(1 / noise.maximum(least))

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps / self._first_spread(gaps)

    def _first_spread(self, gaps: Tensor) -> Tensor:
        spread = _spread(gaps[: self.first])
        return torch.where(spread > 0, spread, 1.0)


def _unexplained(Y: Tensor, X: Tensor) -> Tensor:
    """The spread of each of `n x p` outputs around its least-squares plane over `n x d` points."""
    (n, d), Z, Y = X.shape, X - X.mean(0), Y - Y.mean(0)
    Z = Z / Z.norm(dim=0).clamp_min(1e-300)
    residuals = Y - Z @ (torch.linalg.pinv(Z) @ Y)
    # Not the median: a count that seldom varies has noise all the same.
    return residuals.abs().mean(0) * math.sqrt(math.pi / 2 * n / (n - d - 1))


def _present(size: int, observation: Observation) -> np.ndarray:
    """Which of a distance's `size` summaries were observed. It may leave out the masked ones."""
    if size == len(observation.values):
        return np.full(size, True)
    if size != len(observation.present):
        raise ValueError(
            f"The distance is for {size} summaries, and observed has shape {observation.shape}. "
            "Pass one weight, or one row of the covariance, for each summary."
        )
    return observation.present


def _spread(Y: Tensor) -> Tensor:
    """Robust standard deviations of `n x p` outputs; plain ones where most are equal."""
    robust = (Y - Y.quantile(0.5, dim=0)).abs().quantile(0.5, dim=0) / GAUSSIAN_MAD
    return torch.where(robust > 0, robust, (Y - Y[0]).std(0, correction=0))
