"""How the papers run and score an experiment: a random initial design, and total variation."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from harness import DRAWS

import botorch_lfi as lfi
from botorch_lfi.problems import Problem

SIDE = 50  # Of the grids on which two densities of two parameters are compared.
POOLED = 10  # Sets of reference draws, so that a cell's count has little noise.


def errors(
    problem: Problem,
    seed: int,
    method: Any,
    initial: int,
    budgets: Sequence[int],
    q: int,
    device: str,
) -> list[float]:
    """The error at each budget, after `initial` prior draws that depend on the seed alone.

    A method that needs more than `initial` points to begin gets those.
    """
    study, rng = lfi.Study(problem.prior, method, seed=seed, device=device), _rng(seed)
    size = max(initial, method.initial_size(study.prior.dim))
    X = lfi.Prior(problem.prior).sample(size, seed=seed).numpy()
    repeated = method.repeats > 1
    for x in X:
        output = problem.simulator(np.tile(x, (method.repeats, 1)) if repeated else x, rng)
        if isinstance(output, lfi.Estimate):
            study.tell([x], [output.value], output.variance)
        else:
            study.tell([x], [output])
    options = {"q": q, "vectorized": repeated, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Poor settings are compared on purpose.
        warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)
        return [error(problem, study.run(problem.simulator, n, **options)) for n in budgets]


def prior_error(problem: Problem) -> str:
    """The score of doing nothing."""
    return f"{error(problem, lfi.Prior(problem.prior)):.2f}"


def error(problem: Problem, density: Any) -> float:
    """Total variation: joint for two parameters, and else the mean over the marginals."""
    prior = lfi.Prior(problem.prior)
    if prior.dim != 2:
        return lfi.metrics.total_variation(density.sample(DRAWS), problem.reference())
    bounds, truth = _histogram(problem.name)
    # A fine grid covers the reference, and a coarse one the rest of the box.
    (inner, inner_weights), (outer, outer_weights) = (
        lfi.quadrature.grid(box, SIDE) for box in (bounds, prior.bounds)
    )
    outside = ((outer < bounds[0]) | (outer > bounds[1])).any(-1)
    log_weights = torch.cat([inner_weights, outer_weights[outside]])
    log_density = density.log_prob(torch.cat([inner, outer[outside]])).cpu()
    return 1 - float((log_density + log_weights).softmax(0)[: SIDE**2].minimum(truth).sum())


@cache
def _histogram(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    """The `2 x 2` range of the reference, and its mass in each cell of a grid on that."""
    problem = lfi.problems.load(name)
    more = () if problem.stored else (problem.build_reference(_rng(i)) for i in range(1, POOLED))
    draws = np.vstack([problem.reference(), *more])
    counts = np.histogram2d(*draws.T, SIDE)[0].ravel()
    return torch.tensor(np.stack([draws.min(0), draws.max(0)])), torch.tensor(counts / len(draws))


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 1])
