"""The papers' simulators, each with its prior, its data and a reference posterior."""

from collections.abc import Callable
from functools import partial

from .densities import banana, bimodal, simple
from .problem import Problem
from .synthetic import g_and_k, lorenz, ma2, ricker

__all__ = ["Problem", "load", "names"]

_BUILDERS: dict[str, Callable[[], Problem]] = {
    **{f"{f.__name__}{d}d": partial(f, d) for f in (simple, banana, bimodal) for d in (2, 6)},
    **{f.__name__: f for f in (ricker, g_and_k, ma2, lorenz)},
}


def names() -> list[str]:
    """The names that `load` knows."""
    return list(_BUILDERS)


def load(name: str) -> Problem:
    """The problem of this name."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no problem {name!r}. Choose one of: {', '.join(_BUILDERS)}.")
    return _BUILDERS[name]()
