"""Gives each call random streams of its own. Workers import this, so it must not import torch."""

from __future__ import annotations

import io
import pickle
import random
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import compress
from typing import Any

import cloudpickle
import numpy as np

from .holdings import Holdings, global_generators

_REMEDY = "Give the simulator an argument named rng, and draw from that."
SHARED = (
    "Calls on several threads draw from one global generator (of numpy.random, random or torch), "
    f"so the seed does not fix this run. {_REMEDY} Or give each process one thread."
)


class Generators:
    """Seeds what one simulator draws from, and says what the user should know of it."""

    def __init__(self, function: Any) -> None:
        self._function, self._settled = function, False
        self._holdings = Holdings.of(function)

    @contextmanager
    def global_ones(self, seed: int, notes: list[str]) -> Iterator[None]:
        """Seeds the global generators, and notes if calls on other threads draw from them too."""
        # Dask draws from `random`, and the study from torch, so those count only if the call may.
        watched = True, self._holdings.uses_random, self._holdings.uses_torch
        thread = threading.get_ident()
        try:
            with _THREADS.lock:
                _THREADS.running[thread] += 1
                _THREADS.overlap |= len(_THREADS.running) > 1
                notes += _THREADS.notes(watched)
                seed_globals(seed)
                _THREADS.states = [_state(generator) for generator in global_generators()]
            yield
        finally:
            with _THREADS.lock:
                notes += _THREADS.notes(watched)
                _THREADS.running -= Counter([thread])
                _THREADS.overlap &= bool(_THREADS.running)

    @contextmanager
    def own_ones(self, seed: int, notes: list[str]) -> Iterator[None]:
        """For a copy of the simulator, whose generators are in the same state as every other's."""
        self.reseed(seed)
        known = self._holdings.generators
        states = [_state(generator) for _, generator in known]
        yield
        notes += [
            f"The simulator draws from a generator of its own, {name!r}. Every copy of it in a "
            f"worker would give the same noise, so it is seeded anew for each call. {_REMEDY}"
            for (name, generator), state in zip(known, states, strict=True)
            if _state(generator) != state
        ][:1]
        if not self._settled:
            self._holdings, self._settled = Holdings.of(self._function), True
            notes += [
                f"The simulator makes and keeps a generator, {name!r}, in its first call. If that "
                f"has a fixed seed, every copy of it in a worker gives the same noise. {_REMEDY}"
                for name, generator in self._holdings.generators
                if not any(generator is other for _, other in known)
            ][:1]

    def reseed(self, seed: int) -> list[str]:
        """Seeds the simulator's own generators, and gives their names."""
        for k, (_, generator) in enumerate(self._holdings.generators):
            _seed(generator, np.random.SeedSequence(seed, spawn_key=(1, k)))
        return [name for name, _ in self._holdings.generators]

    def import_torch_if_used(self) -> None:
        """It can be seeded only once it is imported, which the simulator may do in its call."""
        if self._holdings.uses_torch and "torch" not in sys.modules:
            with suppress(ImportError):
                import torch  # noqa: F401


class _Threads:
    """The calls that are running in this process."""

    def __init__(self) -> None:
        self.lock, self.running = threading.Lock(), Counter[int]()
        self.overlap = False
        self.states: list[bytes] = []  # Of the global generators, as they were last seeded.

    def notes(self, watched: tuple[bool, ...]) -> list[str]:
        """Whether calls overlap, and one of the `watched` global generators has been drawn from."""
        pairs = compress(zip(global_generators(), self.states, strict=False), watched)
        return [SHARED] if self.overlap and any(_state(g) != state for g, state in pairs) else []


_THREADS = _Threads()


def disregard(thread: int) -> None:
    """The call on this thread has been halted, though it may be slow to end."""
    with _THREADS.lock:
        del _THREADS.running[thread]
        _THREADS.overlap &= bool(_THREADS.running)


def seed_globals(seed: int) -> None:
    """Gives the global generators streams of this call's own."""
    streams = np.random.SeedSequence(seed, spawn_key=(0,)).generate_state(6).reshape(3, 2)
    np.random.seed(streams[0])
    random.seed(streams[1].tobytes())
    if torch := sys.modules.get("torch"):
        number = int.from_bytes(streams[2].tobytes(), "little") >> 1
        # `torch.manual_seed` queues the seed for a GPU that is not yet in use. That takes a
        # millisecond, which a machine without one is spared.
        gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
        (torch if gpu else torch.default_generator).manual_seed(number)


@contextmanager
def restoring_globals() -> Iterator[None]:
    """Puts back the NumPy and `random` states that calls in this process overwrite.

    A GPU that is not yet in use has no state to keep, so it gets torch's seed back.
    """
    states, torch = (np.random.get_state(), random.getstate()), sys.modules["torch"]
    idle_gpu, seed = not torch.cuda.is_initialized(), torch.initial_seed()
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])
        if idle_gpu and torch.cuda.is_available():
            torch.cuda.manual_seed_all(seed)


def dumps(function: Any) -> bytes:
    """Pickles by value, which lambdas and notebook functions need, but for the global generators.

    Every scipy distribution refers to one, as does a function from `from random import gauss`.
    """
    file = io.BytesIO()
    _Pickler(file).dump(function)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._globals = {id(generator): k for k, generator in enumerate(global_generators())}

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._globals:
            return _global_generator, (self._globals[id(value)],)
        return super().reducer_override(value)


def _global_generator(k: int) -> Any:
    if k == 2:
        import torch  # noqa: F401
    return global_generators()[k]


def _seed(generator: Any, sequence: np.random.SeedSequence) -> None:
    number = int(sequence.generate_state(1, np.uint64)[0]) >> 1
    if isinstance(generator, np.random.Generator):
        generator = generator.bit_generator
    if isinstance(generator, np.random.BitGenerator):
        type(generator).__init__(generator, sequence)  # Unlike a new state, this renews `spawn`.
    elif isinstance(generator, np.random.RandomState):
        kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(kind(sequence).state)
    elif isinstance(generator, np.random.SeedSequence):  # As a seed it stays; its children change.
        state: Any = {**generator.state, "n_children_spawned": number >> 32}
        type(generator).__init__(generator, **state)
    elif isinstance(generator, random.Random):
        generator.seed(number)
    else:
        generator.manual_seed(number)


def _state(generator: Any) -> bytes:
    if hasattr(generator, "manual_seed"):
        return generator.get_state().numpy().tobytes()
    return pickle.dumps(generator.getstate() if isinstance(generator, random.Random) else generator)
