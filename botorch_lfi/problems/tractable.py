"""Simulators for the discrepancy route whose likelihood is known, so the posterior is exact."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import botorch_lfi as lfi

from .problem import Array, Box, Problem, Rng, corners
from .reference import DRAWS, on_grid, on_zoomed_grid


def gaussian(
    dim: int = 2, prior_sd: float | None = None, size: int = 15, name: str = ""
) -> Problem:
    """The mean of `size` correlated Gaussian draws (Järvenpää et al., 2019, section 4.2).

    The summaries are whitened, so their Euclidean distance is the paper's Mahalanobis one. The
    data are at 2. The prior is on [0, 8]: uniform, or normal around 5 with `prior_sd`.
    """
    precision = np.linalg.inv(0.5 + 0.5 * np.eye(dim))
    whiten, data = np.linalg.cholesky(precision), np.full(dim, 2.0)

    def simulator(theta: Array, rng: Rng) -> Array:
        return rng.normal(theta @ whiten, size**-0.5)

    def reference(rng: Rng) -> Array:
        pull = 0.0 if prior_sd is None else prior_sd**-2
        covariance = np.linalg.inv(size * precision + pull * np.eye(dim))
        mean = covariance @ (size * precision @ data + 5 * pull)
        X = rng.multivariate_normal(mean, covariance, DRAWS)
        return X[((X > 0) & (X < 8)).all(1)]

    side: Any = (0, 8)
    if prior_sd is not None:
        side = stats.truncnorm(-5 / prior_sd, 3 / prior_sd, 5, prior_sd)
    prior, observed = {f"theta{i + 1}": side for i in range(dim)}, data @ whiten

    def method() -> "lfi.Discrepancy":
        return lfi.Discrepancy(observed, threshold=None if prior_sd is None else 0.1)

    name, budget = name or f"gaussian{dim}d", max(200, 60 * dim)
    return Problem(name, prior, simulator, method, budget, reference, observed)


def lotka_volterra() -> Problem:
    """Predators and prey by an ODE, seen with noise at eight times (after Toni et al., 2009)."""
    box: Box = {"prey_growth": (0, 5), "predator_gain": (0, 5)}

    def simulator(theta: Array, rng: Rng) -> Array:
        return rng.normal(_populations(theta), 0.5)

    observed = simulator(np.ones(2), np.random.default_rng(0))

    def log_likelihood(X: Array) -> Array:
        return -2 * np.square(_populations(X) - observed).sum(-1)

    def reference(rng: Rng) -> Array:
        return on_zoomed_grid(log_likelihood, corners(box), rng)

    def method() -> "lfi.Discrepancy":
        return lfi.Discrepancy(observed, distance=lambda s, o: np.log(np.square(s - o).sum()))

    return Problem("lotka_volterra", box, simulator, method, 200, reference, observed, stored=True)


def _populations(theta: Array) -> Array:
    """Both species at the eight times, by Runge-Kutta on their logs."""
    (growth, gain), dt = theta.T, 0.025

    def slope(logs: Array) -> Array:
        prey, predators = np.exp(np.minimum(logs, 6))  # An explosion stays finite.
        return np.array([growth - predators, gain * prey - 1])

    logs, seen = np.log([1.0, 0.5]).repeat(growth.size).reshape(theta.T.shape), []
    for steps in np.diff([0, 11, 24, 39, 56, 75, 96, 119, 144]) * 4:
        for _ in range(steps):
            k1 = slope(logs)
            k2 = slope(logs + dt / 2 * k1)
            k3 = slope(logs + dt / 2 * k2)
            logs = logs + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(logs + dt * k3))
        seen.append(np.exp(np.minimum(logs, 6)))
    return np.concatenate(seen).T


def te1() -> Problem:
    """A curve with three bumps, which meets the data in several places (Aushev et al., 2022)."""

    def curve(theta: Array) -> Array:
        return stats.norm.pdf(theta, [30, 60, 100], [15, 5, 4]).sum(-1, keepdims=True)

    def log_likelihood(X: Array, y: float) -> Array:
        return stats.norm.logpdf(y, curve(X)[:, 0], 0.0025)

    return _toy("te1", lambda theta, rng: rng.normal(curve(theta), 0.0025), log_likelihood, 50)


def te2() -> Problem:
    """One of two mirrored curves at random, so the output has two modes (Aushev et al., 2022)."""

    def simulator(theta: Array, rng: Rng) -> Array:
        sign = rng.choice([-1, 1], theta.shape)
        return rng.normal(special.expit(sign * (theta - 50) / 10), 0.01)

    def log_likelihood(X: Array, y: float) -> Array:
        branches = special.expit((X - 50) * [-0.1, 0.1])
        return special.logsumexp(stats.norm.logpdf(y, branches, 0.01), -1)

    return _toy("te2", simulator, log_likelihood, 20)


def te3() -> Problem:
    """A sum of two Beta draws, of which only the spread informs (Aushev et al., 2022)."""

    def simulator(theta: Array, rng: Rng) -> Array:
        return rng.beta(theta + 1, 5) + rng.beta(5, theta + 1)

    def log_likelihood(X: Array, y: float) -> Array:
        b = np.linspace(max(y - 1, 0), min(y, 1), 402)[1:-1]
        return special.logsumexp(
            stats.beta.logpdf(b, X + 1, 5) + stats.beta.logpdf(y - b, 5, X + 1), -1
        )

    return _toy("te3", simulator, log_likelihood, 20)


def _toy(
    name: str,
    simulator: Callable[[Array, Rng], Array],
    log_likelihood: Callable[[Array, float], Array],
    truth: float,
) -> Problem:
    box: Box = {"theta": (0, 100)}
    observed = simulator(np.array([truth], dtype=float), np.random.default_rng(0))

    def reference(rng: Rng) -> Array:
        return on_grid(lambda X: log_likelihood(X, observed.item()), corners(box), rng, cells=2000)

    def method() -> "lfi.Discrepancy":
        return lfi.Discrepancy(observed, model=lfi.LatentDeepGP)

    return Problem(name, box, simulator, method, 200, reference, observed)
