"""The shape of the standardised noise: one Gaussian, or a mixture that predicts better."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...numerics.seeding import seeded
from .estimated import Estimated

FOLDS, ITERATIONS = 4, 30  # Of cross-validation, and of EM.
ROUND_PARTS, FREE_PARTS = (2, 3), (2, 3, 4, 6, 8, 12)  # The numbers of parts that are tried.
MOST_FREE = 8  # With more summaries than this, a part's own covariance would need too many rows.
ROWS_A_PART = 4  # The fewest residuals for each part and dimension.
LEAST_GAIN = 4.0  # In nats of left-out likelihood over one Gaussian; also two standard errors.
PRIOR_ROWS = 2.0  # Imagined residuals, which keep a part from shrinking onto a few.
PRIOR_VARIANCE = 0.02  # Theirs.


@dataclass(frozen=True)
class Parts:
    """A mixture of `k` Gaussians in `h` dimensions, perhaps with leading batch dimensions.

    Attributes:
        log_weights: `k`.
        means: `k x h`.
        variances: `k x h`, along the axes; or `k x 1` if the parts are round.
        axes: `k x h x h` columns; `None` if the parts are round.
    """

    log_weights: Tensor
    means: Tensor
    variances: Tensor
    axes: Tensor | None = None

    def rotated(self, rotation: Tensor) -> Parts:
        """The mixture of `z @ rotation`."""
        axes = None if self.axes is None else rotation.T @ self.axes
        return replace(self, means=self.means @ rotation, axes=axes)

    def log_joint(self, Z: Tensor, blur: Tensor | None = None) -> Tensor:
        """Each part's weight times its density, `... x m x h -> ... x k x m`.

        `blur` is `m x h` variances of an independent error. It is added along each part's axes.
        """
        variances = self.blurred(blur)
        return self.log_kernels(Z, variances) + self.log_heights(variances, Z.shape[-1])

    def blurred(self, blur: Tensor | None) -> Tensor:
        """The variances along each part's axes, `k x m x h` or broadcastable to that."""
        if blur is None:
            return self.variances[..., None, :]
        return self.variances[:, None] + (blur if self.axes is None else blur @ self.axes.square())

    def log_kernels(self, Z: Tensor, variances: Tensor) -> Tensor:
        """The exponents."""
        gaps = Z[..., None, :, :] - self.means[..., None, :]
        gaps = gaps if self.axes is None else gaps @ self.axes
        return -(gaps.square() / variances).sum(-1) / 2

    def log_heights(self, variances: Tensor, dim: int) -> Tensor:
        """The weights times the normalising constants."""
        return self.log_weights[..., None] - dim / 2 * (2 * math.pi * variances).log().mean(-1)

    def normal_scores(self, Z: Tensor, blur: Tensor) -> Tensor:
        """`m x h` draws as independent standard normals (Rosenblatt, 1952)."""
        gaps, variances = Z - self.means[:, None], self.blurred(blur)
        if self.axes is None:
            sds = variances.sqrt()
            scores = gaps / sds
        else:
            axes = self.axes[:, None]
            roots = torch.linalg.cholesky(axes * variances[..., None, :] @ axes.mT)
            scores = torch.linalg.solve_triangular(roots, gaps[..., None], upper=False)[..., 0]
            sds = roots.diagonal(dim1=-2, dim2=-1)
        if len(scores) == 1:
            return scores[0]
        terms = -scores.square() / 2 - sds.log()
        weights = (self.log_weights[:, None, None] + terms.cumsum(-1) - terms).softmax(0)
        below = (weights * torch.special.ndtr(scores)).sum(0)
        return torch.special.ndtri(below.clamp(1e-15, 1 - 1e-15))


class Shape(Estimated):
    """The chosen mixture, whose arrays are empty if one Gaussian serves.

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

    def parts(self, like: Tensor) -> Parts:
        """For residuals like the `h` values."""
        if not self.mixed:
            return Parts(like.new_zeros(1), torch.zeros_like(like[None]), like.new_ones(1, 1))
        axes = self.axes if self.axes.numel() else None
        return Parts(self.log_weights, self.means, self.variances, axes)

    def fit(self, Z: Tensor) -> None:
        """Chooses by the left-out likelihood of `n x h` residuals."""
        self.clear()
        (n, h), best = Z.shape, 0.0
        gaussian = self.parts(Z[0]).log_joint(Z)[0]
        free = FREE_PARTS if h <= MOST_FREE else ()
        for ladder, start, size in ((ROUND_PARTS, _by_radius, 3), (free, _by_place, h + 1)):
            last = -math.inf
            for count in (count for count in ladder if n >= ROWS_A_PART * count * size):
                parts, left_out = _cross_validated(Z, *start(Z, count))
                gains = left_out - gaussian
                gain, error = float(gains.sum()), float(gains.std()) * math.sqrt(n)
                if gain > max(best, LEAST_GAIN, 2 * error):
                    best = gain
                    self._adopt(parts)
                if gain < last - LEAST_GAIN or (count > 2 and gain < 0):
                    break
                last = gain

    def _adopt(self, parts: Parts) -> None:
        """The last of a batch of mixtures, which has seen all the residuals."""
        self.log_weights, self.means = parts.log_weights[-1], parts.means[-1]
        self.variances = parts.variances[-1]
        self.axes = self.means.new_zeros(0) if parts.axes is None else parts.axes[-1]


Maximiser = Callable[[Tensor, Tensor], Parts]


def _cross_validated(Z: Tensor, labels: Tensor, maximise: Maximiser) -> tuple[Parts, Tensor]:
    """By EM, a mixture without each fold and one of all; and the `n` left-out log densities."""
    steps = torch.arange(max(len(Z), FOLDS + 1), device=Z.device)
    folds = steps[: len(Z)] % FOLDS
    seen = (folds != steps[: FOLDS + 1, None]).to(Z)[:, None]
    shares = (labels == steps[: int(labels.max()) + 1, None]).to(Z)
    for _ in range(ITERATIONS):
        parts = maximise(Z, shares * seen)
        log_joint = parts.log_joint(Z)
        shares = log_joint.softmax(-2)
    return parts, log_joint.logsumexp(-2).take_along_dim(folds[None], 0)[0]


def _by_radius(Z: Tensor, count: int) -> tuple[Tensor, Maximiser]:
    """The start of a mixture of round parts with one centre: noise of several sizes."""
    return Z.norm(dim=-1).argsort().argsort() * count // len(Z), _round_parts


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
