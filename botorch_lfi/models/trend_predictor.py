"""The predictor of our own exact GPs, which embeds each set of points only once."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..box import Box
from .kernel import Embedder, Embedding, squared_distances
from .predictor import CachedPredictor
from .warps import Warp

Noise = Callable[[Tensor], Tensor]  # From `m x d` points of the unit cube to `... x m` variances.


def interpolated_noise(U: Tensor, variances: Tensor, lengthscale: Tensor) -> Noise:
    """Interpolates the logs of `... x n` variances at `n x d` points, by inverse distance.

    Unlike a second GP, this has nothing to fit and never leaves the range of its data.
    """
    if (variances == variances[..., :1]).all():
        return lambda new: variances[..., :1].expand(*variances.shape[:-1], len(new))
    scaled, logs = U / lengthscale, variances.log()[..., None]

    def noise(new: Tensor) -> Tensor:
        closeness = -(squared_distances(new / lengthscale, scaled) + 1e-3).log()
        return (((1 + U.shape[-1] / 2) * closeness).softmax(-1) @ logs)[..., 0].exp()

    return noise


@dataclass
class TrendPredictor(CachedPredictor):
    """The parts of an `ExactSurrogate`, for `h` settings of its hyperparameters."""

    embed: Embedder
    box: Box
    warp: Warp
    coefficients: Tensor
    train_X: Tensor
    targets: Tensor
    train_noise: Tensor
    noise_model: Noise
    log_weights: Tensor

    def __post_init__(self) -> None:
        self._weights = self.coefficients[: self.embed.terms] / self.embed.trend_sd
        self._constant = self.coefficients[self.embed.terms :].sum()  # Of a mean with no terms.
        self._condition(self._embed(self.train_X), self.targets, self.train_noise)

    def noise(self, X: Tensor) -> Tensor:
        return self.noise_model(self.box.transform(X))

    def signal_variance(self) -> Tensor:
        return self.log_weights.exp() @ self.embed.outputscale[:, 0]

    def _embed(self, X: Tensor) -> Embedding:
        return self.embed(self.box.transform(X))

    def _prior_mean(self, embedded: Embedding) -> Tensor:
        return embedded.trend @ self._weights + self._constant

    def _prior_variance(self, embedded: Embedding) -> Tensor:
        return self.embed.outputscale + embedded.trend.square().sum(-1)

    def _kernel(self, a: Embedding, b: Embedding) -> Tensor:
        return a.covariance(b)

    def _prior_blocks(self, embedded: Embedding, q: int) -> Tensor:
        runs = embedded.in_runs(q)
        return runs.covariance(runs)
