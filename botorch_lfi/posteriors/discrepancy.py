"""The posterior from a GP of the discrepancy."""

from typing import Any

import torch
from torch import Tensor

from ..diagnostics.routes import bell_shape
from ..diagnostics.verdict import Check
from ..inputs import as_tensor
from ..links.base import GivenNoise, Link
from ..models.adapters.stock import is_multimodal
from .pointwise import PointwisePosterior
from .thresholded import ThresholdPosterior

__all__ = ["DiscrepancyPosterior"]


class DiscrepancyPosterior(ThresholdPosterior, PointwisePosterior):
    r"""The prior times the chance that a simulation is accepted (Järvenpää et al., 2019).

    With the GP's mean `m`, variance `v^2` and noise `sigma_n^2`, the mean (eq. 9) is

    .. math:: \pi(\theta)\, \Phi\left(\frac{\varepsilon - m}{\sqrt{\sigma_n^2 + v^2}}\right)

    and it is what `log_prob` and the draws use. The variance, `cdf` and quantiles are eqs. 10, 14
    and 15, or D.3 and D.4 for a Gaussian threshold. Hyperparameters that are integrated out are
    averaged over (eqs. 26 and 27). So is the latent variable of a `LatentDeepGP`; its variance and
    quantiles then include the scatter between latent values, which `uncertainty` leaves out.

    Args:
        model: A fitted single-output GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        threshold: A number in the discrepancy's units, or one of `botorch_lfi.thresholds`. By
            default it is the 1% quantile of the discrepancies. For a deep GP of `d` parameters it
            is the quantile `0.15 / d^2`, if that is higher.

    Attributes:
        threshold: The number that it came to, or the `Gaussian`.
    """

    _estimate = "_log_mean"

    def cdf(self, X: Any, density: Any) -> Tensor:
        """The probability that the unnormalised density is at most `density`, `... x d -> ...`."""
        X = self._points(X)
        log_density = as_tensor(density, "density", X.device).clamp_min(0).log()
        log_prior = self._log_usable_prior(X)
        height = (
            self._acceptance.to_height(log_density - log_prior).expand_as(log_prior).reshape(-1)
        )
        prediction = self.predictor.at(X.reshape(-1, X.shape[-1]))
        cdf = self.predictor.log_weights.exp() @ self._acceptance.cdf(prediction, height)
        return torch.where(log_prior.isfinite(), cdf.reshape(log_prior.shape), 1.0)

    def _log_mean(self, X: Tensor) -> Tensor:
        return self.predictor.average(self._acceptance.log_mean(self.predictor.at(X)))

    def _log_median(self, X: Tensor) -> Tensor:
        return self._log_quantile(X, 0.5)

    def _log_variance(self, X: Tensor) -> Tensor:
        return self._acceptance.log_total_variance(self.predictor.at(X))

    def _log_quantile(self, X: Tensor, level: float) -> Tensor:
        return self._acceptance.log_quantile(self.predictor.at(X), level)

    @property
    def link(self) -> Link:
        return GivenNoise(self._acceptance.log_mean_chance)

    def _route_checks(self) -> list[Check]:
        shape = [] if is_multimodal(self.model) else [bell_shape(*self._nearby, least=0.95)]
        return [*shape, *super()._route_checks()]

    def log_upper_bound(self, X: Tensor) -> Tensor:
        prediction = self.predictor.at(X)
        doubt = self._acceptance.log_chance(
            prediction.mean, prediction.noise + 4 * prediction.variance
        )
        lowered = self._acceptance.log_chance(
            prediction.mean - 2 * prediction.variance.sqrt(), prediction.noise
        )
        return self.predictor.average(doubt.maximum(lowered))
