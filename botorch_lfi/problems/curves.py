"""Discrepancies that are a known curve plus Gaussian noise, so the ABC posterior is exact.

The first four are from Järvenpää et al. (2019, supplement C), with boxes and a threshold of our
choosing. The others are from Zimmerman (2018), as corrected by that report's code.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

import botorch_lfi as lfi

from .problem import Array, Problem, Rng
from .reference import on_grid


def abc_unimodal() -> Problem:
    """One tilted bowl."""
    return _curve("abc_unimodal", lambda a, b: 6 + a * a + a * b + b * b, [(-2, 2), (-2, 2)])


def abc_bimodal() -> Problem:
    """Two hollows, where a parabola meets a line."""

    def mean(a: Array, b: Array) -> Array:
        return 6 + 0.2 * (b - a * a) ** 2 + 0.75 * (b - a - 2) ** 2

    return _curve("abc_bimodal", mean, [(-3, 3), (-2, 6)])


def abc_unidentifiable() -> Problem:
    """A trough along which the first parameter hardly matters."""
    return _curve("abc_unidentifiable", lambda a, b: 6 + 0.01 * a * a + b * b, [(-5, 5), (-2, 2)])


def abc_banana() -> Problem:
    """A thin, curved valley."""
    box = [(-1, 3), (-1, 7)]
    return _curve("abc_banana", lambda a, b: 6 + (1 - a) ** 2 + 10 * (b - a * a) ** 2, box)


def forrester() -> Problem:
    """A deep minimum and a shallow one, in one dimension."""

    def mean(a: Array) -> Array:
        return (6 * a - 2) ** 2 * np.sin(12 * a - 4) + 6

    return _curve("forrester", mean, [(0, 1)], noise_sd=1, threshold=1.53)


def sinusoids() -> Problem:
    """Many minima in one dimension, of which two are equally deep."""

    def mean(a: Array) -> Array:
        return np.sin(30 * a) - np.cos(20 * (a + 30)) - np.sin(40 * a) + 5

    return _curve("sinusoids", mean, [(0, 1)], noise_sd=0.5, threshold=2.71)


def camel() -> Problem:
    """The six-hump camel, with two global minima."""

    def mean(a: Array, b: Array) -> Array:
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2 + 5

    return _curve("camel", mean, [(-2, 2), (-1, 1)], noise_sd=1, threshold=4.17)


def bowl() -> Problem:
    """The report's "Gaussian" objective: a squared distance, with widths of 2 and 5."""

    def mean(a: Array, b: Array) -> Array:
        return ((a - 10) / 2) ** 2 + ((b - 10) / 5) ** 2

    return _curve("bowl", mean, [(0, 20), (0, 20)], noise_sd=1, threshold=0.5)


def _curve(
    name: str,
    mean: Callable[..., Array],
    box: list[tuple[int, int]],
    noise_sd: float = 2.0,
    threshold: float = 0.1,
) -> Problem:
    def simulator(theta: Array, rng: Rng) -> Array:
        return rng.normal(mean(*theta.T), noise_sd)

    def reference(rng: Rng) -> Array:
        return on_grid(
            lambda X: log_ndtr((threshold - mean(*X.T)) / noise_sd), np.array(box).T, rng
        )

    prior = {f"theta{i + 1}": side for i, side in enumerate(box)}
    return Problem(
        name, prior, simulator, lambda: lfi.Discrepancy(threshold=threshold), 200, reference
    )
