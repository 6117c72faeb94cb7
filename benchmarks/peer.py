"""Runs one peer on one problem and seed, and saves its draws and times.

`against_peers.py` calls this in the peer's own environment, which has no torch.
"""

import logging
import sys
import time
import warnings
from typing import Any

import literature
import numpy as np

from botorch_lfi import problems
from botorch_lfi.problems.problem import Array, corners

DRAWS = 4000


class Target:
    """A problem as the peer sees it. The time spent in here is not the peer's overhead."""

    def __init__(self, problem: problems.Problem, seed: int) -> None:
        self.problem, self.rng, self.seconds = problem, np.random.default_rng(seed), 0.0

    def __deepcopy__(self, memo: Any) -> "Target":
        return self

    def __call__(self, theta: Array) -> tuple[float, float]:
        """The log-likelihood and its standard deviation."""
        start, theta = time.process_time(), np.ravel(theta)
        if self.problem.observed is None:
            estimate = self.problem.simulator(theta, self.rng)
            value, sd = float(estimate.value), float(np.sqrt(estimate.variance))
        else:
            gaps = (
                self.problem.simulator(np.tile(theta, (100, 1)), self.rng) - self.problem.observed
            )
            rows = np.vstack([np.arange(100), self.rng.integers(100, size=(300, 100))])
            values = log_density_at_zero(gaps[rows])
            value, sd = float(values[0]), float(values[1:].std())
        self.seconds += time.process_time() - start
        return value, sd


def log_density_at_zero(samples: Array) -> Array:
    """Of the Gaussian fitted to each of `b x n x p` samples, up to a constant."""
    mean = samples.mean(1, keepdims=True)
    covariance = (samples - mean).swapaxes(1, 2) @ (samples - mean) / (samples.shape[1] - 1)
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-14 * values[:, -1:])
    return -0.5 * ((mean @ vectors)[:, 0] ** 2 / values + np.log(values)).sum(-1)


def pyvbmc(problem: problems.Problem, seed: int) -> dict[str, Any]:
    """PyVBMC on its defaults for a noisy target, from a random start."""
    from pyvbmc import VBMC

    target, (lower, upper) = Target(problem, seed), corners(problem.prior)[:, None]
    plausible = lower + (upper - lower) / 10, upper - (upper - lower) / 10
    first = np.random.default_rng(seed).uniform(*plausible)
    options = {"display": "off", "specify_target_noise": True, "max_fun_evals": problem.budget}
    start = time.process_time()
    run = VBMC(target, first, lower, upper, *plausible, options=options, seed=seed)
    posterior, results = run.optimize()
    draws = posterior.sample(DRAWS)[0]
    seconds = time.process_time() - start - target.seconds
    return {"seconds": seconds, "evaluations": results["func_count"], "draws": draws}


def pyvbmc_exact(model: literature.Model, seed: int) -> dict[str, Any]:
    """PyVBMC on its defaults, with the prior's central 68% as its plausible box.

    It refuses a parameter that is only known to be positive, so it gets the log of one. It
    refuses a density of zero too, so a constraint only filters its start and its draws.
    """
    from pyvbmc import VBMC

    spent, priors = [0.0], model.marginals.values()

    limits = np.array([[*p.support(), *p.ppf([0.16, 0.84])] for p in priors]).T[:, None]
    logged = (limits[0, 0] == 0) & np.isinf(limits[1, 0])
    limits = np.where(logged, np.log(limits), limits)

    def natural(theta: Array) -> Array:
        return np.where(logged, np.exp(theta), theta)

    def allowed(X: Array) -> Array:
        return X[model.constraint(natural(X))] if model.constraint else X

    def target(theta: Array) -> float:
        start = time.process_time()
        theta = np.ravel(theta)
        point = natural(theta)
        log_prior = sum(p.logpdf(x) for p, x in zip(priors, point, strict=True))
        value = model.log_likelihood(point) + log_prior + theta[logged].sum()
        spent[0] += time.process_time() - start
        return float(np.fmax(value, -1e100))

    first = allowed(np.random.default_rng(seed).uniform(*limits[2:], (50, len(priors))))[:1]
    options, start = (
        {"display": "off", "max_fun_evals": 50 * (len(priors) + 2)},
        time.process_time(),
    )
    run = VBMC(target, first, *limits, options=options, seed=seed)
    try:
        draws = natural(allowed(run.optimize()[0].sample(10 * DRAWS)[0])[:DRAWS])
    except (ValueError, ArithmeticError, IndexError):
        draws = np.empty((0, len(priors)))
    seconds = time.process_time() - start - spent[0]
    return {"seconds": seconds, "evaluations": run.function_logger.func_count, "draws": draws}


def elfi(problem: problems.Problem, seed: int) -> dict[str, Any]:
    """ELFI's BOLFI with LCB, on the log discrepancy as in its tutorial."""
    import elfi

    rng, spent = np.random.default_rng(seed), [0.0]

    def summaries(*theta: Array, batch_size: int = 1, random_state: Any = None) -> Array:
        start = time.process_time()
        output = problem.simulator(np.column_stack(theta), rng)
        spent[0] += time.process_time() - start
        return output

    graph = elfi.ElfiModel()
    nodes = [
        elfi.Prior("uniform", a, b - a, model=graph, name=n) for n, (a, b) in problem.prior.items()
    ]
    simulator = elfi.Simulator(summaries, *nodes, observed=problem.observed[None])
    distance = elfi.Operation(np.log, elfi.Distance("euclidean", simulator))
    settings = {"initial_evidence": 20, "acq_noise_var": 0.1}
    start = time.process_time()
    run = elfi.BOLFI(distance, bounds=problem.prior, seed=seed, **settings)
    run.fit(problem.budget, bar=False)
    draws = run.sample(500).samples_array
    seconds = time.process_time() - start - spent[0]
    return {"seconds": seconds, "evaluations": problem.budget, "draws": draws}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    peer, name, seed, path = sys.argv[1:]
    peers = {"pyvbmc": pyvbmc, "elfi": elfi}
    if name in literature.NAMES:
        np.savez(path, **pyvbmc_exact(literature.load(name), int(seed)))
    else:
        np.savez(path, **peers[peer](problems.load(name), int(seed)))
