"""Accuracy and overhead beside PyVBMC and ELFI, each in an environment of its own.

A peer's runs are kept in benchmarks/.runs, since they take hours. Delete that folder after any
change of machine. The quick mode leaves the peers out.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import vague
from harness import curve, options, run, spread, table
from matplotlib import pyplot as plt

import botorch_lfi as lfi

HERE = Path(__file__).parent
PACKAGES = {"pyvbmc": "pyvbmc==1.5.0", "elfi": "elfi==0.8.8"}
PROBLEMS = {
    "pyvbmc": ["banana2d", "bimodal2d", "ricker", "banana6d", "bimodal6d"],
    "elfi": ["gaussian2d"],
    "elfi_log": ["gaussian2d"],
}


def peer_run(peer: str, name: str, seed: int) -> Any:
    """The peer's `seconds`, and its `draws` after each of some numbers of `evaluations`."""
    package = peer.removesuffix("_log")
    path, home = HERE / ".runs" / f"{peer}-{name}-{seed}.npz", HERE / ".peers" / package
    if not path.exists():
        if not (home / "installed").exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run(
                [home / "bin/pip", "install", PACKAGES[package], "lazy-loader"], check=True
            )
            (home / "installed").touch()
        path.parent.mkdir(exist_ok=True)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent)}
        command = [home / "bin/python", HERE / "peer.py", peer, name, str(seed), path]
        subprocess.run(command, check=True, env=environment)
    return np.load(path)


def compare(peer: str, name: str, chosen: Any, q: int = 5) -> list[str]:
    """One row of the table."""
    slow = peer != "pyvbmc" or "6d" in name or q == 1  # Three seeds will do.
    problem, seeds = lfi.problems.load(name), chosen.seeds[: 3 if slow else None]
    budget, reference = 15 if chosen.quick else None, problem.reference()
    ours = [run(problem, seed, budget=budget, q=q, device=chosen.device) for seed in seeds]
    sides = [[(r.draws, r.seconds) for r in ours]]
    if not chosen.quick:
        theirs = [peer_run(peer, name, seed) for seed in seeds]
        sides.append([(r["draws"][-1], r["seconds"]) for r in theirs])
    errors = [[lfi.metrics.total_variation(draws, reference) for draws, _ in s] for s in sides]
    times = [np.median([seconds for _, seconds in side]) for side in sides]
    cells = spread(errors[0]), spread(errors[-1]), f"{times[0]:.1f}", f"{times[-1]:.0f}"
    return [name, str(len(seeds)), str(q), *cells, f"{times[-1] / times[0]:.0f}"]


def compare_on_vague_priors(name: str, chosen: Any) -> list[str]:
    """One row, with every seed's figure, so that a failure shows. A run that raises scores 1."""
    model, seeds = vague.MODELS[name](), chosen.seeds[:3]
    reference, method = model.reference(), partial(lfi.LogLikelihood, 0)
    problem = lfi.problems.Problem(
        name, model.prior, lambda t, rng: model.log_likelihood(t), method, model.budget, None
    )
    budget = 20 if chosen.quick else model.budget
    ours = [run(problem, seed, budget=budget, device=chosen.device) for seed in seeds]
    theirs = [] if chosen.quick else [peer_run("pyvbmc", name, seed) for seed in seeds]

    def errors(runs: list[Any]) -> str:
        values = (lfi.metrics.total_variation(X, reference) if len(X) else 1 for X in runs)
        return ", ".join(f"{value:.2f}" for value in values)

    return [
        *(name, str(budget), errors([lfi.Prior(model.prior).sample(4000, seed=0)])),
        *(errors([r.draws for r in ours]), errors([r["draws"][-1] for r in theirs])),
        ", ".join(str(r["evaluations"][-1]) for r in theirs),
        ", ".join(f"{r.seconds:.0f}" for r in ours),
        ", ".join(f"{r['seconds']:.0f}" for r in theirs),
    ]


def plot(chosen: Any) -> None:
    """Error against evaluations, for three seeds of each side, drawn to .runs/error.png."""
    names = ["banana2d"] if chosen.quick else ["banana2d", "ricker", "banana6d"]
    figure, axes = plt.subplots(1, len(names), figsize=(10, 3), squeeze=False, layout="constrained")
    for ax, name in zip(axes[0], names, strict=True):
        problem = lfi.problems.load(name)
        budgets = [15] if chosen.quick else [problem.budget * k // 5 for k in range(1, 6)]
        for seed in chosen.seeds[:3]:
            errors = curve(problem, seed, problem.method(), budgets, device=chosen.device)
            ax.semilogy(budgets, errors, ".-", color="C0", label=None if seed else "botorch_lfi")
            if not chosen.quick:
                theirs, reference = peer_run("pyvbmc", name, seed), problem.reference()
                errors = [lfi.metrics.total_variation(d, reference) for d in theirs["draws"]]
                label = None if seed else "PyVBMC"
                ax.semilogy(theirs["evaluations"], errors, color="C1", lw=1, label=label)
        ax.set(title=name, xlabel="evaluations", ylim=(0.02, 1.1))
    axes[0, 0].set_ylabel("total variation")
    axes[0, 0].legend()
    if not chosen.quick:
        figure.savefig(HERE / ".runs" / "error.png", dpi=90)


if __name__ == "__main__":
    chosen = options(__doc__, parts=["vague", "pyvbmc", "sequential", "elfi", "elfi_log", "plot"])
    header = ["Problem", "Seeds", "Our q", "Our TV", "Their TV", "Our s", "Their s", "Ratio"]
    count = 1 if chosen.quick else None
    for part in chosen.parts:
        if part == "plot":
            plot(chosen)
        elif part == "vague":
            columns = ["Model", "Budget", "The prior's TV", "Ours", "PyVBMC's", "Its evaluations"]
            rows = (compare_on_vague_priors(name, chosen) for name in [*vague.MODELS][:count])
            table([*columns, "Our seconds", "Its seconds"], rows)
        elif part == "sequential":
            names = ["banana2d", "ricker", "banana6d"][:count]
            table(header, (compare("pyvbmc", name, chosen, q=1) for name in names))
        else:
            table(header, (compare(part, name, chosen) for name in PROBLEMS[part][:count]))
