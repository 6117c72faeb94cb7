"""Seeded random numbers that leave the caller's random state as it was.

BoTorch, pyro and torch's distributions draw from torch's global generator, so we borrow it.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .generators import seed_globals


def derive(seed: int, *keys: int) -> int:
    """An independent seed for each tuple of keys. 53 bits, which any JSON reader keeps."""
    state = np.random.SeedSequence(seed, spawn_key=keys).generate_state(1, np.uint64)
    return int(state[0]) >> 11


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seeds torch inside the block. With `None`, the block starts from the caller's state."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else range(0)
    with torch.random.fork_rng(devices=gpus):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            if gpus:
                torch.cuda.manual_seed_all(seed)
        yield


@contextmanager
def seeded_globals(seed: int | None) -> Iterator[None]:
    """`seeded`, for NumPy's and Python's global generators too, which a user's code may use."""
    states = np.random.get_state(), random.getstate()
    idle_gpu, first = not torch.cuda.is_initialized(), torch.initial_seed()
    try:
        with seeded(None):
            if seed is not None:
                seed_globals(seed)
            yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])
        if idle_gpu and torch.cuda.is_available():  # It had no state to keep, only a seed.
            torch.cuda.manual_seed_all(first)


def next_seed() -> int:
    """A seed drawn from torch's generator, for use inside `seeded`."""
    return int(torch.randint(2**53, (), device="cpu"))
