"""What repeated runs show of a simulator that is meant to be deterministic."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

# In errors, over all the outputs: a difference that moves the log-likelihood by about so many nats.
# An adaptive solver's jitter is far smaller.
HARMLESS = 0.3


@dataclass(frozen=True)
class Repeats:
    """The largest distance, in errors, between the outputs of two runs that should agree.

    Attributes:
        exact: For runs at the same point; `None` if there are none.
        nuisance: For runs that differ in nuisance parameters alone; `None` if there are none.
        rows: The indices of the runs that repeat an earlier one.
    """

    exact: float | None
    nuisance: float | None
    rows: Tensor

    @classmethod
    def of(cls, X: Tensor, scaled: Tensor, simulated: Tensor) -> Repeats:
        """From `n x d` points, `n x p` outputs in errors, and the columns that are simulated."""
        later, earlier = _repeating(X[:, simulated]).nonzero().T
        # Each run is set beside the one before it, so that many repeats cost little.
        last = torch.cat([later[1:] != later[:-1], torch.ones_like(later[:1], dtype=torch.bool)])
        later, earlier = later[last], earlier[last]
        gaps, same = (
            (scaled[later] - scaled[earlier]).norm(dim=-1),
            (X[later] == X[earlier]).all(-1),
        )
        exact, nuisance = (float(g.max()) if len(g) else None for g in (gaps[same], gaps[~same]))
        return cls(exact, nuisance, later)

    @property
    def tried(self) -> bool:
        """Whether there are any."""
        return self.exact is not None or self.nuisance is not None

    @property
    def noisy(self) -> bool:
        """Whether runs at the same point differ."""
        return (self.exact or 0) > HARMLESS

    @property
    def differ(self) -> bool:
        """Whether any of them differ."""
        return self.noisy or (self.nuisance or 0) > HARMLESS


def count_repeats(X: Tensor) -> int:
    """How many of `n x d` points repeat an earlier one."""
    return int(_repeating(X).any(-1).sum())


def _repeating(X: Tensor) -> Tensor:
    """`n x n` booleans: whether the point of a row repeats the earlier one of a column."""
    same = X.unique(dim=0, return_inverse=True)[1]
    return (same[:, None] == same).tril(-1)
