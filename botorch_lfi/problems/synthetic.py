"""Simulators with summaries that are close to Gaussian, for the synthetic likelihood."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize, special, stats

import botorch_lfi as lfi

from .problem import Array, Box, Problem, Rng, corners
from .reference import by_importance

REPEATS = 100


def ricker() -> Problem:
    """A chaotic population seen through Poisson counts, with Wood's (2010) 13 summaries."""
    data = _ricker_counts(np.array([3.8, 10.0, 0.3]), np.random.default_rng(0))
    steps = _centre(np.sort(np.diff(data)))
    onto_cubic = np.linalg.pinv(steps[:, None] ** np.arange(1, 4)).T

    def summarise(counts: Array) -> Array:
        x, u = _centre(counts), _centre(counts**0.3)
        lagged = np.stack([u[..., :-1], u[..., :-1] ** 2], -2)
        gram = np.linalg.pinv(lagged @ lagged.swapaxes(-1, -2), hermitian=True)
        parts = [
            np.stack([(x[..., lag:] * x[..., : 50 - lag]).mean(-1) for lag in range(6)], -1),
            _centre(np.sort(np.diff(counts))) @ onto_cubic,
            (gram @ lagged @ u[..., 1:, None])[..., 0],
            np.stack([counts.mean(-1), (counts == 0).sum(-1)], -1),
        ]
        return np.concatenate(parts, -1)

    def simulator(theta: Array, rng: Rng) -> Array:
        return summarise(_ricker_counts(theta, rng))

    box: Box = {"log_r": (3, 5), "phi": (4, 20), "sigma": (0, 0.8)}
    return _problem("ricker", box, simulator, summarise(data), evaluations=12_000, batches=4)


def _ricker_counts(theta: Array, rng: Rng) -> Array:
    log_r, phi, sigma = theta.T
    growth = log_r + sigma * rng.standard_normal((50, *log_r.shape))
    log_size = [np.zeros_like(log_r)]
    for rate in growth:
        log_size.append(log_size[-1] + rate - np.exp(log_size[-1]))
    return rng.poisson(phi * np.exp(log_size[1:])).T.astype(float)


def g_and_k() -> Problem:
    """10,000 g-and-k draws, summarised by the score of a skew-t fitted to the observed ones."""

    def draw(theta: Array, rng: Rng) -> Array:
        a, b, g, k = theta.T[..., None]
        z = rng.standard_normal((*theta.shape[:-1], 10_000))
        return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z

    data = draw(np.array([3.0, 1.0, 2.0, 0.5]), np.random.default_rng(0))
    fit = np.exp(optimize.root(lambda p: _skew_t_score(data, np.exp(p)), [0.9, -0.6, 0.8, -1]).x)

    def simulator(theta: Array, rng: Rng) -> Array:
        return _skew_t_score(draw(theta, rng), fit)

    box: Box = {"a": (2.5, 3.5), "b": (0.5, 1.5), "g": (1.5, 2.5), "k": (0.3, 0.7)}
    return _problem("g_and_k", box, simulator, np.zeros(4), evaluations=3000)


def _skew_t_score(x: Array, parameters: Array) -> Array:
    """The gradient of the log-likelihood of Jones and Faddy's (2003) skew-t, summed over `x`."""
    a, b, location, scale = parameters
    nu, t = a + b, (x - location) / scale
    root = np.sqrt(nu + t**2)
    above, below = 1 + t / root, 1 - t / root
    pull = ((a + 0.5) / above - (b + 0.5) / below) / root**3
    shared = special.digamma(nu) - np.log(2) - 0.5 / nu - pull * t / 2
    terms = [
        np.log(above) - special.digamma(a) + shared,
        np.log(below) - special.digamma(b) + shared,
        -pull * nu / scale,
        -(1 + pull * nu * t) / scale,
    ]
    return np.stack([term.sum(-1) for term in terms], -1)


def ma2() -> Problem:
    """A second-order moving average of 100 steps, summarised by two autocovariances."""

    def simulator(theta: Array, rng: Rng) -> Array:
        e = rng.standard_normal((*theta.shape[:-1], 102))
        x = e[..., 2:] + theta[..., :1] * e[..., 1:-1] + theta[..., 1:] * e[..., :-2]
        return np.stack([(x[..., lag:] * x[..., :-lag]).sum(-1) for lag in (1, 2)], -1)

    observed = simulator(np.array([0.6, 0.2]), np.random.default_rng(0))
    box: Box = {"theta1": (-2, 2), "theta2": (-1, 1)}
    return _problem("ma2", box, simulator, observed, evaluations=20_000, batches=2)


def lorenz() -> Problem:
    """The Lorenz-96 model on 40 sites with a stochastic closure (Wilks, 2005); six summaries."""

    def simulator(theta: Array, rng: Rng) -> Array:
        y = _lorenz_path(theta, _lorenz_start(), 160, rng)
        c = y - y.mean(0)
        right, left = np.roll(c, -1, -1), np.roll(c, 1, -1)
        now = c[:-1]
        moments = [y, c * c, now * c[1:], c * right, now * left[1:], now * right[1:]]
        return np.stack([moment.mean((0, -1)) for moment in moments], -1)

    observed = simulator(np.array([2.0, 0.1]), np.random.default_rng(0))
    box: Box = {"theta1": (0, 5), "theta2": (0, 0.5)}
    return _problem("lorenz", box, simulator, observed, evaluations=2000)


@cache
def _lorenz_start() -> Array:
    """A smooth wave. A chaotic spin-up would depend on the machine's rounding."""
    site = 2 * np.pi * np.arange(40) / 40
    return 2 + 4 * np.sin(8 * site) + 2 * np.cos(3 * site) + np.sin(13 * site)


def _lorenz_path(theta: Array, start: Array, states: int, rng: Rng) -> Array:
    offset, damping = theta.T[..., None]
    path = [np.broadcast_to(start, (*theta.shape[:-1], 40))]
    forcing, step, memory = np.zeros_like(path[0]), 0.025, 0.984

    def slope(y: Array) -> Array:
        ring = np.concatenate([y[..., -2:], y, y[..., :1]], -1)
        advection = ring[..., 1:-2] * (ring[..., 3:] - ring[..., :-3])
        return advection - (1 + damping) * y + (10 - offset) + forcing

    for _ in range(states - 1):
        forcing = memory * forcing + np.sqrt(1 - memory**2) * rng.standard_normal(forcing.shape)
        y = path[-1]
        k1 = slope(y)
        k2 = slope(y + step / 2 * k1)
        k3 = slope(y + step / 2 * k2)
        k4 = slope(y + step * k3)
        path.append(y + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return np.stack(path)


def _centre(x: Array) -> Array:
    return x - x.mean(-1, keepdims=True)


def _problem(
    name: str,
    box: Box,
    simulator: Callable[[Array, Rng], Array],
    observed: Array,
    evaluations: int,
    batches: int = 1,
) -> Problem:
    """A problem whose answer is exp(E log SL), which is what a GP of the log-SL estimates.

    The reference takes `evaluations` points, and averages the log-SL of `batches` at each.
    """

    def reference(rng: Rng) -> Array:
        def log_likelihood(theta: Array) -> float:
            summaries = simulator(np.tile(theta, (batches * REPEATS, 1)), rng)
            return np.mean([_log_normal(observed, s) for s in np.split(summaries, batches)]).item()

        return by_importance(log_likelihood, corners(box), evaluations, rng)

    def method() -> "lfi.SyntheticLikelihood":
        return lfi.SyntheticLikelihood(observed, repeats=REPEATS)

    return Problem(name, box, simulator, method, 200, reference, observed, stored=True)


def _log_normal(observed: Array, summaries: Array) -> float:
    sd = summaries.std(0, ddof=1) + 1e-9
    z = _centre(summaries.T).T / sd
    correlation = z.T @ z / (len(z) - 1) + 1e-8 * np.eye(len(sd))
    gap = (observed - summaries.mean(0)) / sd
    return stats.multivariate_normal.logpdf(gap, cov=correlation) - np.log(sd).sum()
