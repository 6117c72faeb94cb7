"""Evaluations along each parameter through the best one, which show whether its mode is the top.

Beside a lone mode, a log-likelihood falls ever faster. Where it levels off or rises again, another
hill lies beside the line, or a part of the model has switched off. A restart from such a shoulder
begins with all the other parameters in place, so it needs far fewer steps than one from afar.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.regions.modes import FLOOR
from ..runs import Runs
from .terrain import Terrain

LEAST_DIM = 3  # With fewer parameters, the first points and those in the gaps cover the prior.
POINTS = 6  # On each line, at even quantiles of the prior.
# At a shoulder, the line falls by less than this share of its steepest slope so far, and that
# leaves it more than so many nats higher.
LEVELLED, LEAST_LIFT = 0.6, 2.0


@dataclass(frozen=True)
class Sweep:
    """It is journalled.

    Attributes:
        centre: The id of the evaluation that its lines pass through.
        ids: Of its points so far.
    """

    centre: int
    ids: list[int]

    @classmethod
    def current(cls, last: Sweep | None, runs: Runs, terrain: Terrain) -> Sweep:
        """The `last` one; or a new one, if there is none or a higher mode has been found since."""
        top, row = terrain.heights.max(0)
        if last and last.centre in runs.ids:
            behind = top - terrain.heights[runs.ids.index(last.centre)]
            if behind < 1 + runs.prior.dim / 2:
                return last
        return cls(runs.ids[int(row)], [])

    def remaining(self, runs: Runs, terrain: Terrain) -> Tensor:
        """The `m x d` points that are yet to be proposed."""
        centre = runs.X[runs.ids.index(self.centre)]
        levels = (torch.arange(POINTS).to(centre) + 0.5) / POINTS
        values = terrain.draws.quantile(levels, dim=0, interpolation="nearest")
        along = torch.diag(torch.ones_like(centre))[terrain.ordered, None] > 0
        X = values.where(along, centre).flatten(0, 1).unique_consecutive(dim=0)
        return X[runs.prior.allows(X) & (centre != X).any(-1)][len(self.ids) :]

    def is_finished(self, runs: Runs, terrain: Terrain) -> bool:
        """Whether all its points have been run."""
        awaited = any(i in runs.pending or i >= runs.next_id for i in self.ids)
        return not (awaited or len(self.remaining(runs, terrain)))

    def lines(self, runs: Runs, terrain: Terrain) -> list[Line]:
        """Those that have any results."""
        row = runs.ids.index(self.centre)
        rows = (runs.among(self.ids) & (terrain.values > FLOOR)).nonzero()[:, 0]
        offsets = (terrain.Z[rows] - terrain.Z[row]) / terrain.first_axes().diagonal()
        drops, axes = terrain.values[row] - terrain.values[rows], offsets.abs().argmax(-1)
        table = torch.stack([axes, offsets.sum(-1), drops, rows], -1).cpu().numpy()
        return [
            Line(terrain.ordered[int(axis)], *np.unique(table[table[:, 0] == axis, 1:], axis=0).T)
            for axis in np.unique(table[:, 0])
        ]


class Shoulder(NamedTuple):
    """Where a line stops falling as it did.

    Attributes:
        distance: From the centre.
        row: Of the evaluation from which to search.
        flat: Whether the line stays level from there on.
    """

    distance: float
    row: int
    flat: bool


@dataclass(frozen=True)
class Line:
    """`m` evaluations along one parameter, in order.

    Attributes:
        column: The parameter's.
        offsets: From the centre.
        drops: The nats by which they are below it.
        rows: Theirs, among all the evaluations.
    """

    column: int
    offsets: np.ndarray
    drops: np.ndarray
    rows: np.ndarray

    def shoulders(self) -> list[Shoulder]:
        """The first on each side.

        A search would stay on a flat one. So that is searched from the end of the steepest fall,
        where the parameter matters most.
        """
        found = []
        for side in np.flatnonzero(self.offsets < 0)[::-1], np.flatnonzero(self.offsets > 0):
            steps = np.diff(distances := np.abs(self.offsets[side]), prepend=0.0)
            slopes = np.diff(self.drops[side], prepend=0.0) / steps.clip(1e-100)
            for k in range(1, len(side)):
                steepest = slopes[:k].max()
                if slopes[k] < min(LEVELLED * steepest, steepest - LEAST_LIFT / steps[k]):
                    flat = bool(np.abs(slopes[k:]).max() < LEVELLED * steepest)
                    at = slopes[:k].argmax() if flat else k
                    found.append(Shoulder(distances[at], int(self.rows[side[at]]), flat))
                    break
        return found

    def plateau_edge(self) -> int | None:
        """The row at its edge, if the centre is on the higher of two plateaus."""
        level = np.abs(self.drops[[0, -1]]).min() < LEAST_LIFT / 2
        return next((each.row for each in self.shoulders() if level and each.flat), None)
