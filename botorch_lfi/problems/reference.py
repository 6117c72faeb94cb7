"""Reference posteriors by brute force. They share no code with the surrogates that they judge."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from .problem import Array, Rng

DRAWS = 20_000


def on_grid(log_density: Callable[[Array], Array], bounds: Array, rng: Rng) -> Array:
    """Draws from a density in one or two dimensions, taken as constant on 640,000 cells."""
    d = bounds.shape[1]
    side = round(640_000 ** (1 / d))
    cell = (bounds[1] - bounds[0]) / side
    lower_corners = bounds[0] + np.indices((side,) * d).reshape(d, -1).T * cell
    mass = special.softmax(log_density(lower_corners + cell / 2))
    return rng.choice(lower_corners, DRAWS, p=mass) + cell * rng.random((DRAWS, d))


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
