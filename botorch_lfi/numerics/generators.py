"""Seeds the random generators of NumPy, Python and torch. It does not import torch for workers."""

import random
import sys
from typing import Any

import numpy as np


def global_generators() -> list[Any]:
    """Those behind `numpy.random`, `random` and, once it is imported, `torch`."""
    draws: list[Any] = [np.random.normal, random.random]
    torch = sys.modules.get("torch")
    return [draw.__self__ for draw in draws] + ([torch.default_generator] if torch else [])


def is_generator(value: Any) -> bool:
    """Whether `seed_generator` can seed it."""
    kinds = np.random.Generator, np.random.BitGenerator, np.random.SeedSequence
    seedable = issubclass(type(value), (*kinds, *map(type, global_generators())))
    return seedable and type(value) is not random.SystemRandom


def seed_globals(seed: int) -> None:
    """Gives each global generator a stream of its own."""
    streams = np.random.SeedSequence(seed, spawn_key=(0,)).generate_state(6).reshape(3, 2)
    np.random.seed(streams[0])
    random.seed(streams[1].tobytes())
    if torch := sys.modules.get("torch"):
        # Queueing the seed for a GPU takes a millisecond, which a machine without one is spared.
        gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
        number = int.from_bytes(streams[2].tobytes(), "little") >> 1
        (torch if gpu else torch.default_generator).manual_seed(number)


def seed_generator(generator: Any, sequence: np.random.SeedSequence) -> None:
    """Starts it anew, in place."""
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
