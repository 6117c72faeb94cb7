"""Reference posteriors by brute force. They share no code with the surrogates that they judge."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .problem import Array, Rng

DRAWS = 20_000


def on_grid(
    log_density: Callable[[Array], Array], bounds: Array, rng: Rng, cells: int = 640_000
) -> Array:
    """Draws from a density in one or two dimensions, taken as constant on each cell."""
    d = bounds.shape[1]
    side = round(cells ** (1 / d))
    cell = (bounds[1] - bounds[0]) / side
    lower_corners = bounds[0] + np.indices((side,) * d).reshape(d, -1).T * cell
    mass = special.softmax(log_density(lower_corners + cell / 2))
    return rng.choice(lower_corners, DRAWS, p=mass) + cell * rng.random((DRAWS, d))


def on_zoomed_grid(log_density: Callable[[Array], Array], bounds: Array, rng: Rng) -> Array:
    """The same for a costly density: a coarse grid finds the mass, and a fine one covers it."""
    rough = on_grid(log_density, bounds, rng, cells=40_000)
    return on_grid(log_density, _around(rough, 0.5).clip(*bounds), rng, cells=40_000)


def by_rejection(discrepancy: Callable[[Array], Any], X: Array, size: int) -> Array:
    """Rejection ABC: the best 200 of `size` simulations, at the prior draws `X`.

    The first fifth is a pilot. The rest skip the draws outside a box around its best 40.
    """
    pilot, rest = np.split(X, [size // 5])
    lower, upper = _around(pilot[np.argsort([discrepancy(x) for x in pilot])[:40]], 0.1)
    rest = rest[((lower < rest) & (rest < upper)).all(1)][: size - len(pilot)]
    return rest[np.argsort([discrepancy(x) for x in rest])[:200]]


def _around(X: Array, margin: float) -> Array:
    return np.array([X.min(0) - margin * np.ptp(X, axis=0), X.max(0) + margin * np.ptp(X, axis=0)])


def by_importance(
    log_likelihood: Callable[[Array], float], bounds: Array, size: int, rng: Rng
) -> Array:
    """Draws under a uniform prior by population Monte Carlo (Cappé et al., 2004).

    Five small rounds adapt a kernel density proposal, and `size` evaluations make the answer.
    """
    X = rng.uniform(bounds[0], bounds[1], (size // 10, bounds.shape[1]))
    log_weights = np.array([log_likelihood(x) for x in X])
    for n in [size // 10] * 4 + [size]:
        proposal = stats.gaussian_kde(X.T, bw_method=0.8, weights=_flattened(log_weights))
        X = proposal.resample(20 * n, seed=rng).T
        X = X[((bounds[0] < X) & (bounds[1] > X)).all(1)][:n]
        log_weights = np.array([log_likelihood(x) for x in X]) - proposal.logpdf(X.T)
    return rng.choice(X, DRAWS, p=special.softmax(log_weights))


def _flattened(log_weights: Array) -> Array:
    """Weights, tempered until a tenth of the points count."""

    def spare(power: float) -> float:
        return 1 / np.square(special.softmax(power * log_weights)).sum() - len(log_weights) / 10

    power = 1.0 if spare(1.0) > 0 else optimize.brentq(spare, 0.0, 1.0)
    return special.softmax(power * log_weights)
