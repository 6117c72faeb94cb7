"""The parameters that the simulator never reads. Any value of them goes with a stored run."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..data import is_labelled
from ..prior import Prior
from ..prior.box import Box
from ..storage.ledger import Ledger

DRAWS = 1024  # From the prior, which lend their values.


class Nuisance:
    """Those of one study.

    Attributes:
        names: Theirs, fixed ones too, with each array's elements.
        simulated: The columns of the other parameters.
    """

    def __init__(self, prior: Prior, names: Sequence[str]) -> None:
        self._prior, self.names = prior, prior.expanded(names)
        self._unread = np.isin(prior.names, self.names)
        self.simulated: list[int] = np.flatnonzero(~self._unread).tolist()

    def filled(self, x: np.ndarray) -> np.ndarray:
        """A point that the prior allows, if other values of them can make it one.

        They follow from the rest, so a run gets the same ones whenever it is read.
        """
        if not self._unread.any():
            return x
        draws = np.roll(self._draws, zlib.crc32(x[self.simulated].tobytes()), 0)
        tries = np.vstack([np.where(np.isnan(x), draws[0], x), np.where(self._unread, draws, x)])
        prior = self._prior
        allowed = prior.allows(X := prior.support.new_tensor(tries)) & (prior.snap(X) == X).all(-1)
        return tries[int(allowed.int().argmax())]

    def evaluated(self, X: Any, prior: Prior, ledger: Ledger) -> Tensor:
        """`prior.evaluated`, of points that may leave them out.

        Such a point takes those of the pending or finished evaluation of which it is a rounding.
        """
        try:
            whole = prior.evaluated(X)
        except ValueError as error:
            if not self.names:
                raise
            try:
                given = self._reader.evaluated(X)
            except ValueError:
                raise error from None
        else:
            if not (self.names and is_labelled(X)):  # Else its columns may be in the wrong order.
                return whole
            return whole.new_tensor(np.array([*map(self.filled, whole.cpu().numpy())]))
        known = [e.x for e in (*ledger.pending().values(), *ledger.finished().values())]
        points = np.full((len(given), prior.dim), math.nan)
        others = given.new_tensor(np.reshape(known, (-1, prior.dim))[:, self.simulated])
        free = np.full(len(known), True)
        for point, x in zip(points, given, strict=True):
            for k in np.flatnonzero(free & (self._reader.roundings(x[None], others)[0] < math.inf))[
                :1
            ]:
                point[:], free[k] = known[k], False
            point[self.simulated] = x.tolist()
            point[:] = self.filled(point)
        return given.new_tensor(points)

    @cached_property
    def _draws(self) -> np.ndarray:
        return self._prior.sample(DRAWS, seed=0).cpu().numpy()

    @cached_property
    def _reader(self) -> Prior:
        """The prior without them, as far as reading and matching points needs it."""
        prior, kept = self._prior, self.simulated
        grid = replace(prior.grid, levels=tuple(prior.grid.levels[j] for j in kept))
        return prior.replaced(
            all_names=tuple(name for name in prior.all_names if name not in self.names),
            fixed={name: x for name, x in prior.fixed.items() if name not in self.names},
            arrays={n: k for n, k in prior.arrays.items() if f"{n}[0]" not in self.names},
            support=prior.support[:, kept],
            box=Box(prior.bounds[:, kept], prior.box.logarithmic[kept], spacing=grid),
            grid=grid,
            _periods=prior._periods[kept],
        )
