"""Bacterial strains among the children of 29 day-care centres (Numminen et al., 2013)."""

import numpy as np
from scipy.special import entr

import botorch_lfi as lfi

from .compiled import compiled
from .problem import Array, Box, Problem, Rng, corners, row_by_row
from .reference import by_rejection

CENTRES, CHILDREN, SAMPLED, STRAINS = 29, 53, 36, 33
TRUTH = 3.589, 0.593, 0.097
REFERENCE_SIMULATIONS = {2: 4_000, 3: 100_000}  # By the number of parameters.


def day_care(dim: int = 3) -> Problem:
    """Three rates; or the last two with the first known, as in Zimmerman (2018).

    The data are simulated at the published estimates, and all strains are equally common outside.
    """
    if dim not in (2, 3):
        raise ValueError(f"dim={dim}. Pass 3, or 2 for the slice.")
    sides: Box = {"internal": (0, 11), "external": (0, 2), "coinfection": (0, 1)}
    box = dict(list(sides.items())[-dim:])

    @row_by_row
    def simulator(theta: Array, rng: Rng) -> Array:
        return _summaries(_carriage(*TRUTH[: 3 - dim], *theta, rng)[:, :SAMPLED])

    observed = simulator(np.array(TRUTH[-dim:]), np.random.default_rng(0))

    def distance(simulated: Array, observed: Array) -> float:
        return np.abs((simulated - observed) / observed.max(-1, keepdims=True)).mean()

    def reference(rng: Rng) -> Array:
        lower, upper = corners(box)
        size = REFERENCE_SIMULATIONS[dim]
        X = rng.uniform(lower, upper, (100 * size, dim))  # Most are skipped, after a pilot.
        return by_rejection(lambda x: distance(simulator(x, rng), observed), X, size)

    def method() -> "lfi.Discrepancy":
        return lfi.Discrepancy(observed, distance=distance)

    name = "day_care" if dim == 3 else "day_care2d"
    return Problem(name, box, simulator, method, 100 * dim, reference, observed, stored=True)


def _summaries(carries: Array) -> Array:
    """Diversity, strains seen, prevalence and co-infection, each sorted over the centres."""
    counts, loads = carries.sum(1), carries.sum(2)
    diversity = entr(counts / np.maximum(counts.sum(1, keepdims=True), 1)).sum(1)
    return np.sort([diversity, (counts > 0).sum(1), (loads > 0).mean(1), (loads > 1).mean(1)])


@compiled
def _carriage(internal: float, external: float, coinfection: float, rng: Rng) -> Array:
    """Who carries what at time 10. Events are proposed and thinned, so each costs the same."""
    carries = np.zeros((CENTRES, CHILDREN, STRAINS), dtype=np.bool_)
    cases = np.zeros(CHILDREN * STRAINS, dtype=np.int64)
    imports = external * 0.1 * STRAINS * CHILDREN + 1e-12
    for centre in range(CENTRES):
        loads, count, time = np.zeros(CHILDREN, dtype=np.int64), 0, 0.0
        while True:
            rate = count * (1 + internal) + imports
            time += rng.standard_exponential() / rate
            if time > 10:
                break
            draw = rng.random() * rate
            if draw < count:
                child, strain = divmod(cases[int(draw)], STRAINS)
                carries[centre, child, strain], count = False, count - 1
                loads[child] -= 1
                cases[int(draw)] = cases[count]
                continue
            if draw < count + imports:
                child, strain = divmod(int(rng.random() * CHILDREN * STRAINS), STRAINS)
            else:
                source, strain = divmod(cases[int(rng.random() * count)], STRAINS)
                if rng.random() * loads[source] > 1:
                    continue
                child = (source + 1 + int(rng.random() * (CHILDREN - 1))) % CHILDREN
            if not carries[centre, child, strain] and (
                loads[child] == 0 or rng.random() < coinfection
            ):
                carries[centre, child, strain], cases[count] = True, child * STRAINS + strain
                loads[child] += 1
                count += 1
    return carries
