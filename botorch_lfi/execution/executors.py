"""Calls on the user's executor, whose own failures are no results."""

from __future__ import annotations

import os
import pickle
import secrets
import sys
import threading
import time
import warnings
from concurrent.futures import CancelledError, Executor, Future, wait
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from .calls import Call, Reply, Simulator, WorkerError, crashed, timed_out
from .offspring import Mark

ROLL_CALL_SECONDS = 2.0  # How often a Dask cluster is asked whether it has workers.


class ExecutorPool:
    """Gives calls to an executor, and notices when that can no longer answer them.

    Args:
        simulator: What to call.
        executor: The user's. It is never shut down.
        timeout: For each call, on the worker's clock.
        patience: How many seconds a Dask cluster may be without workers; `None` for no limit.
    """

    def __init__(
        self,
        simulator: Simulator,
        executor: Executor,
        timeout: float | None,
        patience: float | None,
    ) -> None:
        self._simulator, self._executor = simulator, executor
        self._timeout, self._patience = timeout, patience
        # Dask's executor has no public way to its client.
        dask = type(executor).__module__.startswith("distributed.")
        self._client = getattr(executor, "_client", None) if dask else None
        self._asked = time.monotonic()
        self._empty_since: float | None = None

    def submit(self, call: Call) -> Future[Reply]:
        task = _Task(self._simulator, call, self._timeout, os.getpid(), secrets.token_hex(8))
        try:
            return self._executor.submit(task)
        except Exception as error:
            raise WorkerError(f"The executor refused a call: {_described(error)}") from error

    def reply(self, future: Future[Reply]) -> Reply:
        try:
            return future.result()
        except CancelledError:
            raise WorkerError("A call was cancelled, as when a cluster is closed.") from None
        except WorkerError:
            raise
        except Exception as error:
            if type(error).__name__ == "KilledWorker":  # Dask has tried it on several workers.
                return crashed(error)
            raise WorkerError(f"The executor failed: {_described(error)}") from error

    def check(self) -> None:
        if self._client is None or time.monotonic() < self._asked + ROLL_CALL_SECONDS:
            return
        if self._client.status != "running":
            raise WorkerError("The Dask client is closed, or has lost its scheduler.")
        try:
            workers = self._client.nthreads()
        except Exception as error:
            raise WorkerError(f"Dask's scheduler does not answer: {error!r}.") from error
        self._asked = time.monotonic()
        if workers:
            self._empty_since = None
            return
        if self._empty_since is None:
            self._empty_since = self._asked
            limit = "without limit" if self._patience is None else f"{self._patience:g} s"
            warnings.warn(
                f"The cluster has no workers. The run waits {limit} for one; wait_for_workers= "
                "sets how many seconds.",
                stacklevel=5,
            )
        if self._patience is not None and self._asked - self._empty_since >= self._patience:
            raise WorkerError(f"The cluster has had no workers for {self._patience:g} s.")

    def close(self) -> None:
        self._simulator.halt()


@dataclass(frozen=True, repr=False)
class _Task:
    """One call. Its `key` is new each time, or Dask could answer it with an earlier error."""

    simulator: Simulator
    call: Call
    timeout: float | None
    origin: int
    key: str

    __name__ = "simulate"  # On Dask's dashboard.

    def __call__(self) -> Reply:
        return _within(self.simulator, self.call, self.timeout, self.origin, self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        # The executor unpickles only bytes. Our imports and the simulator's then happen inside
        # the task, where an error comes back to the study and does not bring the worker down.
        return partial, (pickle.loads, pickle.dumps(_RunsWhenLoaded(self)))


@dataclass(frozen=True)
class _RunsWhenLoaded:
    task: _Task

    def __reduce__(self) -> tuple[Any, ...]:
        return _within, tuple(vars(self.task).values())


def _within(simulator: Simulator, call: Call, timeout: float | None, origin: int, _: str) -> Reply:
    """The reply, unless `timeout` passes first. Then the call is stopped as far as can be."""
    if timeout is None:
        return simulator(call)
    future: Future[Reply] = Future()

    def run() -> None:
        try:
            future.set_result(simulator(call))
        except BaseException as error:
            future.set_exception(error)

    mark = Mark() if os.getpid() != origin and _has_the_process() else None
    with mark.on_new_programs() if mark else nullcontext():
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        if wait([future], min(timeout, threading.TIMEOUT_MAX)).done:
            return future.result()
        simulator.halt(thread.ident)
        if mark:
            mark.kill()
    return timed_out(timeout)


def _has_the_process() -> bool:
    """Whether no other task runs in this worker, so that any new program is this call's."""
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker().state.nthreads == 1
    return threading.current_thread() is threading.main_thread()


def _described(error: BaseException) -> str:
    """The error with its first cause, which an executor tends to wrap, and any remedy."""
    cause = error.__cause__
    inner = f" ({cause})" if isinstance(cause, TypeError) else ""
    text = f"{type(error).__name__}: {error!s:.500}{inner}".rstrip(".") + "."
    if isinstance(error, ImportError):
        return f"{text} Every worker must be able to import botorch_lfi and the simulator's module."
    if type(error).__name__.startswith(("Broken", "Terminated")):
        return f"{text} If the simulator can crash its process, use workers=, which outlives that."
    return text
