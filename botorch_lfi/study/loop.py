"""One `Study.run`: keeps points in flight, and records what comes back."""

from __future__ import annotations

import itertools
import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from tqdm.auto import tqdm

from ..execution.calls import Call, Reply
from ..execution.workers import Workers
from ..numerics.seeding import derive
from ..storage.journal import Journal
from ..storage.ledger import Evaluation, Event
from . import outputs
from .history import settled
from .planner import Planner
from .results import IMPOSSIBLE

logger = logging.getLogger(__name__)

# With no output yet, a run stops after this many failed calls at this many points.
HOPELESS_CALLS, HOPELESS_POINTS = 10, 5


class SimulatorError(RuntimeError):
    """The simulator has failed on every call so far."""


@dataclass
class Loop:
    """The arguments are those of `Study.run`."""

    journal: Journal
    planner: Planner
    workers: Workers
    budget: int
    q: int
    asynchronous: bool
    vectorized: bool
    tolerance: float | None
    bar: tqdm
    _calls: Counter[int] = field(default_factory=Counter)  # Unanswered, for each evaluation.
    _has_worked: bool = False
    _settled: bool = False

    def run(self) -> None:
        """Returns when the budget is spent, or the posterior has settled."""
        ledger = self.journal.ledger
        try:
            self._clear_the_way()
            self._launch(list(ledger.pending())[: max(self.budget - len(ledger.finished()), 0)])
            while True:
                self._top_up()
                if not self._calls:
                    break
                self.workers.wait()
                self.workers.deliver(self._record)
                self._stop_if_hopeless(HOPELESS_CALLS, HOPELESS_POINTS)
            self._stop_if_hopeless(1, 1)
        except BaseException:
            with suppress(Exception):
                self.workers.deliver(self._salvage)
            raise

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
            batch = self.planner.batch(count, lag=0.06 if self.tolerance else 0.1)
            if "monitor" in batch:
                self.bar.set_postfix(uncertainty=f"{float(batch['monitor']['uncertainty']):.2g}")
            if self.tolerance and settled([*ledger.batches, batch], self.tolerance, ledger.dim):
                logger.info(
                    "The uncertainty has stayed under %g, so the run stops.", self.tolerance
                )
                self._settled = True
                return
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
        if reply.output is not None or reply.cause == "malformed":
            self.journal.append(self._results(call, reply))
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
        self._calls -= Counter(ids)
        finished = sum(i not in self._calls for i in ids)
        self.bar.update(min(finished, self.budget - self.bar.n))

    def _salvage(self, call: Call, reply: Reply) -> None:
        """While a run is being stopped, failures may be its own doing; outputs are kept."""
        if reply.output is not None:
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
            self.journal.append([{"event": "rejected", "id": call.slots[0][0], "output": kept}])
            raise
        rows, events, start = rows.reshape(n, -1), [], 0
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
        for i, evaluation in answered.items():
            if evaluation.repeats > 1:
                self._has_worked |= any(
                    np.isfinite(row).all() for row in evaluation.outputs.values()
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
            f"where it works, and run again. It gets a NumPy array of {self.planner.prior.names}. "
            f"At theta = {first.x.tolist()}:\n\n{message}"
        )
