"""Aushev et al. (2022): a GP against deep GPs and KELFI, at 200 simulations.

Cells are Wasserstein distances, in the reference's standard deviations.
"""

from functools import partial
from typing import Any

import numpy as np
from harness import DRAWS, options, quick_draws, run, spread, table
from kelfi import kelfi

import botorch_lfi as lfi
from botorch_lfi.problems import Problem
from botorch_lfi.problems.problem import Array

MODELS = {
    "GP": lfi.DiscrepancyGP,
    "LV-2GP": lfi.LatentDeepGP,
    "LV-GP": partial(lfi.LatentDeepGP, layers=1),
    "2GP": partial(lfi.LatentDeepGP, latent=False),
}
TOYS = ["te1", "te2", "te3"]
POOL = 2000  # The prior draws among which KELFI herds.


def distance(draws: Any, problem: Problem) -> float:
    """From the reference."""
    reference = problem.reference()
    return lfi.metrics.wasserstein(
        np.asarray(draws) / reference.std(0), reference / reference.std(0)
    )


def prior_draws(problem: Problem, count: int, seed: int) -> Array:
    """From the problem's prior."""
    return lfi.Prior(problem.prior).sample(count, seed=seed).numpy()


def compare(name: str, chosen: Any) -> None:
    """The prior, the plain GP and the deep GP, on their defaults."""
    problem, models = lfi.problems.load(name), ["GP", "LV-2GP"]
    own, cells = getattr(problem.method(), "distance", None), []
    budget, q = (12, 12) if chosen.quick else (200, 10)
    for model in models:
        method = lfi.Discrepancy(problem.observed, distance=own, model=MODELS[model])
        runs = (run(problem, seed, method, budget, q, chosen.device) for seed in chosen.seeds)
        cells.append(spread([distance(result.draws, problem) for result in runs], 2))
    prior = distance(prior_draws(problem, DRAWS, 0), problem)
    table(["Problem", "The prior", *models], [[name, f"{prior:.2f}", *cells]])


def ablation(chosen: Any) -> None:
    """TE2 with the paper's 50 inducing points, and half of the simulations from the prior."""
    problem, names, cells = lfi.problems.load("te2"), ["LV-GP", "2GP", "LV-2GP"], []
    for name in names:
        method = lfi.Discrepancy(problem.observed, model=partial(MODELS[name], inducing=50))
        scores = []
        for seed in chosen.seeds:
            study = lfi.Study(problem.prior, method, seed=seed, device=chosen.device)
            X = prior_draws(problem, 100, seed)
            study.tell(X, problem.simulator(X, np.random.default_rng(seed)))
            posterior = study.run(problem.simulator, 200, q=10, progress=False)
            scores.append(distance(quick_draws(posterior).cpu(), problem))
        cells.append(spread(scores, 2))
    table(names, [cells])


def sghmc(chosen: Any) -> None:
    """Appendix A: the data of a variational run on TE2, fitted again with SGHMC."""
    problem, variational, sampled = lfi.problems.load("te2"), [], []
    for seed in chosen.seeds:
        result = run(problem, seed, q=10, device=chosen.device)
        data = result.study.X, result.study.Y
        model = lfi.LatentDeepGP(*data, prior=problem.prior, sampler=lfi.gp.SGHMC())
        posterior = lfi.QuantilePosterior(model.fit(progress=False, seed=seed), problem.prior)
        variational.append(distance(result.draws, problem))
        sampled.append(distance(quick_draws(posterior).cpu(), problem))
    table(["Variational", "SGHMC"], [[spread(variational, 2), spread(sampled, 2)]])


def kelfi_draws(problem: Problem, budget: int, seed: int) -> Array:
    """From `budget` prior simulations."""
    theta, pool = np.split(prior_draws(problem, budget + POOL, seed), [budget])
    outputs = problem.simulator(theta, np.random.default_rng(seed))
    return kelfi(theta, outputs, problem.observed, pool, POOL // 2)


def embedding(chosen: Any) -> None:
    """KELFI on the toys, with our 200 simulations and with the paper's 1,000."""
    budgets = [20] if chosen.quick else [200, 1000]
    rows = (
        [
            p.name,
            *(
                spread([distance(kelfi_draws(p, n, s), p) for s in chosen.seeds], 2)
                for n in budgets
            ),
        ]
        for p in map(lfi.problems.load, TOYS[:1] if chosen.quick else TOYS)
    )
    table(["Problem", *(f"KELFI, {n:,}" for n in budgets)], rows)


if __name__ == "__main__":
    parts = {name: partial(compare, name) for name in (*TOYS, "tuberculosis", "navigation_world")}
    parts |= {f.__name__: f for f in (ablation, sghmc, embedding)}
    chosen = options(__doc__, seeds=5, parts=parts)
    for part in ["te1", "embedding"] if chosen.quick else chosen.parts:
        parts[part](chosen)
