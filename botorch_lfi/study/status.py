"""A report on a study from its journal alone. It takes no lock, and writes nothing."""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Sequence

import numpy as np

from ..diagnostics.tables import align, to_precision
from ..diagnostics.verdict import Verdict
from ..storage.journal import read_journal
from ..storage.ledger import Evaluation, Event, Ledger
from .history import history_of, monitors


def status(path: str | os.PathLike[str]) -> str:
    """The counts, the best point, the last rough moments, the last verdict and the time spent."""
    header, ledger = read_journal(path)
    monitor = next(reversed(monitors(ledger)), None)
    parts = _counts(ledger), _estimates(ledger, header.names, monitor), _verdict(monitor)
    return "\n\n".join([*parts, _time(ledger)])


def _failed(evaluation: Evaluation) -> bool:
    """Whether most of its calls raised, timed out, crashed or gave NaN."""
    return sum(not np.isnan(row).any() for row in evaluation.outputs.values()) < (
        evaluation.repeats / 2
    )


def _counts(ledger: Ledger) -> str:
    finished = ledger.finished().values()
    told, failed = sum(e.supplied for e in finished), sum(map(_failed, finished))
    return (
        f"Evaluations: {len(finished)} finished ({told} told, {failed} failed), "
        f"{len(ledger.pending())} pending."
    )


def _estimates(ledger: Ledger, names: Sequence[str], monitor: Event | None) -> str:
    points, lines = _best(ledger, monitor), []
    columns = {label: point for label, (point, _) in points.items()}
    lines += [meaning for _, meaning in points.values()]
    sds = [math.nan] * len(names)
    if monitor:
        sds = [float(sd) for sd in monitor["sd"]]
        columns |= {"mean": np.array(monitor["mean"], dtype=float), "sd": np.array(sds)}
        lines.append(
            f"The moments are rough, from {monitor['size']} results. More evaluations could move "
            f"them by about {float(monitor['uncertainty']):.2g} standard deviations."
        )
    else:
        lines.append("The journal has no moments yet.")
    rows = [
        [name, *(to_precision(column[i], sds[i]) for column in columns.values())]
        for i, name in enumerate(names)
    ]
    return "\n".join([align([["", *columns], *rows]), *lines] if columns else lines)


def _best(ledger: Ledger, monitor: Event | None) -> dict[str, tuple[np.ndarray, str]]:
    """The best point that the journal can show, by its label, with what that means."""
    usable = [e for e in ledger.finished().values() if not _failed(e)]
    if not monitor or monitor["method"] == "LogLikelihood":
        # Until a model is fitted, the journal does not say whether high or low outputs are good.
        single = [e for e in usable if e.repeats == 1 and len(e.outputs[0]) == 1]
        ranked = sorted((e for e in single if np.isfinite(e.outputs[0][0])), key=_output)
        ends = {"best": -1} if monitor else {"highest": -1, "lowest": 0}
        return {
            label: (ranked[k].x, f"The {label} point's output is {_output(ranked[k]):.8g}.")
            for label, k in ends.items()
            if ranked
        }
    if "best" in monitor:
        meaning = "The best point is the evaluation with the highest posterior density."
        return {"best": (np.array(monitor["best"], dtype=float), meaning)}
    if not usable:
        return {}
    mean, sd = (np.array(monitor[key], dtype=float) for key in ("mean", "sd"))
    nearest = min(usable, key=lambda e: np.abs((e.x - mean) / sd.clip(1e-100)).sum())
    return {"best": (nearest.x, "The best point is the evaluation nearest to the mean.")}


def _output(evaluation: Evaluation) -> float:
    return float(evaluation.outputs[0][0])


def _verdict(monitor: Event | None) -> str:
    if not monitor or "verdict" not in monitor:
        return "The journal has no verdict yet."
    return f"{Verdict(**monitor['verdict'])} (From {monitor['size']} results.)"


def _time(ledger: Ledger) -> str:
    batches = history_of(ledger)
    seconds = {"simulating": sum(e.seconds for e in ledger.evaluations.values())}
    for task in ("fitting", "designing", "monitoring"):
        seconds[task] = sum(getattr(batch, task) for batch in batches)
    spent = ", ".join(f"{_duration(total)} {task}" for task, total in seconds.items())
    return f"Time: {spent}. Simulations that ran side by side are added up."


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 60 else str(datetime.timedelta(seconds=round(seconds)))
