"""Accuracy and overhead beside PyVBMC, ELFI and sbi.

PyVBMC and ELFI are installed in environments of their own, and their runs are kept in
benchmarks/.runs; delete that folder after any change of machine. The part `sbi` needs
`pip install sbi`. The quick mode leaves the peers out.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import published
import torch
from harness import DRAWS, options, run, table
from literature.model import Array
from literature.records import Setting

import botorch_lfi as lfi

HERE = Path(__file__).parent
PACKAGES = {"pyvbmc": "pyvbmc==1.5.0", "elfi": "elfi==0.8.8"}
LITERATURE = published.SUITES["models"] + published.SUITES["simulators"]
ROUNDS = 5  # Of sbi's sequential estimation.


class Score(NamedTuple):
    """Of one run. One that raised an error has a total variation of 1."""

    tv: float
    evaluations: int
    seconds: float


Side = Callable[[str, int], Score]


def ours(name: str, seed: int, chosen: Any) -> Score:
    """The defaults, on one of the papers' problems or of the literature's."""
    if name in LITERATURE:
        route = "loglik" if name in published.SUITES["models"] else "summaries"
        budget = 20 if chosen.quick else published.usual_budget(name, route)
        setting = Setting(name, route, budget, published.ROUTES[route].q)
        result = published.measure(setting, seed, chosen.device)
        return Score(result.tv, result.evaluations, result.seconds)
    problem = lfi.problems.load(name)
    done = run(problem, seed, budget=15 if chosen.quick else None, device=chosen.device)
    return Score(distance(done.draws, name), len(done.study.X), done.seconds)


def distance(draws: Array, name: str) -> float:
    """The total variation from the problem's reference."""
    if name in LITERATURE:
        reference = published.load(name).reference
    else:
        reference = lfi.problems.load(name).reference()
    return lfi.metrics.total_variation(draws, reference) if len(draws) else 1.0


def in_its_environment(peer: str, name: str, seed: int) -> Score:
    """By `peer.py`."""
    path, home = HERE / ".runs" / f"{peer}-{name}-{seed}.npz", HERE / ".peers" / peer
    if not path.exists():
        if not (home / "installed").exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run([home / "bin/pip", "install", PACKAGES[peer], "lazy-loader"], check=True)
            (home / "installed").touch()
        path.parent.mkdir(exist_ok=True)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent)}
        command = [home / "bin/python", HERE / "peer.py", peer, name, str(seed), path]
        subprocess.run(command, check=True, env=environment)
    with np.load(path) as found:
        error = distance(found["draws"], name)
        return Score(error, int(found["evaluations"]), float(found["seconds"]))


def neural(name: str, seed: int) -> Score:
    """sbi's sequential neural posterior estimation, on its defaults.

    It is given the parameters as their prior quantiles, which makes any prior a box, and the asinh
    of the summaries, whose tails would else spoil its standardising.
    """
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    model, rng, simulating = published.load(name), np.random.default_rng(seed), 0.0
    marginals, budget = model.marginals.values(), published.usual_budget(name, "summaries")

    def parameters(quantiles: torch.Tensor) -> Array:
        pairs = zip(marginals, quantiles.double().T.numpy(), strict=True)
        return np.stack([marginal.ppf(column) for marginal, column in pairs], -1)

    torch.manual_seed(seed)
    begun, observed = time.process_time(), torch.tensor(model.observed).asinh().float()
    source = cube = BoxUniform(*torch.tensor([[0.0], [1.0]]).repeat(1, len(marginals)))
    # It writes logs to the working directory, and prints its progress.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        inference = NPE(cube, show_progress_bars=False)
        for _ in range(ROUNDS):
            quantiles = source.sample((budget // ROUNDS,))
            called = time.process_time()
            summaries = np.stack([model.simulate(x, rng) for x in parameters(quantiles)])
            simulating += time.process_time() - called
            inference.append_simulations(quantiles, torch.tensor(summaries).asinh().float(), source)
            source = inference.build_posterior(inference.train()).set_default_x(observed)
        draws = parameters(source.sample((DRAWS,), show_progress_bars=False))
    return Score(distance(draws, name), budget, time.process_time() - begun - simulating)


def compare(names: Sequence[str], theirs: Side, chosen: Any) -> None:
    """A row for each problem, with every seed's total variation so that a failure shows."""

    def cells(side: Side, name: str) -> list[str]:
        tv, evaluations, seconds = zip(*(side(name, seed) for seed in chosen.seeds), strict=True)
        each = ", ".join(f"{error:.2f}" for error in tv), ", ".join(map(str, evaluations))
        return [*each, f"{np.median(seconds):.0f}"]

    sides = {"Our": partial(ours, chosen=chosen)} | ({} if chosen.quick else {"Its": theirs})
    table(
        ["Problem", *(f"{s} {what}" for s in sides for what in ("TV", "evaluations", "seconds"))],
        (
            [name, *(cell for side in sides.values() for cell in cells(side, name))]
            for name in names[: 1 if chosen.quick else None]
        ),
    )


if __name__ == "__main__":
    pyvbmc, elfi = (partial(in_its_environment, peer) for peer in PACKAGES)
    parts = {
        "pyvbmc": (published.SUITES["models"], pyvbmc),
        "noisy": (["banana2d", "ricker"], pyvbmc),
        "elfi": (["gaussian2d"], elfi),
        "sbi": (["g_and_k", "queue", "bottleneck"], neural),
    }
    chosen = options(__doc__, seeds=2, parts=parts)
    for part in chosen.parts:
        compare(*parts[part], chosen)
