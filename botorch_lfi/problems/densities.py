"""Noisy log-densities with known shapes (Järvenpää, Gutmann, Vehtari and Marttinen, 2021)."""

from collections.abc import Callable

import numpy as np

import botorch_lfi as lfi

from ..data import Estimate
from .problem import Array, Problem, Rng
from .reference import on_grid


def simple(dim: int = 2, noise_sd: float = 1.0) -> Problem:
    """A Gaussian with correlation 0.25, repeated over `dim / 2` pairs of parameters."""
    return _pairs("simple", lambda a, b: (a, b), 0.25, [(-16, 16), (-16, 16)], dim, noise_sd)


def banana(dim: int = 2, noise_sd: float = 1.0) -> Problem:
    """A thin, curved ridge, repeated over `dim / 2` pairs of parameters."""
    box = [(-6, 6), (-20, 2)]
    return _pairs("banana", lambda a, b: (a, b + a**2 + 1), 0.9, box, dim, noise_sd)


def bimodal(dim: int = 2, noise_sd: float = 1.0) -> Problem:
    """Two mirrored modes, repeated over `dim / 2` pairs of parameters."""
    return _pairs("bimodal", lambda a, b: (a, b**2 - 2), 0.5, [(-6, 6), (-6, 6)], dim, noise_sd)


def _pairs(
    name: str,
    bend: Callable[[Array, Array], tuple[Array, Array]],
    correlation: float,
    box: list[tuple[int, int]],
    dim: int,
    noise_sd: float,
) -> Problem:
    if dim < 2 or dim % 2:
        raise ValueError(f"dim={dim}: the parameters come in pairs, so pass 2, 4, 6, ...")

    def log_density(theta: Array) -> Array:
        u, v = bend(theta[..., 0::2], theta[..., 1::2])
        return -0.5 * (u**2 + (v - correlation * u) ** 2 / (1 - correlation**2)).sum(-1)

    def simulator(theta: Array, rng: Rng) -> Estimate:
        return Estimate(rng.normal(log_density(theta), noise_sd), variance=noise_sd**2)

    def reference(rng: Rng) -> Array:
        return np.hstack([on_grid(log_density, np.array(box).T, rng) for _ in range(dim // 2)])

    prior = {f"theta{i + 1}": box[i % 2] for i in range(dim)}
    budget = 75 * dim - 50
    return Problem(
        f"{name}{dim}d", prior, simulator, lambda: lfi.LogLikelihood(), budget, reference
    )
