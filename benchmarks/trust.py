"""Whether the error bars cover, and the verdict tells right from wrong, on simulators.

The journals are kept in build/trust, and reused; delete it after a change to the design.
"""

import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import published
import sbibm_tasks
from harness import options, table
from literature.scores import covered_means, worst_pair

import botorch_lfi as lfi
from botorch_lfi.problems import Problem

JOURNALS = Path(__file__).parents[1] / "build" / "trust"
# The checks' limits were set on the first of these alone.
TUNING = "queue g_and_k two_moons sir gaussian_linear_uniform viral_decay lynx_hare"
TEST = "bottleneck slcp gaussian_mixture lotka_volterra bernoulli_glm river signalling carotenoids"
CUTS = {"Summaries": (160, 300, 600), "Discrepancy": (160,), "Predictions": (50, 100, 200)}


def readings(name: str, seed: int) -> tuple[Problem, list[Any], Any]:
    """The problem; the methods that read its journal, of which the first writes it; and a start."""
    if name in sbibm_tasks.BUDGETS:
        problem, start = sbibm_tasks.load(name, seed + 1), None
    else:
        model = published.load(name)
        route = published.by_predictions if model.forward else published.by_summaries
        (method, simulator), start = route(model, 0.0), model.hint
        prior = lfi.Prior(model.marginals, constraint=model.constraint)
        problem = Problem(name, prior, simulator, lambda: method, 0, lambda _: model.reference)
    methods = [problem.method()]
    if isinstance(methods[0], lfi.Summaries):
        methods.append(lfi.Discrepancy(methods[0].observed, distance=lfi.distances.Scaled()))
    return problem, methods, start


def cut_short(journal: Path, budget: int, copy: Path) -> Path:
    """A copy of the journal as it was at this many evaluations."""
    with journal.open(encoding="utf-8") as lines, copy.open("w", encoding="utf-8") as kept:
        for line in lines:
            if any(p["id"] >= budget for p in json.loads(line).get("proposals", ())):
                break
            kept.write(line)
    return copy


def judged_cuts(name: str, seed: int, chosen: Any) -> Iterator[list[Any]]:
    """A row for each route and budget, from one run."""
    problem, methods, start = readings(name, seed)
    reference, options = problem.reference(), {"seed": seed, "device": chosen.device}
    budget = 40 if chosen.quick else max(CUTS[type(methods[0]).__name__])
    q = 20 if len(methods) > 1 else 10
    with tempfile.TemporaryDirectory() as folder:
        journal = (Path(folder) if chosen.quick else JOURNALS) / f"{name}.{seed}.jsonl"
        journal.parent.mkdir(parents=True, exist_ok=True)
        study = lfi.Study(problem.prior, methods[0], path=journal, start=start, **options)
        if len(study.X) + len(study.failures) < budget:
            study.run(problem.simulator, budget, q=q, progress=False)
        for method in methods:
            route = type(method).__name__
            for cut in (budget,) if chosen.quick else CUTS[route]:
                path = cut_short(journal, cut, Path(folder) / f"{route}{cut}.jsonl")
                posterior = lfi.Study(problem.prior, method, path=path, **options).posterior()
                found, checks = posterior.uncertainty(), posterior.diagnostics()
                draws = found.draws.cpu().numpy()
                errors = lfi.metrics.total_variation(draws, reference), worst_pair(draws, reference)
                covered = covered_means(found.mean.cpu().numpy(), reference), draws.shape[1]
                flags = " ".join(check.name for check in checks if not check.passed)
                yield [
                    name,
                    seed,
                    route,
                    cut,
                    *np.round(errors, 3),
                    *covered,
                    checks.verdict.grade,
                    flags,
                ]


def simulators(names: str, chosen: Any) -> None:
    """Each posterior, and then the verdict's record by route."""
    rows: list[list[Any]] = []

    def found() -> Iterator[list[Any]]:
        for seed in chosen.seeds:
            for name in names.split()[: 1 if chosen.quick else None]:
                for row in judged_cuts(name, seed, chosen):
                    rows.append(row)
                    yield row

    def record(label: str) -> list[Any]:
        own = [row for row in rows if label in (row[2], "All")]
        tv, pair, covered, means = np.reshape([row[4:8] for row in own], (-1, 4)).T
        reliable = np.array([row[8] == "reliable" for row in own], bool)
        wrong = (tv > published.WRONG) | (pair > published.WRONG_PAIR)
        right = (tv <= published.RIGHT) & ~wrong
        counts = (
            (wrong & reliable, reliable),
            (right & ~reliable, right),
            (wrong & ~reliable, wrong),
        )
        counts += (covered[reliable], means[reliable]), (covered, means)
        return [label, len(own), *(f"{a.sum():.0f} of {b.sum():.0f}" for a, b in counts)]

    header = "Problem, Seed, Route, Runs, TV, Pair TV, Covered, Means, Verdict, Failed checks"
    table(header.split(", "), found())
    header = "Route; Posteriors; Reliable, but wrong; Right, but flagged; Wrong, and flagged"
    table([*header.split("; "), "Covered, if reliable", "Covered"], map(record, [*CUTS, "All"]))


def tuning(chosen: Any) -> None:
    simulators(TUNING, chosen)


def test(chosen: Any) -> None:
    simulators(TEST, chosen)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (tuning, test)}
    chosen = options(__doc__, seeds=2, parts=parts)
    warnings.simplefilter("ignore", UserWarning)
    for part in chosen.parts:
        parts[part](chosen)
