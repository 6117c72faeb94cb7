"""The posterior from the lowest predictive draws of a discrepancy."""

import math
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..links.base import GivenNoise, Link
from ..models.quantiles import LowerTail
from ..thresholds import Threshold
from .thresholded import ThresholdPosterior

__all__ = ["QuantilePosterior"]


class QuantilePosterior(ThresholdPosterior):
    r"""The posterior of Aushev et al. (2022, eq. 25).

    .. math:: \pi(\theta)\, \Phi\left(\frac{\varepsilon - \mu_q}{\sqrt{\nu_q + \sigma^2}}\right)

    `mu_q` and `nu_q` are the mean and variance of the predictive draws below their `quantile`. It
    ignores how often the low values occur, which `DiscrepancyPosterior` does not.

    Args:
        model: A fitted `LatentDeepGP`, or an ordinary GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        threshold: A number in the discrepancy's units, or one of `botorch_lfi.thresholds`. By
            default it is the 1% quantile of the discrepancies. For a deep GP of `d` parameters it
            is the quantile `0.15 / d^2`, if that is higher.
        quantile: The share of the draws that is kept.
    """

    def __init__(
        self, model: Model, prior: Any, threshold: Threshold | None = None, quantile: float = 0.3
    ) -> None:
        super().__init__(model, prior, threshold)
        self.quantile, self._tail = quantile, LowerTail(self.predictor, quantile)

    def _log_likelihood(self, X: Tensor) -> Tensor:
        return self._log_chance_within(X, 1.0)

    def log_upper_bound(self, X: Tensor) -> Tensor:
        return self._log_chance_within(X, 4.0)

    @property
    def link(self) -> Link:
        return GivenNoise(self._log_given)

    def _log_given(self, f: Tensor, noise: Tensor) -> Tensor:
        lowest = f.topk(math.ceil(self.quantile * f.shape[1]), dim=1, largest=False).values
        variance, mean = torch.var_mean(lowest, 1, correction=0)
        return self._acceptance.log_chance(mean, variance + noise.mean(-2))

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"quantile": self.quantile}

    def _log_chance_within(self, X: Tensor, inflation: float) -> Tensor:
        prediction = self.predictor.at(X)
        mean, variance = self._tail(prediction)
        noise = self.predictor.log_weights.exp() @ prediction.noise
        return self._acceptance.log_chance(mean, inflation * variance + noise)
