"""Where calls run: in this process, in local processes, or on the user's executor."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from ..validation.inputs import as_count
from .calls import Call, Reply, Simulator, crashed
from .processes import ProcessPool, WorkerStartError


class Workers(Protocol):
    """Takes calls, and holds each reply until it is safely recorded."""

    def submit(self, call: Call) -> None:
        """Starts or queues a call."""

    def wait(self) -> None:
        """Returns once some call has finished."""

    def deliver(self, record: Callable[[Call, Reply], None]) -> None:
        """Passes on the finished calls, and forgets each once `record` has returned."""

    def close(self) -> None:
        """Abandons the unfinished calls."""


def workers_for(simulator: Simulator, count: int, executor: Any, timeout: float | None) -> Workers:
    """The workers that the options of `Study.run` ask for."""
    count = as_count(count, "workers")
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout={timeout}. Pass a positive number of seconds, or None.")
    if executor is None:
        if count == 1 and timeout is None:
            return _InProcess(simulator)
        pool = ProcessPool(simulator, count, timeout)
        return _Futures(pool.submit, pool.close, limit=count)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor={executor!r:.60}. Pass a concurrent.futures.Executor; for a Dask client, "
            "client.get_executor()."
        )
    if count != 1:
        raise ValueError(
            f"workers={count} was given with an executor, which has its own. Pass one."
        )

    def submit(call: Call) -> Future[Reply]:
        try:
            return executor.submit(Simulator.within, simulator, call, timeout)
        except Exception as error:
            raise RuntimeError(
                f"The executor refused a call: {error!r}. Finished results are kept; run again "
                "with a working executor, or with workers=, which outlives crashed processes."
            ) from error

    return _Futures(submit, lambda: None)


class _InProcess:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._queue: deque[Call] = deque()
        self._finished: deque[tuple[Call, Reply]] = deque()

    def submit(self, call: Call) -> None:
        self._queue.append(call)

    def wait(self) -> None:
        call = self._queue.popleft()
        self._finished.append((call, self._simulator(call)))

    def deliver(self, record: Callable[[Call, Reply], None]) -> None:
        while self._finished:
            record(*self._finished[0])
            self._finished.popleft()

    def close(self) -> None:
        self._queue.clear()


class _Futures:
    """At most `limit` calls are started and not yet recorded, so a kill loses no more."""

    def __init__(
        self,
        submit: Callable[[Call], Future[Reply]],
        close: Callable[[], None],
        limit: float = math.inf,
    ) -> None:
        self._submit, self._close, self._limit = submit, close, limit
        self._queue: deque[Call] = deque()
        self._calls: dict[Future[Reply], Call] = {}
        self._signals: SimpleQueue[object] = SimpleQueue()

    def submit(self, call: Call) -> None:
        self._queue.append(call)
        self._start_queued()

    def _start_queued(self) -> None:
        while self._queue and len(self._calls) < self._limit:
            call = self._queue.popleft()
            future = self._submit(call)
            self._calls[future] = call
            future.add_done_callback(self._signals.put)

    def wait(self) -> None:
        while True:
            try:
                self._signals.get(timeout=0.5)  # On Windows an endless wait is deaf to Ctrl-C.
            except Empty:
                continue
            return

    def deliver(self, record: Callable[[Call, Reply], None]) -> None:
        for future in [future for future in self._calls if future.done()]:
            try:
                reply = future.result()
            except WorkerStartError:
                del self._calls[future]
                raise
            except (Exception, CancelledError) as error:
                reply = crashed(error)
            record(self._calls[future], reply)
            del self._calls[future]
            self._start_queued()

    def close(self) -> None:
        for future in self._calls:
            future.cancel()
        self._close()
