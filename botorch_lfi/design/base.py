"""What a design is given, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from ..posteriors.log_likelihood import LogLikelihoodPosterior
from ..posteriors.posterior import Posterior
from ..prior import Prior
from .runs import Runs

Rule = Callable[..., AcquisitionFunction]
Memory = dict[str, Any]  # What a design keeps between batches; it is journalled as JSON.


@dataclass(frozen=True)
class State:
    """A study at the moment that it chooses points.

    Attributes:
        model: The fitted model.
        prior: The prior, weighted by the chance that an evaluation succeeds.
        posterior: The present posterior.
        X_pending: The `m x d` points in flight, or `None`.
        step: How many batches the model has chosen, this one included.
        X_tried: The `n x d` finished evaluations, failed ones too.
        runs: The same with their log-likelihoods, on the routes that evaluate those.
    """

    model: Model
    prior: Prior
    posterior: Posterior
    X_pending: Tensor | None
    step: int
    X_tried: Tensor
    runs: Runs | None = None

    @classmethod
    def of(cls, model: Model, prior: Any, X: Any, Y: Any) -> State:
        """For a loop of your own, from a fitted GP of the log-likelihood and all that it was given.

        Args:
            model: Such as a `LogLikelihoodGP`.
            prior: Whatever `Prior` accepts.
            X: The `n x d` points. From one batch to the next, add new ones at the end, in order.
            Y: Their `n` log-likelihoods.
        """
        posterior = LogLikelihoodPosterior(model, prior).cautious()
        runs = Runs.of(posterior.prior, X, Y)
        return cls(model, runs.prior, posterior, None, 1, runs.X, runs)

    def with_pending(self, X: Tensor) -> State:
        if len(X) == 0:
            return self
        return replace(
            self, X_pending=X if self.X_pending is None else torch.cat([self.X_pending, X])
        )

    @property
    def occupied(self) -> Tensor:
        return self.X_tried if self.X_pending is None else torch.cat([self.X_tried, self.X_pending])


class Design(ABC):
    """Chooses points. It is never changed by use, so that studies can share one."""

    adaptive = True  # Baselines are not: a study adds no points of its own to their batches.

    @abstractmethod
    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        """`q x d` new points, and the memory for the next batch. In a `Chain`, maybe fewer."""

    def before_fit(self, runs: Runs, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        """The first of `q` points, if it needs no model for them. A batch of these costs no fit."""
        return runs.X[:0], memory

    def batch(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        """For a loop of your own: `before_fit`, and then `choose` for the rest of `q` points.

        Pending points count as the next rows of the `X` that `State.of` is given.
        """
        X = state.X_tried[:0]
        if state.runs is not None:
            runs = state.runs.with_pending(len(state.occupied) - len(state.X_tried))
            X, memory = self.before_fit(runs, q, memory)
        if len(X) == q:
            return X, memory
        rest, memory = self.choose(state.with_pending(X), rule, q - len(X), memory)
        return torch.cat([X, rest.detach()]), memory


class Chain(Design):
    """Shares a batch among designs: each gets what those before it leave.

    Args:
        designs: The last must take all that is left, as `Greedy` does. They share one memory.
    """

    def __init__(self, *designs: Design) -> None:
        if not designs or not all(isinstance(design, Design) for design in designs):
            raise TypeError(
                f"Chain{designs!r:.80}. Pass designs, as in Chain(LocalSearch(), Greedy())."
            )
        self.designs, self.adaptive = designs, any(design.adaptive for design in designs)
        self.rules = tuple(rule for design in designs for rule in getattr(design, "rules", ()))

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.designs))})"

    def before_fit(self, runs: Runs, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        X = runs.X[:0]
        for design in self.designs:
            if len(X) < q:
                shifted = replace(runs, next_id=runs.next_id + len(X))
                new, kept = design.before_fit(shifted, q - len(X), memory)
                X, memory = torch.cat([X, new]), memory | kept
        return X, memory

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        X = state.X_tried[:0]
        for design in self.designs:
            if len(X) < q:
                new, kept = design.choose(state.with_pending(X), rule, q - len(X), memory)
                X, memory = torch.cat([X, new.detach()]), memory | kept
        return X, memory


def share_of(q: int, share: float) -> int:
    """`share * q`, rounded at random so that small batches get their share on average."""
    return min(int(share * q + torch.rand((), device="cpu")), q)
