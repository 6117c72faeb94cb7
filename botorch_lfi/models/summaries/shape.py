"""The shape of the standardised noise: one Gaussian, or a mixture that predicts better."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.seeding import seeded
from .estimated import Estimated
from .mixtures import Lines, Parts

FOLDS, ITERATIONS = 4, 30  # Of cross-validation, and of EM.
ROUND_PARTS, FREE_PARTS = (2, 3), (2, 3, 4, 6, 8, 12)  # The numbers of parts that are tried.
LINE_PARTS = 2, 3, 4, 6  # The same along one line.
MOST_FREE = 8  # With more summaries than this, a part's own covariance would need too many rows.
ROWS_A_PART = 4  # The fewest residuals for each part and dimension.
LEAST_GAIN = 4.0  # In nats of left-out likelihood over one Gaussian; also two standard errors.
# Nats. A row that a mixture predicts so much better counts as no more in that standard error. Else
# the heavier the tails, the less sure would be the gain.
OUTLYING = 2.0
PRIOR_ROWS = 2.0  # Imagined residuals, which keep a part from shrinking onto a few.
PRIOR_VARIANCE = 0.02  # Theirs.


class Shape(Estimated):
    """The arrays of the chosen `Parts` or `Lines`. They are empty if one Gaussian serves.

    Attributes:
        information: `h x h`, the Fisher information of a residual about the mean; empty if it
            is hardly more than a Gaussian's.
    """

    arrays = ("log_weights", "means", "variances", "axes", "information")
    log_weights: Tensor
    means: Tensor
    variances: Tensor
    axes: Tensor
    information: Tensor

    @property
    def mixed(self) -> bool:
        """Whether it has several parts."""
        return len(self.log_weights) > 0

    def parts(self, like: Tensor) -> Parts | Lines:
        """For residuals like the `h` values."""
        if not self.mixed:
            return Parts(like.new_zeros(1), torch.zeros_like(like[None]), like.new_ones(1, 1))
        if self.log_weights.ndim == 2:
            return Lines(self.log_weights, self.means, self.variances, self.axes)
        axes = self.axes if self.axes.numel() else None
        return Parts(self.log_weights, self.means, self.variances, axes)

    def fit(self, Z: Tensor, lines: Tensor) -> None:
        """Chooses by the left-out likelihood of `n x h` residuals.

        `lines` has `h x c` directions along which they may be skewed.
        """
        self.clear()
        h = Z.shape[-1]
        found = [_best_of(Z, ROUND_PARTS, _by_radius, 3), _along_lines(Z, lines)]
        if 1 < h <= MOST_FREE:
            found.append(_best_of(Z, FREE_PARTS, _by_place, h + 1))
        if (parts := max(found, key=lambda fit: fit.gain).parts) is not None:
            self.log_weights, self.means = parts.log_weights, parts.means
            self.variances = parts.variances
            self.axes = Z.new_zeros(0) if parts.axes is None else parts.axes


class _Found(NamedTuple):
    """A mixture, and its gain in left-out log likelihood over a standard normal."""

    parts: Parts | Lines | None = None
    gain: float = 0.0


Maximiser = Callable[[Tensor, Tensor], Parts]
Start = Callable[[Tensor, int], tuple[Tensor, Maximiser]]


def _best_of(Z: Tensor, counts: tuple[int, ...], start: Start, size: int) -> _Found:
    """Adds parts while that pays, and while there are rows for the `size` unknowns of each."""
    n, best, last = len(Z), _Found(), -math.inf
    gaussian = -(Z.square() + math.log(2 * math.pi)).sum(-1) / 2
    for count in (count for count in counts if n >= ROWS_A_PART * count * size):
        parts, left_out = _cross_validated(Z, *start(Z, count))
        gains = left_out - gaussian
        gain, usual = float(gains.sum()), gains.clamp_max(OUTLYING)
        if gain > max(best.gain, LEAST_GAIN) and usual.sum() > 2 * usual.std() * math.sqrt(n):
            best = _Found(parts, gain)
        if gain < last - LEAST_GAIN or (count > 2 and gain < 0):
            break
        last = gain
    return best


def _along_lines(Z: Tensor, lines: Tensor) -> _Found:
    """Independent mixtures along some of the `h x c` lines, and a Gaussian across them.

    It is projection pursuit. An edge or a long tail in one summary then costs a few unknowns,
    where free parts would each need a whole covariance.
    """
    chosen, factors, gain = lines[:, :0], list[Parts](), 0.0
    while len(factors) < Z.shape[-1]:
        left = lines - chosen @ (chosen.T @ lines)
        left = left[:, left.norm(dim=0) > 1e-6 * lines.norm(dim=0)]
        left = left / left.norm(dim=0)
        promise, best = _negentropy(Z @ left).max(0, keepdim=True)
        if len(Z) * promise < LEAST_GAIN:
            break
        line = left[:, best]
        found = _best_of(Z @ line, LINE_PARTS, _by_rank, 3)
        if not isinstance(found.parts, Parts):
            break
        chosen, gain = torch.cat([chosen, line], -1), gain + found.gain
        factors.append(found.parts)
    return _Found(_product(factors, chosen), gain) if factors else _Found()


def _negentropy(T: Tensor) -> Tensor:
    """About the nats a row by which each column's own law would beat a Gaussian.

    It is the expansion in an odd and an even moment, both bounded so that no outlier decides.
    """
    T = (T - T.mean(0)) / T.std(0).clamp_min(1e-100)
    bell = (-T.square() / 2).exp()
    return 7.4 * (T * bell).mean(0).square() + 33.7 * (bell.mean(0) - math.sqrt(0.5)).square()


def _product(factors: list[Parts], lines: Tensor) -> Lines:
    """The law in `h` dimensions that has these `r` along `h x r` orthonormal lines."""
    h, r = lines.shape
    means = lines.new_zeros(max(len(factor.means) for factor in factors), h)
    log_weights, variances = torch.full_like(means, -math.inf), torch.ones_like(means)
    log_weights[0] = 0
    for j, factor in enumerate(factors):
        k = len(factor.means)
        log_weights[:k, j], means[:k, j] = factor.log_weights, factor.means[:, 0]
        variances[:k, j] = factor.variances[:, 0]
    axes = torch.cat([lines, torch.linalg.qr(lines, mode="complete").Q[:, r:]], -1)
    return Lines(log_weights, means, variances, axes)


def _cross_validated(Z: Tensor, labels: Tensor, maximise: Maximiser) -> tuple[Parts, Tensor]:
    """By EM, a mixture of all `n` rows, and their log densities under those of the other folds."""
    steps = torch.arange(max(len(Z), FOLDS + 1), device=Z.device)
    folds = steps[: len(Z)] % FOLDS
    seen = (folds != steps[: FOLDS + 1, None]).to(Z)[:, None]
    shares = (labels == steps[: int(labels.max()) + 1, None]).to(Z)
    for _ in range(ITERATIONS):
        parts = maximise(Z, shares * seen)
        log_joint = parts.log_joint(Z)
        shares = log_joint.softmax(-2)
    axes = None if parts.axes is None else parts.axes[-1]
    whole = Parts(parts.log_weights[-1], parts.means[-1], parts.variances[-1], axes)
    return whole, log_joint.logsumexp(-2).take_along_dim(folds[None], 0)[0]


def _by_radius(Z: Tensor, count: int) -> tuple[Tensor, Maximiser]:
    """The start of a mixture of round parts with one centre: noise of several sizes."""
    return Z.norm(dim=-1).argsort().argsort() * count // len(Z), _round_parts


def _by_rank(Z: Tensor, count: int) -> tuple[Tensor, Maximiser]:
    """The start of a free mixture along one line."""
    return Z[:, 0].argsort().argsort() * count // len(Z), _free_parts


def _by_place(Z: Tensor, count: int) -> tuple[Tensor, Maximiser]:
    """The start of a free mixture, from a few steps of k-means."""
    with seeded(count):
        centres = Z[torch.randperm(len(Z), device=Z.device)[:count]]
    for _ in range(5):
        labels = torch.cdist(centres, Z).argmin(0)
        members = (labels == torch.arange(count, device=Z.device)[:, None]).to(Z)
        centres = (members @ Z + centres) / (members.sum(-1, keepdim=True) + 1)
    return labels, _free_parts


def _round_parts(Z: Tensor, shares: Tensor) -> Parts:
    counts, h = shares.sum(-1, keepdim=True), Z.shape[-1]

    def variances(centre: Tensor) -> Tensor:
        squares = shares @ (Z - centre).square().sum(-1, keepdim=True)
        return (squares + PRIOR_ROWS * PRIOR_VARIANCE) / (h * counts + PRIOR_ROWS)

    weights = (shares / variances(torch.zeros_like(Z[0]))).sum(-2, keepdim=True)
    centre = weights @ Z / weights.sum(-1, keepdim=True)
    return Parts(_log_weights(counts), centre.expand(-1, counts.shape[1], -1), variances(centre))


def _free_parts(Z: Tensor, shares: Tensor) -> Parts:
    counts = shares.sum(-1, keepdim=True)
    means = shares @ Z / (counts + 1e-6)
    gaps = Z - means[..., None, :]
    spreads, axes = torch.linalg.eigh((gaps.mT * shares[..., None, :]) @ gaps)
    variances = (spreads + PRIOR_ROWS * PRIOR_VARIANCE) / (counts + PRIOR_ROWS - 1)
    return Parts(_log_weights(counts), means, variances, axes)


def _log_weights(counts: Tensor) -> Tensor:
    return (counts[..., 0] + 0.5).log().log_softmax(-1)
