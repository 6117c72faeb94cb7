"""The noise of the exact GPs: as a GPyTorch likelihood, and between the evaluations."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from torch import Tensor

from .embedding import squared_distances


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
    closeness = -(squared_distances(new, points) + 1e-3).log()
    weights = ((1 + new.shape[-1] / 2) * closeness).softmax(-1)
    return (weights @ variances.log()[..., None])[..., 0].exp()
