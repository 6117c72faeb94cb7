"""Kernel embedding likelihood-free inference (Hsu and Ramos, 2019), as a baseline.

The likelihood is a kernel ridge regression of `N(observed | summaries, epsilon^2)` on the
parameters. The two widths maximise its average over the prior, on the grid that Aushev et al.
(2022) use, and the draws are herded from the posterior's kernel embedding.
"""

import numpy as np
from scipy import linalg, spatial

from botorch_lfi.problems.problem import Array

# In standard deviations of the simulated summaries, and of the prior.
EPSILONS, LENGTHSCALES = np.linspace(0.05, 0.15, 5), np.linspace(0.5, 1.5, 5)
RIDGE = 1e-3  # Times the lengthscale, and the number of simulations.
HERDING_WIDTH = 0.1


def gram(A: Array, B: Array, lengthscale: float) -> Array:
    """The Gaussian kernel between two sets of points."""
    return np.exp(-spatial.distance.cdist(A, B, "sqeuclidean") / (2 * lengthscale**2))


def likelihood(theta: Array, gaps: Array, pool: Array) -> Array:
    """At the prior draws `pool`, up to a factor, from standardised parameters and gaps."""
    squares, size = np.square(gaps).sum(-1, keepdims=True), gaps.shape[-1]
    log_kernel = -squares / (2 * EPSILONS**2) - size * np.log(EPSILONS)
    kernel, found = np.exp(log_kernel - log_kernel.max()), []
    for scale in LENGTHSCALES:
        K = gram(theta, theta, scale) + len(theta) * RIDGE * scale * np.eye(len(theta))
        found += list((gram(pool, theta, scale) @ linalg.solve(K, kernel, assume_a="pos")).T)
    return max(found, key=np.mean)


def herded(pool: Array, weights: Array, count: int) -> Array:
    """The indices of `count` points whose embedding follows that of the signed `weights`."""
    K = gram(pool, pool, HERDING_WIDTH)
    target, reached, chosen = K @ weights / weights.sum(), np.zeros(len(pool)), []
    for turn in range(1, count + 1):
        chosen.append(np.argmax(target - reached / turn))
        reached += K[chosen[-1]]
    return np.array(chosen)


def kelfi(theta: Array, summaries: Array, observed: Array, pool: Array, count: int) -> Array:
    """`count` posterior draws among the prior draws `pool`, from simulations at prior draws."""
    centre, sd, spread = pool.mean(0), pool.std(0), summaries.std(0)
    gaps, Z = (summaries - observed) / np.where(spread > 0, spread, 1), (pool - centre) / sd
    return pool[herded(Z, likelihood((theta - centre) / sd, gaps, Z), count)]
