"""Järvenpää, Gutmann, Vehtari and Marttinen (2021): rules and batch sizes, at its settings.

The GP is the paper's, in fixed coordinates with no cross terms, so no point climbs; and none
explores. Our compression of very low values stands in for the authors' floor. Cells are total
variations at the budget.
"""

from functools import partial
from typing import Any

from botorch.models.transforms import Normalize
from harness import options, spread, table
from protocol import errors, prior_error

import botorch_lfi as lfi
from botorch_lfi.design import Greedy, Random

RULES = {
    rule.__name__: {"acquisition": rule} for rule in (lfi.IMIQR, lfi.EIV, lfi.MaxIQR, lfi.MaxV)
}
RULES["Random"] = {"design": Random()}
BATCHES = {f"q = {q}": {"q": q} for q in (1, 5, 30)}
# The initial points and the whole budget.
SIZES = {"ricker": (30, 630), "g_and_k": (40, 640), "banana6d": (50, 650)}
RESAMPLES = 2000


def papers_gp(train_X: Any, train_Y: Any, bounds: Any, train_Yvar: Any = None) -> Any:
    """Eqs. 5-9."""
    cube, mean = Normalize(train_X.shape[-1], bounds=bounds), lfi.gp.QuadraticMean(False)
    return lfi.LogLikelihoodGP(train_X, train_Y, train_Yvar, input_transform=cube, mean=mean)


def row(name: str, columns: dict[str, Any], chosen: Any) -> list[Any]:
    """Each column's options, over the same seeds."""
    problem, cells = lfi.problems.load(name), []
    initial, budget = (14, 16) if chosen.quick else SIZES[name]
    kind: Any = lfi.LogLikelihood
    if problem.observed is not None:
        kind = partial(lfi.SyntheticLikelihood, problem.observed, resamples=RESAMPLES)
    for column in columns.values():
        pieces = {"model": papers_gp, "design": Greedy(0), "q": 5} | column
        q = pieces.pop("q")
        run = partial(errors, problem, method=kind(**pieces), initial=initial, q=q)
        cells.append(spread([run(s, budgets=[budget], device=chosen.device) for s in chosen.seeds]))
    return [name, budget, prior_error(problem), *cells]


if __name__ == "__main__":
    parts = {
        "rules": (RULES, "banana6d"),
        "batches": (BATCHES, "ricker"),
        "g_and_k": ({"IMIQR": RULES["IMIQR"]}, "g_and_k"),
    }
    chosen = options(__doc__, seeds=3, parts=parts)
    for columns, name in (parts[part] for part in chosen.parts):
        cells = row("banana2d" if chosen.quick else name, columns, chosen)
        table(["Problem", "Evaluations", "The prior", *columns], [cells])
