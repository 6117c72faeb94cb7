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

from ..posteriors.base import Posterior
from ..prior import Prior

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
    """

    model: Model
    prior: Prior
    posterior: Posterior
    X_pending: Tensor | None
    step: int
    X_tried: Tensor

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
        """`q x d` new points, and the memory for the next batch."""


def share_of(q: int, share: float) -> int:
    """`share * q`, rounded at random so that small batches get their share on average."""
    return min(int(share * q + torch.rand((), device="cpu")), q)
