"""One call of the simulator. Workers import this, so it must not import torch."""

from __future__ import annotations

import inspect
import random
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from ..estimate import Estimate


@dataclass(frozen=True)
class Call:
    """One call: `theta`, its seed, and for each row of `theta` the evaluation and repeat."""

    theta: np.ndarray
    seed: int
    slots: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Reply:
    """What came of a call: an output, or else a `cause` and a `message`.

    The cause is "exception", "timeout", "crash", or "malformed" for an output that is no numbers.
    """

    output: np.ndarray | None = None
    variance: np.ndarray | None = None
    cause: str | None = None
    message: str = ""
    seconds: float = 0.0


class Simulator:
    """The user's function, ready to be seeded and sent to another process."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"simulator={function!r:.60}. Pass a function of theta.")
        self.function = function
        try:
            self._takes_rng = "rng" in inspect.signature(function).parameters
        except (TypeError, ValueError):  # Compiled functions may have no signature.
            self._takes_rng = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle, which most executors use, cannot send lambdas or notebook functions.
        try:
            return _unpickle, (cloudpickle.dumps(self.function),)
        except Exception as error:
            raise TypeError(
                f"The simulator cannot be sent to another process: {error}. Open files, locks and "
                "connections inside it, or run with workers=1 and no timeout."
            ) from error

    def __call__(self, call: Call) -> Reply:
        start = time.perf_counter()
        seed_globals(call.seed)
        extras = {"rng": np.random.default_rng(call.seed)} if self._takes_rng else {}
        try:
            returned = self.function(call.theta.copy(), **extras)
        except (Exception, SystemExit):
            seconds = time.perf_counter() - start
            return Reply(cause="exception", message=traceback.format_exc(), seconds=seconds)
        try:
            return Reply(*to_arrays(returned), seconds=time.perf_counter() - start)
        except (TypeError, ValueError):
            return Reply(cause="malformed", message=f"{returned!r:.200}")

    def within(self, call: Call, timeout: float | None) -> Reply:
        """Stops waiting after `timeout`, on the worker's clock. The call itself runs on."""
        if timeout is None:
            return self(call)
        replies: list[Reply] = []
        thread = threading.Thread(target=lambda: replies.append(self(call)), daemon=True)
        thread.start()
        thread.join(timeout)
        return replies[0] if replies else timed_out(timeout)


def timed_out(timeout: float) -> Reply:
    """The reply of a call that ran out of time."""
    return Reply(cause="timeout", message=f"No result after {timeout:g} s.", seconds=timeout)


def crashed(error: BaseException) -> Reply:
    """The reply of a call whose worker was lost."""
    return Reply(cause="crash", message=f"{type(error).__name__}: {error}")


def to_arrays(returned: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers that a simulator returned, and their variances if it gave any."""
    if isinstance(returned, Estimate):
        return _numbers(returned.value), _numbers(returned.variance)
    if isinstance(returned, list | tuple) and any(isinstance(r, Estimate) for r in returned):
        # A bare NaN or -inf among estimates has no variance to give.
        rows = [to_arrays(row) for row in returned]
        variances = [np.nan if variance is None else variance.item() for _, variance in rows]
        return np.array([value.item() for value, _ in rows]), np.array(variances)
    return _numbers(returned), None


def _numbers(value: Any) -> np.ndarray:
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, list | tuple) and any(hasattr(item, "detach") for item in value):
        value = [_numbers(item) for item in value]
    array = np.asarray(value)
    if array.dtype.kind == "c" or value is None or isinstance(value, str | bytes):
        raise TypeError("not real numbers")
    return array.astype(float)


def seed_globals(seed: int) -> None:
    """Gives the global generators streams of this call's own."""
    streams = np.random.SeedSequence(seed, spawn_key=(0,)).generate_state(6).reshape(3, 2)
    np.random.seed(streams[0])
    random.seed(streams[1].tobytes())
    if torch := sys.modules.get("torch"):
        number = int.from_bytes(streams[2].tobytes(), "little") >> 1
        # `torch.manual_seed` takes a millisecond to queue the seed for a GPU that is not in use.
        (torch if torch.cuda.is_initialized() else torch.default_generator).manual_seed(number)


@contextmanager
def restoring_globals() -> Iterator[None]:
    """Puts back the NumPy and `random` states that calls in this process overwrite."""
    states = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def _unpickle(payload: bytes) -> Simulator:
    function = cloudpickle.loads(payload)
    # torch can be seeded only once it is imported, and the function may do that itself.
    if "torch" in getattr(getattr(function, "__code__", None), "co_names", ()):
        import torch  # noqa: F401
    return Simulator(function)
