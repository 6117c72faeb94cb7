"""The factor of the pending points' covariance, which grows as points are added."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models.predictor import Prediction

# Given the points before it, an evaluation's variance is at least its noise. If less than this
# share of that is left, rounding has swamped what the point could tell.
LEAST_PIVOT = 0.5
SILENT = 1e150  # The standard deviation of such a point, with which it explains nothing.


@dataclass(frozen=True)
class Pending:
    """`p` points that are being evaluated.

    Attributes:
        prediction: The GP's, about them.
        root: The `h x p x p` Cholesky factor of the covariance of their evaluations.
    """

    prediction: Prediction
    root: Tensor

    @classmethod
    def of(cls, prediction: Prediction, noise: Tensor) -> Pending:
        """From the prediction about the points, and the `h x p` variances of their noise."""
        return cls(prediction, root_of(_noisy_covariance(prediction, noise), noise))

    def extended(self, new: Prediction, noise: Tensor) -> Pending:
        """With `k` more points. The rows of the factor that there are stay as they are."""
        explained = self.explained(new)
        corner = root_of(_noisy_covariance(new, noise) - explained @ explained.mT, noise)
        upper = torch.cat([self.root, torch.zeros_like(explained.mT)], -1)
        root = torch.cat([upper, torch.cat([explained, corner], -1)], -2)
        return Pending(new.predictor.joined(self.prediction, new), root)

    def explained(self, other: Prediction) -> Tensor:
        """`h x m x p` factors whose products are the covariance that is removed at `m` points."""
        cross = other.predictor.covariance(self.prediction, other)
        return torch.linalg.solve_triangular(self.root, cross, upper=False).mT

    def continued(self, other: Prediction, new: Prediction, explained: Tensor) -> Tensor:
        """The same, from the `explained` of before the `new` points were added."""
        done = explained.shape[-1]
        rows = self.root[:, done:]
        cross = other.predictor.covariance(new, other) - rows[..., :done] @ explained.mT
        more = torch.linalg.solve_triangular(rows[..., done:], cross, upper=False)
        return torch.cat([explained, more.mT], -1)


def _noisy_covariance(prediction: Prediction, noise: Tensor) -> Tensor:
    covariance = prediction.predictor.covariance(prediction, prediction)
    return covariance.diagonal_scatter(prediction.variance + noise, dim1=-2, dim2=-1)


def root_of(covariance: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of `... x k x k`, in which the points that rounding swamps are silent.

    A GP's covariance is a small difference of large numbers, so no jitter relative to it is sure
    to make it positive definite.
    """
    size, least = covariance.shape[-1], LEAST_PIVOT * noise
    if size > 1:
        root, failed = torch.linalg.cholesky_ex(covariance)
        sound = (root.diagonal(dim1=-2, dim2=-1).square() > least).all(-1) & (failed == 0)
        if sound.all():
            return root
    columns = []
    for j in range(size):
        square, below = covariance[..., :1, 0], covariance[..., 1:, 0]
        pivot = square.where(square > least[..., j, None], SILENT**2).sqrt()
        below = below / pivot
        covariance = covariance[..., 1:, 1:] - below[..., :, None] * below[..., None, :]
        columns.append(pad(torch.cat([pivot, below], -1), (j, 0)))
    return torch.stack(columns, -1)
