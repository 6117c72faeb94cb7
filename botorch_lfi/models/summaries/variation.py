"""How the size and the correlations of the noise vary with the parameters."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .additive import Backfitting, features, ranges
from .estimated import Estimated

MOST_CORRELATED = 16  # With more summaries than this, only their sizes vary.
ROUNDS = 2  # Of shears. The second is weighted by the first, and so resolves strong correlations.
SWEEPS = 8  # Of Fisher scoring; each can change a size by a factor of e.
CLIP = 4.0  # In standard deviations, so that one wild simulation is no trend.
MOST_LOG_SIZE = 6.0
LEAST_SIZE = 0.1  # No simulation weighs more in the mean than 100 typical ones.


class Variation(Estimated):
    r"""A map, linear at each `theta`, from `h` residuals to ones with unit covariance.

    .. math:: z = S_2 T_2\, S_1 T_1\, R^{-1/2} S_0\, e

    `R` is the residuals' average correlation matrix. Each stretch `S` is diagonal, and each shear
    `T` is triangular with a unit diagonal, as in Pourahmadi (1999). The logs of the stretches and
    the entries of the shears are sparse additive functions of `theta`.

    Attributes:
        limits: `3 x d` ranges of the parameters; empty if the noise does not vary.
        stretches: `F x (1 + rounds) x h` coefficients.
        shears: `F x rounds x h (h - 1) / 2` coefficients; empty if only sizes vary.
        typical: The root mean square of `1 / S_0` over the fitted points.
    """

    arrays = ("limits", "stretches", "shears", "typical")
    limits: Tensor
    stretches: Tensor
    shears: Tensor
    typical: Tensor

    @property
    def varies(self) -> bool:
        """Whether the data have shown any variation."""
        return self.limits.numel() > 0

    def standardise(self, X: Tensor, residuals: Tensor, whiten: Tensor) -> tuple[Tensor, Tensor]:
        """`... x m x h` residuals at `m x d` points as `z`, and the `m` logs of their mean size."""
        Phi = features(X, self.limits)
        log_sizes = _bounded(torch.tensordot(Phi, self.stretches, 1))
        Z = (residuals * (-log_sizes[:, 0]).exp()) @ whiten
        for k in range(1, log_sizes.shape[1]):
            Z = _sheared(Z, Phi @ self.shears[:, k - 1]) * (-log_sizes[:, k]).exp()
        return Z, log_sizes.sum(1).mean(-1)

    def sizes(self, X: Tensor) -> Tensor:
        """The noise's standard deviation over a typical one, `m x d -> m`."""
        if not self.varies:
            return torch.ones_like(X[:, 0])
        log_sizes = _bounded(features(X, self.limits) @ self.stretches[:, 0])
        return ((2 * log_sizes).exp().mean(-1).sqrt() / self.typical).clamp_min(LEAST_SIZE)

    def fit(self, X: Tensor, positive: Tensor, residuals: Tensor, whiten: Tensor) -> None:
        """To `n x h` residuals at `n x d` points, given which parameters are positive."""
        self.clear()
        limits, h = ranges(X, positive), residuals.shape[-1]
        regression = Backfitting(features(X, limits))
        Phi = regression.features
        # What all the summaries share is seen with far fewer simulations than what one does.
        shared = _stretch(regression, (residuals @ whiten)[:, None])
        own = _stretch(regression, (residuals * (-_bounded(Phi @ shared)).exp())[..., None])
        stretches, shears = [shared + own], list[Tensor]()
        Z = (residuals * (-_bounded(Phi @ stretches[0])).exp()) @ whiten
        while 1 < h <= MOST_CORRELATED and len(shears) < ROUNDS:
            if not (shear := _shear(regression, Z))[1:].any():
                break
            Z = _sheared(Z, Phi @ shear)
            stretches.append(_stretch(regression, Z[..., None]))
            shears.append(shear)
            Z = Z * (-_bounded(Phi @ stretches[-1])).exp()
        if shears or stretches[0][1:].any():
            self.limits, self.stretches = limits, torch.stack(stretches, 1)
            self.shears = torch.stack(shears, 1) if shears else self.shears
            self.typical = (2 * _bounded(Phi @ stretches[0])).exp().mean().sqrt()


def _stretch(regression: Backfitting, residuals: Tensor) -> Tensor:
    """`F x t` coefficients of the log sizes of `n x t x k` residuals; a size serves `k` of them.

    It matches their absolute values, which heavy tails sway far less than they do squares.
    """
    Phi = regression.features
    coefficients = Phi.new_zeros(Phi.shape[-1], residuals.shape[1])

    def scaled() -> Tensor:
        return residuals.abs() * (-_bounded(Phi @ coefficients)).exp()[..., None]

    for sweep in range(SWEEPS):
        surplus = scaled().clamp_max(CLIP).mean(-1) * math.sqrt(math.pi / 2) - 1
        coefficients = regression.sweep(surplus, coefficients)
        if sweep > 0 and not coefficients[1:].any():
            break
    variance = scaled().clamp_max(2 * CLIP).square().mean((0, 2))
    coefficients[0] += variance.clamp_min(1e-4).log() / 2
    return coefficients


def _shear(regression: Backfitting, Z: Tensor) -> Tensor:
    """The coefficients of each column's regression on those before it, for nearly white `Z`."""
    rows, columns = _pairs(Z)
    clipped, Phi = Z.clamp(-CLIP, CLIP), regression.features
    coefficients = Phi.new_zeros(Phi.shape[-1], len(rows))
    for _ in range(SWEEPS // 2):
        left = _sheared(clipped, Phi @ coefficients)
        scores = left[:, rows] * clipped[:, columns] / clipped.square().mean(0)[columns]
        coefficients = regression.sweep(scores.clamp(-CLIP, CLIP), coefficients)
        if not coefficients[1:].any():
            break
    return coefficients


def _sheared(Z: Tensor, slopes: Tensor) -> Tensor:
    """`... x m x h` values, each less `m x h (h - 1) / 2` slopes times those before it."""
    rows, columns = _pairs(Z)
    return Z.index_add(-1, rows, slopes * Z[..., columns], alpha=-1)


def _pairs(Z: Tensor) -> tuple[Tensor, ...]:
    return torch.tril_indices(Z.shape[-1], Z.shape[-1], -1, device=Z.device).unbind()


def _bounded(log_sizes: Tensor) -> Tensor:
    return log_sizes.clamp(-MOST_LOG_SIZE, MOST_LOG_SIZE)
