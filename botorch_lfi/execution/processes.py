"""Local worker processes, each of which can be stopped or lost without harm to the others."""

from __future__ import annotations

import os
import pickle
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from queue import SimpleQueue

import loky
import psutil

from .calls import Call, Reply, Simulator, crashed, timed_out

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class ProcessPool:
    """`size` loky executors of one process each, since a shared pool breaks as a whole."""

    def __init__(self, simulator: Simulator, size: int, timeout: float | None) -> None:
        share = max(loky.cpu_count() // size, 1)
        limits = {name: os.environ.get(name, "") for name in THREAD_LIMITS}
        env = {
            name: str(min(int(v), share) if v.isdigit() else share) for name, v in limits.items()
        }
        payload = pickle.dumps(simulator)
        self._timeout = timeout
        self._workers = [_Worker(payload, env) for _ in range(size)]
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._waiters = ThreadPoolExecutor(size)

    def submit(self, call: Call) -> Future[Reply]:
        """Queues a call. Its future raises only if no worker can load the simulator."""
        return self._waiters.submit(self._run, call)

    def close(self) -> None:
        """Stops every worker, and whatever programs they started."""
        self._waiters.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.retire()
        self._waiters.shutdown()

    def _run(self, call: Call) -> Reply:
        worker = self._idle.get()
        try:
            return worker.run(call, self._timeout)
        finally:
            self._idle.put(worker)


class WorkerStartError(RuntimeError):
    """A worker process could not load the simulator."""


class _Worker:
    def __init__(self, payload: bytes, env: dict[str, str]) -> None:
        self._payload, self._env = payload, env
        self._executor: loky.ProcessPoolExecutor | None = None
        self._lock, self._retired = threading.Lock(), False

    def run(self, call: Call, timeout: float | None) -> Reply:
        # The clock starts once the process has its imports behind it.
        executor, pid = self._ready()
        try:
            return executor.submit(_simulate, call).result(timeout)
        except TimeoutError:
            self._stop()
            return timed_out(timeout or 0.0)
        except (BrokenExecutor, RuntimeError) as error:
            self._stop()
            _kill_group(pid)
            return crashed(error)

    def retire(self) -> None:
        self._retired = True
        self._stop()

    def _ready(self) -> tuple[loky.ProcessPoolExecutor, int]:
        for last_try in (False, True):  # An idle process may have been killed.
            with self._lock:
                if self._retired:
                    break
                executor = self._executor = self._executor or loky.ProcessPoolExecutor(
                    1, initializer=_start, initargs=(self._payload, os.getpid()), env=self._env
                )
            try:
                return executor, executor.submit(_load).result()
            except Exception as error:
                self._stop()
                if last_try:
                    raise WorkerStartError(
                        f"A worker could not load the simulator: {error!r}. Check that its module "
                        "can be imported in a new process, or run with workers=1 and no timeout."
                    ) from error
        raise WorkerStartError("The pool is closed.")

    def _stop(self) -> None:
        with self._lock:
            executor, self._executor = self._executor, None
            if executor is not None:
                executor.shutdown(kill_workers=True)


def _kill_group(pid: int) -> None:
    """Ends the programs that a worker started, which outlive it if it crashes."""
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


# The rest runs in the worker.

_payloads: list[bytes] = []


def _start(payload: bytes, parent: int) -> None:
    # Ctrl-C is for the parent, which saves what is finished before it stops the workers.
    if hasattr(os, "setsid"):
        os.setsid()
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    _payloads.append(payload)
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _follow(parent: int) -> None:
    """Ends this worker if the study's process is killed."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    _kill_group(os.getpid())
    os._exit(1)


@cache
def _simulator() -> Simulator:
    return pickle.loads(_payloads[0])


def _load() -> int:
    _simulator()
    return os.getpid()


def _simulate(call: Call) -> Reply:
    return _simulator()(call)
