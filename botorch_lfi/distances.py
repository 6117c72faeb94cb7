"""Distances between simulated and observed summaries, for `Discrepancy(distance=...)`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .data import Layout, Observation, is_labelled
from .inputs import as_count, as_tensor, require_finite

__all__ = ["Euclidean", "Learned", "Mahalanobis", "Scaled", "Weighted"]

GAUSSIAN_MAD = 1 / 1.4826  # The median absolute deviation of a standard normal.
LATEST_SHARE = 1 / 3  # Of the simulations, from which adapting scales are taken.
TYPICAL_SHARE = 0.7  # Of those, the most typical are used. The rest may be exploring.
POINTS_A_TERM = 4  # They are at least so many for each coefficient of a plane.
LEAST_NOISE = 0.15  # Of a summary's spread: one with no noise must not drown the others either.
MOST_MISS = 20.0  # Nor must one that is yet to be matched: its scale keeps it this near.
LARGEST_GAP = 1e60  # Keeps the squares of an exploding simulation finite.
NEAR_SHARE, NEAR_POINTS = 0.25, 3  # A distance is learned from this share, and so many for a term.
NARROWING = 2.4, 1.8, 1.3, 1.0, 1.0  # It does so in rounds, from these multiples of their number.
IDLE_WEIGHT = 0.2  # On the square of a gap that no parameter explains. At 0, false matches appear.
REACH = 2.0  # It gives way to a cone at this multiple of their radius.
RIDGE = 1e-6  # On the summaries' correlation matrix, since some may be redundant.


class Distance(ABC):
    """A norm of the gaps between simulated and observed summaries."""

    @abstractmethod
    def _whiten(self, gaps: Tensor) -> Tensor:
        """Maps `n x p` gaps, in the order of their proposal, to ones of Euclidean length."""

    def matched(self, observation: Observation) -> Distance:
        """The same for these data: in the order of their names, and without what is masked."""
        return self

    def adapted(self, gaps: Tensor, X: Tensor) -> Distance:
        """The distance for these gaps, which `n x d` points gave in the order of proposal."""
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
        self._named = weights if is_labelled(weights) else None
        if self._named is not None:
            weights = Layout.like(weights, "weights").arrange(weights, "weights")
        self.weights = require_finite(as_tensor(weights, "weights"), "weights").reshape(-1)
        if (self.weights < 0).any() or not self.weights.any():
            raise ValueError(f"weights={self.weights.tolist()}. Pass none below 0, and one above.")
        self.size = len(self.weights)

    def matched(self, observation: Observation) -> Distance:
        weights = self.weights.cpu().numpy()
        if self._named is not None:
            weights = observation.layout.each(self._named, "weights")
        return Weighted(weights[_present(len(weights), observation)])

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps * self.weights.to(gaps)


class Mahalanobis(Distance):
    r""":math:`\sqrt{(s - s_{obs})^\top C^{-1} (s - s_{obs})}`, for a `p x p` covariance `C`.

    The labels of a data frame are matched to the names of the observed data.
    """

    def __init__(self, covariance: Any) -> None:
        self._given = covariance
        if is_labelled(covariance):
            covariance = Layout.of_shape(()).matrix(covariance, "covariance")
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
        C = self._covariance
        if is_labelled(self._given):
            C = observation.layout.matrix(self._given, "covariance")
        kept = _present(len(C), observation)
        return Mahalanobis(C[kept][:, kept])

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


class Learned(Distance):
    r"""A Mahalanobis distance that a study learns from its simulations nearest to the data.

    .. math:: r^2 = \sum_j \left(\frac{\rho_j^2}{1 - \rho_j^2} + 0.2\right) z_j^2

    The `z_j` are the gaps in canonical variates: combinations of the summaries, uncorrelated and of
    unit variance over the nearest quarter of the simulations, of which a quadratic in the
    parameters explains the shares `rho_j^2`. So a combination that follows the parameters counts in
    units of its noise, and one that does not counts little. With 1 for 0.2, `r` would be the
    Mahalanobis distance under the local noise.

    Far away, `r` has valleys and cliffs among which a GP imagines matches. So there it gives way to
    `m`, the Mahalanobis distance of the parameters from those of that quarter, on the scale of `r`:

    .. math:: \Delta^2 = c^2 t^2 + m^2 t^4, \quad t = \tanh(r / c)

    `c` is twice the quarter's radius, or four times the noise's if that is more. Near the data
    `t` is small, and the distance is `r`.

    All distances are recomputed after each batch. Until there are `3 (p + d + 1)` simulations, for
    `p` summaries and `d` parameters, it is `Scaled()`.
    """

    def adapted(self, gaps: Tensor, X: Tensor) -> Distance:
        size = max(int(NEAR_SHARE * len(X)), NEAR_POINTS * (gaps.shape[-1] + X.shape[-1] + 1))
        if len(X) < size:
            return Scaled().adapted(gaps, X)
        gaps = gaps.clamp(-LARGEST_GAP, LARGEST_GAP)
        radii = Scaled(len(gaps))(gaps)
        for multiple in NARROWING:
            near = radii.argsort(stable=True)[: int(multiple * size)]
            axes, noise = _canonical(gaps[near], X[near])
            radii = (gaps @ axes).norm(dim=-1)
        near = radii.argsort(stable=True)[:size]
        reach = REACH * radii[near[-1:]].maximum(REACH * noise)
        Z = (X - X[near].mean(0)) / X[near].std(0).clamp_min(1e-12 * X.std(0) + 1e-100)
        offsets = (Z @ torch.linalg.pinv(Z[near])).norm(dim=-1)
        cone = offsets * radii[near].norm() / offsets[near].norm().clamp_min(1e-100)
        return _Coned(axes, reach, cone)

    def _whiten(self, gaps: Tensor) -> Tensor:
        return Scaled()._whiten(gaps)


class _Coned(Distance):
    """For `n` simulations: the length along `p x p` axes, which turns into their `cone`."""

    def __init__(self, axes: Tensor, reach: Tensor, cone: Tensor) -> None:
        self.axes, self.reach, self.cone = axes, reach, cone

    def _whiten(self, gaps: Tensor) -> Tensor:
        return gaps @ self.axes

    def __call__(self, gaps: Tensor) -> Tensor:
        t = (super().__call__(gaps) / self.reach).tanh()
        return t * self.reach.hypot(self.cone * t)


def _canonical(gaps: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """The `p x p` weighted axes of `Learned`, and the typical length of the noise along them."""
    (n, p), miss = gaps.shape, gaps.mean(0)
    # The last rows count as noise, so that a gap which is yet to close cannot drown the others.
    rows = torch.cat([(gaps - miss) / math.sqrt(n), miss.diag() / MOST_MISS])
    spread = rows.norm(dim=0)
    spread = torch.where(spread > 0, spread, 1.0)
    _, sizes, turn = torch.linalg.svd(rows / spread, full_matrices=False)
    whitening = turn.T / spread[:, None] / (sizes.square() + RIDGE).sqrt()
    Z = _standardised(X)
    i, j = torch.triu_indices(X.shape[-1], X.shape[-1], device=X.device)
    products = Z[:, i] * Z[:, j] if n >= NEAR_POINTS * (len(i) + p) else Z.square()
    terms, white = _standardised(torch.cat([Z, products], -1)), rows[:n] @ whitening
    explained = terms @ (torch.linalg.pinv(terms) @ white)
    shares, variates = torch.linalg.eigh(explained.T @ explained)
    left = (1 - shares).clamp_min(LEAST_NOISE**2)
    weights = shares / left + IDLE_WEIGHT
    return whitening @ variates * weights.sqrt(), (weights * left).sum().sqrt()


def _standardised(X: Tensor) -> Tensor:
    """Centred columns of length 1, or 0 if they are constant."""
    Z = (X - X[0]) - (X - X[0]).mean(0)
    return Z / Z.norm(dim=0).clamp_min(1e-300)


def _unexplained(Y: Tensor, X: Tensor) -> Tensor:
    """The spread of each of `n x p` outputs around its least-squares plane over `n x d` points."""
    (n, d), Z, Y = X.shape, _standardised(X), Y - Y.mean(0)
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
