"""The acquisition of the summary route."""

from typing import Any

from torch import Tensor

from ..models.predictor import Belief, Predictor
from ..posteriors.summaries import observing
from ..special import remaining
from .lookahead import Integrated

__all__ = ["SummaryVariance"]


class SummaryVariance(Integrated):
    r"""The uncertainty of a `SummaryGP`'s means, integrated over a widened posterior.

    .. math:: L(X) = \int \pi\, \sqrt{\ell}\; \frac{1}{h} \sum_{j=1}^h
        \log\left(1 + v_j - \tau_j^2(X)\right) d\theta

    `l` is the likelihood of `SummaryPosterior`, and `v_j` the model's variance along whitened
    direction `j`, in units of the noise. It takes the arguments of `IMIQR`.
    """

    _reads = "summaries"

    def _predictor(self, model: Any) -> Predictor:
        return observing(model, None)._predictor()

    def log_risk(self, belief: Belief, reduction: Tensor) -> Tensor:
        total = 1 + belief.variance
        log_likelihood = -(belief.mean.square() / total + total.log()).sum(0) / 2
        return log_likelihood / 2 + remaining(belief.variance, reduction).log1p().log()
