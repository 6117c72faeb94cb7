"""The acquisition of the summary route."""

from typing import Any

from torch import Tensor

from ..models.predictor import Belief, Predictor
from ..models.summaries.predictor import LeadingDirection
from ..posteriors.summaries import observing
from ..special import remaining
from .lookahead import Integrated

__all__ = ["SummaryVariance"]


class SummaryVariance(Integrated):
    r"""The uncertainty of a `SummaryGP`'s means, integrated over a widened posterior.

    .. math:: L(X) = \int \pi\, \sqrt{\ell}\, \log\left(1 + v - \tau^2(X)\right) d\theta

    `l` is the likelihood of `SummaryPosterior`, and `v` the model's variance, in units of the
    noise, along the combination of summaries that says most. It takes the arguments of `IMIQR`;
    `noise` is a multiple of the model's own.
    """

    _reads = "summaries"

    def _predictor(self, model: Any) -> Predictor:
        return LeadingDirection(observing(model, None)._predictor())

    def log_risk(self, belief: Belief, reduction: Tensor) -> Tensor:
        return belief.mean / 2 + remaining(belief.variance, reduction).log1p().log()

    def _to_model_scale(self, noise: Tensor, belief: Belief) -> Tensor:
        return noise
