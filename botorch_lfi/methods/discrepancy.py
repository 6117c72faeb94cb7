"""The method that models a discrepancy (Järvenpää et al., 2019)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.confidence import QuantileLCB
from ..acquisition.discrepancy import ExpIntVar
from ..design.base import Design, Rule, State
from ..design.rules import acquisition_for
from ..distances import Distance, Euclidean
from ..models.discrepancy import DiscrepancyGP
from ..models.stock import is_multimodal
from ..posteriors.base import Posterior
from ..posteriors.discrepancy import DiscrepancyPosterior
from ..posteriors.quantile import QuantilePosterior
from ..prior import Prior
from ..thresholds import Threshold, checked
from ..validation.inputs import as_tensor
from .base import Method, Score

__all__ = ["Discrepancy"]

HUGE = 1e100  # Stands for infinity, and can still be squared.


class Discrepancy(Method):
    """For one simulation a point, and a model of its distance from the data.

    Args:
        observed: The observed summaries. If `None`, the simulator returns the discrepancy itself.
        distance: One of `botorch_lfi.distances`, by default `Euclidean()`; or a function from two
            NumPy arrays, `(simulated, observed)`, to a number.
        threshold: A number in the distance's units, or one of `botorch_lfi.thresholds`. By default
            it is the posterior's.
        model: A class or function that builds the model, such as `LatentDeepGP`.
        acquisition: One of our classes, one of BoTorch's, or a function of a `design.State`. By
            default `ExpIntVar`, or `QuantileLCB` for a deep GP.
        design: One of `botorch_lfi.design`; by default `Greedy()`.
        posterior: By default `DiscrepancyPosterior`, or `QuantilePosterior` for a deep GP.

    A discrepancy of -inf, the log of 0, is an exact match. It is modelled, and shown in `study.Y`,
    as the least finite one minus log 2, or as the threshold if that is lower.

    Attributes:
        ragged: Whether the first axis of an output may differ from that of `observed`, as it
            may if the distance is a function.
    """

    reads = "a discrepancy"
    impossible = math.inf
    expected = "one discrepancy; if the simulator returns summaries, pass observed="

    def __init__(
        self,
        observed: Any = None,
        *,
        distance: Distance | Callable[[Any, Any], Any] | None = None,
        threshold: Threshold | None = None,
        model: Callable[..., Model] = DiscrepancyGP,
        acquisition: Rule | None = None,
        design: Design | None = None,
        posterior: Callable[..., Posterior] | None = None,
    ) -> None:
        super().__init__(model, _suited if acquisition is None else acquisition, design)
        if posterior is not None and not callable(posterior):
            raise TypeError(f"posterior={posterior!r}. Pass a class such as QuantilePosterior.")
        self._posterior_class = posterior
        self.observed = None if observed is None else self._observe(observed)
        self.threshold = None if threshold is None else checked(threshold)
        if distance is not None and self.observed is None:
            raise ValueError("distance= was given without observed. Pass the observed summaries.")
        if distance is not None and (isinstance(distance, type) or not callable(distance)):
            raise TypeError(
                f"distance={distance!r}. Pass an instance such as botorch_lfi.distances.Scaled(), "
                "or a function of (simulated, observed)."
            )
        self.distance = distance or Euclidean()
        self.ragged = not isinstance(self.distance, Distance)
        if (size := getattr(distance, "size", None)) not in (None, math.prod(self.shape)):
            raise ValueError(
                f"The distance is for {size} summaries, and observed has shape {self.shape}. Pass "
                "one weight, or one row of the covariance, for each summary."
            )

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        if self.observed is None:
            return Score(outputs[0].clamp_min(-HUGE), variance)
        if isinstance(self.distance, Distance):
            gaps = outputs[0] - self.observed.to(outputs)
            return Score(torch.where(gaps.isinf(), math.inf, gaps))
        own = self.shape if outputs.numel() == len(self.observed) else (-1, *self.shape[1:])
        pair = outputs.reshape(own), self.observed.reshape(self.shape)
        found = self.distance(*(x.cpu().numpy().copy() for x in pair))
        value = as_tensor(found, "distance(simulated, observed)", outputs.device)
        if value.numel() != 1:
            raise ValueError(f"The distance has shape {tuple(value.shape)}. Return one number.")
        return Score(value.reshape(1).clamp_min(-HUGE))

    def targets(self, values: Tensor) -> Tensor:
        if self.observed is not None and isinstance(self.distance, Distance):
            return self.distance(values)[:, None]
        exact = values <= -HUGE
        # As if a distance of 0 were half of the least other one, which is how `Power` takes it.
        match = torch.where(exact, math.inf, values).min().nan_to_num(posinf=0.0) - math.log(2)
        if isinstance(self.threshold, float):
            match = match.clamp_max(self.threshold)
        return torch.where(exact, match, values.clamp_max(HUGE))

    def build_posterior(self, model: Model, prior: Prior) -> Posterior:
        default = QuantilePosterior if is_multimodal(model) else DiscrepancyPosterior
        return (self._posterior_class or default)(model, prior, self.threshold)


def _suited(state: State) -> AcquisitionFunction:
    rule = partial(QuantileLCB, temperature=1.0) if is_multimodal(state.model) else ExpIntVar
    return acquisition_for(rule, state)
