"""Designs that draw their points."""

from dataclasses import dataclass

from torch import Tensor

from .base import Design, Memory, Rule, State
from .candidates import prior_draws, promising


@dataclass(frozen=True)
class Random(Design):
    """Draws from the prior, and ignores the acquisition: a baseline."""

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        X = prior_draws(state.prior, 16 * q)
        doomed = ~promising(state.prior, X, state.posterior.predictor.train_X)
        return X[doomed.int().argsort(stable=True)[:q]], memory
