"""Runs one peer on one problem and seed, and saves its draws and times.

`against_peers.py` calls this in the peer's own environment, which has no torch.
"""

import logging
import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import vague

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
    final = run.optimize()[0].sample(DRAWS)[0]
    seconds = time.process_time() - start - target.seconds
    history = run.iteration_history
    along = [posterior.sample(DRAWS)[0] for posterior in history["vp"][:-1]]
    counts = np.array(history["func_count"], dtype=int)
    return {"seconds": seconds, "evaluations": counts, "draws": np.float32([*along, final])}


def pyvbmc_exact(model: vague.Model, seed: int) -> dict[str, Any]:
    """PyVBMC on its defaults, with the prior's central 68% as its plausible box.

    It refuses a parameter that is only known to be positive, so it gets the log of one.
    """
    from pyvbmc import VBMC

    spent, priors = [0.0], model.prior.values()

    limits = np.array([[*p.support(), *p.ppf([0.16, 0.84])] for p in priors]).T[:, None]
    logged = (limits[0, 0] == 0) & np.isinf(limits[1, 0])
    limits = np.where(logged, np.log(limits), limits)

    def natural(theta: Array) -> Array:
        return np.where(logged, np.exp(theta), theta)

    def target(theta: Array) -> float:
        start = time.process_time()
        theta = np.ravel(theta)
        value = max(float(model.log_joint(natural(theta)) + theta[logged].sum()), -1e100)
        spent[0] += time.process_time() - start
        return value

    first = np.random.default_rng(seed).uniform(*limits[2:])
    options, start = {"display": "off", "max_fun_evals": model.budget}, time.process_time()
    run = VBMC(target, first, *limits, options=options, seed=seed)
    try:
        draws = natural(run.optimize()[0].sample(DRAWS)[0])
    except (ValueError, ArithmeticError, np.linalg.LinAlgError):
        draws = np.empty((0, len(priors)))
    seconds = time.process_time() - start - spent[0]
    return {"seconds": seconds, "evaluations": [run.function_logger.func_count], "draws": [draws]}


def elfi(problem: problems.Problem, seed: int, logarithm: bool = False) -> dict[str, Any]:
    """ELFI's BOLFI with LCB: on its defaults, or on the log discrepancy as in its tutorial."""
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
    distance, settings = elfi.Distance("euclidean", simulator), {}
    if logarithm:
        distance = elfi.Operation(np.log, distance)
        settings = {"initial_evidence": 20, "acq_noise_var": 0.1}
    start = time.process_time()
    run = elfi.BOLFI(distance, bounds=problem.prior, seed=seed, **settings)
    run.fit(problem.budget, bar=False)
    draws = run.sample(500).samples_array
    seconds = time.process_time() - start - spent[0]
    return {"seconds": seconds, "evaluations": [problem.budget], "draws": [draws]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    peer, name, seed, path = sys.argv[1:]
    peers = {"pyvbmc": pyvbmc, "elfi": elfi, "elfi_log": partial(elfi, logarithm=True)}
    if name in vague.MODELS:
        np.savez(path, **pyvbmc_exact(vague.MODELS[name](), int(seed)))
    else:
        np.savez(path, **peers[peer](problems.load(name), int(seed)))
