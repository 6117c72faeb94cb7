"""Distances between two sets of draws, `n x d` and `m x d`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, spatial, special, stats

from .data import column_names
from .inputs import as_matrix, by_name

__all__ = ["kl_divergence", "total_variation", "wasserstein"]


def total_variation(draws: Any, reference: Any) -> float:
    """The total variation distance, averaged over the marginals: 0 is exact, 1 is disjoint.

    It is taken over about 20 cells, so 4,000 exact draws score about 0.03.

    Example:
        >>> round(total_variation([0.0, 0.1, 0.2], [5.0, 6.0, 7.0]), 6)
        1.0
    """
    cells = _cell_counts(draws, reference)
    return float(np.mean([np.abs(p / p.sum() - q / q.sum()).sum() / 2 for p, q in cells]))


def kl_divergence(draws: Any, reference: Any) -> float:
    """KL(reference || draws) in nats, averaged over the marginals.

    It uses the cells of `total_variation`, with half a count added to each so that it is finite.
    """
    cells = [(p + 0.5, q + 0.5) for p, q in _cell_counts(draws, reference)]
    return float(np.mean([special.rel_entr(q / q.sum(), p / p.sum()).sum() for p, q in cells]))


def wasserstein(draws: Any, reference: Any) -> float:
    """The 1-Wasserstein distance under the Euclidean metric, in the parameters' units.

    It is exact in one dimension. In more, it matches up to 1,000 evenly spaced draws of each set.
    """
    a, b = _arrays(draws, reference)
    if a.shape[1] == 1:
        return float(stats.wasserstein_distance(a[:, 0], b[:, 0]))
    n = min(len(a), len(b), 1000)
    cost = spatial.distance.cdist(*(x[np.arange(n) * len(x) // n] for x in (a, b)))
    return float(cost[optimize.linear_sum_assignment(cost)].mean())


def _arrays(draws: Any, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    if names := column_names(draws):
        reference = by_name(reference, names, "reference")
    a = as_matrix(draws, None, "draws").detach().cpu().numpy()
    return a, as_matrix(reference, a.shape[1], "reference").detach().cpu().numpy()


def _cell_counts(draws: Any, reference: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each marginal, both sets' counts between the reference's quantiles and at even steps."""
    for a, b in zip(*(x.T for x in _arrays(draws, reference)), strict=True):
        ends = np.quantile(b, [0.002, 0.998])
        cuts = np.union1d(np.quantile(b, np.arange(1, 12) / 12), np.linspace(ends[0], ends[1], 10))
        cuts = np.union1d(cuts, [np.nextafter(b.min(), -np.inf), b.max()])
        counts = [np.bincount(cuts.searchsorted(x), minlength=len(cuts) + 1) for x in (a, b)]
        yield counts[0], counts[1]
