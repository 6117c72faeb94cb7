"""The method that models the summaries themselves."""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.summaries import SummaryVariance
from ..design.base import Design, Rule
from ..models.summaries.model import SummaryGP
from ..posteriors.summaries import SummaryPosterior
from ..prior import Prior
from .base import Method, Score

__all__ = ["Summaries"]


class Summaries(Method):
    """For one simulation a point, whose summaries are close to Gaussian near the posterior.

    Args:
        observed: The `p` observed summaries.
        model: `SummaryGP`, or a function that builds one. It gets `observed` if it asks for it.
        acquisition: `SummaryVariance`, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Greedy()`. `Widened()` is cheaper.
    """

    reads = "summaries"
    impossible = math.inf

    def __init__(
        self,
        observed: Any,
        *,
        model: Callable[..., Model] = SummaryGP,
        acquisition: Rule = SummaryVariance,
        design: Design | None = None,
    ) -> None:
        super().__init__(model, acquisition, design)
        self.observed = self._observe(observed)

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        return Score(torch.where(outputs[0].isinf(), math.inf, outputs[0]))

    def build_posterior(self, model: Any, prior: Prior) -> SummaryPosterior:
        unaware = getattr(model, "observed", None) is None
        return SummaryPosterior(model, prior, self.observed if unaware else None)

    def initial_size(self, dim: int) -> int:
        return super().initial_size(dim) + 2 * math.prod(self.shape) + 10
