"""Calibrations with many parameters, beside an ensemble smoother; and how the overhead grows.

    python benchmarks/large.py sounding pandemic membrane aquifer fine_aquifer --seeds 3
    python benchmarks/large.py growth

The smoother's rows need `pip install iterative_ensemble_smoother`.
"""

import importlib.util
import multiprocessing
import resource
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from harness import DRAWS, options, table
from literature import fields
from literature.fields import Field
from literature.model import Array

import botorch_lfi as lfi

FAILS = 0.15  # A run with a larger total variation has failed.
SCORED = 1000  # Draws at which the simulator gives its own forecasts and fit.
ROUNDS = 4  # Of the smoother, whose ensemble has that share of the runs.
SIZES = (100, 200), (1000, 200), (100, 2000), (100, 20_000)  # Parameters and outputs.


class Answer(NamedTuple):
    """A tool's draws, and any grade and forecasts of its own."""

    draws: Array
    grade: str = ""
    forecasts: Array | None = None


Tool = Callable[[Field, int, int, int], Answer]


def emulated(field: Field, seed: int, runs: int, q: int, device: str = "cpu") -> Answer:
    """`Predictions`, on its defaults. Any forecasts are extra outputs."""

    def simulator(theta: Array) -> dict[str, Array]:
        ahead = {"ahead": field.forecast(theta)} if field.forecast else {}
        return {"data": field.predict(theta)} | ahead

    def errors(prediction: torch.Tensor, theta: torch.Tensor) -> Any:
        return field.law(prediction, theta[:, None])

    moments, observed = map(torch.tensor, (field.mean, field.covariance)), {"data": field.observed}
    prior = lfi.Prior(torch.distributions.MultivariateNormal(*moments))
    if field.sd is None:
        nuisance = prior.names[-field.nuisance :]
        method = lfi.Predictions(observed, likelihood=errors, nuisance=nuisance)
    else:
        method = lfi.Predictions(observed, noise=field.sd**2)
    study = lfi.Study(prior, method, seed=seed, device=device)
    posterior = study.run(simulator, runs, q=q, progress=False)
    if not field.forecast:
        return Answer(posterior.sample(DRAWS).cpu().numpy(), posterior.verdict.grade)
    found = posterior.forecast(DRAWS)
    return Answer(found.X.cpu().numpy(), posterior.verdict.grade, found["ahead"].cpu().numpy())


def smoothed(field: Field, seed: int, runs: int, q: int) -> Answer:
    """ES-MDA (Emerick and Reynolds, 2013), with halving inflations and no localisation.

    Its draws are from a Gaussian through the members, so that it is not marked down for few.
    """
    from iterative_ensemble_smoother import ESMDA

    members, rng = (
        unconditioned(field, seed, runs, q)[0][: runs // ROUNDS],
        np.random.default_rng(seed),
    )
    smoother = ESMDA(field.sd**2, field.observed, alpha=0.5 ** np.arange(ROUNDS), seed=rng)
    for _ in range(ROUNDS):
        smoother.prepare_assimilation(Y=np.stack([field.predict(x) for x in members], -1))
        members = smoother.assimilate_batch(X=members.T).T
    gaps = (members - members.mean(0)) / np.sqrt(len(members) - 1)
    return Answer(members.mean(0) + rng.normal(size=(DRAWS, len(gaps))) @ gaps)


def unconditioned(field: Field, seed: int, runs: int, q: int) -> Answer:
    """The prior's draws."""
    rng = np.random.default_rng(seed)
    return Answer(rng.multivariate_normal(field.mean, field.covariance, DRAWS))


def timed(tool: Tool, field: Field, *arguments: int) -> tuple[Answer, float]:
    """The tool's answer, and its processor time less the simulator's."""
    spent = []

    def clocked(function: Callable[[Array], Array], theta: Array) -> Array:
        begun, outputs = time.process_time(), function(theta)
        spent.append(time.process_time() - begun)
        return outputs

    predict, forecast = (
        each and partial(clocked, each) for each in (field.predict, field.forecast)
    )
    begun = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answer = tool(replace(field, predict=predict, forecast=forecast), *arguments)
    return answer, time.process_time() - begun - sum(spent)


@dataclass(frozen=True)
class Truth:
    """What the simulator gives at some of a sample's draws."""

    fit: float
    forecasts: Array | None

    @classmethod
    def at(cls, field: Field, draws: Array, count: int) -> "Truth":
        some = draws[:: max(len(draws) // count, 1)]
        forecasts = field.forecast and np.array([field.forecast(x) for x in some])
        return cls(float(np.median(field.log_likelihoods(some[::4]))), forecasts)

    def judge(self, forecasts: Array | None) -> tuple[float, float]:
        """The total variation from its forecasts, and their share within the 90% intervals."""
        if forecasts is None:
            return np.nan, np.nan
        low, high = np.quantile(forecasts, [0.05, 0.95], axis=0)
        covered = np.mean((low <= self.forecasts) & (self.forecasts <= high))
        return lfi.metrics.total_variation(forecasts, self.forecasts), covered


def accuracy(name: str, chosen: Any) -> Iterator[list[Any]]:
    """A row of medians for each tool."""
    field, count = fields.load(name), 20 if chosen.quick else SCORED
    runs, q = (60, 30) if chosen.quick else (2000, 100) if name == "membrane" else (500, 50)
    tools: dict[str, Tool] = {"The prior": unconditioned}
    if field.sd is not None and importlib.util.find_spec("iterative_ensemble_smoother"):
        tools["ES-MDA"] = smoothed
    tools["`Predictions`"] = partial(emulated, device=chosen.device)
    distance, truth = lfi.metrics.total_variation, Truth.at(field, field.reference, 2 * count)
    for title, tool in tools.items():
        rows, grades = [], Counter[str]()
        for seed in chosen.seeds:
            (draws, grade, own), seconds = timed(tool, field, seed, runs, q)
            found = Truth.at(field, draws, count)
            ahead = truth.judge(found.forecasts if own is None else own)
            rows.append([distance(draws, field.reference), *ahead, found.fit - truth.fit, seconds])
            grades[grade] += 1
        tv, ahead, covered, fit, seconds = np.median(rows, 0)
        yield [
            *(f"{name}, {len(field.mean)}", f"{runs:,}", title, f"{tv:.3f}"),
            *((f"{ahead:.3f}", f"{covered:.0%}") if field.forecast else ("", "")),
            f"{fit:,.1f}",
            f"{sum(row[0] > FAILS for row in rows)} of {len(rows)}",
            ", ".join(f"{number} {grade}" for grade, number in grades.items() if grade),
            f"{seconds:.0f}",
        ]


def blurred(d: int, p: int) -> Field:
    """A positive profile of `d` cells, of which `p` blurred averages are measured in logarithms."""
    cells, rng = np.linspace(0, 1, d)[:, None], np.random.default_rng(0)
    blur = np.exp(-np.square((np.linspace(0, 1, p)[:, None] - cells.T) / 0.05))
    blur, covariance = blur / blur.sum(1, keepdims=True), fields.matern(cells, 0.2) / 4
    sd = np.full(p, 0.002 * p**0.5)  # So that all sizes are about as informative.

    def predict(x: Array) -> Array:
        return np.log(blur @ np.exp(x))

    observed = rng.normal(predict(np.linalg.cholesky(covariance) @ rng.normal(size=d)), sd)
    return Field(np.zeros(d), covariance, predict, observed, cells[:0], sd)


def cost(d: int, p: int, runs: int, device: str) -> list[Any]:
    """Of one study, in a process of its own."""
    torch.set_num_threads(1)
    (_, grade, _), seconds = timed(partial(emulated, device=device), blurred(d, p), 0, runs, 50)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    return [f"{d:,}", f"{p:,}", f"{seconds:.0f}", f"{peak:.2f}", grade]


def growth(chosen: Any) -> Iterator[list[Any]]:
    sizes, runs = ([(30, 40)], 60) if chosen.quick else (SIZES, 500)
    for d, p in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            yield process.submit(cost, d, p, runs, chosen.device).result()


def main() -> None:
    chosen = options(__doc__, 3, [*fields.BUILDERS, "growth"])
    if names := [name for name in chosen.parts if name != "growth"][: 1 if chosen.quick else None]:
        header = "Problem, parameters", "Runs", "Method", "TV", "Forecasts' TV", "Covered"
        header += "Fit", f"Runs over {FAILS}", "Verdicts", "Seconds"
        table(header, (row for name in names for row in accuracy(name, chosen)))
    if "growth" in chosen.parts:
        table(("Parameters", "Outputs", "Seconds", "Peak GB", "Verdict"), growth(chosen))


if __name__ == "__main__":
    main()
