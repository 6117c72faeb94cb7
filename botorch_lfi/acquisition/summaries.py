"""The acquisition of the summary route."""

from typing import Any

from torch import Tensor

from ..models.predictor import Prediction, Predictor
from ..models.summaries.predictor import LeadingDirection
from ..numerics.special import remaining
from ..posteriors.summaries import observing
from .lookahead import Integrated

__all__ = ["SummaryVariance"]


class SummaryVariance(Integrated):
    r"""The uncertainty of a `SummaryGP`'s means, integrated over a widened posterior.

    .. math:: L(X) = \int \pi\, \sqrt{\ell}\, \log\left(1 + v - \tau^2(X)\right) d\theta

    `l` is the likelihood of `SummaryPosterior`, and `v` the model's variance, in units of the
    noise, along the combination of summaries that says most. It takes the arguments of `IMIQR`;
    `noise` is a multiple of the model's own.
    """

    reads = "summaries"

    def _predictor(self, model: Any) -> Predictor:
        return LeadingDirection(observing(model, None).predictor())

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        return belief.mean / 2 + remaining(belief.variance, reduction).log1p().log()

    def _to_model_scale(self, noise: Tensor, prediction: Prediction) -> Tensor:
        return noise
