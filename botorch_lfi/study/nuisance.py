"""The parameters that the simulator never reads. Any value of them goes with a stored run."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..data import is_labelled
from ..prior import Prior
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
        So does one that names them, with values that the prior does not allow.
        """
        if not self.names:
            return prior.evaluated(X)
        reader = prior.reader_without(self.names)
        try:
            whole = prior.evaluated(X)
        except ValueError as error:
            try:
                given = reader.evaluated(X)
            except ValueError:
                raise error from None
            whole = given.new_full((len(given), prior.dim), math.nan)
            whole[:, self.simulated] = given
        else:
            if not is_labelled(X):  # Outside the prior, its columns may be in the wrong order.
                return whole
        known = [e.x for e in (*ledger.pending().values(), *ledger.finished().values())]
        others = whole.new_tensor(np.reshape(known, (-1, prior.dim))[:, self.simulated])
        points, free = whole.cpu().numpy().copy(), np.full(len(known), True)
        for k in (
            (whole.isnan().any(-1) | ~prior.allows(whole.nan_to_num())).nonzero()[:, 0].tolist()
        ):
            near = reader.roundings(whole[k, None][:, self.simulated], others)[0] < math.inf
            for twin in np.flatnonzero(free & near)[:1]:
                points[k, self._unread], free[twin] = known[twin][self._unread], False
            points[k] = self.filled(points[k])
        return whole.new_tensor(points)

    @cached_property
    def _draws(self) -> np.ndarray:
        return self._prior.sample(DRAWS, seed=0).cpu().numpy()
