"""Where calls run: in this process, in local processes, or on the user's executor."""

from __future__ import annotations

import math
import os
import pickle
import secrets
import signal
import sys
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import Any

import loky
import loky.process_executor
import psutil

from .calls import Call, Reply, Simulator, WorkerError
from .processes import Mark, Signals, kill_group

ROLL_CALL_SECONDS = 2.0  # How often a Dask cluster is asked whether it has workers.
THREAD_LIMITS = [
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")),
    "VECLIB_MAXIMUM_THREADS",
]


class Workers(ABC):
    """Takes calls, and holds each reply until it is safely recorded.

    At most `limit` calls are started and not yet recorded, so a kill loses no more.
    """

    limit = math.inf
    endings: type[BaseException] = SystemExit  # An executor may start its workers during the run.

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.queue, self.signals = simulator, deque[Call](), Signals(self.endings)
        self._calls: dict[Future[Reply], Call] = {}
        self._done = SimpleQueue[object]()

    @staticmethod
    def of(
        simulator: Simulator,
        count: int,
        executor: Any,
        timeout: float | None,
        patience: float | None,
    ) -> Workers:
        """Those that the options of `Study.run` ask for."""
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout={timeout}. Pass a positive number of seconds, or None.")
        if patience is not None and not patience >= 0:
            raise ValueError(f"wait_for_workers={patience}. Pass a number of seconds, or None.")
        if executor is None:
            alone = count == 1 and timeout is None
            return _InProcess(simulator) if alone else _Local(simulator, count, timeout)
        if not isinstance(executor, Executor):
            raise TypeError(
                f"executor={executor!r:.60}. Pass a concurrent.futures.Executor; for a Dask "
                "client, client.get_executor()."
            )
        if count != 1:
            raise ValueError(f"workers={count} came with an executor, which has its own. Pass one.")
        return _OnExecutor(simulator, executor, timeout, patience)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Heeds signals in the block, and abandons the unfinished calls at its end."""
        with self.signals.heeded():
            try:
                yield
            finally:
                for future in self._calls:
                    with suppress(Exception):  # As when a cluster has closed.
                        future.cancel()
                self._close()

    def replies(self) -> Iterator[tuple[Call, Reply]]:
        """Starts the `queue`, and waits. Each reply is forgotten once the next is asked for."""
        self._start_queued()
        while not any(future.done() for future in self._calls):
            self.signals.check()
            try:
                self._done.get(timeout=0.5)  # On Windows an endless wait is deaf to Ctrl-C.
            except Empty:
                self._check()
        for future in [future for future in self._calls if future.done()]:
            yield self._calls[future], self._reply(future)
            del self._calls[future]
            self._refill()

    def salvage(self) -> list[tuple[Call, Reply]]:
        """The outputs that have come, for a run that is stopping. Failures may be its own doing."""
        done = [f for f in self._calls if f.done() and not f.cancelled() and not f.exception()]
        return [(self._calls[f], f.result()) for f in done if f.result().rows]

    def _start_queued(self) -> None:
        while self.queue and len(self._calls) < self.limit:
            self.signals.check()
            future = self._start(call := self.queue.popleft())
            self._calls[future] = call
            future.add_done_callback(self._done.put)

    def _refill(self) -> None:
        """Keeps the workers busy while the study plans."""
        self._start_queued()

    def _reply(self, future: Future[Reply]) -> Reply:
        return future.result()

    def _check(self) -> None:  # noqa: B027
        """Raises `WorkerError` if no reply will come."""

    def _close(self) -> None:
        """Stops the running calls, as far as it can."""
        self.simulator.halt()

    @abstractmethod
    def _start(self, call: Call) -> Future[Reply]: ...


class _InProcess(Workers):
    limit, endings = 1, BaseException

    def _start(self, call: Call) -> Future[Reply]:
        future, reply = Future[Reply](), self.simulator(call)
        self.signals.check()  # What a call makes of being interrupted is no result.
        future.set_result(reply)
        return future

    def _refill(self) -> None:
        """A call would not return until it had ended."""


class _Local(Workers):
    """loky executors of one process each, since a shared pool breaks as a whole."""

    def __init__(self, simulator: Simulator, count: int, timeout: float | None) -> None:
        super().__init__(simulator)
        share, payload = max(loky.cpu_count() // count, 1), pickle.dumps(simulator)
        limits = {name: os.environ.get(name, "") for name in THREAD_LIMITS}
        env = {
            name: str(min(int(v), share) if v.isdigit() else share) for name, v in limits.items()
        }
        self.limit, self._processes = count, [_Process(payload, env, timeout) for _ in range(count)]
        self._idle, self._waiters = deque(self._processes), ThreadPoolExecutor(count)

    def _start(self, call: Call) -> Future[Reply]:
        def run(process: _Process) -> Reply:
            try:
                return process.run(call)
            finally:
                self._idle.append(process)

        return self._waiters.submit(run, self._idle.popleft())

    def _close(self) -> None:
        for process in self._processes:
            process.retired = True
            process.stop()
        self._waiters.shutdown()


class _Process:
    """A worker that can be stopped or lost, and is then replaced."""

    def __init__(self, payload: bytes, env: dict[str, str], timeout: float | None) -> None:
        self._payload, self._env, self._timeout = payload, env, timeout
        self._executor: loky.ProcessPoolExecutor | None = None
        self.retired, self._lock, self._mark, self._pid = False, threading.Lock(), Mark(), 0

    def run(self, call: Call) -> Reply:
        try:
            executor = self._ready()  # The clock starts once the process has its imports behind it.
        except WorkerError:  # An idle process may have been killed.
            executor = self._ready()
        try:
            return executor.submit(_simulate, call).result(self._timeout)
        except WorkerError:
            raise
        except Exception as error:
            self.stop()
            late = isinstance(error, TimeoutError)
            return Reply.timed_out(self._timeout or 0.0) if late else Reply.crashed(error)

    def stop(self) -> None:
        """Kills it, and whatever programs it started."""
        with self._lock:
            executor, pid, self._executor, self._pid = self._executor, self._pid, None, 0
            if executor is not None:
                executor.shutdown(kill_workers=True)
                self._mark.kill()
            if pid:
                kill_group(pid)

    def _ready(self) -> loky.ProcessPoolExecutor:
        try:
            with self._lock:
                if self.retired:
                    raise CancelledError
                self._executor = executor = self._executor or loky.ProcessPoolExecutor(
                    1,
                    initializer=_begin,
                    initargs=(self._payload, os.getpid(), self._mark),
                    env=self._env | self._mark.environment(),
                )
                loaded = executor.submit(_load)
            self._pid = loaded.result()
        except Exception as error:
            self.stop()
            raise WorkerError(
                f"A worker could not load the simulator: {error!r}. Check that its module can be "
                "imported in a new process, or run with workers=1 and no timeout."
            ) from error
        return executor


class _OnExecutor(Workers):
    """The executor is the user's, so it is never shut down, and its own failures are no results."""

    def __init__(
        self,
        simulator: Simulator,
        executor: Executor,
        timeout: float | None,
        patience: float | None,
    ) -> None:
        super().__init__(simulator)
        self._executor, self._timeout, self._patience = executor, timeout, patience
        dask = type(executor).__module__.startswith("distributed.")
        self._client = vars(executor).get("_client") if dask else None  # It has no public way.
        self._asked, self._empty_since = time.monotonic(), math.inf

    def _start(self, call: Call) -> Future[Reply]:
        # The last is new each time, or Dask could answer the task with an earlier error.
        task = _Task(self.simulator, call, self._timeout, os.getpid(), secrets.token_hex(8))
        try:
            return self._executor.submit(task)
        except Exception as error:
            raise WorkerError(f"The executor refused a call: {_described(error)}") from error

    def _reply(self, future: Future[Reply]) -> Reply:
        try:
            return future.result()
        except CancelledError:
            raise WorkerError("A call was cancelled, as when a cluster is closed.") from None
        except WorkerError:
            raise
        except Exception as error:
            if type(error).__name__ == "KilledWorker":  # Dask has tried it on several workers.
                return Reply.crashed(error)
            raise WorkerError(f"The executor failed: {_described(error)}") from error

    def _check(self) -> None:
        if self._client is None or time.monotonic() < self._asked + ROLL_CALL_SECONDS:
            return
        try:
            if self._client.status != "running":
                raise ConnectionError(self._client.status)
            staffed, self._asked = bool(self._client.nthreads()), time.monotonic()
        except Exception as error:
            raise WorkerError(f"Dask's client is closed, or has lost touch ({error!r}).") from error
        if not staffed and self._empty_since == math.inf:
            limit = "without limit" if self._patience is None else f"{self._patience:g} s"
            warnings.warn(
                f"The cluster has no workers. The run waits {limit} for one; wait_for_workers= "
                "sets how many seconds.",
                stacklevel=6,
            )
        self._empty_since = math.inf if staffed else min(self._empty_since, self._asked)
        if self._patience is not None and self._asked - self._empty_since >= self._patience:
            raise WorkerError(f"The cluster has had no workers for {self._patience:g} s.")


def _described(error: BaseException) -> str:
    """The error with its first cause, which an executor tends to wrap, and any remedy."""
    inner = f" ({error.__cause__})" if isinstance(error.__cause__, TypeError) else ""
    text = f"{type(error).__name__}: {error!s:.500}{inner}".rstrip(".") + "."
    if isinstance(error, ImportError):
        return f"{text} Every worker must be able to import botorch_lfi and the simulator's module."
    if type(error).__name__.startswith(("Broken", "Terminated")):
        return f"{text} If the simulator can crash its process, use workers=, which outlives that."
    return text


# The rest runs in the workers.


class _Task:
    """A call of `_within`, which an executor unpickles as mere bytes.

    Our imports and the simulator's then happen inside the task, where an error comes back to the
    study and does not bring the worker down.
    """

    __name__ = "simulate"  # On Dask's dashboard.

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __call__(self) -> Reply:
        return _within(*self.arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (pickle.loads, pickle.dumps(_RunsWhenLoaded(*self.arguments)))


class _RunsWhenLoaded(_Task):
    def __reduce__(self) -> tuple[Any, ...]:
        return _within, self.arguments


def _within(simulator: Simulator, call: Call, timeout: float | None, origin: int, _: str) -> Reply:
    """The reply, unless `timeout` passes first. Then the call is stopped as far as can be."""
    if timeout is None:
        return simulator(call)
    future = Future[Reply]()

    def run() -> None:
        try:
            future.set_result(simulator(call))
        except BaseException as error:
            future.set_exception(error)

    # If no other task runs in this worker, any new program is this call's.
    alone, mark = threading.current_thread() is threading.main_thread(), Mark()
    with suppress(KeyError, AttributeError, ValueError):
        alone = sys.modules["distributed"].get_worker().state.nthreads == 1
    with mark.on_new_programs() if alone and os.getpid() != origin else nullcontext():
        (thread := threading.Thread(target=run, daemon=True)).start()
        if wait([future], min(timeout, threading.TIMEOUT_MAX)).done:
            return future.result()
        simulator.halt(thread.ident)
        mark.kill()
    return Reply.timed_out(timeout)


_PAYLOADS: list[bytes] = []


def _begin(payload: bytes, parent: int, mark: Mark) -> None:
    # Ctrl-C is for the parent, which saves what is finished before it stops the workers.
    if hasattr(os, "setsid"):
        os.setsid()
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    # loky replaces a worker that has grown by 300 MB, and with it what the simulator has loaded.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    _PAYLOADS.append(payload)
    threading.Thread(target=_follow, args=(parent, mark), daemon=True).start()


def _follow(parent: int, mark: Mark) -> None:
    """Ends this worker and its programs if the study's process is killed."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    mark.kill()
    kill_group(os.getpid())
    os._exit(1)


@cache
def _simulator() -> Simulator:
    return pickle.loads(_PAYLOADS[0])


def _load() -> int:
    _simulator()
    return os.getpid()


def _simulate(call: Call) -> Reply:
    return _simulator()(call)
