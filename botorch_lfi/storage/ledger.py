"""A study's history in memory. It changes only by events, which are the journal's lines."""

from __future__ import annotations

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

Event = dict[str, Any]
Extras = Mapping[str, np.ndarray]
CAUSES = "exception", "timeout", "crash"
ACCIDENTS = "timeout", "crash"  # These say nothing about the parameters.
NOT_FINITE = "NaN", "Infinity", "-Infinity"
TASKS = "fitting", "designing", "monitoring"  # On which a batch spends its seconds.
TICKETS = 10**8, 2 * 10**9  # A spreadsheet keeps their digits, and a 32-bit integer holds them.


class ClashError(ValueError):
    """An event gives an evaluation's id to another, as those of a second journal would."""


@dataclass
class Evaluation:
    """A point, and what has come back from each of its repeats.

    Attributes:
        supplied: Whether it came by `tell` or `merge`, and not from a run of this study.
        unended: The repeats that were read from a file's last line, which had no end.
        extras: By name, what its output had beyond the observed data.
    """

    x: np.ndarray
    seed: int
    repeats: int
    outputs: dict[int, np.ndarray] = field(default_factory=dict)
    faults: dict[int, tuple[str, str]] = field(default_factory=dict)
    variance: float | None = None
    seconds: float = 0.0
    supplied: bool = False
    unended: frozenset[int] = frozenset()
    extras: Extras = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        return len(self.outputs) + len(self.faults) == self.repeats

    def awaits(self, repeat: int) -> bool:
        return repeat < self.repeats and repeat not in self.outputs and repeat not in self.faults


class Ledger:
    """The evaluations, by id, and the record of each batch.

    Applying an event twice is the same as applying it once, so an interrupt cannot double one.

    Attributes:
        batches: The events that proposed points.
        concluded: The event with the verdict at the end of the latest run.
        tickets: For each proposal's id, the number by which a file knows it. It is random, so that
            no other journal has it.
        successors: For each id that was retried, the id that took its place.
        calls: For the seed of each call that `run` has recorded, its ids and repeats.
        fingerprints: Of the simulators that gave those results, or were shown to give the same.
        rejected: The ids that have had an output of the wrong shape.
        corrections: How often a result has taken the place of what was recorded.
    """

    def __init__(self, dim: int) -> None:
        self.dim, self.next_id, self.corrections = dim, 0, 0
        self.evaluations: dict[int, Evaluation] = {}
        self.batches: list[Event] = []
        self.concluded: Event = {}
        self.tickets, self.successors = dict[int, int](), dict[int, int]()
        self.calls: dict[int, list[tuple[int, int]]] = {}
        self.fingerprints, self.rejected = set[str](), set[int]()
        self._proposals, self._given_up = dict[int, Event](), dict[int, Evaluation]()

    @property
    def verdict(self) -> Event | None:
        """On the posterior, at the end of the latest run."""
        return self.concluded.get("verdict")

    def pending(self) -> dict[int, Evaluation]:
        """The evaluations that are not finished."""
        return {i: e for i, e in self.evaluations.items() if not e.finished}

    def finished(self) -> dict[int, Evaluation]:
        """The others, in the order of their proposal."""
        return {i: e for i, e in self.evaluations.items() if e.finished}

    def ever(self) -> dict[int, Evaluation]:
        """Every evaluation, even one that was since dropped or retried."""
        return self.evaluations | self._given_up

    def monitors(self) -> list[Event]:
        """The measurements of the posterior, in order, with that at the end of the latest run."""
        found = [batch["monitor"] for batch in self.batches if "monitor" in batch]
        if self.verdict and (not found or self.verdict["size"] >= found[-1]["size"]):
            found.append(self.verdict)
        return found

    def apply(self, event: Event) -> None:
        """Raises `KeyError`, `TypeError` or `ValueError` if the event makes no sense."""
        match event["event"]:
            case "batch":
                self._propose(_with_numbers(event))
            case "result" | "failure":
                self._receive(event)
            case "drop":
                for i in self.evaluations.keys() & map(self._known, event["ids"]):
                    self._given_up[i] = self.evaluations[i]
                    del self.evaluations[i]
            case "rejected":
                self.rejected.add(self._known(event["id"]))
            case other:
                raise ValueError(f"unknown event {other!r}")
        if "simulator" in event:
            self.fingerprints.add(event["simulator"])

    def entering(self, evaluations: Sequence[Evaluation], note: Event) -> list[Event]:
        """The events that enter these anew, with their seeds and whatever has come back."""
        events = []
        for repeats, group in groupby(enumerate(evaluations, self.next_id), lambda e: e[1].repeats):
            members = list(group)
            events.append(self.proposing([(i, e.x, e.seed) for i, e in members], repeats) | note)
            for i, e in members:
                replies = [
                    result(i, r, [row], e.variance, e.extras) for r, row in e.outputs.items()
                ]
                replies += [failure(i, r, *fault) for r, fault in e.faults.items()]
                events += [reply | {"seconds": e.seconds / len(replies)} for reply in replies]
        return events

    def proposing(self, proposals: Sequence[tuple[int, Any, int]], repeats: int) -> Event:
        """The batch of these ids, points and seeds."""
        return {
            "event": "batch",
            "repeats": repeats,
            "proposals": [{"id": i, "x": x, "seed": seed} for i, x, seed in proposals],
            "ticket": secrets.SystemRandom().randrange(*TICKETS),
            "finished": len(self.finished()),
        }

    def retrying(self, kept: dict[int, dict[int, np.ndarray]]) -> list[Event]:
        """Makes the evaluations with these ids pending again, but for the outputs that are kept."""
        fresh = [
            replace(self.evaluations[i], outputs=own, faults={}, extras={})
            for i, own in kept.items()
        ]
        return self.entering(fresh, {"retried": list(kept)}) + dropping(list(kept))

    def _propose(self, event: Event) -> None:
        first, ids = self.next_id, [int(proposal["id"]) for proposal in event["proposals"]]
        for i, proposal in zip(ids, event["proposals"], strict=True):
            if i >= self.next_id:
                self._proposals[i] = proposal
                # Older journals have no tickets, and their files have the ids themselves.
                self.tickets[i] = int(event.get("ticket", ids[0])) + i - ids[0]
                self._add(i, proposal["x"], proposal["seed"], event["repeats"], "merged" in event)
            elif proposal != self._proposals.get(i):
                raise ClashError(f"evaluation {i} is proposed again, as another")
        if self.next_id > first:
            self.batches.append(event)
            retried = [i for i in event.get("retried", ()) if i not in self.successors]
            self.successors |= zip(retried, ids, strict=False)
        self.concluded = event if "verdict" in event else self.concluded

    def _receive(self, event: Event) -> None:
        i, first = event["id"], event["repeat"]
        if "x" in event:  # Told by the user: it stands for the whole evaluation.
            known = self.evaluations.get(i)
            told = [np.array(row, dtype=float) for row in (event["x"], *event["output"])]
            if i >= self.next_id or (known and not known.finished):
                self._add(i, event["x"], known.seed if known else i, len(told) - 1, True)
            elif not known or plain(told) != plain([known.x, *known.outputs.values()]):
                raise ClashError(f"evaluation {i} is told again, with another result")
        if (evaluation := self.evaluations.get(self._known(i))) is None:
            return
        if event.get("replaces"):
            self.corrections += 1
            evaluation.outputs.pop(first, None)
            evaluation.faults.pop(first, None)
        if not evaluation.awaits(first):
            return
        if event["event"] == "failure":
            if event["cause"] not in CAUSES:
                raise ValueError(f"unknown cause {event['cause']!r}")
            repeats = range(first, min(first + event["count"], evaluation.repeats))
            evaluation.faults |= dict.fromkeys(repeats, (event["cause"], event.get("message", "")))
        else:
            rows = np.array(event["output"], dtype=float)
            if rows.ndim != 2 or first + len(rows) > evaluation.repeats:
                raise ValueError(f"an output of shape {rows.shape} does not fit evaluation {i}")
            evaluation.variance = float(event["variance"]) if "variance" in event else None
            evaluation.outputs |= dict(enumerate(rows, first))
            evaluation.extras = {k: np.array(x, float) for k, x in event.get("extra", {}).items()}
            if "seed" in event and "seconds" in event:
                slots = [(i, repeat) for repeat in range(first, first + len(rows))]
                self.calls.setdefault(int(event["seed"]), []).extend(slots)
        evaluation.unended = evaluation.unended - {first} | (
            {first} if event.get("unended") else set()
        )
        evaluation.seconds += event.get("seconds", 0.0)

    def _add(self, i: int, x: list[float], seed: int, repeats: int, supplied: bool) -> None:
        point = np.array(x, dtype=float)
        if i > self.next_id:
            raise ValueError(f"evaluation {i} comes before evaluation {self.next_id}")
        if point.shape != (self.dim,) or not np.isfinite(point).all():
            raise ValueError(f"{x} is not a point of {self.dim} parameters")
        self.evaluations[i] = Evaluation(point, int(seed), int(repeats), supplied=supplied)
        self.next_id = max(self.next_id, i + 1)

    def _known(self, i: int) -> int:
        if not 0 <= i < self.next_id:
            raise ValueError(f"evaluation {i} was never proposed")
        return i


def result(
    i: int,
    repeat: int,
    rows: Sequence[np.ndarray],
    variance: float | None,
    extras: Extras | None = None,
) -> Event:
    """The event for `r x p` outputs of evaluation `i`, from `repeat` on."""
    event = {"event": "result", "id": i, "repeat": repeat, "output": list(rows)}
    event |= {"extra": dict(extras)} if extras else {}
    return event if variance is None else event | {"variance": variance}


def failure(i: int, repeat: int, cause: str, message: str, count: int = 1) -> Event:
    """The event for `count` repeats that gave no output."""
    event = {"event": "failure", "id": i, "repeat": repeat, "count": count}
    return event | {"cause": cause, "message": message}


def dropping(ids: Sequence[int]) -> list[Event]:
    """The event that gives up on these evaluations, if there are any."""
    return [{"event": "drop", "ids": list(ids)}] if ids else []


def noting(**facts: Any) -> Event:
    """A batch with no points, which carries a verdict or a fingerprint."""
    return {"event": "batch", "proposals": [], **facts}


def plain(value: Any) -> Any:
    """`value` in strict JSON's terms: arrays as lists, and NaN and infinities as strings."""
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _with_numbers(value: Any) -> Any:
    """Undoes the strings of `plain`, since the next batch computes with what a batch recorded."""
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    return float(value) if isinstance(value, str) and value in NOT_FINITE else value
