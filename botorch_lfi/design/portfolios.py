"""Designs that choose among rules, and learn which to choose (Zimmerman, 2018, section 2.5)."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.acquisition.analytic import (
    LogExpectedImprovement,
    LogProbabilityOfImprovement,
    PosteriorStandardDeviation,
)
from botorch.utils.probability.utils import ndtr
from torch import Tensor

from ..acquisition.confidence import LCB
from ..inputs import as_count, require_share
from .base import Design, Memory, Rule, State
from .candidates import uniform_draws
from .optimised import Greedy
from .rules import check_rule
from .sampled import Uniform

logger = logging.getLogger(__name__)

Member = Rule | Design
Bet = dict[str, Any]  # One chosen point whose reward is still to come; it is journalled.

REPORTED: tuple[Member, ...] = (
    LCB,
    Uniform(),
    LogExpectedImprovement,
    LogProbabilityOfImprovement,
    PosteriorStandardDeviation,
)


@dataclass(frozen=True)
class UniformPortfolio(Design):
    """Gives each point to one of its rules, all equally likely: the report's baseline.

    Every portfolio's probabilities are in `study.history`.

    Args:
        rules: Whatever `acquisition=` accepts, or designs such as `RandMaxVar()`. By default the
            report's five: LCB, uniform draws, EI, PI and the posterior variance.
    """

    rules: Sequence[Member] = REPORTED

    def __post_init__(self) -> None:
        if not isinstance(self.rules, list | tuple) or not self.rules:
            raise ValueError(f"rules={self.rules!r}. Pass a list, such as [LCB, MaxVar].")
        for rule in self.rules:
            if not isinstance(rule, Design):
                check_rule(rule)

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        names = _names(self.rules)
        if list(memory.get("probabilities", ())) != names:
            memory = {"gains": [0.0] * len(names), "turns": 0, "bets": []}
        gains, bets, X = state.X_tried.new_tensor(memory["gains"]), [], state.X_tried[:0]
        with torch.no_grad():
            for bet in memory["bets"]:
                x = gains.new_tensor(bet["x"])
                if _is_pending(x, state):
                    bets.append(bet)
                elif (rewarded := self._rewarded(gains, bet, state)).isfinite().all():
                    gains = rewarded
                else:  # The bet is in the journal, so it would stop every later batch.
                    logger.warning("The reward at %s is not finite, and is left out.", bet["x"])
            probabilities = self._probabilities(gains, memory["turns"], state)
        for k in torch.multinomial(probabilities, q, replacement=True).tolist():
            waiting = state.with_pending(X)
            X = torch.cat([X, _nominee(self.rules[k], waiting, rule)])
            bets.append({"x": X[-1].tolist(), "rule": k} | self._terms(X[-1:], k, waiting, rule))
        return X, {
            "probabilities": dict(zip(names, probabilities.tolist(), strict=True)),
            "gains": gains.tolist(),
            "turns": memory["turns"] + q,
            "bets": bets,
        }

    def _probabilities(self, gains: Tensor, turns: int, state: State) -> Tensor:
        return torch.full_like(gains, 1 / len(gains))

    def _terms(self, x: Tensor, k: int, state: State, rule: Rule) -> Bet:
        """What else the reward for rule `k`'s point `x` will need."""
        return {}

    def _rewarded(self, gains: Tensor, bet: Bet, state: State) -> Tensor:
        return gains


@dataclass(frozen=True)
class Exp3(UniformPortfolio):
    r"""Charges the chosen rule the updated mean at its point (algorithm 2).

    .. math:: p(k) \propto e^{\eta g_k}

    The mean counts from the best value so far, in standard deviations of the values, so that
    `rate` has no units.

    Args:
        rules: As for `UniformPortfolio`.
        rate: `eta`.
    """

    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.rate < float("inf"):
            raise ValueError(f"rate={self.rate}. Pass a positive number.")

    def _probabilities(self, gains: Tensor, turns: int, state: State) -> Tensor:
        return (self.rate * gains).softmax(0)

    def _rewarded(self, gains: Tensor, bet: Bet, state: State) -> Tensor:
        return _credited(gains, bet, -_regret(gains.new_tensor([bet["x"]]), state))


@dataclass(frozen=True)
class Hedge(Exp3):
    """Has every rule nominate a point, and charges each the updated mean there (algorithm 1).

    It takes the arguments of `Exp3`.
    """

    def _terms(self, x: Tensor, k: int, state: State, rule: Rule) -> Bet:
        nominees = [x if j == k else _nominee(r, state, rule) for j, r in enumerate(self.rules)]
        return {"nominees": torch.cat(nominees).tolist()}

    def _rewarded(self, gains: Tensor, bet: Bet, state: State) -> Tensor:
        return gains - _regret(gains.new_tensor(bet.get("nominees", [bet["x"]])), state)


@dataclass(frozen=True)
class Explorer(Exp3):
    """Rewards the chosen rule by how far its point moved the likelihood there (algorithm 3).

    Args:
        rules: As for `UniformPortfolio`.
        rate: As for `Exp3`.
        share: Of the range of the values, above the best, at which the likelihood is read (eq. 8).
        warmup: The points over which the weight of a uniform choice falls from 1 to 0; by
            default five for each rule.
        forgetting: Multiplies all the gains before each reward; 1 forgets nothing.
    """

    share: float = 0.05
    warmup: int | None = None
    forgetting: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.warmup is not None:
            as_count(self.warmup, "warmup")
        require_share(self.share, "share")
        require_share(self.forgetting, "forgetting")

    def _probabilities(self, gains: Tensor, turns: int, state: State) -> Tensor:
        uniform = max(1 - turns / (self.warmup or 5 * len(gains)), 0)
        return uniform / len(gains) + (1 - uniform) * super()._probabilities(gains, turns, state)

    @torch.no_grad()
    def _terms(self, x: Tensor, k: int, state: State, rule: Rule) -> Bet:
        # In the user's units, since the warp may change before the reward is due.
        predictor = state.posterior.predictor
        mean, variance = predictor.moments(x)
        return {
            "prediction": predictor.warp.inverse(torch.cat([mean, mean + variance.sqrt()])).tolist()
        }

    def _rewarded(self, gains: Tensor, bet: Bet, state: State) -> Tensor:
        if "prediction" not in bet:  # It was made by another kind of portfolio.
            return gains
        predictor, sign = state.posterior.predictor, state.posterior.link.model_sign
        worst, best = (sign * predictor.warp.inverse(predictor.targets)).aminmax()
        threshold = predictor.warp(sign * best.lerp(worst, self.share))
        mean, variance = predictor.moments(gains.new_tensor([bet["x"]]))
        after = ndtr((threshold - mean) * variance.rsqrt())
        centre, shoulder = predictor.warp(gains.new_tensor(bet["prediction"]))
        before = ndtr((threshold - centre) / (shoulder - centre).clamp_min(1e-100))
        return _credited(self.forgetting * gains, bet, (after - before).abs())


@dataclass(frozen=True)
class LCBEI(UniformPortfolio):
    """Explores as often as the box is unexplored, and otherwise exploits (algorithm 4).

    The first rule's probability is the GP's average variance over the box, as a share of its
    prior variance.

    Args:
        rules: One rule that explores and one that exploits.
    """

    rules: Sequence[Member] = (LCB, LogExpectedImprovement)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.rules) != 2:
            raise ValueError(f"rules has {len(self.rules)} members. Pass two, as in [LCB, MaxVar].")

    def _probabilities(self, gains: Tensor, turns: int, state: State) -> Tensor:
        predictor = state.posterior.predictor
        _, variance = predictor.moments(uniform_draws(state.prior, 512))
        unexplored = (variance.mean() / predictor.signal_variance()).clamp(0, 1)
        return torch.stack([unexplored, 1 - unexplored])


def _nominee(member: Member, state: State, rule: Rule) -> Tensor:
    if isinstance(member, Design):
        return member.choose(state, rule, 1, {})[0]
    return Greedy(exploration=0).choose(state, member, 1, {})[0]


def _regret(X: Tensor, state: State) -> Tensor:
    predictor, sign = state.posterior.predictor, state.posterior.link.model_sign
    shortfall = (sign * predictor.targets).max() - sign * predictor.moments(X)[0]
    return shortfall / predictor.targets.std().clamp_min(1e-100)


def _credited(gains: Tensor, bet: Bet, reward: Tensor) -> Tensor:
    return gains + reward * (torch.arange(len(gains), device=gains.device) == bet["rule"])


def _is_pending(x: Tensor, state: State) -> bool:
    return state.X_pending is not None and bool((state.X_pending == x).all(-1).any())


def _names(rules: Sequence[Member]) -> list[str]:
    plain = [rule.func if isinstance(rule, partial) else rule for rule in rules]
    names = [getattr(rule, "__name__", type(rule).__name__) for rule in plain]
    return [f"{n} {i + 1}" if names.count(n) > 1 else n for i, n in enumerate(names)]
