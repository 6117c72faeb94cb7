"""Järvenpää, Gutmann, Vehtari and Marttinen (2021): rules, designs and batch sizes.

The rules run as in the paper, with no exploration. Cells are total variations at the budget.
"""

from typing import Any

from harness import curve, options, spread, table

import botorch_lfi as lfi
from botorch_lfi.design import Greedy, Joint, Random

RULES = {
    rule.__name__: {"acquisition": rule, "design": Greedy(0)}
    for rule in (lfi.IMIQR, lfi.EIV, lfi.MaxIQR, lfi.MaxV)
}
RULES["Random"] = {"design": Random()}
BATCHES = {f"q = {q}": {"q": q} for q in (1, 5, 10, 30)} | {"joint, q = 5": {"design": Joint()}}
SUBSET = ["banana2d", "ricker", "g_and_k"]
REST = ["simple2d", "bimodal2d", "simple6d", "banana6d", "bimodal6d", "ma2", "lorenz"]


def row(name: str, columns: dict[str, Any], chosen: Any) -> list[Any]:
    """Each column's options, over the same seeds."""
    problem, cells = lfi.problems.load(name), []
    budget = 15 if chosen.quick else 100 if name == "g_and_k" else problem.budget
    for column in columns.values():
        q, pieces = column.get("q", 5), {key: value for key, value in column.items() if key != "q"}
        plain = problem.observed is None
        method = (
            lfi.LogLikelihood(**pieces)
            if plain
            else lfi.SyntheticLikelihood(problem.observed, **pieces)
        )
        cells.append(
            spread([curve(problem, s, method, [budget], q, chosen.device) for s in chosen.seeds], 2)
        )
    return [name, budget, *cells]


if __name__ == "__main__":
    parts = {"rules": (RULES, SUBSET), "batches": (BATCHES, SUBSET[:1]), "rest": (RULES, REST)}
    chosen = options(__doc__, parts=parts)
    for columns, names in (parts[part] for part in chosen.parts):
        rows = (row(name, columns, chosen) for name in names[: 1 if chosen.quick else None])
        table(["Problem", "Evaluations", *columns], rows)
