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
    margin = np.ptp(rough, axis=0) / 2
    around = np.array([rough.min(0) - margin, rough.max(0) + margin])
    return on_grid(log_density, around.clip(*bounds), rng, cells=40_000)


def by_rejection(discrepancy: Callable[[Array], Any], X: Array, size: int) -> Array:
    """Rejection ABC: the best 200 of `size` simulations, at the prior draws `X`.

    Two pilot rounds take a sixth each. After one, the draws far outside an ellipsoid around its
    best 40 are skipped, since they would be rejected.
    """
    for _ in range(2):
        pilot, X = np.split(X, [size // 6])
        best = pilot[np.argsort([discrepancy(x) for x in pilot])[:40]]
        shape = stats.multivariate_normal(best.mean(0), np.cov(best.T))
        X = X[shape.logpdf(X) > shape.logpdf(best).min() - 0.5]
    X = X[: 2 * size // 3]
    return X[np.argsort([discrepancy(x) for x in X])[:200]]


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
