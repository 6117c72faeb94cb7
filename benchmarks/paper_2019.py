"""Järvenpää, Gutmann, Pleska, Vehtari and Marttinen (2019): Table 1, and day care.

Table 1 runs at the paper's settings: its GP, one point at a time, and no exploration.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from harness import options, run, spread, table
from protocol import errors, prior_error

import botorch_lfi as lfi
from botorch_lfi.design import Greedy, State
from botorch_lfi.design.base import Design
from botorch_lfi.design.rules import acquisition_for
from botorch_lfi.thresholds import Quantile


@dataclass(frozen=True)
class OverTheBox(Design):
    """Plain Bayesian optimisation. `Greedy` starts near the posterior, which helps a baseline."""

    def choose(self, state: State, rule: Any, q: int, memory: Any) -> tuple[torch.Tensor, Any]:
        """One point."""
        search = {"num_restarts": 2, "raw_samples": 512, "options": {"maxiter": 10}}
        with torch.enable_grad():
            X, _ = optimize_acqf(acquisition_for(rule, state), state.prior.bounds, q, **search)
        return X, memory


RULES = {
    "ExpIntVar": {"acquisition": lfi.ExpIntVar, "design": Greedy(0)},
    "LCB": {"acquisition": lfi.LCB, "design": OverTheBox()},
    "EI": {"acquisition": LogExpectedImprovement, "design": OverTheBox()},
}
CURVES = ["abc_unimodal", "abc_bimodal", "abc_unidentifiable", "abc_banana"]
PROBLEMS = [*CURVES, "gaussian_strong", "gaussian_weak", "lotka_volterra"]
INITIAL = 10
CHECKPOINTS = 10  # Budgets at which the error is taken, for the area under its curve.


def papers_gp(train_X: Any, train_Y: Any, bounds: Any) -> Any:
    """Eqs. 3-6: the raw discrepancy, with a mean of zero and constant noise."""
    cube, mean = Normalize(train_X.shape[-1], bounds=bounds), lfi.gp.ZeroMean()
    return lfi.DiscrepancyGP(
        train_X, train_Y, warp=None, input_transform=cube, mean=mean, noise=lfi.gp.VaryingNoise(0)
    )


def baselines(chosen: Any) -> None:
    """Table 1: the area under the TV curve, over the first rule's on the same seed."""

    def row(name: str) -> list[str]:
        problem = lfi.problems.load(name)
        base, last = problem.method(), problem.budget
        budgets = [last * k // CHECKPOINTS for k in range(1, CHECKPOINTS + 1)]
        pieces = {
            "distance": None if base.observed is None else base.distance,
            "threshold": Quantile(0) if name == "lotka_volterra" else base.threshold,
            "model": papers_gp,
        }

        def area(rule: str, seed: int) -> float:
            method = lfi.Discrepancy(base.observed, **pieces, **RULES[rule])
            steps = [12] if chosen.quick else budgets
            return np.mean(errors(problem, seed, method, INITIAL, steps, 1, chosen.device))

        first, *others = np.array([[area(rule, s) for s in chosen.seeds] for rule in RULES])
        return [
            name,
            prior_error(problem),
            spread(first, 2),
            *(spread(a / first, 2) for a in others),
        ]

    first, *others = RULES
    header = ["Problem", "The prior's TV", f"{first}'s mean TV", *others]
    table(header, map(row, PROBLEMS[: 1 if chosen.quick else None]))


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


if __name__ == "__main__":
    parts = {f.__name__: f for f in (baselines, day_care)}
    chosen = options(__doc__, seeds=3, parts=parts)
    for part in chosen.parts:
        parts[part](chosen)
