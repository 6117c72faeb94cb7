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
from botorch_lfi.design import Greedy, Joint, Random

RULES = {
    rule.__name__: {"acquisition": rule} for rule in (lfi.IMIQR, lfi.EIV, lfi.MaxIQR, lfi.MaxV)
}
RULES["Random"] = {"design": Random()}
BATCHES = {f"q = {q}": {"q": q} for q in (1, 2, 5, 10, 20, 30)}
BATCHES["Joint, q = 5"] = {"design": Joint(0)}
# The initial points and the whole budget. The paper's text gives no budget in two dimensions.
SIZES = {
    "ricker": (30, 630),
    "g_and_k": (40, 640),
    "banana6d": (50, 650),
    "bimodal6d": (50, 650),
    "simple6d": (20, 620),
    **dict.fromkeys(["simple2d", "banana2d", "bimodal2d", "ma2", "lorenz"], (10, 200)),
}
MAIN = ["ricker", "g_and_k", "banana6d"]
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
        cells.append(
            spread([run(s, budgets=[budget], device=chosen.device) for s in chosen.seeds], 2)
        )
    return [name, budget, prior_error(problem), *cells]


if __name__ == "__main__":
    rest = [name for name in SIZES if name not in MAIN]
    parts = {"rules": (RULES, MAIN), "batches": (BATCHES, ["ricker"]), "rest": (RULES, rest)}
    chosen = options(__doc__, parts=parts)
    for columns, names in (parts[part] for part in chosen.parts):
        rows = (row(name, columns, chosen) for name in (["banana2d"] if chosen.quick else names))
        table(["Problem", "Evaluations", "The prior", *columns], rows)
