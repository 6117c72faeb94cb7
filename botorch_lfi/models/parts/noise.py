"""The noise of the exact GPs: how it varies, and as a GPyTorch likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from torch import Tensor

from ...inputs import as_count
from .features import squared_distances

LOG_ODDS_OF_CONSTANT = 3.0  # Against varying noise, before the data.
SOFTENING = 1e-3  # Added to squared distances, so that a point's weight at itself is finite.


@dataclass(frozen=True)
class VaryingNoise:
    r"""Noise that depends on the parameters, as a sum of smooth curves over the unit cube.

    .. math:: \log \sigma_n(u) = c + \sum_{i=1}^d \sum_{k=1}^K \frac{w_{ik}}{k} \cos(k \pi u_i),
        \quad w_{ik} \sim N(0, 1)

    Args:
        waves: `K`. With 0 the noise is constant.
    """

    waves: int = 6

    def __post_init__(self) -> None:
        as_count(self.waves, "waves", 0)

    def features(self, U: Tensor) -> Tensor:
        """`m x d -> m x d K`."""
        k = torch.arange(1, self.waves + 1, dtype=U.dtype, device=U.device)
        return ((math.pi * U[..., None] * k).cos() / k).flatten(-2)

    def cost(self, U: Tensor) -> float:
        """The nats by which its best weights must beat constant noise, at `n x d` points.

        It is the Occam factor of Laplace's approximation, and the odds against it beforehand.
        """
        return float(self._information(U)[1].diagonal().log().sum()) + LOG_ODDS_OF_CONSTANT

    def gain(self, U: Tensor, scores: Tensor) -> float:
        """The nats that it should gain beyond its cost, from `n` residuals in standard deviations.

        This is one step of Fisher scoring from constant noise, so it needs no fit.
        """
        F, root = self._information(U)
        slope = F.T @ (scores.square() / scores.square().mean().clamp_min(1e-300) - 1)
        step = torch.linalg.solve_triangular(root, slope[:, None], upper=False)
        return float(step.square().sum()) / 2 - self.cost(U)

    def _information(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The centred features, and the Cholesky factor of the weights' posterior precision."""
        F = self.features(U)
        F = F - F.mean(0)
        return F, torch.linalg.cholesky(2 * F.T @ F + torch.diag(torch.ones_like(F[0])))


class DerivedNoise(FixedGaussianNoise):
    """A variance for each evaluation, computed from a model's present hyperparameters."""

    def __init__(self, source: Callable[[], Tensor]) -> None:
        gpytorch.Module.__init__(self)
        self.source = source

    @property
    def noise(self) -> Tensor:
        """The `n` variances."""
        return self.source()

    def initialize(self, **kwargs: Any) -> Any:
        raise AttributeError(
            "This likelihood's noise follows from the model. Build the model with train_Yvar=, or "
            "with a likelihood= of your own."
        )

    def _apply(self, fn: Any) -> Any:
        return self


def placeholder(like: Tensor) -> FixedNoiseGaussianLikelihood:
    """A likelihood for `n` values, whose `noise_covar` is yet to be set."""
    return FixedNoiseGaussianLikelihood(torch.ones_like(like))


def interpolated(new: Tensor, points: Tensor, variances: Tensor) -> Tensor:
    """Interpolates the logs of `n` variances at `... x n x d` points, by inverse distance.

    Unlike a second GP, this has nothing to fit and never leaves the range of its data. Distances
    are in lengthscales, and the result is `... x m`.
    """
    closeness = -(squared_distances(new, points) + SOFTENING).log()
    weights = ((1 + new.shape[-1] / 2) * closeness).softmax(-1)
    return (weights @ variances.log()[..., None])[..., 0].exp()
