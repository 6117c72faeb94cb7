"""Results from elsewhere: told, merged or tried again. None is entered twice, and none is lost."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..data import same
from ..inputs import MOST_POINTS, check_size
from ..storage.header import Header, JournalError
from ..storage.journal import read_as
from ..storage.ledger import Evaluation, Event, Extras, Ledger, dropping, plain, result
from .planner import Planner

UNMATCHED = 1e6  # The cost of a pair that is no rounding: more than that of all that are.

Rows = Sequence[np.ndarray]  # The outputs of one evaluation, one for each repeat.


def pending_ids(planner: Planner, X: Tensor) -> dict[int, int]:
    """Maps rows of `X` to the ids of the pending points of which they could be roundings."""
    ids = list(pending := planner.ledger.pending())
    distances = planner.prior.roundings(X, planner.points(pending))
    pairs = zip(*linear_sum_assignment(np.minimum(distances, UNMATCHED)), strict=True)
    return {int(k): ids[j] for k, j in pairs if distances[k, j] < math.inf}


def telling(
    planner: Planner,
    X: Tensor,
    results: Sequence[Rows],
    variances: Sequence[float | None],
    extras: Sequence[Extras] = (),
) -> tuple[list[Event], list[int]]:
    """Events for the results at `n x d` points that are news, and the rows outside the prior."""
    ledger, inside = planner.ledger, (planner.prior.log_prob(X) > -math.inf).tolist()
    # These go first, so that an old result cannot take the place of a pending point beside it.
    new = _unheard(planner, X, results, inside)
    matches = {new[k]: i for k, i in pending_ids(planner, X[new]).items()}
    events, new_ids = list[Event](), count(ledger.next_id)
    for k in (k for k in new if inside[k] or k in matches):
        i = matches[k] if k in matches else next(new_ids)
        x = X[k] if inside[k] else ledger.evaluations[i].x
        events.append(
            result(i, 0, results[k], variances[k], extras[k] if extras else {}) | {"x": x}
        )
    _require_room(ledger, [event["output"] for event in events])
    return events, [k for k in new if not (inside[k] or k in matches)]


def merging(planner: Planner, ours: Header, path: Path) -> tuple[list[Event], int]:
    """Events for the finished evaluations of another journal that are news, and their number."""
    theirs, ledger = read_as(path, ours, planner.nuisance.filled), planner.ledger
    require_scorable(planner, theirs, path)
    found, simulated = theirs.finished(), planner.nuisance.simulated
    inside = (planner.prior.log_prob(planner.points(found)) > -math.inf).tolist()
    if not all(inside):
        warnings.warn(
            f"{inside.count(False)} evaluations of {path} are outside the prior, and are left out.",
            stacklevel=3,
        )
    held, new = Counter(_content(e, simulated) for e in ledger.ever().values() if e.finished), []
    for evaluation, kept in zip(found.values(), inside, strict=True):
        held[content := _content(evaluation, simulated)] -= 1
        new += [evaluation] * (kept and held[content] < 0)
    _require_room(ledger, [list(evaluation.outputs.values()) for evaluation in new])
    points = {evaluation.x[simulated].tobytes() for evaluation in new}
    twins = [
        i for i, pending in ledger.pending().items() if pending.x[simulated].tobytes() in points
    ]
    return ledger.entering(new, {"merged": str(path)}) + dropping(twins), len(new)


def retrying(planner: Planner, ids: Sequence[int]) -> list[Event]:
    """Events that make these evaluations pending again, with any of their repeats that worked."""
    kept = {}
    for i in ids:
        evaluation, outputs = planner.ledger.evaluations[i], planner.outputs
        rows = evaluation.outputs.items()
        good = {
            r: x for r, x in rows if np.isfinite(outputs.scored(x)).all() and not outputs.fault(x)
        }
        kept[i] = good if len(good) < evaluation.repeats else {}
    return planner.ledger.retrying(kept)


def require_scorable(planner: Planner, ledger: Ledger, path: object) -> None:
    """Refuses a journal whose raw outputs the method cannot score."""
    method, remedy = planner.method, "Pass a method that suits them, or another path."
    for evaluation in ledger.evaluations.values():
        for row in (row for row in evaluation.outputs.values() if not planner.outputs.fits(row)):
            raise JournalError(
                f"{path} holds outputs of {len(row)} numbers, but {planner.outputs.expected}. "
                + remedy
            )
        if not method.least_repeats <= (n := evaluation.repeats) or n > method.repeats == 1:
            raise JournalError(
                f"{path} holds evaluations of {n} simulations each, which "
                f"{type(method).__name__} cannot score. {remedy}"
            )


def _unheard(planner: Planner, X: Tensor, results: Sequence[Rows], inside: list[bool]) -> list[int]:
    """The rows that repeat no earlier evaluation. Each of those accounts for one row at most."""
    earlier = {i: e for i, e in planner.ledger.ever().items() if e.finished}
    known, ids, new = planner.points(earlier), np.array(list(earlier)), []
    points, awaited = known.cpu().numpy(), [e.x.tolist() for e in planner.ledger.pending().values()]
    for k, x in enumerate(X.tolist()):
        if x in awaited:  # It was asked for, so even the same output is news.
            awaited.remove(x)
            new.append(k)
            continue
        there = same(x, points)[:, planner.nuisance.simulated].all(-1)
        if not (inside[k] or there.any()):  # If rounding put it outside, its proposal was kept.
            there = planner.prior.roundings(X[k : k + 1], known)[0] < math.inf
        twins = (i for i in ids[there].tolist() if i in earlier and _gave(earlier[i], results[k]))
        if (twin := next(twins, None)) is None:
            new.append(k)
        else:
            del earlier[twin]
    return new


def _gave(evaluation: Evaluation, rows: Rows) -> bool:
    """Whether these are its outputs, with NaN for a call that failed."""
    held = [evaluation.outputs.get(r, np.full(row.shape, np.nan)) for r, row in enumerate(rows)]
    pairs = zip(rows, held, strict=True)
    return len(rows) == evaluation.repeats and all(
        a.shape == b.shape and same(a, b).all() for a, b in pairs
    )


def _content(evaluation: Evaluation, simulated: list[int]) -> str:
    return repr(
        plain(
            [evaluation.x[simulated], sorted(evaluation.outputs.items()), sorted(evaluation.faults)]
        )
    )


def _require_room(ledger: Ledger, new: list[Rows]) -> None:
    """Refuses more results than a model can use."""
    every: list[Rows] = [*(list(e.outputs.values()) for e in ledger.finished().values()), *new]
    if len(every) > MOST_POINTS:
        check_size(sum(any(np.isfinite(row).any() for row in rows) for rows in every))
