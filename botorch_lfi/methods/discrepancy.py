"""The method that models a discrepancy (Järvenpää et al., 2019)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.confidence import QuantileLCB
from ..acquisition.discrepancy import ExpIntVar
from ..design.base import Design, Memory, Rule, State
from ..design.candidates import explore
from ..design.optimised import FEW_STEPS, Greedy, best_of
from ..design.rules import acquisition_for
from ..design.sampled import Widened
from ..diagnostics.routes import no_rival, rival_agrees
from ..diagnostics.track import TrackRecord
from ..distances import Distance, Euclidean, Learned
from ..inputs import MOST_OUTPUTS, as_tensor
from ..models.adapters.stock import is_multimodal
from ..models.contract import Fit
from ..models.discrepancy import DiscrepancyGP
from ..posteriors.base import Posterior
from ..posteriors.discrepancy import DiscrepancyPosterior
from ..posteriors.quantile import QuantilePosterior
from ..prior import Prior
from ..thresholds import Gaussian, Threshold, checked
from .base import Method, Score, TrainingData
from .summaries import Summaries

__all__ = ["Discrepancy"]

HUGE = 1e100  # Stands for infinity, and can still be squared.
# With more parameters, a deep GP's confidence bound chases the scatter into the box's corners.
MOST_FOR_BOUND = 2
DRAWS_FOR_EACH = 4  # The fewest candidates for each point that is chosen among draws.


class Discrepancy(Method):
    """For one simulation a point, and a model of its distance from the data.

    Args:
        observed: The observed summaries. If `None`, the simulator returns the discrepancy itself.
        distance: One of `botorch_lfi.distances`, by default `Euclidean()`; or a function from two
            NumPy arrays, `(simulated, observed)`, to a number. It gets dicts if `observed` is one.
        threshold: A number in the distance's units, or one of `botorch_lfi.thresholds`. By default
            it is the posterior's.
        model: A class or function that builds the model, such as `LatentDeepGP`.
        acquisition: One of our classes, one of BoTorch's, or a function of a `design.State`. By
            default `ExpIntVar`; or `QuantileLCB` for a deep GP, if the design takes one.
        design: One of `botorch_lfi.design`; by default `Greedy()`. With `Learned()`, or a deep GP
            of over two parameters, it chooses among draws from the posterior, unless you pass an
            acquisition.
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
        if acquisition is None and design is None:
            design = _AmongDraws() if isinstance(distance, Learned) else _GreedyOrHeld()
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
        if isinstance(self.distance, Distance) and self.observation is not None:
            fixed = isinstance(self.threshold, float | Gaussian)
            matched = self.distance.matched(self.observation)
            self.distance = matched.in_fixed_units() if fixed else matched

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        if self.observed is None:
            return Score(outputs[0].clamp_min(-HUGE), variance)
        if isinstance(self.distance, Distance):
            gaps = outputs[0] - self.observed.to(outputs)
            return Score(torch.where(gaps.isinf(), math.inf, gaps))
        found = self.distance(self._as_given(outputs[0]), self._as_given(self.observed))
        value = as_tensor(found, "distance(simulated, observed)", outputs.device)
        if value.numel() != 1:
            raise ValueError(f"The distance has shape {tuple(value.shape)}. Return one number.")
        return Score(value.reshape(1).clamp_min(-HUGE))

    def _as_given(self, values: Tensor) -> Any:
        """Flat values in the form of the observed data, or as an array of another length."""
        assert self.observation is not None
        flat = values.cpu().numpy().copy()
        if len(flat) == len(self.observation.values):
            return self.observation.as_given(flat)
        return flat.reshape(-1, *self.shape[1:])

    def targets(self, values: Tensor, X: Tensor) -> Tensor:
        if self.observed is not None and isinstance(self.distance, Distance):
            return self.distance.adapted(values, X)(values)[:, None]
        exact = values <= -HUGE
        # As if a distance of 0 were half of the least other one, which is how `Power` takes it.
        match = torch.where(exact, math.inf, values).min().nan_to_num(posinf=0.0) - math.log(2)
        if isinstance(self.threshold, float):
            match = match.clamp_max(self.threshold)
        return torch.where(exact, match, values.clamp_max(HUGE))

    def build_posterior(self, model: Model, prior: Prior) -> Posterior:
        default = QuantilePosterior if is_multimodal(model) else DiscrepancyPosterior
        return (self._posterior_class or default)(model, prior, self.threshold)

    def second_opinion(
        self, posterior: Posterior, data: TrainingData, outputs: Callable[[], Tensor]
    ) -> TrackRecord:
        """That of `Summaries`. A distance of the user's may be of outputs in no order."""
        track, seen = posterior.provenance.track, self.observation
        if seen is None or self.ragged or len(seen.values) > MOST_OUTPUTS:
            return track
        rival, check = Summaries(seen.values), no_rival()
        if len(data.X) >= rival.initial_size(posterior.prior.dim):
            other = rival.refitted(posterior, TrainingData(data.X, outputs(), None), Fit({}))
            if other is not None and not other.checked()[1]:
                check = rival_agrees(*map(float, posterior.beside([other]).distances()))
        return replace(track, checks=(*track.checks, check))


class _AmongDraws(Greedy):
    """The acquisition chooses among draws from the posterior, which holds it to the prior too."""

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        X, draws = explore(state, q, self.exploration), state.posterior.particles.X.unique(dim=0)
        if size := min(q - len(X), len(draws) // DRAWS_FOR_EACH):
            X = torch.cat([best_of(draws, acquisition_for(rule, state.with_pending(X)), size), X])
        if len(X) < q:
            rest = Widened(power=1.0, exploration=0.0)
            X = torch.cat([X, rest.choose(state.with_pending(X), rule, q - len(X), memory)[0]])
        return X, memory


class _GreedyOrHeld(Greedy):
    """Ascends a deep GP's bound, or with too many parameters holds it to the posterior's draws."""

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        if not is_multimodal(state.model):
            return super().choose(state, rule, q, memory)
        # A pool of candidates seldom hits a narrow mode, so the bound is ascended.
        design = _AmongDraws() if state.prior.dim > MOST_FOR_BOUND else Greedy(steps=FEW_STEPS + 1)
        return design.choose(state, rule, q, memory)


def _suited(state: State) -> AcquisitionFunction:
    rule = partial(QuantileLCB, temperature=1.0) if is_multimodal(state.model) else ExpIntVar
    return acquisition_for(rule, state)
