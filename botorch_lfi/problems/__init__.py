"""The papers' simulators, each with its prior, its data and a reference posterior."""

from collections.abc import Callable
from functools import partial

from .curves import (
    abc_banana,
    abc_bimodal,
    abc_unidentifiable,
    abc_unimodal,
    bowl,
    camel,
    forrester,
    sinusoids,
)
from .day_care import day_care
from .densities import banana, bimodal, simple
from .navigation import navigation_world
from .problem import Problem
from .synthetic import g_and_k, lorenz, ma2, ricker
from .tractable import gaussian, lotka_volterra, te1, te2, te3
from .tuberculosis import tuberculosis

__all__ = ["Problem", "gaussian", "load", "names"]

_BUILDERS: dict[str, Callable[[], Problem]] = {
    **{f"{f.__name__}{d}d": partial(f, d) for f in (simple, banana, bimodal) for d in (2, 6)},
    **{f.__name__: f for f in (ricker, g_and_k, ma2, lorenz)},
    **{f.__name__: f for f in (abc_unimodal, abc_bimodal, abc_unidentifiable, abc_banana)},
    **{f"gaussian{d}d": partial(gaussian, d) for d in (2, 3, 6, 10)},
    "gaussian_weak": partial(gaussian, 2, 2.0, 5, "gaussian_weak"),
    "gaussian_strong": partial(gaussian, 2, 0.5, 5, "gaussian_strong"),
    "day_care2d": partial(day_care, 2),
    **{f.__name__: f for f in (day_care, lotka_volterra, forrester, sinusoids, camel, bowl)},
    **{f.__name__: f for f in (te1, te2, te3, tuberculosis, navigation_world)},
}


def names() -> list[str]:
    """The names that `load` knows."""
    return list(_BUILDERS)


def load(name: str) -> Problem:
    """The problem of this name."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no problem {name!r}. Choose one of: {', '.join(_BUILDERS)}.")
    return _BUILDERS[name]()
