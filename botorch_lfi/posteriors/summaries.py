"""The posterior from a model of the summaries."""

import copy
import math
from typing import Any, Self

from torch import Tensor

from ..diagnostics.checks import failing
from ..diagnostics.routes import bell_shape, reproducible
from ..diagnostics.verdict import Check
from ..models.summaries.model import SummaryGP, as_observed
from ..models.summaries.predictor import SummaryPredictor
from .base import Posterior

__all__ = ["SummaryPosterior"]


class SummaryPosterior(Posterior):
    r"""The prior times the Gaussian density of the observed summaries (Meeds and Welling, 2014).

    .. math:: \pi(\theta)\, N\left(\text{warp}(s_{obs}) \mid m(\theta),\, \Sigma + V(\theta)\right)
        \left|\text{warp}'(s_{obs})\right|

    `m` and `V` are the model's mean and its uncertainty, so few simulations give a wide posterior.

    Args:
        model: A fitted `SummaryGP`.
        prior: Whatever `Prior` accepts.
        observed: The observed summaries, if the model was not given them.
    """

    sign = -1.0
    predictor: SummaryPredictor

    def __init__(self, model: SummaryGP, prior: Any, observed: Any = None) -> None:
        super().__init__(observing(model, observed), prior)

    def _predictor(self, model: Any) -> SummaryPredictor:
        return model.predictor()

    def _log_likelihood(self, X: Tensor) -> Tensor:
        prediction = self.predictor.at(X)
        return self._log_given(prediction.mean, 1 + prediction.variance)

    def log_upper_bound(self, X: Tensor) -> Tensor:
        prediction = self.predictor.at(X)
        return self._log_given(
            prediction.mean / (1 + 4 * prediction.variance).sqrt(), prediction.noise
        )

    def _log_given(self, f: Tensor, noise: Tensor) -> Tensor:
        terms = f.square() / noise + (2 * math.pi * noise).log()
        return self.predictor.log_jacobian - terms.sum(-2) / 2

    def _route_checks(self) -> list[Check]:
        model: Any = self.model
        unmatched = (model.train_Y == model.train_Y[0]).all(0) & (
            model.train_Y[0] != model.observed
        )
        return [
            bell_shape(*self._nearby, least=0.88),  # Small counts score about 0.95.
            reproducible(self.predictor.at(self.particles.X), unmatched),
        ]

    def checked(self) -> tuple[Self, tuple[str, ...]]:
        return self, failing(self._route_checks())


def observing(model: Any, observed: Any) -> SummaryGP:
    """The model, or a copy of it that has these observed summaries."""
    if not isinstance(model, SummaryGP):
        raise TypeError(f"model={model!r:.60}. Pass a fitted SummaryGP.")
    if observed is None and model.observed is None:
        raise ValueError("The observed summaries are missing. Pass observed= to the SummaryGP.")
    if observed is None:
        return model
    twin = copy.deepcopy(model)
    twin.observed = as_observed(observed, model.train_Y)
    twin.adapt()
    return twin
