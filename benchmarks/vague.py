"""Small models of the kinds that users bring, each with an exact log-likelihood and a reference.

Their posteriors are far narrower than their priors. PyVBMC's environment imports this too, so it
needs only NumPy and scipy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

Array = Any
CHAINS, STEPS = 400, 3000


@dataclass(frozen=True)
class Model:
    """`log_likelihood` maps `... x d` points to `...`; `modes` has a point at each mode."""

    prior: dict[str, Any]
    log_likelihood: Callable[[Array], Array]
    modes: list[list[float]]

    @property
    def budget(self) -> int:
        """The evaluations that each side may use."""
        return 50 * len(self.prior)

    def log_joint(self, X: Array) -> Array:
        """The log prior plus the log-likelihood."""
        log_prior = sum(p.logpdf(X[..., i]) for i, p in enumerate(self.prior.values()))
        with np.errstate(all="ignore"):
            return np.where(log_prior > -np.inf, log_prior + self.log_likelihood(X), -np.inf)

    def reference(self) -> Array:
        """Draws by differential-evolution Metropolis (ter Braak, 2006), from the known modes."""
        rng = np.random.default_rng(0)
        X = np.resize(np.array(self.modes, dtype=float), (CHAINS, len(self.prior)))
        X *= 1 + 1e-5 * rng.normal(size=X.shape)
        heights, kept = self.log_joint(X), []
        for step in range(STEPS):
            for moving, fixed in (
                (slice(0, 200), slice(200, None)),
                (slice(200, None), slice(0, 200)),
            ):
                a, b = rng.choice(X[fixed], (2, CHAINS // 2))
                # A whole difference carries a chain from one mode to another.
                new = X[moving] + (1 if step % 5 == 0 else 0.7) * (a - b)
                proposed = self.log_joint(new)
                moved = np.log(rng.random(CHAINS // 2)) < proposed - heights[moving]
                X[moving][moved], heights[moving][moved] = new[moved], proposed[moved]
            if step >= STEPS // 2 and step % 30 == 0:
                kept.append(X.copy())
        return np.concatenate(kept)


def between(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def normal_errors(residuals: Array, sd: Array) -> Array:
    return -0.5 * np.square(residuals / sd).sum(-1) - residuals.shape[-1] * np.log(sd[..., 0])


def regression() -> Model:
    """A line through uncentred data, with an unknown noise scale."""
    rng = np.random.default_rng(1)
    x = rng.uniform(150, 200, 300)
    y = -60 + 0.8 * x + 9 * rng.normal(size=300)
    prior = {"a": stats.norm(0, 1000), "b": stats.norm(0, 1000), "sd": stats.halfcauchy(0, 25)}
    return Model(
        prior,
        lambda t: normal_errors(y - t[..., :1] - t[..., 1:2] * x, t[..., 2:]),
        [[-60, 0.8, 9]],
    )


def growth() -> Model:
    """A logistic curve: its ceiling, rate and midpoint, and the noise."""
    time = np.linspace(0, 30, 40)

    def curve(t: Array) -> Array:
        return t[..., :1] / 2 * (1 + np.tanh(t[..., 1:2] * (time - t[..., 2:3]) / 2))

    truth = [120, 0.35, 14, 4]
    y = curve(np.array(truth)) + 4 * np.random.default_rng(2).normal(size=40)
    prior = {"ceiling": between(0, 1000), "rate": stats.expon(0, 1), "midpoint": stats.norm(10, 20)}
    prior["sd"] = stats.halfnorm(0, 50)
    return Model(prior, lambda t: normal_errors(y - curve(t), t[..., 3:]), [truth])


def ridge() -> Model:
    """A correlation of 0.9999, and a width of about 1e-4 of the prior's."""
    truth = stats.multivariate_normal([3, -7], 4e-4 * np.array([[1, 0.9999], [0.9999, 1]]))
    return Model({"a": between(-100, 100), "b": between(-100, 100)}, truth.logpdf, [[3, -7]])


def boundary() -> Model:
    """Counts with a background rate whose mode is at 0."""
    dose = np.repeat([0.0, 1, 2, 4], 25)
    counts = np.random.default_rng(3).poisson(3 * dose)

    def log_likelihood(t: Array) -> Array:
        return stats.poisson.logpmf(counts, t[..., :1] + t[..., 1:] * dose).sum(-1)

    prior = {"background": between(0, 100), "effect": between(0, 100)}
    return Model(prior, log_likelihood, [[0.03, 3]])


def two_modes() -> Model:
    """Only the square of the first parameter shows in the data."""

    def log_likelihood(t: Array) -> Array:
        return -0.5 * (((t[..., 0] ** 2 - 9) / 0.2) ** 2 + ((t[..., 1] - t[..., 0]) / 0.05) ** 2)

    prior = {"a": stats.norm(1, 4), "b": stats.norm(0, 5)}
    return Model(prior, log_likelihood, [[3, 3], [-3, -3]])


MODELS = {build.__name__: build for build in (regression, growth, ridge, boundary, two_modes)}
