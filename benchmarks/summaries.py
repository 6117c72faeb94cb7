"""The summary route on sbibm's tasks, its two designs, and its calibration."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import sbibm_tasks
from harness import options, run, spread, table
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import botorch_lfi as lfi
from botorch_lfi.problems import Problem
from botorch_lfi.problems.problem import Array, Rng

PUBLISHED = {"sir": 0.642, "gaussian_linear_uniform": 0.625, "bernoulli_glm": 0.650}


def c2st(draws: Array, reference: Array) -> float:
    """sbibm's classifier and data sizes. It averages five folds; this takes one, for speed."""
    X = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    labels = np.arange(len(X)) >= len(reference)
    train, test, train_labels, test_labels = train_test_split(
        np.float32(X), labels, test_size=0.2, random_state=1
    )
    network = MLPClassifier((10 * X.shape[1],) * 2, max_iter=10_000, random_state=1)
    return network.fit(train, train_labels).score(test, test_labels)


def score(task: str, chosen: Any, design: Any = None) -> list[Any]:
    """A row for observations 1 to 5."""
    scores, times, size = [], [], 100 if chosen.quick else 10_000
    for observation in range(1, 2 if chosen.quick else 6):
        problem = sbibm_tasks.load(task, observation)
        method, budget = (
            lfi.Summaries(problem.observed, design=design),
            45 if chosen.quick else problem.budget,
        )
        result = run(problem, 0, method, budget, q=max(5, budget // 50), device=chosen.device)
        scores.append(c2st(result.posterior.sample(size).cpu().numpy(), problem.reference()[:size]))
        times.append(result.seconds)
    each, name = " ".join(f"{s:.2f}" for s in scores), type(method.design).__name__
    return [
        task,
        name,
        budget,
        f"{np.mean(scores):.3f}",
        each,
        PUBLISHED[task],
        f"{np.median(times):.0f}",
    ]


def tasks(chosen: Any) -> None:
    """The default on each task, and on SIR the sampled design too."""
    cases = [
        ("sir", None),
        ("sir", lfi.design.Widened()),
        *((task, None) for task in list(PUBLISHED)[1:]),
    ]
    header = ["Task", "Design", "Simulations", "Mean C2ST", "Each", "Best published", "Seconds"]
    table(
        header,
        (score(task, chosen, design) for task, design in cases[: 2 if chosen.quick else None]),
    )


def calibration(chosen: Any) -> None:
    """The mean and sd of 30 normal draws, for 50 data sets from the prior, at 100 simulations."""

    def simulator(theta: Array, rng: Rng) -> Array:
        sample = rng.normal(theta[0], theta[1], 30)
        return np.array([sample.mean(), sample.std()])

    prior, hits = lfi.Prior({"mu": (-3, 3), "sigma": (0.5, 3)}), []
    base = Problem("normal", prior, simulator, lfi.LogLikelihood, 100, lambda _: np.empty(0))
    for seed, truth in enumerate(prior.sample(1 if chosen.quick else 50, seed=0).numpy()):
        method = lfi.Summaries(simulator(truth, np.random.default_rng(seed)))
        low, high = np.quantile(
            run(base, seed, method, q=10, device=chosen.device).draws, [0.05, 0.95], axis=0
        )
        hits.append((low < truth) & (truth < high))
    table(prior.names, [[f"{share:.0%} covered" for share in np.mean(hits, 0)]])


def ricker(chosen: Any) -> None:
    """13 summaries at 600 simulations, against the synthetic likelihood's posterior."""
    problem = replace(lfi.problems.load("ricker"), budget=55 if chosen.quick else 600)
    runs = [
        run(problem, s, lfi.Summaries(problem.observed), device=chosen.device)
        for s in chosen.seeds[:3]
    ]
    errors = [lfi.metrics.total_variation(r.draws, problem.reference()) for r in runs]
    table(["TV", "Seconds"], [[spread(errors), spread([r.seconds for r in runs], 0)]])


if __name__ == "__main__":
    parts = {f.__name__: f for f in (tasks, calibration, ricker)}
    chosen = options(__doc__, parts=parts)
    warnings.simplefilter("ignore", UserWarning)
    for part in chosen.parts:
        parts[part](chosen)
