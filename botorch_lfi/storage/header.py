"""A journal's first line, and how its events read to a study that names or orders things otherwise.

A journal is keyed on what the simulator reads. Nuisance parameters may come and go.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..data import same, shown
from .ledger import Event, plain

FORMAT, VERSION = "botorch_lfi journal", 1
# The entries of a batch that have a number for each parameter, nuisance ones too.
BY_PARAMETER = "box", "seams", "monitor", "verdict", "design", "drawn"


class JournalError(ValueError):
    """The journal is damaged, in use, or not this study's. It has been left as it was."""


@dataclass(frozen=True)
class Header:
    """A journal's first line.

    Attributes:
        names: Of the `d` parameters.
        support: `2 x d` limits of the prior.
        seed: The study's.
        summaries: The names of an output's numbers, if they have any.
        fixed: The values of the parameters that are not inferred.
        choices: For each parameter that has them, the numbers of its choices by their labels.
        nuisance: The parameters, fixed or not, that the simulator does not read.
    """

    names: tuple[str, ...]
    support: np.ndarray
    seed: int
    summaries: tuple[str, ...] = ()
    fixed: dict[str, float] = field(default_factory=dict)
    choices: dict[str, dict[str, float]] = field(default_factory=dict)
    nuisance: tuple[str, ...] = ()

    @classmethod
    def read(cls, record: Event, path: Path) -> Header:
        if record["format"] != FORMAT:
            raise ValueError
        if float(record["version"]) > VERSION:
            raise JournalError(
                f"{path} has format version {record['version']}, and this botorch_lfi reads up to "
                f"{VERSION}. Upgrade botorch_lfi."
            )
        return cls(
            names=tuple(record["names"]),
            support=np.array(record["support"], dtype=float).reshape(2, len(record["names"])),
            seed=int(record["seed"]),
            summaries=tuple(record.get("summaries", ())),
            fixed={name: float(value) for name, value in record.get("fixed", {}).items()},
            choices=record.get("choices", {}),
            nuisance=tuple(record.get("nuisance", ())),
        )

    def record(self) -> Event:
        """What the file holds."""
        record = {"format": FORMAT, "version": VERSION} | plain(vars(self))
        return {key: value for key, value in record.items() if value not in ([], {})}

    def support_of(self, names: Sequence[str]) -> np.ndarray:
        """The `2 x k` limits of these parameters."""
        places = {name: j for j, name in enumerate(self.names)}
        return self.support[:, [places[name] for name in names]]


def same_support(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two sets of limits differ by no more than float32 does."""
    return bool(same(a, b, np.nan_to_num(np.diff(b, axis=0), posinf=1) / 100).all())


class Translation:
    """Between a file's events and a study's. It refuses the results of another simulator.

    Args:
        stored: The file's header.
        ours: The study's.
        path: The file, for messages.
        filled: Gives a point of the study's the nuisance parameters that are NaN or not allowed.
        ignored: Whether the file's runs show that the first columns are not read. The second ones
            are known not to be.

    Attributes:
        names: The file's, with the study's in the place of mere numbers.
        simulated: Those of them that the simulator reads.
    """

    def __init__(
        self,
        stored: Header,
        ours: Header,
        path: Path,
        filled: Callable[[np.ndarray], np.ndarray],
        ignored: Callable[[Collection[int], Collection[int]], bool],
    ) -> None:
        self._stored, self._ours, self._filled, self.names = stored, ours, filled, stored.names
        if len(self.names) == len(ours.names) and same_support(stored.support, ours.support):
            self.names = tuple(
                new if re.fullmatch(r"theta\d+", old) and old not in ours.names else old
                for old, new in zip(self.names, ours.names, strict=True)
            )
        theirs, own = set(self.names), set(ours.names)
        unread = {*ours.nuisance, *set(stored.nuisance) - own}
        lost = [j for j, name in enumerate(self.names) if name not in own and name not in unread]
        known = [j for j, name in enumerate(self.names) if name in unread]
        if own - theirs - unread or (lost and not ignored(lost, known)):
            raise JournalError(
                f"{path} is a journal of the parameters {shown(stored.names)}, not "
                f"{shown(ours.names)}. Use the same names, or another path. Only those in "
                "nuisance= may come and go."
            )
        self.simulated = [name for name in self.names if name in own and name not in unread]
        self._require_same_settings(path, unread)
        self._order = _order_of(stored.summaries, ours.summaries, path)

    def inward(self, event: Event) -> Event:
        """An event of the file's, as the study needs it."""
        if event.get("event") == "batch":
            if tuple(event.get("names", self.names)) != self._ours.names:
                event = {key: value for key, value in event.items() if key not in BY_PARAMETER}
            return event | {"proposals": [self._our_point(each) for each in event["proposals"]]}
        return _reordered(self._our_point(event) if "x" in event else event, self._order)

    def outward(self, event: Event) -> Event:
        """The inverse, of a `plain` event."""
        if self.names != self._ours.names and event.get("event") == "batch":
            proposals = [self._their_point(each) for each in event["proposals"]]
            return event | {"proposals": proposals, "names": list(self._ours.names)}
        if self.names != self._ours.names and "x" in event:
            event = self._their_point(event)
        return _reordered(event, self._order and np.argsort(self._order).tolist())

    def _our_point(self, holder: Event) -> Event:
        if self.names == self._ours.names and "unread" not in holder:
            return holder
        values = dict(zip(self.names, holder["x"], strict=True)) | holder.get("unread", {})
        x = np.array([values.get(name, math.nan) for name in self._ours.names], dtype=float)
        return holder | {"x": self._filled(x).tolist()}

    def _their_point(self, holder: Event) -> Event:
        """The file's columns stay as they are. `unread` has the others, and NaN for a stand-in."""
        values = dict(zip(self._ours.names, holder["x"], strict=True))
        stand_ins = np.clip(0.0, *self._stored.support).tolist()
        x = [values.get(name, other) for name, other in zip(self.names, stand_ins, strict=True)]
        unread = {name: values.get(name, "NaN") for name in sorted({*values} ^ {*self.names})}
        return holder | {"x": x, "unread": unread}

    def _require_same_settings(self, path: Path, unread: Collection[str]) -> None:
        ours = self._ours
        for name, stored in self._stored.choices.items():
            if name in self.simulated and not stored.items() <= ours.choices.get(name, {}).items():
                raise JournalError(
                    f"{path} was simulated with the choices {list(stored)} for {name}. List them "
                    "in that order, or pass another path."
                )
        for name, value in self._stored.fixed.items():
            if name not in unread and not same(value, ours.fixed.get(name, value)):
                raise JournalError(
                    f"{path} was simulated with {name} fixed at {value!r}, not "
                    f"{ours.fixed[name]!r}. Fix it at that value, or pass another path."
                )


def _order_of(stored: Sequence[str], ours: Sequence[str], path: Path) -> list[int] | None:
    """Where our summaries are among the stored ones, if they have moved."""
    if stored == ours or not (stored and ours):
        return None
    if set(stored) != set(ours):
        raise JournalError(
            f"{path} holds the summaries {list(stored)!r:.200}, not {list(ours)!r:.200}. Give "
            "observed the same names, or pass another path. To leave some out, mask them."
        )
    places = {name: j for j, name in enumerate(stored)}
    return [places[name] for name in ours]


def _reordered(event: Event, order: list[int] | None) -> Event:
    if order is None or event.get("event") != "result":
        return event
    rows = [[row[j] for j in order] if len(row) == len(order) else row for row in event["output"]]
    return event | {"output": rows}
