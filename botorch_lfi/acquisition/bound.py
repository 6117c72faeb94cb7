"""The confidence bound that a climb maximises."""

import math

from torch import Tensor

from ..models.predictor import Prediction
from .lookahead import LookAhead


class ConfidenceBound(LookAhead):
    r"""A bound on the log posterior density at one point, on the scales of the prior's box.

    .. math:: \text{warp}^{-1}\left(m + \kappa \sqrt{s^2 - \tau^2}\right) + \log \pi

    It is -inf where the prior has no mass.

    Attributes:
        kappa: Positive for an upper bound, and 0 for the median.
    """

    kappa = 0.0

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        spread = (belief.variance - reduction).clamp_min(0).sqrt()
        return self.predictor.warp.inverse(belief.mean + self.kappa * spread)

    def _value(self, X: Tensor) -> Tensor:
        X, box = X[:, 0], self.prior.box
        if self.kappa:
            prediction = self.predictor.at(X)
            bound = self.log_risk(prediction, self._explained(prediction).square().sum(-1))
        else:
            bound = self.predictor.warp.inverse(self.predictor.mean(X))
        value = bound[0] + self.prior.log_prob(X) + box.log_jacobian(box.transform(X))
        return value.nan_to_num(-math.inf, neginf=-math.inf)
