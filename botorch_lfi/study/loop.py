"""One `Study.run`: keeps points in flight, and records what comes back."""

from __future__ import annotations

import itertools
import logging
import math
import re
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from tqdm.auto import tqdm

from ..execution.arguments import Arguments
from ..execution.calls import Call, Reply, SimulatorError, WorkerError
from ..execution.workers import Workers
from ..numerics.seeding import derive
from ..storage.journal import Journal
from ..storage.ledger import Evaluation, Event
from ..storage.transfer import retrying
from . import outputs
from .outage import CONTROLS, Streak
from .planner import Planner
from .results import IMPOSSIBLE
from .stopping import settled

logger = logging.getLogger(__name__)

# With no output yet, a run stops after this many failed calls at this many points.
HOPELESS_CALLS, HOPELESS_POINTS = 10, 5
# A scheduler signals all of a job's processes, in any order. So a failure that looks like its
# doing is recorded only after this many seconds, in which the study's own signal can arrive.
GRACE_SECONDS = 1.0
_SIGNALLED = re.compile(r"SIGTERM|SIGINT|Terminated|signal 15\b|(status|code) (-15|143)\b")


@dataclass
class Loop:
    """The arguments are those of `Study.run`."""

    journal: Journal
    planner: Planner
    workers: Workers
    arguments: Arguments
    budget: int
    q: int
    asynchronous: bool
    vectorized: bool
    tolerance: float | None
    bar: tqdm
    _calls: Counter[int] = field(default_factory=Counter)  # Unanswered, for each evaluation.
    _has_worked: bool = False
    _settled: bool = False
    _controlling: bool = False  # Whether a control is unanswered.
    _graced: bool = False  # Whether the replies now being delivered have had their grace.
    _noted: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._streak = Streak(self.journal.ledger, self.planner.method)

    def run(self) -> None:
        """Returns when the budget is spent, or the posterior has settled."""
        try:
            self._run()
        except BaseException as error:
            with suppress(Exception):
                self.workers.salvage(self._salvage)
            if isinstance(error, WorkerError):
                pending = len(self.journal.ledger.pending())
                error.args = (
                    f"{error} Finished results are kept, and {pending} points stay pending. Run "
                    "again when the workers are mended.",
                )
            raise

    def _run(self) -> None:
        ledger = self.journal.ledger
        self._clear_the_way()
        if waiting := list(ledger.pending())[: max(self.budget - len(ledger.finished()), 0)]:
            self.journal.require_writable()
            self._launch(waiting)
        while True:
            if not self._controlling:
                self._top_up()
            if not self._calls and not self._controlling:
                break
            self.workers.wait()
            self._graced = False
            self.workers.deliver(self._record)
            self._stop_if_hopeless(HOPELESS_CALLS, HOPELESS_POINTS)
            self._stop_if_out_of_order()
        self._stop_if_hopeless(1, 1)

    def _clear_the_way(self) -> None:
        """Drops what an earlier, broken script left: else it would mark the box as failing."""
        ledger, prior = self.journal.ledger, self.planner.prior
        failed = self._failed_so_far()
        if failed and sum(len(e.faults) + len(e.outputs) for e in failed.values()) >= min(
            HOPELESS_CALLS, self.budget
        ):
            warnings.warn(
                f"All {len(failed)} earlier evaluations failed, so they are dropped.", stacklevel=4
            )
            self.journal.append([{"event": "drop", "ids": list(failed)}])
        pending = ledger.pending()
        allowed = (prior.log_prob(self.planner.points(pending)) > -math.inf).tolist()
        if outside := [i for i, inside in zip(pending, allowed, strict=True) if not inside]:
            warnings.warn(
                f"Dropping {len(outside)} pending points outside the prior.", stacklevel=4
            )
            self.journal.append([{"event": "drop", "ids": outside}])

    def _top_up(self) -> None:
        if self._calls and not (self.asynchronous and len(self._calls) < self.q):
            return
        ledger = self.journal.ledger
        with self.journal.writing():
            done = len(ledger.finished())
            self.bar.update(min(done, self.budget) - self.bar.n)
            count = min(self.q, self.budget - done) - len(self._calls)
            if count <= 0 or self._settled:
                return
            if self.tolerance and settled(self.planner, self.tolerance):
                logger.info("The uncertainty is under %g, so the run stops.", self.tolerance)
                self._settled = True
                return
            batch = self.planner.batch(count)
            if "monitor" in batch:
                self.bar.set_postfix(uncertainty=f"{float(batch['monitor']['uncertainty']):.2g}")
            self.journal.append([batch])
            self._launch([proposal["id"] for proposal in batch["proposals"]])

    def _launch(self, ids: list[int]) -> None:
        for call in self._split(ids):
            self._submit(call)

    def _submit(self, call: Call) -> None:
        self.workers.submit(call)
        self._calls.update({i for i, _ in call.slots})

    def _split(self, ids: list[int]) -> Iterator[Call]:
        """The calls for these evaluations. They never depend on the number of workers."""
        evaluations = self.journal.ledger.evaluations
        slots = [
            [(i, r) for r in range(evaluations[i].repeats) if evaluations[i].awaits(r)] for i in ids
        ]
        if not self.vectorized:
            # Repeats take turns, so that a broken simulator shows itself at several points soon.
            turns = itertools.chain(*itertools.zip_longest(*slots))
            yield from (self._call([slot]) for slot in turns if slot)
        elif self.planner.method.repeats > 1:
            for own in slots:
                for _, run in itertools.groupby(enumerate(own), lambda pair: pair[1][1] - pair[0]):
                    yield self._call([slot for _, slot in run])
        elif ids:
            yield self._call([slot for own in slots for slot in own])

    def _call(self, slots: list[tuple[int, int]]) -> Call:
        evaluations = self.journal.ledger.evaluations
        theta, (i, repeat) = np.array([evaluations[i].x for i, _ in slots]), slots[0]
        seed = derive(evaluations[i].seed, repeat)
        return Call(theta if self.vectorized else theta[0], seed, tuple(slots))

    def _record(self, call: Call, reply: Reply) -> None:
        ids = {i for i, _ in call.slots}
        if not self._graced and (reply.cause == "crash" or _SIGNALLED.search(reply.message)):
            self._graced = True
            time.sleep(GRACE_SECONDS)
        if not ids:
            self._heed_control(reply)
        elif reply.output is not None or reply.cause == "malformed":
            self.journal.append(events := self._results(call, reply))
            for event in events:
                if any(outputs.works(row, self.planner.method) for row in event["output"]):
                    self._streak.end()
                else:
                    self._streak.extend(event["id"], "It returned NaN.")
        elif len(ids) > 1:
            # One bad row sinks a vectorised call, so each point gets a call of its own.
            for slot in call.slots:
                if slot[0] in self.journal.ledger.evaluations:
                    self._submit(self._call([slot]))
        else:
            (i, repeat), count = call.slots[0], len(call.slots)
            event = {
                "event": "failure",
                "id": i,
                "repeat": repeat,
                "count": count,
                "seed": call.seed,
            }
            self.journal.append(
                [event | {"cause": reply.cause, "message": reply.message, "seconds": reply.seconds}]
            )
            self._streak.extend(i, reply.message)
        self._calls -= Counter(ids)
        finished = sum(i not in self._calls for i in ids)
        self.bar.update(min(finished, self.budget - self.bar.n))
        for note in sorted(set(reply.notes) - self._noted):
            self._noted.add(note)
            warnings.warn(note, stacklevel=6)

    def _heed_control(self, reply: Reply) -> None:
        self._controlling = False
        if reply.output is not None:
            with suppress(ValueError):
                method, leading = self.planner.method, (1,) if self.vectorized else ()
                (row,) = outputs.as_rows(reply.output, leading, method, "The control")
                if outputs.works(row, method):
                    self._streak.end()

    def _stop_if_out_of_order(self) -> None:
        streak, ledger = self._streak, self.journal.ledger
        if self._controlling or not streak.is_suspicious():
            return
        if streak.controls < CONTROLS:
            logger.info("%d calls in a row failed; trying one that worked.", len(streak.ids))
            self._controlling = True
            self.workers.submit(replace(self._call([streak.next_control()]), slots=()))
            return
        self.workers.salvage(self._salvage)
        with self.journal.writing():
            ids = [i for i in sorted(set(streak.ids)) if i in ledger.evaluations]
            self.journal.append(retrying(ledger, ids))
        raise SimulatorError(
            f"The last {len(streak.ids)} simulations failed, and so did {CONTROLS} at points that "
            f"had worked. Their {len(ids)} points are pending again, and cost none of the budget. "
            f"Mend the cause, and run again. The last failure:\n\n{streak.message}"
        )

    def _salvage(self, call: Call, reply: Reply) -> None:
        """While a run is being stopped, failures may be its own doing; outputs are kept."""
        if call.slots and reply.output is not None:
            with suppress(ValueError):
                self.journal.append(self._results(call, reply))

    def _results(self, call: Call, reply: Reply) -> list[Event]:
        method, n = self.planner.method, len(call.slots)
        source = f"The simulator's output at {call.theta.reshape(n, -1)[0].tolist()}"
        try:
            if reply.output is None:
                raise ValueError(f"{source} is {reply.message}. Return {method.expected}.")
            rows = outputs.as_rows(reply.output, (n,) if self.vectorized else (), method, source)
            variances = outputs.as_variances(reply.variance, n, method, source)
        except ValueError:
            kept = reply.message if reply.output is None else reply.output
            self.journal.append([outputs.rejected(call.slots[0][0], kept)])
            raise
        events, start = [], 0
        for i, group in itertools.groupby(call.slots, lambda slot: slot[0]):
            repeats = [repeat for _, repeat in group]
            event = outputs.result(
                i, repeats[0], rows[start : start + len(repeats)], variances[start]
            )
            events.append(event | {"seed": call.seed, "seconds": reply.seconds * len(repeats) / n})
            start += len(repeats)
        return events

    def _failed_so_far(self) -> dict[int, Evaluation]:
        """The evaluations with any reply, if not one reply in the study has been usable."""
        if self._has_worked:
            return {}
        answered = {
            i: e for i, e in self.journal.ledger.evaluations.items() if e.outputs or e.faults
        }
        method = self.planner.method
        for i, evaluation in answered.items():
            if evaluation.repeats > 1:
                self._has_worked |= any(
                    np.isfinite(outputs.scored_part(row, method)).all()
                    for row in evaluation.outputs.values()
                )
            else:
                self._has_worked |= self.planner.outcome(i).cause in (None, IMPOSSIBLE)
        return {} if self._has_worked else answered

    def _stop_if_hopeless(self, calls: int, points: int) -> None:
        failed = self._failed_so_far()
        count = sum(len(e.faults) + len(e.outputs) for e in failed.values())
        if count < calls or len(failed) < points:
            return
        first = next((e for e in failed.values() if e.faults), next(iter(failed.values())))
        _, message = next(iter(first.faults.values()), ("", "It returned NaN or infinity."))
        raise SimulatorError(
            f"The first {count} simulations all failed. Mend the simulator, or narrow the prior to "
            f"where it works, and run again. {self.arguments} "
            f"At theta = {first.x.tolist()}:\n\n{message}"
        )
