"""The study: the one object that a user of the loop needs."""

from __future__ import annotations

import logging
import math
import os
import secrets
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..execution.calls import Simulator, restoring_globals, to_arrays
from ..execution.workers import workers_for
from ..methods.base import Method
from ..models.data import check_size
from ..numerics.seeding import seeded
from ..posteriors.base import Posterior
from ..prior import Prior
from ..storage.journal import FileJournal, Header, Journal, JournalError
from ..validation.extras import optional
from ..validation.inputs import Device, as_count, as_device, as_file, as_matrix
from . import outputs
from .history import Batch, history_of
from .loop import Loop
from .matching import match
from .planner import Planner
from .results import IMPOSSIBLE, Failure
from .start import Start

__all__ = ["Study"]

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
        check_size(0, prior.dim)
        given = secrets.randbits(53) if seed is None else as_count(seed, "seed", 0)
        self.method, start = method, None if start is None else Start.of(start, prior)
        header = Header(prior.names, prior.support.cpu().numpy(), given)
        self._journal = Journal(header)
        if path is not None:
            self._journal = FileJournal(as_file(path), header)
            _check_outputs(self._journal, method)
        seed = self._journal.seed if seed is None else given
        self._planner = Planner(self._journal.ledger, prior, method, seed, start)

    def __repr__(self) -> str:
        counts = (
            f"{len(self.X)} results, {len(self.failures)} failures, {len(self.X_pending)} pending"
        )
        return f"Study({type(self.method).__name__}; {', '.join(self.prior.names)}; {counts})"

    @property
    def prior(self) -> Prior:
        """The prior, with its search box as far as it has grown."""
        return self._planner.prior

    @property
    def X(self) -> Tensor:
        """The `n x d` successful evaluations, in the order of their proposal."""
        return self._planner.results().successes()[0]

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` values, or `n x p` summaries; infinite where they cannot match the data."""
        return self._planner.results().successes()[1]

    @property
    def X_pending(self) -> Tensor:
        """The `m x d` points that were asked for and are not yet told."""
        return self._planner.points(self._journal.ledger.pending())

    @property
    def failures(self) -> list[Failure]:
        """The evaluations that failed, each with its point `x`, its `cause` and a `message`."""
        return self._planner.results().failures()

    @property
    def history(self) -> list[Batch]:
        """For each batch: the uncertainty, the time spent, and a portfolio's probabilities."""
        return history_of(self._journal.ledger)

    def to_pandas(self) -> Any:
        """A table of the finished evaluations: the parameters, the value, and any `failure`."""
        results, names = self._planner.results(), self.prior.names
        Y = results.all_values()
        labels = ["value"] if Y.shape[-1] == 1 else [f"summary{j + 1}" for j in range(Y.shape[-1])]
        *labels, last = (f"{n}_" if n in names else n for n in (*labels, "failure"))
        table = optional("pandas", "export").DataFrame(
            torch.cat([results.X, Y], -1).cpu().numpy(), columns=[*names, *labels]
        )
        table[last] = [None if cause == IMPOSSIBLE else cause for cause in results.causes]
        return table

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
        progress: bool = True,
    ) -> Posterior:
        """Simulates until the study has `budget` evaluations, and returns the posterior.

        Args:
            simulator: Takes `theta`, a NumPy array in the prior's order, and a NumPy `Generator`
                if it has a parameter named `rng`.
            budget: Counts all the study's evaluations, earlier and failed ones too.
            q: The number of points in flight.
            workers: The number of local processes.
            executor: Runs the calls instead, such as Dask's `client.get_executor()`.
            asynchronous: Whether a finished point is replaced at once, and not batch by batch.
            timeout: Seconds after which a call counts as failed. A local call is stopped.
            tolerance: Stops early once every posterior mean and standard deviation has stayed
                known to within this many posterior standard deviations; 0.1 is a fair choice.
            vectorized: Whether the simulator takes `n x d` points and returns `n` outputs.
            progress: Whether to show a progress bar.
        """
        budget, q = as_count(budget, "budget"), as_count(q, "q")
        check_size(budget, self.prior.dim)
        if tolerance is not None and not 0 < tolerance < math.inf:
            raise ValueError(
                f"tolerance={tolerance}. Pass a positive number, such as 0.1, or None."
            )
        _check_batch(q)
        pool = workers_for(Simulator(simulator), workers, executor, timeout)
        if workers > q * self.method.repeats:
            logger.warning("Only q=%d of the %d workers will be busy; raise q.", q, workers)
        with closing(pool), self._journal.running(), seeded(None), restoring_globals():
            done = min(len(self._journal.ledger.finished()), budget)
            with tqdm(total=budget, initial=done, unit="eval", disable=not progress) as bar:
                options = budget, q, asynchronous, vectorized, tolerance
                Loop(self._journal, self._planner, pool, *options, bar).run()
        return self.posterior()

    def ask(self, q: int = 1) -> Tensor:
        """`q x d` new points. They are pending until they are told or dropped."""
        with self._journal.writing():
            batch = self._planner.batch(_check_batch(as_count(q, "q")))
            self._journal.append([batch])
        return torch.stack([proposal["x"] for proposal in batch["proposals"]])

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Records results, for pending points in any order or for points of the user's own.

        A point that is a rounding of a pending one takes its place. NaN marks a failure.

        Args:
            X: `n x d` points.
            Y: What the simulator returned, a row for each point; `n x repeats x p` for a
                synthetic likelihood.
            Yvar: `n` variances of a log-likelihood's noise, or one for all.
        """
        X = as_matrix(X, self.prior.dim, device=self.prior.device).detach()
        try:
            values, variance = to_arrays(Y)
            variance = variance if Yvar is None else to_arrays(Yvar)[0]
        except (TypeError, ValueError):
            raise ValueError(f"Y and Yvar must be arrays of numbers; Y is {Y!r:.80}.") from None
        repeats = self.method.repeats
        leading = (len(X), repeats) if repeats > 1 else (len(X),)
        rows = outputs.as_rows(values, leading, self.method, "Y")
        variances = outputs.as_variances(variance, len(X), self.method, "Y")
        with self._journal.writing():
            ledger, matches, events = self._journal.ledger, self._matches(X), []
            new_ids = iter(range(ledger.next_id, ledger.next_id + len(X)))
            for k, inside in enumerate((self.prior.log_prob(X) > -math.inf).tolist()):
                if not inside and k not in matches:
                    raise ValueError(
                        f"X[{k}] = {X[k].tolist()} is outside the prior's support, so nothing was "
                        f"told. Check the order of {self.prior.names}, or leave that row out."
                    )
                i = matches[k] if k in matches else next(new_ids)
                x = X[k] if inside else ledger.evaluations[i].x
                event = outputs.result(i, 0, rows[k].reshape(repeats, -1), variances[k])
                events.append(event | {"x": x})
            self._journal.append(events)

    def drop(self, X: Any = None) -> None:
        """Gives up on the pending points `X`, or by default on all of them."""
        with self._journal.writing():
            ids = list(self._journal.ledger.pending())
            if X is not None:
                X = as_matrix(X, self.prior.dim, device=self.prior.device).detach()
                matches = self._matches(X)
                if strays := [X[k].tolist() for k in range(len(X)) if k not in matches]:
                    raise ValueError(f"{strays[0]} is not pending. Pass rows of study.X_pending.")
                ids = list(matches.values())
            self._journal.append([{"event": "drop", "ids": ids}] if ids else [])

    def posterior(self) -> Posterior:
        """The posterior from all the results so far."""
        self._journal.catch_up()
        return self._planner.posterior()

    def _matches(self, X: Tensor) -> dict[int, int]:
        """Maps rows of `X` to the ids of the pending points that they stand for."""
        ids, pending, box = list(self._journal.ledger.pending()), self.X_pending, self.prior.box
        lower, upper = box.bounds
        width = torch.where(box.logarithmic, pending * (upper / lower).log(), upper - lower)
        arrays = (tensor.cpu().numpy() for tensor in (X, pending, width))
        return {k: ids[j] for k, j in match(*arrays).items()}


def _check_batch(q: int) -> int:
    if q > MOST_IN_FLIGHT:
        raise ValueError(f"q={q} is more than the limit of {MOST_IN_FLIGHT}. Use smaller batches.")
    return q


def _check_outputs(journal: FileJournal, method: Method) -> None:
    """Refuses a journal whose raw outputs this method cannot score."""
    name, p = type(method).__name__, math.prod(method.shape)
    for evaluation in journal.ledger.evaluations.values():
        for row in evaluation.outputs.values():
            if len(row) != p and np.isfinite(row).any():
                raise JournalError(
                    f"{journal.path} holds outputs of {len(row)} numbers, but {name} needs "
                    f"{method.expected}. Pass a method that suits them, or another path."
                )
        repeats = evaluation.repeats
        if repeats < method.least_repeats or repeats > method.repeats == 1:
            raise JournalError(
                f"{journal.path} holds evaluations of {repeats} simulations each, which {name} "
                "cannot score. Pass a method that suits them, or another path."
            )
