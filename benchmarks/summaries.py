"""The summary route on sbibm's tasks, on Ricker and on an epidemic."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import sbibm_tasks
from harness import DRAWS, options, run, spread, table
from literature.scores import worst_pair
from scipy import stats
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import QuantileTransformer

import botorch_lfi as lfi
from botorch_lfi.problems import Problem
from botorch_lfi.problems.problem import Array, Rng

PUBLISHED = {  # The best mean C2ST of Lueckmann et al. (2021) at 1,000 simulations.
    "two_moons": 0.64,
    "gaussian_mixture": 0.67,
    "sir": 0.64,
    "gaussian_linear": 0.63,
    "gaussian_linear_uniform": 0.63,
    "bernoulli_glm": 0.63,
    "lotka_volterra": 0.91,
    "slcp": 0.92,
}


def c2st(draws: Array, reference: Array) -> float:
    """sbibm's classifier. It takes 10,000 draws a side and five folds; this takes fewer and one."""
    X = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    labels = np.arange(len(X)) >= len(reference)
    train, test, train_labels, test_labels = train_test_split(X, labels, random_state=1)
    network = MLPClassifier(hidden_layer_sizes=(10 * X.shape[1],) * 2, max_iter=300, random_state=1)
    return network.fit(train, train_labels).score(test, test_labels)


def score(task: str, chosen: Any) -> list[Any]:
    """A row for observations 1 to 5."""
    scores, times, size = [], [], 100 if chosen.quick else DRAWS
    for observation in range(1, 2 if chosen.quick else 6):
        problem = sbibm_tasks.load(task, observation)
        budget = 45 if chosen.quick else problem.budget
        result = run(problem, observation, budget=budget, q=20, device=chosen.device)
        scores.append(c2st(result.draws[:size], problem.reference()[:size]))
        times.append(result.seconds)
    each = " ".join(f"{s:.2f}" for s in scores)
    return [task, budget, f"{np.mean(scores):.3f}", each, PUBLISHED[task], f"{max(times):.0f}"]


def tasks(chosen: Any) -> None:
    """The defaults on each task."""
    header = ["Task", "Simulations", "Mean C2ST", "Each", "Best published", "Most seconds"]
    table(header, (score(task, chosen) for task in list(PUBLISHED)[: 1 if chosen.quick else None]))


def abc_reference(problem: Problem, simulations: int, kept: int) -> Array:
    """Semi-automatic ABC (Fearnhead and Prangle, 2012) under a uniform prior, the nearest first.

    A network learns the posterior mean from the summaries. The simulations whose mean is nearest
    that of the data are kept, and shifted by the difference. A first round finds the box.
    """
    rng, bounds = np.random.default_rng(0), lfi.Prior(problem.prior).bounds.numpy()
    box = bounds
    for count in (simulations // 5, simulations):
        X = rng.uniform(*box, (count, box.shape[1]))
        S = np.concatenate([problem.simulator(part, rng) for part in np.array_split(X, 50)])
        network = MLPRegressor(
            hidden_layer_sizes=(64, 64), batch_size=500, max_iter=30, random_state=0
        )
        model = make_pipeline(QuantileTransformer(output_distribution="normal"), network)
        model.fit(S[: count // 5], (X - X.mean(0))[: count // 5] / X.std(0))
        gaps = (model.predict(S) - model.predict(problem.observed[None])) * X.std(0)
        scale = X.std(0)
        for _ in range(3):
            nearest = np.linalg.norm(gaps / scale, axis=1).argsort()[: kept * count // simulations]
            draws = X[nearest] - gaps[nearest]
            scale = draws.std(0)
        box = np.array([draws.min(0) - 2 * scale, draws.max(0) + 2 * scale]).clip(*bounds)
    return draws[((bounds[0] < draws) & (draws < bounds[1])).all(1)]


def ricker(chosen: Any) -> None:
    """13 summaries at 600 simulations, against ABC on the same summaries."""
    problem = replace(lfi.problems.load("ricker"), budget=55 if chosen.quick else 600)
    reference = abc_reference(problem, *((12_500, 200) if chosen.quick else (1_000_000, 4000)))
    method = lfi.Summaries(problem.observed)
    runs = [run(problem, seed, method, q=20, device=chosen.device) for seed in chosen.seeds]
    rows = {
        "The nearest quarter of the reference": [reference[: len(reference) // 4]],
        "The synthetic likelihood's posterior": [problem.reference()],
        "The prior": [lfi.Prior(problem.prior).sample(DRAWS, seed=0)],
        "Summaries": [r.draws for r in runs],
    }
    table(
        ["Draws", "TV"],
        (
            [name, " ".join(f"{lfi.metrics.total_variation(X, reference):.3f}" for X in draws)]
            for name, draws in rows.items()
        ),
    )
    table(["Seconds"], [[spread([r.seconds for r in runs], 0)]])


def outbreak(theta: Array, rng: Rng) -> Array:
    """Daily SIR among 10,000 people, from two cases: the total, the peak, and the peak's day.

    Near the posterior one run in five dies out at once.
    """
    contact, recovery = np.moveaxis(theta, -1, 0)
    well, ill = np.full(contact.shape, 9998), np.full(contact.shape, 2)
    peak, when = ill, 0 * ill
    for day in range(1, 151):
        new = rng.binomial(well, -np.expm1(-contact * ill / 10_000))
        well, ill = well - new, ill + new - rng.binomial(ill, -np.expm1(-recovery))
        peak, when = np.maximum(peak, ill), np.where(ill > peak, day, when)
    return np.stack([10_000 - well, peak, when], -1).astype(float)


def outbreak_references(observed: Array, simulations: int) -> tuple[Array, Array]:
    """Draws by regression ABC, and by a synthetic likelihood of the runs that take off."""
    rng = np.random.default_rng(0)

    def near_ridge(count: int) -> tuple[Array, Array]:
        """Points, and their weights under the uniform prior. The total fixes R0 to about 1%."""
        recovery = rng.uniform(0.12, 0.7, count)
        daily = -np.expm1(-recovery)
        return np.column_stack([daily * rng.uniform(1.85, 2.05, count), recovery]), daily

    def resampled(X: Array, weights: Array) -> Array:
        return rng.choice(X, 5 * DRAWS, p=weights / weights.sum())

    X, weights = near_ridge(simulations)
    gaps = (outbreak(X, rng) - observed) / [90, 70, 5]  # About the noise of each.
    kept = np.linalg.norm(gaps, axis=1).argsort()[: simulations // 100]
    terms = np.column_stack([gaps[kept], np.ones(len(kept))])
    slopes = np.linalg.lstsq(terms, X[kept], rcond=None)[0][:-1]
    by_abc = resampled(X[kept] - gaps[kept] @ slopes, weights[kept])

    X, weights = near_ridge(simulations // 100)
    for i, runs in enumerate(outbreak(X[:, None].repeat(100, 1), rng)):
        large = np.log(runs[runs[:, 0] > 1000])
        law = stats.multivariate_normal(large.mean(0), np.cov(large.T))
        weights[i] *= len(large) * law.pdf(np.log(observed))
    return by_abc, resampled(X, weights)


def epidemic(chosen: Any) -> None:
    """Two rates whose posterior has a correlation of 0.99, at 500 simulations."""
    observed = np.array([7883.0, 1399, 39])  # One run, at rates of 0.5 and 0.3.
    reference, second = outbreak_references(observed, 10_000 if chosen.quick else 500_000)
    prior = lfi.Prior({"contact": (0.05, 2), "recovery": (0.02, 1)})
    budget, method = 45 if chosen.quick else 500, lfi.Summaries(observed)
    problem = Problem("epidemic", prior, outbreak, lambda: method, budget, lambda _: reference)
    rows = {"The prior": prior.sample(DRAWS, seed=0).numpy(), "The synthetic likelihood": second}
    rows |= {
        f"Summaries, seed {seed}": run(problem, seed, q=20, device=chosen.device).draws
        for seed in chosen.seeds
    }
    metrics = lfi.metrics.total_variation, worst_pair
    table(
        ["Draws", "TV", "Pair TV"],
        ([name, *(f"{f(X, reference):.3f}" for f in metrics)] for name, X in rows.items()),
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (tasks, ricker, epidemic)}
    chosen = options(__doc__, parts=parts)
    warnings.simplefilter("ignore", UserWarning)
    for part in chosen.parts:
        parts[part](chosen)
