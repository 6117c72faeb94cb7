"""One call of the simulator: its seeds, its output, and what went wrong."""

from __future__ import annotations

import io
import pickle
import secrets
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from ..numerics.generators import global_generators, seed_generator, seed_globals
from .arguments import Arguments
from .outputs import Outputs, unpacked
from .processes import halt, was_killed
from .reach import Reach

Slot = tuple[int, int]  # An evaluation's id, and one of its repeats.


class SimulatorError(RuntimeError):
    """The run cannot go on: every call fails, or the workers cannot make the calls."""


class WorkerError(SimulatorError):
    """What runs the calls has failed, which says nothing about their points."""


@dataclass(frozen=True, eq=False)
class Call:
    """`theta` is one point, or for a vectorised simulator a row for each of the `slots`."""

    theta: np.ndarray
    seed: int
    slots: tuple[Slot, ...]


@dataclass(frozen=True)
class Reply:
    """What came of a call: a flat output for each slot, or else a `cause` and a `message`.

    Attributes:
        extras: For each slot, what its output has beyond the observed data.
        cause: "exception", "timeout", "crash", or "malformed" for an output that does not suit.
        rejected: Such an output, as numbers if it is an array of them, and else as text.
        shared: Whether it drew from a generator that calls on other threads use too.
    """

    rows: list[np.ndarray] = field(default_factory=list)
    variances: list[float | None] = field(default_factory=list)
    extras: list[dict[str, np.ndarray]] = field(default_factory=list)
    cause: str | None = None
    message: str = ""
    rejected: Any = None
    seconds: float = 0.0
    shared: bool = False

    @classmethod
    def timed_out(cls, timeout: float) -> Reply:
        return cls(cause="timeout", message=f"No result after {timeout:g} s.", seconds=timeout)

    @classmethod
    def crashed(cls, error: BaseException) -> Reply:
        return cls(cause="crash", message=f"{type(error).__name__}: {error}")


class Simulator:
    """The user's function, ready to be seeded and sent to another process.

    Every generator that it can reach is seeded for each call. Otherwise each worker's copy of a
    module's `default_rng(0)` would give the same noise, and so would a script that is run again.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: Arguments, outputs: Outputs
    ) -> None:
        self.function, self.arguments, self.outputs = function, arguments, outputs
        self.key = secrets.token_hex(8)  # Tells a worker whether its copy is of this run.
        self.is_copy, self._called, self._threads = False, False, set[int]()
        self._reach = self._reached()
        if {"torch", "pyro"} & self._reach.packages:  # It can be seeded only once it is imported.
            with suppress(ImportError):
                import torch  # noqa: F401

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._pickled, self.key)

    def fingerprint(self) -> str:
        """Of its code and data as they are now."""
        return self._reached().fingerprint()

    def __call__(self, call: Call) -> Reply:
        thread, start = threading.get_ident(), time.perf_counter()
        with _SEEDING:
            shared, _RUNNING[thread] = self._is_shared(), bool(_RUNNING)
            _RUNNING.update(dict.fromkeys(_RUNNING, len(_RUNNING) > 1))
            seed_globals(call.seed)
            for k, generator in enumerate(self._reach.generators):
                seed_generator(generator, np.random.SeedSequence(call.seed, spawn_key=(1, k)))
            _SEEDED[:] = self._states()
            self._threads.add(thread)
        try:
            reply = self._reply(call)
        finally:
            with _SEEDING:
                shared = shared or (_RUNNING.pop(thread, False) and self._states() != _SEEDED)
                _RUNNING.pop(thread, None)
                self._threads.discard(thread)
        if not self._called:  # It may have made a generator, to keep.
            self._called, self._reach = True, self._reached()
        return replace(reply, seconds=time.perf_counter() - start, shared=shared)

    def halt(self, thread: int | None = None) -> None:
        """Stops the call on that thread of this process, or by default those on all others."""
        for each in self._threads - {threading.get_ident()}:
            if thread in (None, each):
                with _SEEDING:
                    self._threads.discard(each)
                    _RUNNING.pop(each, None)
                    halt(each)
                if self.is_copy:  # It may be half-way through a change, so it is not used again.
                    self.key = ""

    def _reply(self, call: Call) -> Reply:
        positional, named = self.arguments(call.theta, call.seed)
        try:
            returned = self.function(*positional, **named)
        except (Exception, SystemExit) as error:
            if self.is_copy and isinstance(error, ImportError):
                raise WorkerError(f"In a worker, the simulator raised {error!r}.") from error
            killed = isinstance(error, MemoryError) or was_killed(getattr(error, "returncode", 0))
            return Reply(cause="crash" if killed else "exception", message=traceback.format_exc())
        n, point = len(call.slots), np.atleast_2d(call.theta)[0].tolist()
        what = f"The simulator's output at {point}"
        try:
            value, variance = unpacked(returned)
            rows = self.outputs.rows(value, leading := (n,) * (call.theta.ndim - 1), what)
            variances = self.outputs.variances(variance, n, what)
            return Reply(rows, variances, self.outputs.extras(value, leading))
        except ValueError as error:
            numbers = isinstance(returned, np.ndarray) and returned.dtype.kind in "fiu"
            kept = np.asarray(returned) if numbers else repr(returned)
            message = f"{error}{getattr(returned, 'remark', '')}"
            return Reply(cause="malformed", message=message, rejected=kept)

    def _reached(self) -> Reach:
        return Reach((self.function, self.arguments.meanings))  # A choice may be a function too.

    def _is_shared(self) -> bool:
        return bool(_RUNNING) and self._states() != _SEEDED

    def _states(self) -> list[bytes]:
        """Of the generators that a call may use. Dask and the study use the other global ones."""
        used = True, "random" in self._reach.packages, "torch" in self._reach.packages
        watched = [g for g, own in zip(global_generators(), used, strict=False) if own]
        watched += [] if self.is_copy else self._reach.generators
        torchs = [g.get_state().numpy().tobytes() for g in watched if hasattr(g, "manual_seed")]
        return torchs + [pickle.dumps(g) for g in watched if not hasattr(g, "manual_seed")]

    @cached_property
    def _pickled(self) -> bytes:
        try:
            _Pickler(file := io.BytesIO()).dump((self.function, self.arguments, self.outputs))
        except Exception as error:
            raise TypeError(
                f"The simulator cannot be sent to another process: {error}. Open files, locks and "
                "connections inside it, or run with workers=1 and no timeout."
            ) from error
        return file.getvalue()


# The threads of a process share its generators.
_SEEDING = threading.RLock()
_RUNNING: dict[int, bool] = {}  # For each call's thread, whether it has overlapped with another.
_SEEDED: list[bytes] = []  # The generators' states, as they were last seeded.
_KEPT = threading.local()  # The copy of the simulator that a worker's thread used last.


class _Pickler(cloudpickle.Pickler):
    """By value, but for the global generators. Every scipy distribution refers to one."""

    def reducer_override(self, value: Any) -> Any:
        for k, generator in enumerate(global_generators()):
            if value is generator:
                return _global_generator, (k,)
        return super().reducer_override(value)


def _global_generator(k: int) -> Any:
    if k == 2 and "torch" not in sys.modules:
        import torch  # noqa: F401
    return global_generators()[k]


def _unpickled(payload: bytes, key: str) -> Simulator:
    """An executor sends the simulator with every call; a new copy would have to load all again."""
    if getattr(_KEPT, "simulator", None) is None or _KEPT.simulator.key != key:
        _KEPT.simulator = None  # Frees the old one's memory first.
        _KEPT.simulator = Simulator(*pickle.loads(payload))
        _KEPT.simulator.key, _KEPT.simulator.is_copy = key, True
    return _KEPT.simulator
