"""The study: the one object that a user of the loop needs."""

from __future__ import annotations

import copy
import logging
import math
import os
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..data import Layout, rows_like
from ..design.opening import Start
from ..diagnostics.predictive import Predictive
from ..diagnostics.summary import IMPOSSIBLE
from ..diagnostics.verdict import Verdict
from ..inputs import Device, as_count, as_device, as_file, check_size, optional
from ..numerics.seeding import seeded_globals
from ..posteriors.posterior import Posterior
from ..prior import Prior
from ..routes.base import Method
from ..run.arguments import Arguments
from ..run.calls import Simulator
from ..run.outputs import Outputs, unpacked
from ..run.program import Program
from ..run.workers import Workers
from ..storage.header import Header
from ..storage.journal import FileJournal, Journal
from ..storage.ledger import dropping, noting
from .loop import Loop, accept
from .nuisance import Nuisance
from .planner import Planner
from .predictive import Replications
from .progress import Batch, is_about, measured, settled, with_outlook
from .results import Failure
from .telling import merging, pending_ids, require_scorable, retrying, telling

MOST_IN_FLIGHT = 1000

logger = logging.getLogger(__name__)


class Study:
    """Chooses where to simulate, keeps the results, and turns them into a posterior.

    Args:
        prior: Whatever `Prior` accepts.
        method: What the simulator returns and how to model it, such as `LogLikelihood()`.
        seed: Fixes the whole run. By default it is the journal's, or else random.
        path: A journal file, to which everything is appended as it happens. If it exists, the
            study carries on from it.
        device: Where the models live; by default the prior's.
        start: Where you believe the posterior to be: a point, or a dict that gives any of the
            parameters a number or a `(low, high)` range. The search begins there. It does not
            change the posterior, so a poor guess only costs evaluations.

    Example:
        >>> import botorch_lfi as lfi
        >>> study = lfi.Study({"mu": (-5, 5)}, lfi.LogLikelihood(noise_variance=0), seed=0)
        >>> posterior = study.run(lambda theta: -2 * (theta[0] - 1) ** 2, 15, progress=False)
        >>> round(posterior.sample(4000).mean().item(), 1)
        1.0
    """

    def __init__(
        self,
        prior: Any,
        method: Method,
        *,
        seed: int | None = None,
        path: str | os.PathLike[str] | None = None,
        device: Device = None,
        start: Any = None,
    ) -> None:
        if not isinstance(method, Method):
            raise TypeError(f"method={method!r:.60}. Pass an instance, such as LogLikelihood().")
        prior = Prior(prior) if device is None else Prior(prior).to(as_device(device))
        method.check(prior)
        given = secrets.randbits(53) if seed is None else as_count(seed, "seed", 0)
        self.method, start = method, None if start is None else Start.of(start, prior)
        outputs, nuisance = _outputs_of(method, prior), Nuisance(prior, method.nuisance)
        settings = outputs.layout.names, prior.fixed, prior.texts, nuisance.names
        header = Header(prior.names, prior.support.cpu().numpy(), given, *settings)
        self.journal = Journal(header)
        if path is not None:
            self.journal = FileJournal(as_file(path), header, nuisance.filled)
        self.ledger, seed = self.journal.ledger, self.journal.seed if seed is None else given
        self.planner = Planner(self.ledger, prior, method, outputs, seed, start, nuisance)
        require_scorable(self.planner, self.ledger, path)

    def __repr__(self) -> str:
        outcomes, failures = self.planner.results().outcomes, len(self.failures)
        good = [self.ledger.evaluations[i] for i, outcome in outcomes.items() if not outcome.failed]
        supplied = sum(evaluation.supplied for evaluation in good)
        origin = f" ({supplied} supplied, {len(good) - supplied} simulated)" if supplied else ""
        counts = f"{len(good)} results{origin}, {failures} failures, {len(self.X_pending)} pending"
        return f"Study({type(self.method).__name__}; {', '.join(self.prior.names)}; {counts})"

    @property
    def prior(self) -> Prior:
        """The prior, with its search box as far as it has grown."""
        return self.planner.prior

    @property
    def X(self) -> Tensor:
        """The `n x d` successful evaluations, in the order of their proposal."""
        results = self.planner.results()
        return results.X[results.having(None, IMPOSSIBLE)]

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` values, or `n x p` summaries; infinite where they cannot match the data."""
        results = self.planner.results()
        return results.values()[results.having(None, IMPOSSIBLE)]

    @property
    def X_pending(self) -> Tensor:
        """The `m` points that were asked for and are not yet told, as `ask` gave them."""
        return self.prior.complete(self.planner.points(self.ledger.pending()))

    @property
    def failures(self) -> list[Failure]:
        """The evaluations that failed, each with its point `x`, its `cause` and a `message`."""
        return list(self.planner.results().failures().values())

    @property
    def history(self) -> list[Batch]:
        """For each batch: the uncertainty, the time spent, and a portfolio's probabilities."""
        return [Batch.of(event, self.ledger) for event in self.ledger.batches]

    def run(
        self,
        simulator: Callable[..., Any],
        budget: int,
        *,
        q: int = 5,
        workers: int = 1,
        executor: Executor | None = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        tolerance: float | None = None,
        vectorized: bool = False,
        wait_for_workers: float | None = None,
        progress: bool = True,
    ) -> Posterior:
        """Simulates until the study has `budget` evaluations, and returns the posterior.

        It warns if the posterior's `verdict` is that it is unreliable.

        Args:
            simulator: Takes `theta`, a NumPy array in the prior's order, or else each parameter by
                its name. It gets a NumPy `Generator` too if it has an argument named `rng`.
            budget: Counts all the study's evaluations, earlier and failed ones too.
            q: The number of points in flight.
            workers: The number of local processes.
            executor: Runs the calls instead, such as Dask's `client.get_executor()`.
            asynchronous: Whether a finished point is replaced at once, and not batch by batch.
            timeout: Seconds after which a call counts as failed. It is stopped.
            tolerance: Stops early once every posterior mean and standard deviation is
                known to within this many posterior standard deviations; 0.1 is a fair choice.
            vectorized: Whether the simulator takes `n x d` points and returns `n` outputs.
            wait_for_workers: Seconds for which a Dask cluster may have no workers before the run
                stops. By default the run warns, and waits without limit.
            progress: Whether to show a progress bar.
        """
        budget, q, ledger = as_count(budget, "budget"), _as_batch(q, "q"), self.ledger
        check_size(budget)
        if tolerance is not None and not 0 < tolerance < math.inf:
            raise ValueError(
                f"tolerance={tolerance}. Pass a positive number, such as 0.1, or None."
            )
        if as_count(workers, "workers") > q * self.method.repeats:
            logger.warning("Only q=%d of the %d workers will be busy; raise q.", q, workers)

        def is_settled() -> bool:
            size, latest = len(self.planner.results().train_ids), self.planner.posterior
            return tolerance is not None and settled(ledger, self.method, size, latest, tolerance)

        options = executor, timeout, wait_for_workers
        with self._staffed(simulator, vectorized, workers, *options) as pool:
            begun = len(ledger.finished())
            with tqdm(
                total=budget, initial=min(begun, budget), unit="eval", disable=not progress
            ) as bar:
                Loop(self.journal, self.planner, pool, vectorized, bar).run(
                    budget, q, asynchronous, is_settled
                )
        return self._concluded(begun, tolerance)

    def predictive(
        self,
        simulator: Callable[..., Any],
        n: int = 100,
        *,
        workers: int = 1,
        executor: Executor | None = None,
        timeout: float | None = None,
        vectorized: bool = False,
        wait_for_workers: float | None = None,
        progress: bool = True,
    ) -> Predictive:
        """Runs the simulator at `n` draws from the posterior, to set beside the observed data.

        The runs join the study's evaluations, so they count against a later `budget`, and improve
        later posteriors. A second call reuses them, unless the posterior has moved by half a
        standard deviation. The other arguments are those of `run`, and as there, any pending
        points are run too.
        """
        n, ledger = _as_batch(n, "n"), self.ledger
        self.journal.catch_up()
        replications = Replications(self.planner)
        options = executor, timeout, wait_for_workers
        with self._staffed(simulator, vectorized, workers, *options) as pool:
            with self.journal.writing():
                if (more := n - len(replications.ids())) > 0:
                    check_size(len(ledger.evaluations) + more)
                    self.journal.append([replications.batch(more)])
            budget, done = len(ledger.evaluations), len(ledger.finished())
            with tqdm(total=budget, initial=done, unit="eval", disable=not progress) as bar:
                Loop(self.journal, self.planner, pool, vectorized, bar).run(
                    budget, n, False, lambda: False
                )
        return replications.predictive(n)

    def ask(self, q: int = 1) -> Tensor:
        """`q` new points, with any fixed parameters. They are pending until told or dropped."""
        with self.journal.writing():
            self.journal.append([batch := self.planner.batch(_as_batch(q, "q"))])
        return self.X_pending[-len(batch["proposals"]) :]

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Records results, for pending points in any order or for points of the user's own.

        A point that is a rounding of a pending one takes its place. NaN marks a failure. A
        result that the study already has, with the same point and output, is skipped with a
        warning, so a script may be run again.

        Args:
            X: `n x d` points, or a table or dict with the parameters' names. They may leave out
                all the nuisance parameters.
            Y: What the simulator returned, a row for each point; `n x repeats x p` for a
                synthetic likelihood.
            Yvar: `n` variances of a log-likelihood's noise, or one for all.
        """
        Y, reported = unpacked(rows_like(Y, X, "Y"))
        Yvar = reported if Yvar is None else rows_like(Yvar, X, "Yvar")
        self.journal.catch_up()
        X = self.planner.nuisance.evaluated(X, self.prior, self.ledger)
        outputs, n, repeats = self.planner.outputs, len(X), self.method.repeats
        rows = outputs.rows(Y, (n, repeats) if repeats > 1 else (n,), "Y")
        results = [rows[k * repeats : (k + 1) * repeats] for k in range(n)]
        variances, extras = outputs.variances(Yvar, n, "Y"), outputs.extras(Y, (n,))
        with self.journal.writing():
            events, outside = telling(self.planner, X, results, variances, extras)
            if outside:
                raise ValueError(
                    f"X[{outside[0]}] = {X[outside[0]].tolist()} is outside the prior, so "
                    f"nothing was told. Check the order of {self.prior.names}, or leave it out."
                )
            self.journal.append(events)
        if len(events) < n:
            warnings.warn(
                f"The study already has {n - len(events)} of these {n} results, with the same "
                "points and outputs, so they are not entered again. If they are separate "
                "simulations that gave the same output, tell all of them in one call.",
                stacklevel=2,
            )

    def drop(self, X: Any = None) -> None:
        """Gives up on the pending points `X`, or by default on all of them."""
        with self.journal.writing():
            ids = list(self.ledger.pending())
            if X is not None:
                matches = pending_ids(self.planner, X := self.prior.evaluated(X))
                if strays := [x for k, x in enumerate(X.tolist()) if k not in matches]:
                    raise ValueError(f"{strays[0]} is not pending. Pass rows of study.X_pending.")
                ids = list(matches.values())
            self.journal.append(dropping(ids))

    def retry(self, failures: Iterable[Failure] | None = None) -> Tensor:
        """Makes failed evaluations pending again, and gives their points as `ask` would.

        They no longer count against the budget, and the next `run` simulates them first. They keep
        their seeds, so a failure that is the simulator's own will come again.

        Args:
            failures: Some of `study.failures`; by default all.
        """
        with self.journal.writing():
            known = {
                i: (f.x.tolist(), f.cause) for i, f in self.planner.results().failures().items()
            }
            wanted = list(known.values()) if failures is None else []
            for failure in [failures] if isinstance(failures, Failure | str) else failures or ():
                wanted.append(
                    (failure.x.tolist(), failure.cause)
                    if isinstance(failure, Failure)
                    else ([], "")
                )
                if wanted[-1] not in known.values():
                    raise ValueError(
                        f"{failure!r:.80} is not among study.failures. Pass some of those."
                    )
            chosen = {i: self.ledger.evaluations[i] for i, key in known.items() if key in wanted}
            self.journal.append(retrying(self.planner, list(chosen)))
        return self.prior.complete(self.planner.points(chosen))

    def merge(self, path: str | os.PathLike[str]) -> int:
        """Takes in the finished evaluations of another journal, and says how many were new.

        Parameters and summaries are matched by name. The other journal is only read, and merging
        it again adds only what it has gained since.
        """
        with self.journal.writing():
            events, count = merging(self.planner, self.journal.header, as_file(path))
            self.journal.append(events)
        return count

    def accept(self, simulator: Callable[..., Any]) -> None:
        """Vouches that this simulator is the one that gave the results, though its code differs.

        `run` finds that out by repeating a stored run, unless no seed fixes the simulator's noise.
        """
        accept(self.journal, self._simulator(simulator).fingerprint())

    def posterior(self) -> Posterior:
        """The posterior from all the results so far."""
        self.journal.catch_up()
        posterior = self.planner.posterior()
        self._warn(self.planner.notes, stacklevel=3)
        return copy.copy(posterior)

    def to_pandas(self) -> Any:
        """A table of the finished evaluations: the parameters, the value, and any `failure`."""
        results, seen = self.planner.results(), self.method.observation
        columns, Y = dict[str, Any](self.prior.columns(results.X)), results.values().cpu()
        labels = ["value"] if Y.shape[-1] == 1 else [f"summary{j + 1}" for j in range(Y.shape[-1])]
        if seen and self.method.models_outputs and seen.names != ("summary1",):
            labels, Y = list(seen.names), Y.expand(-1, len(seen.names))
        causes = [
            outcome.cause if outcome.failed else None for outcome in results.outcomes.values()
        ]
        for label, column in zip([*labels, "failure"], [*Y.T.numpy(), causes], strict=True):
            while label in columns:
                label += "_"
            columns[label] = column
        return optional("pandas", "export").DataFrame(columns)

    def _simulator(self, function: Callable[..., Any]) -> Simulator:
        places, nuisance = self.prior.places, self.method.nuisance
        if isinstance(function, Program):
            function.check_names(list(places), nuisance)
        arguments = Arguments.of(function, places, self.prior.meanings, nuisance)
        return Simulator(function, arguments, self.planner.outputs)

    @contextmanager
    def _staffed(
        self, function: Callable[..., Any], vectorized: bool, count: int, *options: Any
    ) -> Iterator[Workers]:
        """Workers for the simulator, from the last arguments of `Workers.of`."""
        if vectorized and isinstance(function, Program):
            raise ValueError("A Program runs one point at a time. Leave out vectorized=True.")
        workers = Workers.of(self._simulator(function), as_count(count, "workers"), *options)
        with workers.working(), self.journal.running(), seeded_globals(None):
            yield workers
        self.journal.catch_up()

    def _concluded(self, begun: int, tolerance: float | None) -> Posterior:
        """The posterior of a run that began with `begun` finished evaluations.

        Its verdict goes into the journal if the run added any. An unreliable one is warned of.
        """
        posterior = self.planner.posterior()
        record = measured(posterior, posterior.density_draws, self.method)
        if len(self.ledger.finished()) > begun:
            self.journal.append([noting(verdict=record)])
        if tolerance is not None:
            own = [monitor for monitor in self.ledger.monitors() if is_about(monitor, self.method)]
            posterior = with_outlook(posterior, own, tolerance)
        # The notes presume one simulator.
        notes = () if posterior.provenance.track.named("change") else self.planner.notes
        if (verdict := Verdict(**record["verdict"])).grade == "unreliable":
            heading = f"The posterior is unreliable. {verdict.reason} {verdict.advice}"
            notes = (" ".join([heading, *(note for note in notes if note not in heading)]),)
        self._warn(notes, stacklevel=4)
        return copy.copy(posterior)

    def _warn(self, notes: Sequence[str], stacklevel: int) -> None:
        """What is amiss with a posterior is said once."""
        self.planner.notes = ()
        for note in notes:
            warnings.warn(note, stacklevel=stacklevel)


def _outputs_of(method: Method, prior: Prior) -> Outputs:
    seen = method.observation
    return Outputs(
        expected=f"{type(method).__name__} needs {method.expected}",
        layout=seen.layout if seen else Layout.of_shape(method.shape),
        observed=seen,
        ragged=method.ragged,
        takes_variance=method.shape == () and method.repeats == 1,
        impossible=method.impossible,
        keeps_extras=method.models_outputs,
        parameters=frozenset([*prior.places, *prior.all_names]),
        most_gaps=method.most_gaps,
    )


def _as_batch(size: int, name: str) -> int:
    if (size := as_count(size, name)) > MOST_IN_FLIGHT:
        raise ValueError(f"{name}={size} is more than the limit of {MOST_IN_FLIGHT}. Pass fewer.")
    return size
