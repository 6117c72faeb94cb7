"""The evaluations as restarts see them, and where a restart should begin."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from ...models.parts.features import monomials
from ...prior import Prior
from ...prior.box import Box

FIRST_RADIUS = 0.2  # In prior standard deviations. Longer steps tend to leave the hill.
# In prior standard deviations for each parameter, how far from all higher evaluations one must be
# to count as on a hill of its own.
APART = 1.0
EXPLAINED = 0.05  # The share of its gap below the best within which a mode explains a value.
BELOW = 0.3  # The promise of a value that is lower than the mode explains, beside a higher one's.
PRIOR_DRAWS = 1024  # Enough to show the prior's quantiles and its low densities.
ATYPICAL = 0.05  # No restart begins where the prior's density is below this quantile.


class Terrain:
    """Evaluations on a log scale beside a lone bound, and else on that of the search box.

    A logit would make a plateau of each face of a box, on which a search stays. Categories have no
    slope, so they are no coordinates: a restart keeps to those that it began with.

    Attributes:
        values: Their `n` log-likelihoods.
        ordered: The `k` parameters that are not categorical.
        Z: The `n x k` points on those scales.
        heights: Their `n` log posterior densities on those scales; -inf for a failure.
    """

    def __init__(self, prior: Prior, X: Tensor, log_likelihoods: Tensor) -> None:
        below, above = prior.support.isfinite()
        self.prior, self._one_sided, self._inwards = prior, below != above, 2.0 * below - 1
        self._edge = prior.support[0].where(below, prior.support[1]).nan_to_num(0, 0, 0)
        # Fixed limits, since the search box grows while a restart is under way.
        logarithmic = prior.box.logarithmic & below & above
        unit = torch.stack([self._edge, self._edge + 1])
        self._box = Box(prior.support.where(below & above, unit), logarithmic & (self._edge > 0))
        self._categorical, self._like = prior.grid.categorical, X[:1]
        self.ordered = [j for j in range(prior.dim) if j not in self._categorical]
        self.Z, self._X, self.values = self.transform(X), X, log_likelihoods
        self._log_priors = self._log_prior(X)
        self.heights = (log_likelihoods + self._log_priors).nan_to_num(-math.inf, neginf=-math.inf)

    @cached_property
    def draws(self) -> Tensor:
        """From the prior; the same at every batch."""
        return self.prior.sample(PRIOR_DRAWS, seed=0)

    def transform(self, X: Tensor) -> Tensor:
        """`n x d` parameters to those scales."""
        Z = self._log_gaps(X).where(self._one_sided, self._box.transform(X))
        return Z[..., self.ordered] if self._categorical else Z

    def untransform(self, Z: Tensor) -> Tensor:
        """The inverse, in the categories that it is `within`."""
        if self._categorical:
            whole = self._box.transform(self._like).repeat(*Z.shape[:-1], 1)
            whole[..., self.ordered] = Z
            Z = whole
        X = self._edge + self._inwards * Z.exp()
        return self.prior.snap(X.where(self._one_sided, self._box.untransform(Z)))

    def within(self, row: Tensor) -> tuple[Terrain, Tensor]:
        """A copy in the categories of one evaluation, and which of the `n` share them."""
        twin = copy.copy(self)
        twin._like = self._X[row[None]]
        return twin, self._alike(row[None])[0]

    def has(self, X: Tensor) -> Tensor:
        """Which of `m x d` points have been evaluated."""
        return (X[:, None] == self._X).all(-1).any(-1)

    def _alike(self, rows: Tensor) -> Tensor:
        """`m x n` booleans: which evaluations have the categories of each of these."""
        kinds = self._X[:, self._categorical]
        return (kinds[rows, None] == kinds).all(-1)

    def first_axes(self) -> Tensor:
        """`d x d`: a trust region that is a small copy of the prior."""
        Z = self.transform(self.draws)
        low, high = Z.quantile(Z.new_tensor([0.16, 0.84]), dim=0)
        return torch.diag(FIRST_RADIUS * (high - low) / 2)

    def axes_around(self, rows: Tensor) -> Tensor:
        """`d x d`: a trust region shaped like these evaluations, and no larger than the first."""
        first = self.first_axes()
        U = (self.Z[rows] - self.Z[rows].mean(0)) / first.diagonal()
        variances, axes = torch.linalg.eigh(U.T @ U / len(U))
        lengths = (variances.maximum(1e-12 * variances[-1]).sqrt() / 2).clamp(1e-12, 1)
        return (axes * lengths).T @ first

    def promising(self, free: Tensor, bulk: Tensor) -> int | None:
        """The row of a high evaluation far from any higher one (Rinnooy Kan and Timmer, 1987).

        One that the known mode explains would only lead there. `None` if all are like that. The
        best of a category comes first, since each has a mode of its own.

        Args:
            free: `n` booleans: those that it may be.
            bulk: `n` booleans: those of the known mode.
        """
        rows = (free & (self.heights > -1e99)).nonzero()[:, 0]
        typical = self._log_priors[rows] >= self._log_prior(self.draws).quantile(ATYPICAL)
        rows = rows[typical] if typical.any() else rows
        if len(rows) == 0:
            return None
        rows = rows[self.heights[rows].argsort(descending=True, stable=True)]
        centred = self.Z - self.Z[rows[0]]  # cdist loses the digits of points far from zero.
        U = centred * FIRST_RADIUS / (self.first_axes().diagonal() * self.prior.dim**0.5)
        higher = (self.heights > self.heights[rows, None]) & self._alike(rows)
        room = torch.where(higher, torch.cdist(U[rows], U) / APART, 1).amin(-1).clamp_max(1)
        ranks = torch.arange(1, len(rows) + 1, device=rows.device)
        promises = self._unexplained(bulk)[rows] * room.square() / ranks.sqrt()
        promise, best = promises.where(higher.any(-1), 1 + 1 / ranks).max(0)
        return int(rows[best]) if promise > 0 else None

    def _unexplained(self, bulk: Tensor) -> Tensor:
        """1 for a value that is above a quadratic through the `bulk`; less below it; 0 on it."""
        U = self.prior.box.transform(self._X)
        # A restart that has just found a higher mode can be alone in the bulk.
        spread, centre = torch.std_mean(U[bulk], 0, correction=int(bulk.sum() > 1))
        terms = monomials((1 + (U - centre) / spread.clamp_min(1e-100)) / 2, None)
        gaps = self.values[bulk].max() - self.values
        predicted = terms @ (torch.linalg.pinv(terms[bulk]) @ gaps[bulk])
        explained = (predicted - gaps).abs() < (EXPLAINED * gaps).clamp_min(1)
        return torch.where(predicted > gaps, 1.0, BELOW) * ~explained

    def _log_prior(self, X: Tensor) -> Tensor:
        logged = X.clamp_min(1e-100).log().where(self._box.logarithmic, 0)
        return self.prior.log_prob(X) + self._log_gaps(X).where(self._one_sided, logged).sum(-1)

    def _log_gaps(self, X: Tensor) -> Tensor:
        return (X - self._edge).abs().clamp_min(1e-100).log()
