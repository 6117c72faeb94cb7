"""How busy asynchronous workers stay, with a simulator that sleeps for 2.5 to 7.5 seconds."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import options, table

import botorch_lfi as lfi


def busy_share(workers: int, budget: int, seconds: float, asynchronous: bool) -> list[float]:
    """The share of the workers' time spent simulating: until the last call starts, and in all."""
    problem = lfi.problems.load("banana2d")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "calls"

        def simulator(theta: np.ndarray, rng: np.random.Generator) -> lfi.Estimate:
            start = time.time()
            time.sleep(seconds * rng.uniform(0.5, 1.5))
            with open(log, "a") as file:
                file.write(json.dumps([start, time.time()]) + "\n")
            return problem.simulator(theta, rng)

        study, begin = lfi.Study(problem.prior, problem.method(), seed=0), time.time()
        study.run(
            simulator, budget, q=workers, workers=workers, asynchronous=asynchronous, progress=False
        )
        end, spans = time.time(), np.array([json.loads(s) for s in log.read_text().splitlines()])
    windows = (spans[:, 0].min(), spans[:, 0].max()), (begin, end)
    return [np.diff(spans.clip(a, b)).sum() / (workers * (b - a)) for a, b in windows]


if __name__ == "__main__":
    size = (2, 12, 0.05) if options(__doc__).quick else (16, 320, 5.0)
    rows = [
        [label, *(f"{share:.0%}" for share in busy_share(*size, asynchronous))]
        for label, asynchronous in (("asynchronous", True), ("synchronous", False))
    ]
    table(["Batches", "Busy while points remain", "Busy over the whole `run`"], rows)
