"""Writes a study's batches as CSV files, and takes in the results by their tickets."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..data import same, shown
from ..inputs import check_size
from ..numerics.seeding import derive
from ..run.arguments import SEEDS
from ..run.processes import was_killed
from ..storage.files import decoded, replace_file
from ..storage.journal import protect_journal
from ..storage.ledger import ACCIDENTS, Event, failure, result
from ..study.loop import FEWEST_CALLS
from ..study.study import Study
from ..study.telling import telling
from .tables import Row, read_rows, written

# What the words under `failure` mean, Slurm's job states and their codes among them. Any other is
# the simulator's own failure.
UNENDED, NO_FAILURE = "unended", ""
STATES = {
    NO_FAILURE: "0 0.0 0:0 - FALSE NO NONE NULL NA N/A NAN OK COMPLETED CD",
    "timeout": "TIMEOUT TO TIMED DEADLINE DL",
    "crash": "CRASH CRASHED KILLED BOOT_FAIL BF CANCELLED CA NODE_FAIL NF OUT_OF_MEMORY OOM "
    "PREEMPTED PR LAUNCH_FAILED RECONFIG_FAIL",
    UNENDED: "PENDING PD RUNNING R SUSPENDED S REQUEUED RQ REQUEUE_FED RF REQUEUE_HOLD RH RESIZING "
    "RS REVOKED RV CONFIGURING CF COMPLETING CG RESV_DEL_HOLD RD SIGNALING SI SPECIAL_EXIT SE "
    "STAGE_OUT SO STOPPED ST POWER_UP_NODE",
}


def cause_of(words: str) -> str:
    """A failure's cause, `UNENDED` or `NO_FAILURE`. `sacct` cuts a long state short with a `+`."""
    if status := re.fullmatch(r"(?:exit (?:status|code) )?(-?\d+)(?::(\d+))?", words, re.I):
        killed = was_killed(int(status[1])) or was_killed(-int(status[2] or 0))
        return (
            "crash"
            if killed
            else "exception"
            if int(status[1]) or int(status[2] or 0)
            else NO_FAILURE
        )
    whole = re.sub(r"[ -]OF[ -]", "_OF_", words.upper())
    first = re.split(r"[\s:,;]", whole)[0]
    for cause, listed in STATES.items():
        states = listed.split()
        # Only an accident's word may begin a sentence, as in "CANCELLED by 1000".
        if whole in states or (cause in ACCIDENTS and len(first) > 2 and first in states):
            return cause
    begun = {c for c, s in STATES.items() for x in s.split() if x.startswith(first.rstrip("+"))}
    if first.endswith("+") and begun:
        return begun.pop() if len(begun) == 1 else UNENDED
    return "exception" if words else NO_FAILURE


class Exchange:
    """Asks and tells a study through files.

    Attributes:
        keys: The columns that say which simulation a row is.
        outputs: Those of an output's numbers. A name that is taken gets an underscore.
        counts: Of the rows told: new "results" and "failures", "known" and "unended" ones.
        problems: For each row or file that was left out: where it is, why, and the remedy.
    """

    def __init__(self, study: Study) -> None:
        if study.journal.path is None:
            raise ValueError(
                "The study has no journal, and would forget its points. Give it a path=."
            )
        self.study, self.ledger, self.prior = study, study.ledger, study.prior
        self._names, self._spec = dict.fromkeys(study.prior.all_names), study.planner.outputs
        self._simulated = [study.prior.names[j] for j in study.planner.nuisance.simulated]
        size = self._spec.layout.places.size
        plain = ["value"] if size == 1 else [f"summary{j + 1}" for j in range(size)]
        self.outputs = [self._column(name) for name in self._spec.layout.names or plain]
        own = map(self._column, ("id", "repeat", "seed", "variance", "failure"))
        self._id, self._repeat, self._seed, self._variance, self._failure = own
        self.keys = [self._id, self._repeat] if study.method.repeats > 1 else [self._id]
        self._header = [*self.keys, self._seed, *self.prior.all_names]
        self.counts, self.problems = Counter[str](), list[str]()

    # Asking.

    def require_replaceable(self, file: Path) -> None:
        """Refuses to write over anything but a batch, as it was written."""
        protect_journal(file)
        if not file.exists():
            return
        header, *rows = [*csv.reader(decoded(file.read_bytes()).splitlines(True))] or [None]
        ours, ids = [*csv.reader(written([self._header]).splitlines(True))], self._ids()

        def is_as_written(row: list[str]) -> bool:
            if len(row) != len(self._header) or not all(
                map(str.isdigit, row[: len(self.keys) + 1])
            ):
                return False
            i, repeat = ids.get(int(row[0])), int(row[1]) if len(self.keys) > 1 else 0
            told = i is None or self.ledger.ever()[i].supplied  # Its point may have been rounded.
            return told or [row] == [
                *csv.reader(written([self._row(i or 0, repeat)]).splitlines(True))
            ]

        if header not in (None, ours[0]) or not all(map(is_as_written, filter(None, rows))):
            raise ValueError(
                f"{file} exists, and is not a batch as ask wrote it. It may hold results, so it is "
                "left as it is. Pass another path, or remove it."
            )

    def propose(self, q: int, budget: int | None) -> None:
        """Up to `q` new points. Finished and pending ones count against the `budget`."""
        failures, finished = self.study.failures, list(self.ledger.finished().values())
        if FEWEST_CALLS <= len(failures) == len(finished):
            raise RuntimeError(
                f"All {len(failures)} evaluations have failed. Mend the simulator, and ask with "
                f"--retry. The last: {self.study.planner.why_all_fail(finished[-1]):.400}"
            )
        check_size(budget or 0)
        if (room := q if budget is None else budget - len(self.ledger.evaluations)) > 0:
            self.study.ask(min(q, room))

    def write(self, file: Path, first: int) -> int:
        """Writes and counts the simulations that are awaited, from the evaluation `first` on."""
        pending = [(i, e) for i, e in self.ledger.pending().items() if i >= first]
        rows = [self._row(i, r) for i, e in pending for r in range(e.repeats) if e.awaits(r)]
        try:
            replace_file(file, written([self._header, *rows]).encode())
        except OSError as error:
            raise OSError(
                f"{file} cannot be written: {error.strerror}. The points are kept; ask with "
                "--pending and another path."
            ) from error
        return len(rows)

    def _row(self, i: int, repeat: int) -> list[object]:
        evaluation = self.ledger.ever()[i]
        keys, seed = [self.ledger.tickets[i], repeat], derive(evaluation.seed, repeat) % SEEDS
        return [*keys[: len(self.keys)], seed, *self.prior.cells(evaluation.x[None])[0]]

    # Telling.

    def take(self, file: Path) -> None:
        """Records every row of the file that makes sense, and reports the others."""
        try:
            rows = read_rows(decoded(file.read_bytes()), list(self._names), self._is_header)
            if rows is None:
                raise ValueError(
                    f"It has no header with the names {shown(self.keys + self.outputs)}."
                )
        except (ValueError, OSError) as error:
            self.problems.append(f"{file}: {getattr(error, 'strerror', None) or error}")
            return
        faults, own = dict[int, str](), dict[int, tuple[Tensor, np.ndarray, float | None]]()
        with self.study.journal.writing():
            ids = self._ids()
            for row in rows:
                try:
                    if row.fault:
                        raise ValueError(row.fault)
                    if (cause := cause_of(row.text(self._failure))) == UNENDED:
                        self.counts[UNENDED] += 1
                    elif row.text(self._id):
                        self._enter(self._asked(row, cause, ids), 1)
                    else:
                        own[row.line] = self._own(row, cause)
                except ValueError as error:
                    faults[row.line] = str(error)
            if own:  # They go last, so that a row with no id cannot take the place of one that has.
                points, outputs, variances = zip(*own.values(), strict=True)
                events, outside = telling(
                    self.study.planner, torch.cat(points), [[y] for y in outputs], variances
                )
                self._enter(events, len(own) - len(outside))
                faults |= {
                    list(own)[k]: "It is outside the prior. Correct it, or widen the prior."
                    for k in outside
                }
        for fault, count in Counter(faults[line] for line in sorted(faults)).items():
            line = min(line for line, other in faults.items() if other == fault)
            self.problems.append(
                f"{file}, line {line}{f' and {count - 1} more' * (count > 1)}: {fault}"
            )

    def _enter(self, events: Sequence[Event], rows: int) -> None:
        if events:
            self.study.journal.append(events)
        worked = sum("output" in e and not self._spec.fault(e["output"][0]) for e in events)
        self.counts.update(results=worked, failures=len(events) - worked, known=rows - len(events))

    def _asked(self, row: Row, cause: str, ids: dict[int, int]) -> list[Event]:
        """The event that `run` would have recorded, unless the study knows as much already."""
        ticket, (output, variance) = row.number(self._id), self._output(row, cause)
        mend = "For a point of your own, clear the id and give its parameters."
        if (i := ids.get(ticket)) is None:  # type: ignore[call-overload]
            raise ValueError(
                f"Its id is not of {self.study.journal.path}. Is it another study's? {mend}"
            )
        rank = self._rank(output, cause)
        while rank == 2 and i in self.ledger.successors:  # A late result serves the new attempt.
            i = self.ledger.successors[i]
        if (evaluation := self.ledger.evaluations.get(i)) is None:
            if rank == 2:
                raise ValueError(f"Id {ticket:.0f} was dropped, so it takes no result. {mend}")
            return []
        number = row.number(self._repeat) if evaluation.repeats > 1 else 0
        if number not in range(evaluation.repeats):
            raise ValueError(f"It needs the batch's repeat, from 0 to {evaluation.repeats - 1}.")
        seed = derive(evaluation.seed, repeat := int(number))
        if row.text(self._seed) and row.number(self._seed) != seed % SEEDS:
            raise ValueError(f"Id {ticket:.0f} has the seed {seed % SEEDS}. {mend}")
        asked, exact = (
            dict(zip(self.prior.names, evaluation.x.tolist(), strict=True)),
            self.study.planner.points({i: evaluation}),
        )
        if self.prior.roundings(self._point(row, asked), exact).item() == math.inf:
            raise ValueError(f"Id {ticket:.0f} is the point {asked}. {mend}")
        event = (
            failure(i, repeat, cause, row.text(self._failure))
            if cause
            else result(i, repeat, [output], variance)
        )
        event |= {"seed": seed} | ({"unended": True} if row.unended else {})
        if evaluation.awaits(repeat):
            return [event]
        held, fault = (
            evaluation.outputs.get(repeat, output * math.nan),
            evaluation.faults.get(repeat, ("", "")),
        )
        before, alike = self._rank(held, fault[0]), same(output, held).all() and cause == fault[0]
        if rank > before or (
            repeat in evaluation.unended and not alike and (rank == 2 or before < 2)
        ):
            return [event | {"replaces": True}]
        if rank == 2 and not alike:
            raise ValueError(
                f"Id {ticket:.0f} already has the result {held.tolist()!r:.80}. {mend}"
            )
        return []

    def _own(self, row: Row, cause: str) -> tuple[Tensor, np.ndarray, float | None]:
        if self.study.method.repeats > 1 or cause in ACCIDENTS:
            raise ValueError("It has no id, which a repeat, a time-out or a crash needs.")
        if missing := [name for name in self._simulated if name not in row.cells]:
            raise ValueError(f"It has no id, and no {shown(missing)}. Give one or the other.")
        nuisance, prior = self.study.planner.nuisance, self.prior
        if all(name in row.cells for name in prior.names):
            return self._point(row, {}), *self._output(row, cause)
        given = {name: self._number(row, name) for name in self._simulated}
        return nuisance.evaluated(given, prior, self.ledger), *self._output(row, cause)

    def _point(self, row: Row, asked: dict[str, float]) -> Tensor:
        """`1 x d`: the row's parameters, and the `asked` ones for those that it leaves out."""
        values = {**self.prior.fixed, **asked}
        for name in self.prior.all_names:
            if row.text(name) or name not in values:
                values[name] = self._number(row, name)
        return self.prior.evaluated(np.array([[values[name] for name in self.prior.all_names]]))

    def _number(self, row: Row, name: str) -> float:
        if not math.isfinite(
            x := self.prior.number(name, row.cells[name], lambda _: row.number(name))
        ):
            raise ValueError(f"{name!r} is {row.text(name)!r:.40}. Give a finite number.")
        return x

    def _output(self, row: Row, cause: str) -> tuple[np.ndarray, float | None]:
        """Flat, and NaN after a failure; and any variance."""
        needed = self._spec.scored(np.array(self.outputs)).tolist()
        if cause:
            if all(re.search(r"\d", row.text(name)) for name in needed):
                raise ValueError(
                    f"It has a result and the failure {row.text(self._failure)!r:.60}. Clear one."
                )
            return np.full(len(self.outputs), math.nan), None
        if missing := [name for name in needed if name not in row.cells]:
            raise ValueError(f"It lacks {shown(missing)}. Complete the header and the row.")
        if not any(map(row.text, needed)):
            raise ValueError(
                f"It has no result. For a failure, write nan, or a reason under {self._failure!r}."
            )
        variance = row.number(self._variance) if self._spec.takes_variance else math.nan
        (checked,) = self._spec.variances(None if math.isnan(variance) else variance, 1, "It")
        return np.array([row.number(name) for name in self.outputs]), checked

    def _rank(self, output: np.ndarray, cause: str) -> int:
        """An accident says less than the simulator's own failure, and that less than a result."""
        return 0 if cause in ACCIDENTS else 1 if cause or self._spec.fault(output) else 2

    def _is_header(self, names: Collection[str]) -> bool:
        return (self._id in names and len(names) > 1) or {*self._simulated} <= {*names}

    def _ids(self) -> dict[int, int]:
        return {ticket: i for i, ticket in self.ledger.tickets.items()}

    def _column(self, name: str) -> str:
        while name in self._names:
            name += "_"
        self._names[name] = None
        return name
