"""The evaluations of a log-likelihood, as a search sees them before any model is fitted."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..inputs import as_tensor
from ..prior import Prior


@dataclass(frozen=True)
class Runs:
    """`n` finished evaluations, in the order of their proposal.

    Attributes:
        prior: With a box that takes them in.
        X: Their `n x d` points.
        values: Their `n` log-likelihoods; -inf for a failure.
        ids: A rising whole number for each.
        pending: The ids of those in flight.
        next_id: That of the first new point.
        uncertainty: Of the posterior's moments, in its standard deviations, if that is known.
        noise: The standard deviation of the best value, if it was given.
    """

    prior: Prior
    X: Tensor
    values: Tensor
    ids: Sequence[int]
    pending: frozenset[int]
    next_id: int
    uncertainty: float = math.inf
    noise: float | None = None

    @classmethod
    def of(cls, prior: Prior, X: Any, Y: Any) -> Runs:
        """With none in flight, and with their rows as ids."""
        X = prior.points(X, device=prior.device)
        values = as_tensor(Y, "Y", X.device).flatten().nan_to_num(-math.inf, -math.inf, -math.inf)
        if X.shape[:-1] != values.shape:
            raise ValueError(f"X has shape {tuple(X.shape)}. Pass {len(values)} x d, to go with Y.")
        return cls(prior.covering(X), X, values, range(len(X)), frozenset(), len(X))

    def with_pending(self, count: int) -> Runs:
        """With `count` in flight in all. Those that have no id yet take the next ones."""
        new = range(self.next_id, self.next_id + count - len(self.pending))
        return replace(self, pending=self.pending.union(new), next_id=self.next_id + len(new))

    def among(self, ids: Collection[int]) -> Tensor:
        """`n` booleans: which of them have these ids."""
        wanted = set(ids)
        return self.X.new_tensor([i in wanted for i in self.ids], dtype=torch.bool)
