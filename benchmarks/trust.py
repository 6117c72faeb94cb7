"""Whether the error bars cover, the verdict tells right from wrong, and the evidence is right."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import vague
from harness import options, run, spread, table
from scipy import stats

import botorch_lfi as lfi
from botorch_lfi.problems import Problem
from botorch_lfi.problems.problem import Array, Rng

RIGHT, WRONG = 0.06, 0.25  # Total variations from the reference.
GRADES = "reliable", "rough", "unreliable"
VERDICTS = ["Runs", *(f"TV {side}: {', '.join(GRADES)}" for side in (f"<= {RIGHT}", f">= {WRONG}"))]


def tally(label: str, judged: list[tuple[float, str]]) -> list[Any]:
    """A row from each run's total variation and grade."""
    right = Counter(grade for tv, grade in judged if tv <= RIGHT)
    wrong = Counter(grade for tv, grade in judged if tv >= WRONG)
    return [label, *(", ".join(str(count[grade]) for grade in GRADES) for count in (right, wrong))]


def judge(posterior: Any, reference: Array) -> tuple[float, str]:
    """The total variation, and the verdict's grade."""
    draws = posterior.uncertainty().draws
    return lfi.metrics.total_variation(draws, reference), posterior.verdict.grade


def verdict(chosen: Any) -> None:
    """Models with vague priors, from an eighth of their budgets to the whole."""

    def rows() -> Iterator[list[Any]]:
        for name, build in list(vague.MODELS.items())[: 1 if chosen.quick else None]:
            model, judged = build(), []
            reference = model.reference()
            budgets = (20,) if chosen.quick else [model.budget // k for k in (8, 4, 2, 1)]
            for seed in chosen.seeds[:5]:
                method = lfi.LogLikelihood(noise_variance=0)
                study = lfi.Study(model.prior, method, seed=seed, device=chosen.device)
                for budget in budgets:
                    posterior = study.run(model.log_likelihood, budget, progress=False)
                    judged.append(judge(posterior, reference))
            yield tally(name, judged)

    table(VERDICTS, rows())


def coverage(chosen: Any) -> None:
    """The true mean is that of the exact posterior; for gaussian2d, at any threshold."""
    rows, verdicts = [], []
    for name, budgets in (("banana2d", (40, 100)), ("gaussian2d", (50, 200))):
        problem, budgets = lfi.problems.load(name), (15,) if chosen.quick else budgets
        reference, truth = problem.reference(), np.array([0, -2] if name == "banana2d" else [2, 2])
        found: dict[int, list[Any]] = {budget: [] for budget in budgets}
        for seed in chosen.seeds:
            study = lfi.Study(problem.prior, problem.method(), seed=seed, device=chosen.device)
            for budget in budgets:
                posterior = study.run(problem.simulator, budget, progress=False)
                low, high = posterior.uncertainty().mean.cpu().numpy()
                width = (high - low) / reference.std(0)
                found[budget].append(
                    ((low < truth) & (truth < high), width, judge(posterior, reference))
                )
        for budget, runs in found.items():
            hits, widths, judged = zip(*runs, strict=True)
            rows.append([name, budget, f"{np.mean(hits):.0%}", spread(widths, 2)])
            verdicts.append(tally(f"{name}, {budget} evaluations", list(judged)))
    table(["Problem", "Evaluations", "Covered", "Width, in posterior sd"], rows)
    table(VERDICTS, verdicts)


def hidden_mode() -> Problem:
    """A broad hill, and away from it a narrow one that holds 99% of the mass."""
    hills = stats.multivariate_normal([-2, -2], 0.25), stats.multivariate_normal([3, 3], 0.01)

    def simulator(theta: Array, rng: Rng) -> lfi.Estimate:
        value = np.logaddexp(hills[0].logpdf(theta), np.log(99) + hills[1].logpdf(theta))
        return lfi.Estimate(rng.normal(value), variance=1.0)

    def reference(rng: Rng) -> Array:
        return np.vstack([hills[0].rvs(200, rng), hills[1].rvs(19_800, rng)])

    return Problem("hidden", [(-5, 5)] * 2, simulator, lfi.LogLikelihood, 100, reference)


def diagnostics(chosen: Any) -> None:
    """Runs that are set up to go wrong."""
    te2, hidden = lfi.problems.load("te2"), hidden_mode()
    cases = {
        "banana6d, 30 evaluations": replace(lfi.problems.load("banana6d"), budget=30),
        "te2, a plain GP": replace(te2, method=lambda: lfi.Discrepancy(te2.observed)),
        "a hidden mode, no exploration": replace(
            hidden, method=lambda: lfi.LogLikelihood(design=lfi.design.Greedy(0))
        ),
    }

    def rows() -> Iterator[list[Any]]:
        for label, problem in list(cases.items())[chosen.quick :]:
            budget, reference = 15 if chosen.quick else None, problem.reference()
            runs = (run(problem, s, budget=budget, device=chosen.device) for s in chosen.seeds[:10])
            yield tally(label, [judge(r.posterior, reference) for r in runs])

    table(VERDICTS, rows())


def evidence(chosen: Any) -> None:
    """On Gaussians with a noise of sd 1, and the share of the overhead that monitoring takes."""
    rows = []
    for dim in (2,) if chosen.quick else (2, 6):
        problem, found = lfi.problems.load(f"simple{dim}d"), []
        truth = dim / 2 * np.log(2 * np.pi * (1 - 0.25**2) ** 0.5 / 32**2)
        for seed in chosen.seeds[: 10 if dim == 2 else 5]:
            study = lfi.Study(problem.prior, problem.method(), seed=seed, device=chosen.device)
            budget = 15 if chosen.quick else problem.budget
            estimate = study.run(problem.simulator, budget, progress=False).log_evidence()
            rest = sum(batch.fitting + batch.designing for batch in study.history)
            share = sum(batch.monitoring for batch in study.history) / rest
            found.append((abs(estimate.value - truth), estimate.error, share))
        errors, bars, shares = np.transpose(found)
        rows.append(
            [
                problem.name,
                len(errors),
                f"{np.median(errors):.2f}",
                f"{errors.max():.2f}",
                f"{np.median(bars):.2f}",
                f"{np.median(shares):.0%}",
            ]
        )
    table(
        ["Problem", "Seeds", "Median error", "Largest", "Reported error", "Monitoring adds"], rows
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (verdict, coverage, diagnostics, evidence)}
    chosen = options(__doc__, seeds=40, parts=parts)
    warnings.simplefilter("ignore", UserWarning)
    for part in chosen.parts:
        parts[part](chosen)
