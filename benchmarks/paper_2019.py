"""Järvenpää, Gutmann, Pleska, Vehtari and Marttinen (2019): Table 1, day care, and thresholds."""

from functools import partial
from typing import Any

import numpy as np
from botorch.acquisition import LogExpectedImprovement
from harness import curve, options, quick_draws, run, spread, table

import botorch_lfi as lfi
from botorch_lfi.design import Greedy, RandMaxVar, Uniform
from botorch_lfi.thresholds import MinimumMean, Quantile, ShareOfRange

RULES = {
    rule.__name__.replace("LogExpectedImprovement", "EI"): {
        "acquisition": rule,
        "design": Greedy(0),
    }
    for rule in (lfi.ExpIntVar, lfi.ExpDiffVar, lfi.MaxVar, lfi.LCB, LogExpectedImprovement)
} | {"RandMaxVar": {"design": RandMaxVar()}, "Uniform": {"design": Uniform()}}
SUBSET = [
    "abc_unimodal",
    "abc_bimodal",
    "abc_unidentifiable",
    "abc_banana",
    "gaussian_weak",
    "gaussian_strong",
]
REST = ["gaussian3d", "gaussian6d", "gaussian10d", "lotka_volterra"]


def areas(names: list[str], chosen: Any) -> None:
    """The area under the TV curve, over that of `ExpIntVar` on the same seed; below 1 is better."""

    def row(name: str) -> list[str]:
        problem = lfi.problems.load(name)
        base, last = problem.method(), 100 if name in SUBSET else problem.budget
        budgets = [15] if chosen.quick else [last * k // 5 for k in range(1, 6)]
        distance = None if base.observed is None else base.distance
        method = partial(
            lfi.Discrepancy, base.observed, distance=distance, threshold=base.threshold
        )
        found = np.array(
            [
                [
                    np.mean(curve(problem, s, method(**pieces), budgets, device=chosen.device))
                    for s in chosen.seeds
                ]
                for pieces in RULES.values()
            ]
        )
        return [
            name,
            f"{np.median(found[0]):.2f}",
            *(spread(area / found[0], 2) for area in found[1:]),
        ]

    table(
        ["Problem", "ExpIntVar's mean TV", *list(RULES)[1:]],
        map(row, names[: 1 if chosen.quick else None]),
    )


def day_care(chosen: Any) -> None:
    """One run beside rejection ABC: means and 90% intervals."""
    problem = lfi.problems.load("day_care")
    draws = run(problem, 0, budget=20 if chosen.quick else 500, device=chosen.device).draws
    rows = [
        [
            label,
            *(
                "{:.2f} ({:.2f}-{:.2f})".format(x.mean(), *np.quantile(x, [0.05, 0.95]))
                for x in X.T
            ),
        ]
        for label, X in (("ExpIntVar", draws), ("Rejection ABC", problem.reference()))
    ]
    table(["", *problem.prior], rows)


def thresholds(chosen: Any) -> None:
    """Total variation from the exact posterior, with each rule applied to the same final GP."""
    rules, rows = [Quantile(0), Quantile(0.01), Quantile(0.05), MinimumMean(), ShareOfRange()], []
    for name in ["gaussian2d", "gaussian3d", "lotka_volterra"][: 1 if chosen.quick else None]:
        problem, found = lfi.problems.load(name), []
        for seed in chosen.seeds[:3]:
            model = run(
                problem, seed, budget=15 if chosen.quick else None, device=chosen.device
            ).posterior.model
            posteriors = [lfi.DiscrepancyPosterior(model, problem.prior, rule) for rule in rules]
            found.append(
                [
                    lfi.metrics.total_variation(quick_draws(p), problem.reference())
                    for p in posteriors
                ]
            )
        rows.append([name, *(f"{error:.2f}" for error in np.median(found, 0))])
    table(["Problem", *(f"`{rule}`" for rule in rules)], rows)


if __name__ == "__main__":
    parts = {
        "table": partial(areas, SUBSET),
        "day_care": day_care,
        "thresholds": thresholds,
        "rest": partial(areas, REST),
    }
    chosen = options(__doc__, parts=parts)
    for part in chosen.parts:
        parts[part](chosen)
