"""The summaries as independent GPs with unit noise, which is what they are after whitening."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...priors.box import Box
from ..embedding import Embedder
from ..predictor import CHUNK, TINY, Prediction, Predictor
from ..warps import Warp


@dataclass
class SummaryPredictor(Predictor):
    """`h` runs over the whitened directions, and the observed summaries are at 0.

    Attributes:
        embed: The kernel, without its amplitude.
        box: To the unit cube.
        train_X: `n x d`.
        gaps: `n x h` whitened summaries, less the observed ones.
        centre: `h` prior means.
        amplitudes: `h` variances of the signal, in rising order.
        inflation: `n` multiples of the noise's standard deviation.
        spectrum: The eigenvalues and eigenvectors of the kernel's matrix over `inflation` twice.
        log_jacobian: From the user's units to these, at the observed summaries.
    """

    embed: Embedder
    box: Box
    train_X: Tensor
    gaps: Tensor
    centre: Tensor
    amplitudes: Tensor
    inflation: Tensor
    spectrum: tuple[Tensor, Tensor]
    log_jacobian: Tensor

    def __post_init__(self) -> None:
        self.warp, self.targets = Warp(), self.gaps.norm(dim=-1)
        self.log_weights = torch.full_like(self.centre, -math.log(len(self.centre)))
        self._train = self.embed(self.box.transform(self.train_X))
        eigenvalues, vectors = self.spectrum
        basis = vectors / self.inflation[:, None]
        gains = 1 / (eigenvalues[:, None] + 1 / self.amplitudes)
        self._alpha = basis @ (gains * (basis.T @ (self.gaps - self.centre)))
        precision = basis.square() @ gains
        self._held_out = self._alpha / precision, self.amplitudes / precision
        # A smooth kernel has few eigenvalues that the noise does not swamp.
        felt = eigenvalues * self.amplitudes.max() > 1e-5
        self._basis, self._gains = basis[:, felt], gains[felt]

    def mean(self, X: Tensor) -> Tensor:
        cross = self.embed(self.box.transform(X)).covariance(self._train)
        return (self.centre + cross @ self._alpha).T

    def at(self, X: Tensor) -> Prediction:
        points = self.embed(self.box.transform(X))
        cross = points.covariance(self._train)
        projected = cross @ self._basis
        prior = self.embed.outputscale + points.trend.square().sum(-1, keepdim=True)
        variance = (prior - projected.square() @ self._gains).clamp_min(1e-15 * prior + TINY)
        mean = self.centre + cross @ self._alpha
        return Prediction(self, X, mean.T, (self.amplitudes * variance).T, (points, projected))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        explained = (a.factors[1] * self._gains.T[:, None]) @ b.factors[1].T
        return self.amplitudes[:, None, None] * (a.factors[0].covariance(b.factors[0]) - explained)

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        runs, projected = (
            prediction.factors[0].in_runs(q),
            prediction.factors[1].unflatten(0, (-1, q)),
        )
        explained = (projected * self._gains.T[:, None, None]) @ projected.mT
        return self.amplitudes[:, None, None, None] * (runs.covariance(runs) - explained)

    def noise(self, X: Tensor) -> Tensor:
        return torch.ones_like(X[None, :, 0])

    def paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return self._joint_draws(self.at(X), count).transpose(0, 1), self.noise(X)

    def residuals(self) -> Tensor:
        # Looseness excuses a misfit to the mean; it must not hide what the noise is really like.
        error, variance = self._held_out
        return error / (variance - self.inflation[:, None].square() + 1).clamp_min(1).sqrt()

    def _rows(self) -> int:
        return CHUNK // len(self.train_X)


class LeadingDirection(Predictor):
    """The direction with the most signal, whose `mean` is replaced by the whole log-likelihood.

    All directions share one kernel, so a design that suits this one suits the others.
    """

    def __init__(self, whole: SummaryPredictor) -> None:
        self._whole, self._last = whole, copy.copy(whole)
        self._last.amplitudes, self._last._gains = whole.amplitudes[-1:], whole._gains[:, -1:]
        self.train_X, self.targets, self.warp = whole.train_X, whole.targets, whole.warp
        self.log_weights = torch.zeros_like(whole.log_weights[:1])

    def at(self, X: Tensor) -> Prediction:
        prediction = self._whole.at(X)
        total = 1 + prediction.variance
        log_likelihood = -(prediction.mean.square() / total + total.log()).sum(0, keepdim=True) / 2
        return Prediction(self, X, log_likelihood, prediction.variance[-1:], prediction.factors)

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        return self._last.covariance(a, b)

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        return self._last.blocks(prediction, q)

    def noise(self, X: Tensor) -> Tensor:
        return self._whole.noise(X)
