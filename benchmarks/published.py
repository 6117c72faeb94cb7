"""Accuracy on problems from the literature, and how often the verdict is right about it.

    python benchmarks/published.py models calibrations simulators --results runs.jsonl
    python benchmarks/published.py signalling --route loglik --budget 250 550 --no-hint
    python benchmarks/published.py simulators --share 0.25 0.5 1 --results runs.jsonl
    python benchmarks/published.py --report --results runs.jsonl

literature/README.md describes the problems and the scores.
"""

import argparse
import math
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import literature
import numpy as np
import torch
from harness import DRAWS, run, table
from literature.model import Array, Model, Rng
from literature.records import Records, Result, Setting
from literature.scores import covered_means, worst_pair

import botorch_lfi as lfi

FAILS = 0.10  # A run with a larger total variation has failed.
RIGHT, WRONG, WRONG_PAIR = 0.06, 0.12, 0.3  # The verdict is not held to anything in between.
RESAMPLINGS = 20

SUITES = {
    "models": (
        *("kid_scores", "gp_hyperparameters", "garch", "arma"),
        *("mixture", "autoregression", "lynx_hare", "eight_schools"),
    ),
    "larger": ("voters", "counts", "diamonds"),
    "calibrations": ("viral_decay", "river", "lynx_hare", "signalling", "epidemic", "carotenoids"),
    "simulators": ("g_and_k", "queue", "bottleneck", "clinic"),
}
SUITE_ROUTES = {
    "models": "loglik",
    "larger": "loglik",
    "calibrations": "predictions",
    "simulators": "summaries",
}
QUICK = (
    Setting("gp_hyperparameters", "loglik", budget=20, q=5),
    Setting("viral_decay", "predictions", budget=15, q=10, hint=True),
    Setting("queue", "summaries", budget=40, q=20),
)

Simulator = Callable[[Array, Rng], Any]
load = cache(literature.load)


@dataclass(frozen=True)
class Route:
    """A method with its usual batch, and the models that it can run.

    `build` gives the method and the simulator, from a model and the noise of its log-likelihood.
    """

    title: str
    q: int
    suits: Callable[[Model], Any]
    build: Callable[[Model, float], tuple[Any, Simulator]]


def by_log_likelihood(model: Model, noise: float) -> tuple[Any, Simulator]:
    def simulator(theta: Array, rng: Rng) -> float:
        return model.log_likelihood(theta) + rng.normal(scale=noise)

    return lfi.LogLikelihood(noise_variance=noise**2), simulator


def by_predictions(model: Model, noise: float) -> tuple[Any, Simulator]:
    forward = model.forward

    def errors(prediction: torch.Tensor, theta: torch.Tensor) -> Any:
        sd = torch.as_tensor(forward.sd(theta), dtype=theta.dtype, device=theta.device)
        return torch.distributions.Normal(prediction, sd)

    method = lfi.Predictions(forward.observed, likelihood=errors, nuisance=forward.nuisance)
    return method, lambda theta, rng: forward.predict(theta)


def by_known_noise(model: Model, noise: float) -> tuple[Any, Simulator]:
    forward = model.forward
    method = lfi.Predictions(forward.observed, noise=forward.sd(model.reference[0]) ** 2)
    return method, lambda theta, rng: forward.predict(theta)


def by_summaries(model: Model, noise: float) -> tuple[Any, Simulator]:
    return lfi.Summaries(model.observed), model.simulate


def by_discrepancy(model: Model, noise: float) -> tuple[Any, Simulator]:
    return lfi.Discrepancy(model.observed, distance=lfi.distances.Scaled()), model.simulate


ROUTES = {
    "loglik": Route("LogLikelihood", 5, lambda m: m.log_likelihood, by_log_likelihood),
    "predictions": Route("Predictions", 10, lambda m: m.forward, by_predictions),
    "summaries": Route("Summaries", 20, lambda m: m.simulate, by_summaries),
    "discrepancy": Route("Discrepancy", 20, lambda m: m.simulate, by_discrepancy),
    "known": Route(
        "Predictions(noise=)", 10, lambda m: m.forward and not m.forward.nuisance, by_known_noise
    ),
}
PREDICTION_BUDGETS = {"viral_decay": 150, "lynx_hare": 120, "signalling": 120, "epidemic": 550}


def usual_budget(problem: str, route: str) -> int:
    if route == "loglik":
        return 50 * (len(load(problem).marginals) + 2)  # PyVBMC's default.
    return PREDICTION_BUDGETS.get(problem, 200) if route == "predictions" else 500


def measure(setting: Setting, seed: int, device: str) -> Result:
    """One study, on the package's defaults."""
    model = load(setting.problem)
    method, simulator = ROUTES[setting.route].build(model, setting.noise)
    problem = lfi.problems.Problem(
        setting.problem,
        lfi.Prior(model.marginals, constraint=model.constraint),
        simulator,
        lambda: method,
        setting.budget,
        lambda rng: model.reference,
    )
    start = model.hint if setting.hint else None
    with np.errstate(all="ignore"):  # Far from the posterior, the models overflow.
        done = run(
            problem, seed, q=setting.q, device=device, start=start, tolerance=setting.tolerance
        )
    checks = done.posterior.diagnostics()
    return Result(
        tv=lfi.metrics.total_variation(done.draws, model.reference),
        pair_tv=worst_pair(done.draws, model.reference),
        evaluations=len(done.study.X) + len(done.study.failures),
        seconds=round(done.seconds, 1),
        verdict=checks.verdict.grade,
        flags=[check.name for check in checks if not check.passed],
        covered=covered_means(done.posterior.uncertainty().mean.cpu().numpy(), model.reference),
    )


def results_of(
    setting: Setting, seeds: Sequence[int], records: Records, device: str
) -> list[Result]:
    """Runs the seeds that are not on record. An error counts as a failure, and ends nothing."""
    for seed in seeds:
        if seed not in records.results.get(setting, ()):
            try:
                result = measure(setting, seed, device)
            except Exception as error:
                traceback.print_exc()
                result = Result(error=f"{type(error).__name__}: {error}")
            records.add(setting, seed, result)
    return [records.results[setting][seed] for seed in seeds]


@cache
def baselines(problem: str) -> tuple[float, float]:
    """The total variation of the prior's draws, and the mean one of exact draws by a bootstrap."""
    model, rng = load(problem), np.random.default_rng(0)
    reference, score = model.reference, lfi.metrics.total_variation
    exact = [
        score(rng.choice(reference, DRAWS), rng.choice(reference, len(reference)))
        for _ in range(RESAMPLINGS)
    ]
    return score(model.prior_draws(DRAWS, rng), reference), float(np.mean(exact))


ACCURACY = (
    *("Problem, parameters", "Route", "Evaluations", "The prior", "Exact draws", "TV", "Pair TV"),
    *("Worst TV", f"Runs over {FAILS:.2f}", "Called reliable", "Seconds"),
)


def accuracy(setting: Setting, results: Sequence[Result]) -> list[str]:
    """A row of medians. An error scores 1."""
    route = f"`{ROUTES[setting.route].title}`, q = {setting.q}"
    route += ", `start=`" * setting.hint + f", noise {setting.noise:g}" * bool(setting.noise)
    route += f", tolerance {setting.tolerance:g}" if setting.tolerance else ""
    tv, ended = [r.tv for r in results], [r for r in results if r.error is None]
    errors = len(results) - len(ended)
    prior, exact = baselines(setting.problem)
    return [
        f"{setting.problem}, {len(load(setting.problem).marginals)}",
        route,
        f"{np.median([r.evaluations for r in ended] or setting.budget):,.0f}",
        f"{prior:.2f}",
        f"{exact:.3f}",
        *(f"{x:.3f}" for x in (np.median(tv), np.median([r.pair_tv for r in results]), max(tv))),
        f"{sum(x > FAILS for x in tv)} of {len(tv)}" + f" ({errors} by an error)" * bool(errors),
        str(sum(r.verdict == "reliable" for r in results)),
        f"{np.median([r.seconds for r in ended]):.0f}" if ended else "",
    ]


VERDICTS = (
    *("Route", "Posteriors", "Called reliable, but wrong", "Right, but flagged"),
    *("Wrong, and called unreliable", "Called reliable: means inside their 90% range"),
)


def verdicts(label: str, rows: Sequence[tuple[Setting, Sequence[Result]]]) -> list[str]:
    """A row of counts. A run that raised an error has no verdict, and is left out."""

    def is_wrong(result: Result) -> bool:
        return result.tv > WRONG or result.pair_tv > WRONG_PAIR

    judged = [r for _, results in rows for r in results if r.verdict]
    reliable = [r for r in judged if r.verdict == "reliable"]
    right = [r for r in judged if r.tv <= RIGHT and not is_wrong(r)]
    wrong = [r for r in judged if is_wrong(r)]
    means = sum(
        len(load(setting.problem).marginals)
        for setting, results in rows
        for r in results
        if r.verdict == "reliable"
    )
    return [
        label,
        str(len(judged)),
        f"{sum(map(is_wrong, reliable))} of {len(reliable)}",
        f"{sum(r.verdict != 'reliable' for r in right)} of {len(right)}",
        f"{sum(r.verdict == 'unreliable' for r in wrong)} of {len(wrong)}",
        f"{sum(r.covered for r in reliable)} of {means}",
    ]


def report(settings: Sequence[Setting], find: Callable[[Setting], Sequence[Result]]) -> None:
    """Prints each setting's row as soon as `find` has its results, and then the verdict's table."""
    table(ACCURACY, (accuracy(setting, find(setting)) for setting in settings))
    rows = [(setting, find(setting)) for setting in settings]
    groups = {f"`{r.title}`": [row for row in rows if row[0].route == k] for k, r in ROUTES.items()}
    table(VERDICTS, (verdicts(*group) for group in (groups | {"All": rows}).items() if group[1]))
    print(
        f"\nRight is a TV of at most {RIGHT}. Wrong is a TV over {WRONG}, or a pair TV over "
        f"{WRONG_PAIR}. Flagged is rough or unreliable."
    )


def settings_of(chosen: argparse.Namespace) -> Iterator[Setting]:
    """A problem that is named alone takes the route of the first suite that holds it."""
    for name in chosen.problems or ("models", "calibrations", "simulators"):
        suite = next((key for key, held in SUITES.items() if name in (key, *held)), None)
        if suite is None:
            raise ValueError(
                f"no {name!r}; choose among: {', '.join((*SUITES, *literature.NAMES))}"
            )
        route = chosen.route or SUITE_ROUTES[suite]
        if chosen.noise and route != "loglik":
            raise ValueError(f"--noise is for log-likelihoods; add --route loglik for {name}")
        for problem in SUITES.get(name, (name,)):
            model = load(problem)
            if not ROUTES[route].suits(model):
                routes = ", ".join(key for key, other in ROUTES.items() if other.suits(model))
                raise ValueError(f"{problem} has no route {route}; choose among: {routes}")
            q, hint = chosen.q or ROUTES[route].q, chosen.hint and model.hint is not None
            for budget in chosen.budget or [usual_budget(problem, route)]:
                for share in chosen.share:
                    cut = max(round(share * budget), 1)
                    yield Setting(problem, route, cut, q, hint, chosen.noise, chosen.tolerance)


def positive(kind: type) -> Callable[[str], Any]:
    def positive_number(text: str) -> Any:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a positive number")
        return kind(text)

    return positive_number


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, count, number = parser.add_argument, positive(int), positive(float)
    add("problems", nargs="*", help=f"among: {', '.join((*SUITES, *literature.NAMES))}")
    add("--route", choices=ROUTES, help="default: that of the problem's suite")
    add("--seeds", type=count, default=5, help="runs seeds 0, 1, ...; default: 5")
    add("--budget", type=count, nargs="+", help="default: that of the problem and route")
    add("--share", type=number, nargs="+", default=[1], help="runs these fractions of each budget")
    add("--q", type=count, help="the batch size; default: that of the route")
    add(
        "--hint",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="passes start= where a problem has a hint; default: yes",
    )
    add("--noise", type=number, default=0.0, help="the sd of noise to add to log-likelihoods")
    add("--tolerance", type=number, help="lets a run stop early")
    add("--results", type=Path, help="a JSON-lines file to add runs to; those in it are not rerun")
    add("--report", action="store_true", help="runs nothing, and tabulates all of --results")
    add("--device", default="cpu", help="such as cuda")
    add("--quick", action="store_true", help="a tiny run, to see that it works")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if a run raised an error."""
    parser = command_line()
    chosen = parser.parse_args(arguments)
    if chosen.report and not (chosen.results and chosen.results.is_file()):
        parser.error("--report needs --results with a file of runs")
    if chosen.problems and (chosen.quick or chosen.report):
        parser.error("--quick and --report choose their own problems; name none")
    try:
        settings = QUICK if chosen.quick else list(dict.fromkeys(settings_of(chosen)))
        records = Records(chosen.results)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    if chosen.report:
        report(list(records.results), lambda setting: list(records.results[setting].values()))
        return 0
    torch.set_num_threads(1)
    seeds = range(1 if chosen.quick else chosen.seeds)
    if not chosen.quick:
        run(lfi.problems.load("simple2d"), 0, budget=15)  # So that no timing includes an import.
    report(settings, lambda setting: results_of(setting, seeds, records, chosen.device))
    return int(any(records.results[setting][seed].error for setting in settings for seed in seeds))


if __name__ == "__main__":
    sys.exit(main())
