"""Tells a simulator that has stopped working from one that fails in a part of the space.

After an unlikely run of failures, a call that once worked is made again, as a control.
"""

from __future__ import annotations

import math

from ..methods.base import Method
from ..storage.ledger import Ledger
from .outputs import works

SHORTEST, LONGEST = 10, 50  # Runs of failed calls: no shorter one gets a control, any longer does.
UNLIKELY = 1e-4  # Between those, the run's chance at the earlier rate of failure that gets one.
LEAST_POINTS = 5  # The repeats of one point may well all fail.
CONTROLS = 3  # So many must fail in turn, since the simulator may also fail at random.


class Streak:
    """The calls that have failed since the last one that worked.

    Attributes:
        ids: The evaluation of each.
        message: Of the latest.
        controls: How many controls have been sent since.
    """

    def __init__(self, ledger: Ledger, method: Method) -> None:
        self._ledger, self._method, self.message = ledger, method, ""
        self.end()

    def end(self) -> None:
        """A call has worked."""
        self.ids: list[int] = []
        self.controls, self._needed = 0, 0.0
        self._worked: list[tuple[int, int]] = []

    def extend(self, i: int, message: str) -> None:
        """A call for evaluation `i` has failed."""
        self.ids.append(i)
        self.message = message

    def is_suspicious(self) -> bool:
        """Whether it calls for a control."""
        if len(self.ids) < SHORTEST or len(set(self.ids)) < LEAST_POINTS:
            return False
        if not self._needed:
            self._look_back()
        return bool(self._worked) and len(self.ids) >= self._needed

    def next_control(self) -> tuple[int, int]:
        """An evaluation and a repeat that once worked, the latest first."""
        self.controls += 1
        return self._worked[-self.controls % len(self._worked)]

    def _look_back(self) -> None:
        evaluations = sorted(self._ledger.evaluations.items(), key=lambda e: not e[1].supplied)
        self._worked = [
            (i, repeat)
            for i, e in evaluations
            for repeat, row in e.outputs.items()
            if works(row, self._method)
        ]
        earlier = sum(len(e.outputs) + len(e.faults) for _, e in evaluations) - len(self.ids)
        rate = (max(earlier - len(self._worked), 0) + 1) / (max(earlier, len(self._worked)) + 2)
        self._needed = min(math.log(UNLIKELY) / math.log(rate), LONGEST)
