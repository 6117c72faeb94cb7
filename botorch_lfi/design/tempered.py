"""The design for a deterministic simulator: a pool of draws, at two temperatures."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..acquisition.lookahead import Integrated
from ..inputs import require_share
from ..models.multioutput.predictions import PredictionGP
from ..models.multioutput.repeats import count_repeats
from ..sampling.smc import temper
from .base import Design, Memory, Rule, State, share_of
from .optimised import best_of
from .rules import acquisition_for

POOL, POOL_FOR_EACH = 256, 4  # The least size of a pool, and its size for each point that it gives.
STEPS = 6  # Of Metropolis, at each stage of tempering. With half, a pool lags on a curved ridge.
# The spread of the log-likelihood over the posterior, in nats, under which exploration begins, and
# at which it has its whole share.
UNSETTLED, SETTLED = 1.5, 0.1
MOST_REPEATS = 3
WARM, HOT = 2.0, 16.0  # An exploring pool's temperature is log-uniform between them.
TOLERATED = 2.0  # A mean square of residuals, in errors. A worse fit is tempered until it has this.


@dataclass(frozen=True)
class Tempered(Design):
    """Takes each batch from a pool of posterior draws, by BoTorch's `optimize_acqf_discrete`.

    While the best value is rising, a batch begins with the pool's highest point, and a poor fit to
    the data is tempered, so that the pool stays wide. As the posterior settles, or if the fit stays
    poor, more of each batch comes from a hotter pool, which walks over barriers and plateaus to
    other modes. One early run repeats another, which shows whether the simulator is deterministic.

    Args:
        exploration: The share of a batch that comes from the hotter pool, once it has settled.
    """

    exploration: float = 0.8

    def __post_init__(self) -> None:
        require_share(self.exploration, "exploration")

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        model = cast(PredictionGP, state.model)
        poor = max(float(model.incumbent.misfit) / TOLERATED, 1.0)
        climbing = model.incumbent.climbing
        # Until the runs fit, their errors are so large that they would widen it onto any plateau.
        tempered = partial(model.tempered, doubt=0.0 if climbing or poor > 1 else None)
        pool = _Pool(state, tempered(poor if climbing else 1.0), q)
        X = _repeat(state, model, pool.X[:1])
        if climbing:
            X = torch.cat([X, pool.X[pool.heights.argmax()[None]]])[:q]
        settled = math.log(UNSETTLED / pool.spread()) / math.log(UNSETTLED / SETTLED)
        stuck = 0.0 if climbing else 1 - 1 / poor
        far = share_of(q - len(X), self.exploration * min(max(settled, stuck), 1))
        X = torch.cat([X, pool.best(rule, q - len(X) - far, X)])
        if far:
            heat = WARM * (HOT / WARM) ** float(torch.rand((), device="cpu"))
            X = torch.cat([X, _Pool(state, tempered(max(heat, poor)), far).best(rule, far, X)])
        return X, memory


class _Pool:
    """Draws from the posterior of a model: both the candidates and the integration points."""

    @torch.no_grad()
    def __init__(self, state: State, model: PredictionGP, q: int) -> None:
        self._state, self._predictor = replace(state, model=model), model.predictor()
        target = self._predictor.target(self._log_density, state.prior)
        self.X = temper(target, max(POOL, POOL_FOR_EACH * q), STEPS).X
        self.heights = self._log_density(self.X)

    @torch.no_grad()
    def spread(self) -> float:
        """The typical standard deviation of the log-likelihood."""
        return float(self._predictor.at(self.X).variance.median().sqrt())

    def best(self, rule: Rule, q: int, chosen: Tensor) -> Tensor:
        """`q` more points, each the best given those before it."""
        if q == 0:
            return chosen[:0]
        state, kind = self._state.with_pending(chosen), getattr(rule, "func", rule)
        if isinstance(kind, type) and issubclass(kind, Integrated):
            nodes = {"points": self.X[:POOL], "log_weights": -self.heights[:POOL]}
            rule = rule if "points" in getattr(rule, "keywords", {}) else partial(rule, **nodes)
        acquisition = acquisition_for(rule, state)
        # A chain that never moved leaves copies, and a copy of a run teaches nothing.
        candidates = self.X.unique(dim=0)
        candidates = candidates if len(candidates) >= q else self.X
        acquisition.set_X_pending(state.X_pending)
        return best_of(candidates, acquisition, q)

    def _log_density(self, X: Tensor) -> Tensor:
        predictor = self._predictor
        return predictor.map(lambda x: predictor.mean(x)[0], X) + self._state.prior.log_prob(X)


def _repeat(state: State, model: PredictionGP, draw: Tensor) -> Tensor:
    """The best run again, if that would tell something: `1 x d` or `0 x d`."""
    repeats, incumbent = model.repeats, model.incumbent
    run = model.train_X[incumbent.heights.argmax()[None]]
    count = count_repeats(state.occupied[:, model.simulated])  # Pending and failed ones too.
    if repeats.differ:  # An exact repeat tells noise from a parameter that is read after all.
        return run[: int(repeats.exact is None and count == len(repeats.rows) < MOST_REPEATS)]
    # A simulator can be quiet in one place and noisy in another, as when a population dies out.
    elsewhere = count == 1 and not incumbent.climbing and (incumbent.excess[repeats.rows] > 0).all()
    again = draw.index_copy(1, model.simulated, run[:, model.simulated])
    return again.where(state.prior.allows(again), run)[: int(count == 0 or elsewhere)]
