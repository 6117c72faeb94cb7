"""Clusters of tuberculosis cases, by births and deaths (Lintusaari et al., 2019)."""

from typing import Any

import numpy as np
from scipy import stats

import botorch_lfi as lfi

from .compiled import compiled
from .problem import Array, Problem, Rng, row_by_row
from .reference import by_rejection

BOX = np.array([[1.01, 0.01, 120, 0.01], [12, 0.4, 220, 30]])
COMPLIANT, RECOVERY, ROOM = 0.95, 5.95, 20_000


def tuberculosis() -> Problem:
    """Four parameters with a dependent prior, as in Aushev et al. (2022), on simulated data."""

    @row_by_row
    def simulator(theta: Array, rng: Rng) -> Array:
        return _summaries(*_recorded_cases(*theta, rng))

    observed = simulator(np.array([5.88, 0.09, 192, 6.74]), np.random.default_rng(0))
    weights = np.array([1, 1, 100 / observed[2], 100 / observed[3], 2, 10, 10, 10])

    def reference(rng: Rng) -> Array:
        X = _DependentPrior().rvs(200_000, rng)
        return by_rejection(
            lambda x: np.linalg.norm(weights * (simulator(x, rng) - observed)), X, 80_000
        )

    def method() -> "lfi.Discrepancy":
        distance = lfi.distances.Weighted(weights)
        return lfi.Discrepancy(observed, distance=distance, model=lfi.LatentDeepGP)

    names = "R1", "R2", "burden", "t1"
    prior = lfi.Prior(_DependentPrior(), names=names, constraint=lambda X: _plausible(*X.T))
    return Problem("tuberculosis", prior, simulator, method, 200, reference, observed, stored=True)


def _plausible(R1: Any, R2: Any, burden: Any, t1: Any) -> Any:
    """The epidemic is stable, records under 350 cases a year, and spreads at a credible rate."""
    stable = 0.8 * burden < 350 * (1 - 0.05 * R1 - COMPLIANT * R2)
    return stable & (COMPLIANT * R2 > 0.01 * (1 - 0.05 * R1)) & (R1 * t1 < 40 * (R1 - 1))


class _DependentPrior:
    """The burden is normal. Given it, `R1`, `t1`, and `R2` as a share of its stable range, are
    uniform on what is plausible. It has scipy's interface, and is cut to `BOX`.
    """

    def __init__(self) -> None:
        R1, self._burdens = np.linspace(1.01, 19.99, 2000)[:, None], np.linspace(120, 220, 21)
        room = (0.99 - self._burdens / (437.5 * (1 - 0.05 * R1))).clip(0)
        self._log_volumes = np.log((room * np.minimum(40 * (R1 - 1) / R1, 30)).mean(0))
        pilot = np.random.default_rng(0).uniform(BOX[0], BOX[1], (20_000, 4))
        height = np.exp(self._log_height(pilot)) * _plausible(*pilot.T)
        self._top, self._log_mass = (
            1.2 * height.max(),
            np.log(height.mean() * np.diff(BOX, axis=0).prod()),
        )

    def support(self) -> Array:
        return BOX

    def logpdf(self, X: Array) -> Array:
        return self._log_height(X) - self._log_mass

    def rvs(self, size: int, random_state: Any) -> Array:
        rng, X = np.random.default_rng(random_state), np.empty((0, 4))
        while len(X) < size:
            new = rng.uniform(BOX[0], BOX[1], (4 * size, 4))
            height = np.exp(self._log_height(new)) * _plausible(*new.T)
            X = np.vstack([X, new[self._top * rng.random(len(new)) < height]])
        return X[:size]

    def _log_height(self, X: Array) -> Array:
        R1, _, burden, _ = X.T
        volume = np.interp(burden, self._burdens, self._log_volumes)
        return stats.norm.logpdf(burden, 200, 30) - np.log1p(-0.05 * R1) - volume


def _summaries(clusters: Array, months: Array) -> Array:
    labels, sizes = np.unique(clusters, return_counts=True)
    if len(labels) < 4:
        return np.zeros(8)
    n, ranked, active = len(clusters), np.sort(sizes), months[clusters == labels[sizes.argmax()]]
    shares = (sizes == 1).sum() / n, (sizes == 2).sum() / n
    largest = ranked[-1], (ranked[-1] - ranked[-4]) / 3, np.ptp(active) + 1, len(np.unique(active))
    return np.array([n, len(sizes), *shares, *largest], dtype=float)


@compiled
def _recorded_cases(
    R1: float, R2: float, burden: float, t1: float, rng: Rng
) -> tuple[Array, Array]:
    """The cluster and month of each case that is recorded in the two years after the warm-up."""
    ending, spread = np.array([t1 / (R1 - 1), RECOVERY]), np.array([R1, R2])
    flow = burden / (1 - 0.05 * R1 - COMPLIANT * R2)
    steady, settled = flow * np.array([0.05, COMPLIANT]) / ending, np.zeros(2, dtype=np.bool_)
    cases, counts = np.zeros((2, ROOM), dtype=np.int64), np.zeros(2, dtype=np.int64)
    records = np.zeros((2, ROOM), dtype=np.int64)
    time, year, start, clusters, recorded = 0.0, 1, np.inf, 0, 0
    while True:
        first = counts[0] * ending[0] * (1 + R1)
        rate = first + counts[1] * ending[1] * (1 + R2) + burden
        time += rng.standard_exponential() / rate
        while time > year and start == np.inf:
            settled |= counts >= steady
            if settled.all() or year == 150:
                start = max(2.0 * year, 15.0)
            year += 1
        if time > start + 2:
            return records[0, :recorded], records[1, :recorded]
        draw = rng.random() * rate
        if draw >= rate - burden:
            cluster = clusters = clusters + 1
        else:
            kind = int(draw >= first)
            case = int(rng.random() * counts[kind])
            cluster = cases[kind, case]
            if rng.random() * (1 + spread[kind]) < 1:
                counts[kind] -= 1
                cases[kind, case] = cases[kind, counts[kind]]
                if time > start and rng.random() < 0.8 and recorded < ROOM:
                    records[0, recorded], records[1, recorded] = cluster, int(12 * (time - start))
                    recorded += 1
                continue
        kind = int(rng.random() < COMPLIANT)
        if counts[kind] < ROOM:
            cases[kind, counts[kind]] = cluster
            counts[kind] += 1
