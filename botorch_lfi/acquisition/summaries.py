"""The acquisition of the summary route."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..models.predictor import Prediction
from ..models.summaries.model import observing
from ..models.summaries.predictor import LeadingDirection
from ..numerics.special import remaining
from .constructors import register
from .lookahead import Integrated

__all__ = ["SummaryVariance"]

# A simulation counts in full within a contour, and a design crowds just outside that. It holds this
# share of the risk; or of the posterior, if the noise is a mixture, whose shape is learned there.
RIM, TIGHT_RIM = 0.75, 2 / 3


class SummaryVariance(Integrated):
    r"""The uncertainty of a `SummaryGP`'s means, integrated over a widened posterior.

    .. math:: L(X) = \int \pi\, \sqrt{\ell}\, \log\left(1 + v - \tau^2(X)\right) d\theta

    `l` is the likelihood of `SummaryPosterior`, and `v` the model's variance, in units of the
    noise, along the combination of summaries that says most. It takes the arguments of `IMIQR`;
    `noise` is a multiple of the model's own. A simulation far outside the posterior counts as
    noisier, since it says nothing of the noise inside.
    """

    predictor: LeadingDirection

    def _predictor(self, model: Any) -> LeadingDirection:
        return LeadingDirection(observing(model, None).predictor())

    def _prepare(self) -> None:
        frame = self.predictor.frame
        self._cube = self.prior.box if frame is None else frame.cube(self.prior.bounds)
        vars(self).pop("_rim", None)

    def _noise(self, prediction: Prediction) -> Tensor:
        # It must outgrow the leverage of a far point, which rises with the square of its distance.
        beyond = (self._rim - self._height(prediction)).clamp(0, 200) / (1 + self.prior.dim / 4)
        return super()._noise(prediction) * beyond.cosh().square()

    def _height(self, prediction: Prediction) -> Tensor:
        """The `m` log posterior densities, on the scales that the model works on."""
        height = prediction.mean[0] + self.prior.log_prob(prediction.X).clamp_min(-1e30)
        return height + self._cube.log_jacobian(self._cube.transform(prediction.X))

    @cached_property
    @torch.no_grad()
    def _rim(self) -> Tensor:
        nodes = self.predictor.at(self.points)
        heights, order = self._height(nodes).sort(descending=True)
        log_density, rim = self._log_risk_of(nodes), RIM
        if self.predictor.mixed:
            log_density, rim = nodes.mean[0] + self.prior.log_prob(nodes.X), TIGHT_RIM
        shares = (log_density + self.log_weights)[order].softmax(0).cumsum(0)
        return heights[(shares < rim).sum()[None]][0]

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        return belief.mean / 2 + remaining(belief.variance, reduction).log1p().log()

    def _to_model_scale(self, noise: Tensor, prediction: Prediction) -> Tensor:
        return noise


register(SummaryVariance)
