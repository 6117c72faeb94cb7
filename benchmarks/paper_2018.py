"""Zimmerman (2018): LCB against the portfolios."""

from typing import Any

import numpy as np
from harness import curve, options, spread, table

import botorch_lfi as lfi
from botorch_lfi.design import LCBEI, Exp3, Explorer, Greedy, Hedge, UniformPortfolio

PROBLEMS = "forrester", "camel"
DESIGNS = {"LCB": Greedy(0)} | {
    kind.__name__: kind() for kind in (Hedge, Exp3, Explorer, LCBEI, UniformPortfolio)
}


def compare(chosen: Any) -> None:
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

    table(["Problem", *DESIGNS], map(row, PROBLEMS[: 1 if chosen.quick else None]))


if __name__ == "__main__":
    compare(options(__doc__, seeds=5))
