"""What the benchmarks share: their options, one timed run, and Markdown tables."""

import argparse
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import botorch_lfi as lfi
from botorch_lfi.problems import Problem

DRAWS = 4000


def options(description: str | None, seeds: int = 3, parts: Iterable[str] = ()) -> Any:
    """The command line of a benchmark, which may have named parts."""
    parser, parts = argparse.ArgumentParser(description=description), list(parts)
    if parts:
        parser.add_argument("parts", nargs="*", default=parts, help=f"among: {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, default=seeds, help=f"default: {seeds}")
    parser.add_argument("--device", default="cpu", help="such as cuda")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
    chosen = parser.parse_args()
    if unknown := set(getattr(chosen, "parts", ())) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose among: {', '.join(parts)}")
    chosen.seeds = range(1 if chosen.quick else chosen.seeds)
    torch.set_num_threads(1)
    run(lfi.problems.load("simple2d"), 0, budget=15)  # So that no timing includes an import.
    return chosen


@dataclass
class Run:
    """A finished study. `seconds` is processor time for it and its draws, less the simulator's."""

    study: lfi.Study
    posterior: Any
    draws: np.ndarray
    seconds: float


def run(
    problem: Problem,
    seed: int,
    method: Any = None,
    budget: int | None = None,
    q: int = 5,
    device: str = "cpu",
    start: Any = None,
    tolerance: float | None = None,
) -> Run:
    """One study of a problem, by default with the problem's own method and budget."""
    method, simulating = method or problem.method(), 0.0

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> Any:
        nonlocal simulating
        called = time.process_time()
        output = problem.simulator(theta, rng)
        simulating += time.process_time() - called
        return output

    begun = time.process_time()
    study = lfi.Study(problem.prior, method, seed=seed, device=device, start=start)
    options = {"q": q, "tolerance": tolerance, "vectorized": method.repeats > 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Poor settings are compared on purpose.
        posterior = study.run(simulator, budget or problem.budget, **options)
        draws = posterior.sample(DRAWS).cpu().numpy()
    return Run(study, posterior, draws, time.process_time() - begun - simulating)


def curve(
    problem: Problem,
    seed: int,
    method: Any,
    budgets: Sequence[int],
    q: int = 5,
    device: str = "cpu",
) -> list[float]:
    """The total variation from the reference, as one study reaches each budget."""
    study, reference = (
        lfi.Study(problem.prior, method, seed=seed, device=device),
        problem.reference(),
    )
    options = {"q": q, "vectorized": method.repeats > 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        posteriors = (study.run(problem.simulator, budget, **options) for budget in budgets)
        return [lfi.metrics.total_variation(quick_draws(p), reference) for p in posteriors]


def quick_draws(posterior: Any) -> torch.Tensor:
    """In one or two dimensions a grid is quicker than MCMC."""
    prior = posterior.prior
    if prior.dim > 2:
        return posterior.sample(DRAWS)
    side = 100 if prior.dim == 2 else 1000
    X, generator = lfi.quadrature.grid(prior, side)[0], np.random.default_rng(0)
    cells = generator.choice(len(X), DRAWS, p=posterior.log_prob(X).softmax(0).cpu().numpy())
    jitter = X.new_tensor(generator.random((DRAWS, prior.dim)) - 0.5)
    return X[cells] + jitter * prior.bounds.diff(dim=0) / side


def spread(values: Any, digits: int = 3) -> str:
    """The median, and the whole range in brackets."""
    low, median, high = np.quantile(values, [0, 0.5, 1])
    return f"{median:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
