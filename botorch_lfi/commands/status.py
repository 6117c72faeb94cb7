"""A report on a study from its journal alone. It takes no lock, and writes nothing."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..diagnostics.tables import align, to_precision
from ..diagnostics.verdict import Verdict
from ..storage.journal import read_journal
from ..storage.ledger import TASKS, Evaluation, Event, Ledger


def status(path: Path) -> str:
    """The counts, the best point, the last rough moments, the last verdict and the time spent."""
    header, ledger = read_journal(path)
    monitor, finished = [{}, *ledger.monitors()][-1], ledger.finished().values()
    # A later study may have had other nuisance parameters.
    measured = (batch for batch in ledger.batches[::-1] if "monitor" in batch)
    source = ledger.concluded if monitor is ledger.verdict else next(measured, {})
    names = source.get("names", header.names)
    told, failed = sum(e.supplied for e in finished), sum(map(_failed, finished))
    counts = (
        f"{len(finished)} finished ({told} told, {failed} failed), {len(ledger.pending())} pending"
    )
    verdict = "The journal has no verdict yet."
    if "verdict" in monitor:
        verdict = f"{Verdict(**monitor['verdict'])} (From {monitor['size']} results.)"
    seconds = {"simulating": sum(e.seconds for e in ledger.evaluations.values())}
    seconds |= {t: sum(b.get("seconds", {}).get(t, 0) for b in ledger.batches) for t in TASKS}
    spent = ", ".join(f"{_duration(total)} {task}" for task, total in seconds.items())
    time = f"Time: {spent}. Simulations that ran side by side are added up."
    return "\n\n".join([f"Evaluations: {counts}.", _table(ledger, names, monitor), verdict, time])


def _failed(evaluation: Evaluation) -> bool:
    """Whether most of its calls raised, timed out, crashed or gave mostly NaN."""
    worked = sum(2 * np.isnan(row).sum() < max(len(row), 1) for row in evaluation.outputs.values())
    return worked < evaluation.repeats / 2


def _table(ledger: Ledger, names: Sequence[str], monitor: Event) -> str:
    columns: dict[str, np.ndarray] = {
        key: np.array(monitor[key], float) for key in ("best", "mean", "sd") if key in monitor
    }
    lines = ["The best point is the evaluation with the highest posterior density."] * (
        "best" in monitor
    )
    if monitor:
        lines.append(
            f"The moments are rough, from {monitor['size']} results. More evaluations could move "
            f"them by about {float(monitor['uncertainty']):.2g} standard deviations."
        )
    else:  # Until a model is fitted, the journal does not say whether high or low outputs are good.
        single = [
            e for e in ledger.finished().values() if e.repeats == len(e.outputs.get(0, ())) == 1
        ]
        ranked = sorted(
            (e.outputs[0][0], e.x.tolist()) for e in single if np.isfinite(e.outputs[0])
        )
        for label, (output, x) in zip(
            ("highest", "lowest"), ranked[-1:] + ranked[:1], strict=False
        ):
            columns[label] = np.array(x)
            lines.append(f"The {label} point's output is {output:.8g}.")
        lines.append("The journal has no moments yet.")
    sds = columns.get("sd", np.full(len(names), math.nan))
    rows = [
        [name, *(to_precision(c[j], sds[j]) for c in columns.values())]
        for j, name in enumerate(names)
    ]
    return "\n".join([align([["", *columns], *rows])] * bool(columns) + lines)


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 60 else str(datetime.timedelta(seconds=round(seconds)))
