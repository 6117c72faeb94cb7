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
        if (size := getattr(distance, "size", None)) not in (None, math.prod(self.shape)):
            raise ValueError(
                f"The distance is for {size} summaries, and observed has shape {self.shape}. Pass "
                "one weight, or one row of the covariance, for each summary."
            )

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        if self.observed is None:
            return Score(outputs[0], variance)
        if isinstance(self.distance, Distance):
            gaps = outputs[0] - self.observed.to(outputs)
            return Score(torch.where(gaps.isinf(), math.inf, gaps))
        pair = (x.cpu().numpy().reshape(self.shape).copy() for x in (outputs, self.observed))
        value = as_tensor(self.distance(*pair), "distance(simulated, observed)", outputs.device)
        if value.numel() != 1:
            raise ValueError(f"The distance has shape {tuple(value.shape)}. Return one number.")
        return Score(value.reshape(1))

    def targets(self, values: Tensor) -> Tensor:
        if self.observed is not None and isinstance(self.distance, Distance):
            return self.distance(values)[:, None]
        return values.clamp(-1e100, 1e100)  # Stand-ins for infinity would overflow when squared.

    def build_posterior(self, model: Model, prior: Prior) -> Posterior:
        default = QuantilePosterior if is_multimodal(model) else DiscrepancyPosterior
        return (self._posterior_class or default)(model, prior, self.threshold)


def _suited(state: State) -> AcquisitionFunction:
    rule = partial(QuantileLCB, temperature=1.0) if is_multimodal(state.model) else ExpIntVar
    return acquisition_for(rule, state)
