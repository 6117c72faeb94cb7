"""Designs that draw their points. They ignore the method's acquisition."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..acquisition.confidence import LCB
from ..acquisition.discrepancy import MaxVar
from ..acquisition.log_likelihood import MaxV
from ..inputs import require_share
from ..numerics.seeding import next_seed
from ..sampling.smc import temper
from .base import Design, Memory, Rule, State
from .candidates import (
    explore,
    farthest,
    from_unit,
    prior_draws,
    promising,
    uniform_draws,
)
from .optimised import Greedy
from .rules import acquisition_for


@dataclass(frozen=True)
class Random(Design):
    """Draws from the prior: a baseline."""

    adaptive = False

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        return _first_promising(state, prior_draws(state.prior, 16 * q), q), memory


@dataclass(frozen=True)
class Uniform(Design):
    """Draws evenly from the part of the search box that the prior allows: a baseline."""

    adaptive = False

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        return _first_promising(state, uniform_draws(state.prior, 16 * q), q), memory


@dataclass(frozen=True)
class RandMaxVar(Design):
    """Draws in proportion to the posterior's variance (Järvenpää et al., 2019, section 3.4).

    Each draw is from the variance that the pending points and the draws before it will leave.
    """

    @torch.no_grad()
    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        variance = acquisition_for(MaxVar if state.posterior.link.model_sign < 0 else MaxV, state)
        pool = variance.draw_from_risk(max(256, 4 * q), next_seed()).X[:, None]  # type: ignore[operator]
        drawn_by, X = variance.log_risk_now(pool[:, 0]), pool[:0, 0]  # type: ignore[operator]
        for _ in range(q):
            variance.set_X_pending(state.with_pending(X).X_pending)
            fresh = ~(pool == X).all(-1).any(-1)
            log_weights = torch.where(fresh, variance(pool) - drawn_by, -1e300)
            X = torch.cat([X, pool[torch.multinomial(log_weights.softmax(0), 1), 0]])
        return X, memory


@dataclass(frozen=True)
class StochasticLCB(Design):
    """Gaussian draws around the minimiser of `LCB` (Gutmann and Corander, 2016).

    Args:
        tolerance: Along each axis, the standard deviation is half the length over which the bound
            stays within this share of its range from its minimum.
    """

    tolerance: float = 0.1

    def __post_init__(self) -> None:
        if not 0 < self.tolerance <= 1:
            raise ValueError(f"tolerance={self.tolerance}. Pass a share above 0, and at most 1.")

    @torch.no_grad()
    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        prior, bound = state.prior, acquisition_for(LCB, state)
        best, _ = Greedy(exploration=0).choose(state, lambda _: bound, 1, {})
        centre = prior.box.transform(best)
        axes = torch.eye(prior.dim, dtype=torch.bool, device=best.device)[:, None]
        ticks = torch.linspace(0, 1, 200, dtype=best.dtype, device=best.device)[:, None]
        lines = from_unit(prior, torch.where(axes, ticks, centre))
        values = bound(lines[..., None, :])
        low = torch.where(prior.log_prob(lines) > -math.inf, values, math.inf).amin(-1, True)
        near = values >= values.amax(-1, True).lerp(low, self.tolerance)
        sd = near.to(best).mean(-1).clamp_min(1 / 200) / 2
        U = centre + sd * torch.randn_like(centre.expand(64 * q, -1))
        X = from_unit(prior, U[((U > 0) & (U < 1)).all(-1)])
        return _first_promising(state, torch.cat([X, prior_draws(prior, q)]), q), memory


@dataclass(frozen=True)
class Widened(Design):
    """Draws from a posterior that is widened, and that gives the model the benefit of the doubt.

    So every mode that is still plausible keeps getting points. Each point is the farthest of three
    draws from those that are pending.

    Args:
        power: Of the likelihood; at 0.5 a Gaussian posterior is 1.4 times as wide.
        exploration: As for `Greedy`.
    """

    power: float = 0.5
    exploration: float = 0.1

    def __post_init__(self) -> None:
        if not 0 < self.power <= 1:
            raise ValueError(f"power={self.power}. Pass a number above 0, and at most 1.")
        require_share(self.exploration, "exploration")

    @torch.no_grad()
    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        prior, predictor = state.prior, state.posterior.predictor

        def log_density(X: Tensor) -> Tensor:
            return prior.log_prob(X) + self.power * state.posterior.log_upper_bound(X)

        X = explore(state, q, self.exploration)
        target = predictor.target(log_density, prior)
        pool = temper(target, max(128, 3 * q), steps=3 + prior.dim // 3).X
        for draws in pool[: 3 * (q - len(X))].unflatten(0, (q - len(X), 3)):
            waiting = state.with_pending(X).X_pending
            X = torch.cat([farthest(prior, draws, X if waiting is None else waiting), X])
        return X, memory


def _first_promising(state: State, X: Tensor, q: int) -> Tensor:
    doomed = ~promising(state.prior, X, state.posterior.predictor.train_X)
    outside = state.prior.log_prob(X) == -math.inf
    return X[(doomed.int() + outside.int()).argsort(stable=True)[:q]]
