"""One `Study.run`: it keeps points in flight, records what comes back, and guards the budget."""

from __future__ import annotations

import logging
import math
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, groupby, zip_longest

import numpy as np
from tqdm.auto import tqdm

from ..data import same
from ..numerics.seeding import derive
from ..run.calls import Call, Reply, SimulatorError, Slot, WorkerError
from ..run.workers import Workers
from ..storage.header import JournalError
from ..storage.journal import Journal
from ..storage.ledger import Evaluation, Event, dropping, failure, noting, result
from .planner import Planner
from .telling import retrying

logger = logging.getLogger(__name__)

# So many failed calls in a row, at so many points, may show a broken simulator.
FEWEST_CALLS, FEWEST_POINTS = 10, 5
# If it has worked, it is tested once such a streak has this chance at the earlier rate of failure,
# or this length. It must fail so many tests in turn, since it may also fail at random.
UNLIKELY, LONGEST, CONTROLS = 1e-4, 50, 3
# A scheduler signals all of a job's processes, in any order. So a failure that looks like its
# doing is recorded only after this many seconds, in which the study's own signal can arrive.
GRACE_SECONDS = 1.0
_SIGNALLED = re.compile(r"SIGTERM|SIGINT|Terminated|signal 15\b|(status|code) (-15|143)\b")


class Loop:
    """Drives the workers for a study.

    Args:
        journal: The study's.
        planner: The same.
        workers: They hold the simulator.
        vectorized: Whether that takes `n x d` points.
        bar: It counts the finished evaluations.
    """

    def __init__(
        self, journal: Journal, planner: Planner, workers: Workers, vectorized: bool, bar: tqdm
    ) -> None:
        self.journal, self.ledger, self.planner = journal, journal.ledger, planner
        self.workers, self.outputs, self.vectorized, self.bar = (
            workers,
            planner.outputs,
            vectorized,
            bar,
        )
        self._fingerprint = workers.simulator.fingerprint()
        self._unanswered = Counter[int]()  # The calls in flight, for each evaluation.
        self._streak: list[tuple[int, str]] = []  # Ids and messages, since a call last worked.
        self._has_worked, self._graced, self._warned = False, -math.inf, False

    def run(self, budget: int, q: int, asynchronous: bool, settled: Callable[[], bool]) -> None:
        """Returns when the budget is spent, or the posterior has `settled`."""
        try:
            if len(self.ledger.finished()) < budget:
                self.journal.append([])  # It must be able to take the results.
            self._clear_the_way(budget)
            self._require_same_simulator()
            # A point whose output was refused goes last, or it would stop every run at once.
            waiting = sorted(self.ledger.pending(), key=self.ledger.rejected.__contains__)
            self._launch(waiting[: max(budget - len(self.ledger.finished()), 0)])
            while True:
                if (asynchronous or not self._unanswered) and self._room(budget, q) > 0:
                    if settled():
                        logger.info("The uncertainty is under the tolerance, so the run stops.")
                        budget = 0
                    self._propose(budget, q)
                if not self._unanswered:
                    break
                for call, reply in self.workers.replies():
                    self._record(call, reply)
                self._require_some_result(FEWEST_CALLS, FEWEST_POINTS)
                self._require_no_outage()
            self._require_some_result(1, 1)
        except BaseException as error:
            with suppress(Exception):
                self._salvage()
            if isinstance(error, WorkerError):
                error.args = (
                    f"{error} Finished results are kept, and {len(self.ledger.pending())} points "
                    "stay pending. Run again when the workers are mended.",
                )
            raise
        finally:  # A simulator may change its own state, and is still the same one.
            with suppress(Exception):
                if self._fingerprint in self.ledger.fingerprints:
                    accept(self.journal, self.workers.simulator.fingerprint())

    # Sending calls.

    def _room(self, budget: int, q: int) -> int:
        return min(q, budget - len(self.ledger.finished())) - len(self._unanswered)

    def _propose(self, budget: int, q: int) -> None:
        with self.journal.writing():
            if (count := self._room(budget, q)) <= 0:
                return
            self.journal.append([batch := self.planner.batch(count)])
        if "monitor" in batch:
            self.bar.set_postfix(uncertainty=f"{float(batch['monitor']['uncertainty']):.2g}")
        self._launch([proposal["id"] for proposal in batch["proposals"]])

    def _launch(self, ids: Sequence[int]) -> None:
        for slots in self._split(ids):
            self._submit(slots)

    def _split(self, ids: Sequence[int]) -> Iterator[Sequence[Slot]]:
        """The calls for these evaluations. They never depend on the number of workers."""
        evaluations = {i: self.ledger.evaluations[i] for i in ids}
        slots = [[(i, r) for r in range(e.repeats) if e.awaits(r)] for i, e in evaluations.items()]
        if not self.vectorized:
            # Repeats take turns, so that a broken simulator shows itself at several points soon.
            yield from ([slot] for slot in chain(*zip_longest(*slots)) if slot)
        elif self.planner.method.repeats > 1:
            for own in slots:
                for _, run in groupby(enumerate(own), lambda pair: pair[1][1] - pair[0]):
                    yield [slot for _, slot in run]
        elif ids:
            apart = self.ledger.rejected.intersection(ids)
            yield from slots if apart else [list(chain(*slots))]

    def _submit(self, slots: Sequence[Slot]) -> None:
        self.workers.queue.append(self._call(slots))
        self._unanswered.update({i for i, _ in slots})

    def _call(self, slots: Sequence[Slot]) -> Call:
        evaluations, (first, repeat) = self.ledger.evaluations, slots[0]
        rows, fixed = [evaluations[i].x for i, _ in slots], self.planner.prior.fixed
        theta = np.tile(
            [fixed.get(name, np.nan) for name in self.planner.prior.all_names], (len(rows), 1)
        ).astype(float)
        theta[np.isnan(theta)] = np.ravel(rows)
        seed = derive(evaluations[first].seed, repeat)
        return Call(theta if self.vectorized else theta[0], seed, tuple(slots))

    def _repeat(self, slots: Sequence[Slot]) -> Reply:
        """Makes a stored call again, ahead of all others. Its reply is not recorded."""
        self.workers.queue.appendleft(again := self._call(slots))
        found = None
        while found is None:
            for call, reply in self.workers.replies():
                if call is again:
                    found = reply
                else:
                    self._record(call, reply)
        return found

    # Recording replies.

    def _record(self, call: Call, reply: Reply) -> None:
        ids, (first, repeat) = {i for i, _ in call.slots}, call.slots[0]
        signalled = reply.cause == "crash" or _SIGNALLED.search(reply.message)
        if signalled and time.monotonic() > self._graced + GRACE_SECONDS:
            time.sleep(GRACE_SECONDS)
            self._graced = time.monotonic()
        if reply.cause == "malformed":
            self.journal.append([{"event": "rejected", "id": first, "output": reply.rejected}])
            if not self.ledger.calls:  # No output has had the right shape, so none may.
                raise ValueError(f"{reply.message} If only this point is at fault, run again.")
        if reply.rows:
            self.journal.append(self._results(call, reply))
            for i, rows in groupby(zip(call.slots, reply.rows, strict=True), lambda r: r[0][0]):
                faults = [self.outputs.fault(row) for _, row in rows]
                self._streak = (
                    [*self._streak, (i, faults[0][1])] if faults[0] and all(faults) else []
                )
        elif len(ids) > 1:  # One bad row sinks a vectorised call, so each gets a call of its own.
            for slot in call.slots:
                if slot[0] in self.ledger.evaluations:
                    self._submit([slot])
        else:
            cause = "exception" if reply.cause == "malformed" else str(reply.cause)
            event = failure(first, repeat, cause, reply.message, len(call.slots))
            self.journal.append([event | {"seed": call.seed, "seconds": reply.seconds}])
            self._streak.append((first, reply.message))
        self._unanswered -= Counter(ids)
        self.bar.update(min(len(ids - self._unanswered.keys()), self.bar.total - self.bar.n))
        if reply.shared and not self._warned:
            self._warned = True
            warnings.warn(
                "Calls on several threads draw from one generator, so the seed does not fix this "
                "run. Give the simulator an argument named rng, and draw from that. Or give each "
                "process one thread.",
                stacklevel=5,
            )

    def _results(self, call: Call, reply: Reply) -> list[Event]:
        events, replies = (
            [],
            zip(call.slots, reply.rows, reply.variances, reply.extras, strict=True),
        )
        for i, group in groupby(replies, lambda each: each[0][0]):
            slots, rows, variances, extras = zip(*group, strict=True)
            seconds = reply.seconds * len(slots) / len(call.slots)
            origin = {"seed": call.seed, "seconds": seconds, "simulator": self._fingerprint}
            events.append(result(i, slots[0][1], rows, variances[0], extras[0]) | origin)
        return events

    def _salvage(self) -> None:
        for call, reply in self.workers.salvage():
            if call.slots[0][0] in self._unanswered:
                self.journal.append(self._results(call, reply))

    # Guards.

    def _clear_the_way(self, budget: int) -> None:
        """Drops what an earlier, broken script left: else it would mark the box as failing."""
        failed = self._failed_so_far()
        if failed and _replies(failed) >= min(FEWEST_CALLS, budget):
            warnings.warn(
                f"All {len(failed)} earlier evaluations failed, so they are dropped.", stacklevel=5
            )
            self.journal.append(dropping(list(failed)))
        pending = self.ledger.pending()
        allowed = (self.planner.prior.log_prob(self.planner.points(pending)) > -math.inf).tolist()
        if outside := [i for i, inside in zip(pending, allowed, strict=True) if not inside]:
            warnings.warn(
                f"Dropping {len(outside)} pending points outside the prior.", stacklevel=5
            )
            self.journal.append(dropping(outside))

    def _require_same_simulator(self) -> None:
        """One with a new fingerprint must give the latest stored run again, from its seed."""
        known, evaluations = self.ledger.fingerprints, self.ledger.evaluations
        if not known or self._fingerprint in known:
            return
        stored = {
            tuple(slots): [evaluations[i].outputs[r] for i, r in slots]
            for slots in self.ledger.calls.values()
            if all(i in evaluations and r in evaluations[i].outputs for i, r in slots)
        }
        finite = [
            s for s, rows in stored.items() if np.isfinite(self.outputs.scored(rows[0])).all()
        ]
        if not (
            slots := next((s for s in finite[::-1] if not self.outputs.fault(stored[s][0])), None)
        ):
            return
        logger.info("The simulator's code or data have changed, so one stored run is repeated.")
        reply, before = self._repeat(slots if self.vectorized else slots[:1]), stored[slots]
        start = f"The simulator has changed, and at theta = {evaluations[slots[0][0]].x.tolist()}"
        if not reply.rows:
            raise SimulatorError(
                f"{start}, where it once worked, it fails. Mend it.\n\n{reply.message}"
            )
        # A large output may vary only in its last digits, so its spread over the runs counts too.
        alike = [rows[0] for rows in stored.values() if len(rows[0]) == len(before[0])]
        spread = np.nanmedian(np.abs(np.nan_to_num(alike) / 2 - np.nan_to_num(before[0]) / 2), 0)
        for old, new in zip(before, reply.rows, strict=False):
            widths = np.fmin(np.abs(old), spread if len(alike) > 2 else np.inf) / 10
            if new.shape != old.shape or not same(new, old, np.nan_to_num(widths)).all():
                raise JournalError(
                    f"{start} it gives {new.tolist()!r:.60}, where the study holds "
                    f"{old.tolist()!r:.60} for the same seed. For a new simulator, start a study "
                    "with a new path. If it is the same one, with noise that no seed fixes, call "
                    "study.accept(simulator) once, and run again."
                )
        with suppress(PermissionError):
            accept(self.journal, self._fingerprint)

    def _failed_so_far(self) -> dict[int, Evaluation]:
        """The evaluations with any reply, if not one reply in the study has been usable."""
        if self._has_worked:
            return {}
        answered = {i: e for i, e in self.ledger.evaluations.items() if e.outputs or e.faults}
        repeats = (row for e in answered.values() if e.repeats > 1 for row in e.outputs.values())
        self._has_worked = any(
            np.isfinite(self.outputs.scored(row)).all() and not self.outputs.fault(row)
            for row in repeats
        ) or not all(outcome.failed for outcome in self.planner.results().outcomes.values())
        return {} if self._has_worked else answered

    def _require_some_result(self, calls: int, points: int) -> None:
        failed = self._failed_so_far()
        if _replies(failed) < calls or len(failed) < points:
            return
        first = next((e for e in failed.values() if e.faults), next(iter(failed.values())))
        raise SimulatorError(
            f"The first {_replies(failed)} simulations all failed. Mend the simulator, or narrow "
            f"the prior to where it works, and run again. {self.workers.simulator.arguments} At "
            f"theta = {first.x.tolist()}:\n\n{self.planner.why_all_fail(first)}"
        )

    def _require_no_outage(self) -> None:
        """Tells a simulator that has stopped working from one that fails in a part of the space."""
        if len(self._streak) < FEWEST_CALLS or len(dict(self._streak)) < FEWEST_POINTS:
            return
        evaluations = dict(sorted(self.ledger.evaluations.items(), key=lambda e: not e[1].supplied))
        outputs = (((i, r), row) for i, e in evaluations.items() for r, row in e.outputs.items())
        worked = [slot for slot, row in outputs if not self.outputs.fault(row)]
        earlier = max(_replies(evaluations) - len(self._streak), len(worked))
        rate = (earlier - len(worked) + 1) / (earlier + 2)
        if not worked or len(self._streak) < min(math.log(UNLIKELY) / math.log(rate), LONGEST):
            return
        for k in range(1, CONTROLS + 1):
            logger.info("%d calls in a row failed; trying one that worked.", len(self._streak))
            rows = self._repeat([worked[-k % len(worked)]]).rows
            if not self._streak or (rows and not self.outputs.fault(rows[0])):
                self._streak = []
                return
        self._salvage()
        with self.journal.writing():
            ids = sorted(dict(self._streak).keys() & self.ledger.evaluations.keys())
            self.journal.append(retrying(self.planner, ids))
        raise SimulatorError(
            f"The last {len(self._streak)} simulations failed, and so did {CONTROLS} at points "
            f"that had worked. Their {len(ids)} points are pending again, and cost none of the "
            f"budget. Mend the cause, and run again. The last failure:\n\n{self._streak[-1][1]}"
        )


def accept(journal: Journal, fingerprint: str) -> None:
    """Records that the simulator with this fingerprint is the one that gave the results."""
    if fingerprint not in journal.ledger.fingerprints:
        journal.append([noting(simulator=fingerprint)])


def _replies(evaluations: dict[int, Evaluation]) -> int:
    return sum(len(e.faults) + len(e.outputs) for e in evaluations.values())
