"""Zimmerman (2018): LCB against the portfolios, and whether they learn to drop a bad rule."""

from functools import partial
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from harness import curve, options, run, spread, table

import botorch_lfi as lfi
from botorch_lfi.design import LCBEI, Exp3, Explorer, Greedy, Hedge, State, UniformPortfolio

DESIGNS = {"LCB": Greedy(0)} | {
    kind.__name__: kind() for kind in (Hedge, Exp3, Explorer, LCBEI, UniformPortfolio)
}


def compare(names: list[str], chosen: Any) -> None:
    """The total variation, averaged over 20, 30 and 40 evaluations."""
    budgets = [12] if chosen.quick else [20, 30, 40]

    def row(name: str) -> list[str]:
        problem, cells = lfi.problems.load(name), []
        for design in DESIGNS.values():
            method = problem.method()
            method.acquisition, method.design = lfi.LCB, design
            cells.append(
                spread(
                    [
                        np.mean(curve(problem, s, method, budgets, device=chosen.device))
                        for s in chosen.seeds
                    ],
                    2,
                )
            )
        return [name, *cells]

    table(["Problem", *DESIGNS], map(row, names[: 1 if chosen.quick else None]))


def bad(state: State) -> AcquisitionFunction:
    """Goes where the discrepancy is largest."""
    return PosteriorMean(state.model)


def bad_rule(chosen: Any) -> None:
    """The bad rule's probability after 40 evaluations of Forrester; it starts at 0.2."""
    problem, rules, cells = lfi.problems.load("forrester"), [*Hedge().rules[:4], bad], []
    for kind in (Hedge, Exp3, Explorer):
        method = lfi.Discrepancy(threshold=problem.method().threshold, design=kind(rules))
        runs = (
            run(problem, s, method, 12 if chosen.quick else 40, device=chosen.device)
            for s in chosen.seeds
        )
        cells.append(spread([r.study.history[-1].probabilities["bad"] for r in runs], 2))
    table(["Hedge", "Exp3", "Explorer"], [cells])


if __name__ == "__main__":
    parts = {
        "compare": partial(compare, ["forrester", "camel"]),
        "bad_rule": bad_rule,
        "rest": partial(compare, ["sinusoids", "bowl", "day_care2d"]),
    }
    chosen = options(__doc__, parts=parts)
    for part in chosen.parts:
        parts[part](chosen)
