"""`Summaries(noise=)` serves deterministic simulators and noisy ones. The runs tell which."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from ..acquisition.log_likelihood import IMIQR
from ..acquisition.summaries import SummaryVariance
from ..data import Observation
from ..design.base import Design, Memory, Rule, State
from ..design.rules import acquisition_for
from ..design.tempered import Tempered
from ..models.multioutput.predictions import PredictionGP
from ..models.multioutput.repeats import count_repeats
from ..models.summaries.model import SummaryGP
from ..prior import Prior

RESOLVED = 1.0  # In errors, over all the outputs: left-out misses that leave no room for noise.


def emulator(
    train_X: Tensor, train_Y: Tensor, prior: Prior, *, seen: Observation, noise: Tensor
) -> PredictionGP | SummaryGP:
    """A `PredictionGP` if repeated runs agree, or with none, if the runs predict each other."""
    exact = PredictionGP(train_X, train_Y, seen, prior, noise=noise)
    if not exact.repeats.differ and (exact.repeats.tried or exact.fit().typical_miss() < RESOLVED):
        return exact
    return SummaryGP(train_X, train_Y, exact.observed, prior=prior, noise=noise)


def acquisition(state: State) -> AcquisitionFunction:
    """The default of whichever model it is."""
    return acquisition_for(IMIQR if _is_exact(state) else SummaryVariance, state)


@dataclass(frozen=True)
class ByModel(Design):
    """`Tempered` for a deterministic simulator, and else the design for a `noisy` one."""

    noisy: Design

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        if _is_exact(state):
            return Tempered().choose(state, IMIQR, q, memory)
        if count_repeats(state.occupied):
            return self.noisy.choose(state, SummaryVariance, q, memory)
        runs = state.posterior.predictor.train_X
        again = runs[state.posterior.log_prob(runs).argmax()[None]]
        if q == 1:
            return again, memory
        X, memory = self.noisy.choose(state.with_pending(again), SummaryVariance, q - 1, memory)
        return torch.cat([again, X]), memory


def _is_exact(state: State) -> bool:
    return isinstance(state.model, PredictionGP)
