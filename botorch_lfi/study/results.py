"""The finished evaluations, as a method scores them: training data and failures."""

from __future__ import annotations

import copy
import math
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diagnostics.summary import IMPOSSIBLE
from ..methods.base import Method, Score
from ..numerics.seeding import derive, seeded
from ..prior import Prior
from ..storage.ledger import Evaluation
from ..validation.labels import shown

ACCIDENTS = ("timeout", "crash")  # These say nothing about the parameters.


@dataclass(frozen=True)
class Failure:
    """An evaluation that gave no result.

    Attributes:
        x: Its `d` parameters.
        cause: "exception", "nan", "inf", "timeout" or "crash".
        message: The simulator's traceback, or what else is known.
    """

    x: Tensor
    cause: str
    message: str


@dataclass(frozen=True)
class Outcome:
    """A finished evaluation: a score, or else a cause, which is a failure's or `IMPOSSIBLE`.

    Attributes:
        log_yield: The log of the share of its repeats that gave usable outputs.
    """

    score: Score | None
    cause: str | None = None
    message: str = ""
    log_yield: float = 0.0


def outcome_of(evaluation: Evaluation, method: Method, device: torch.device) -> Outcome:
    """Scores a finished evaluation."""
    faults, rows = list(evaluation.faults.values()), []
    for _, row in sorted(evaluation.outputs.items()):
        if method.observation and len(row) == len(method.observation.present):
            row = np.asarray(row)[method.observation.present]
        if np.isnan(row).any():
            faults.append(("nan", f"The simulator returned NaN{_for(np.isnan(row), method)}."))
        elif method.repeats > 1 and np.isinf(row).any():
            which = _for(np.isinf(row), method)
            faults.append(("inf", f"The simulator returned an infinite summary{which}."))
        else:
            rows.append(row)
    informative = len(rows) + sum(cause not in ACCIDENTS for cause, _ in faults)
    if len(rows) < max(method.least_repeats, informative / 2):
        cause = Counter(cause for cause, _ in faults).most_common(1)[0][0]
        return Outcome(None, cause, next(message for c, message in faults if c == cause))
    with seeded(derive(evaluation.seed, 0, 0)):
        score = method.score(torch.tensor(np.array(rows), device=device), evaluation.variance)
    if (score.values == method.impossible).any():
        return Outcome(None, IMPOSSIBLE)
    numbers = np.array([*score.values.tolist(), score.variance or 0.0])
    if not np.isfinite(numbers).all():
        cause = "nan" if np.isnan(numbers).any() else "inf"
        return Outcome(None, cause, f"The value or its variance is {cause}.")
    return Outcome(score, log_yield=math.log(len(rows) / informative))


def _for(bad: np.ndarray, method: Method) -> str:
    """Names the summaries at fault, unless all are."""
    names = method.observation.names if method.observation else ()
    if bad.all() or len(bad) != len(names):
        return ""
    return f" for {shown([names[j] for j in np.flatnonzero(bad)])}"


class TrainingData(NamedTuple):
    """What a model is built from."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None


class Results:
    """`n` finished evaluations, in the order of their proposal.

    Attributes:
        ids: Theirs, in the ledger.
        X: All `n x d` points.
        causes: For each, `None` if it has a finite value.
        train_X, train_Y, train_Yvar: Those with a finite value, for the model.
        train_ids: Their ids in the ledger.
    """

    def __init__(self, X: Tensor, outcomes: list[Outcome], method: Method, ids: list[int]) -> None:
        self.train_ids = [i for i, outcome in zip(ids, outcomes, strict=True) if outcome.score]
        self.ids, self.X, self.causes = ids, X, [outcome.cause for outcome in outcomes]
        self._outcomes, self._impossible = outcomes, method.impossible
        self._seams: Tensor | None = None
        scores = [outcome.score for outcome in outcomes if outcome.score]
        self.train_X = X[self.having(None)]
        self._values = X.new_zeros(0, 1)
        if scores:
            values = torch.stack([score.values for score in scores])
            self._values = method.targets(values, self.train_X)
        # Only repeats that give an output can match the data, so their share is a factor.
        log_yields = X.new_tensor([outcome.log_yield for outcome in outcomes if outcome.score])
        self.train_Y = self._values + log_yields[:, None]
        self.train_Yvar = _variances([score.variance for score in scores], X)

    def turned(self, prior: Prior) -> Results:
        """The same, with each periodic parameter in the turn that `prior` has for it."""
        if not prior.periodic:
            return self
        turned = copy.copy(self)
        turned.X, turned.train_X = prior.wrap(self.X), prior.wrap(self.train_X)
        turned._seams = prior.support[0]
        return turned

    def covered_by(self, prior: Prior) -> Prior:
        """`prior` in the turn that these points are in, with a box that takes them in."""
        return (prior if self._seams is None else prior.turned(self._seams)).covering(self.X)

    def training(self) -> TrainingData:
        """Copies of those with a finite value."""
        Yvar = None if self.train_Yvar is None else self.train_Yvar.clone()
        return TrainingData(self.train_X.clone(), self.train_Y.clone(), Yvar)

    def having(self, *causes: str | None) -> Tensor:
        """`n` booleans: which evaluations have one of these causes."""
        return self.X.new_tensor([cause in causes for cause in self.causes], dtype=torch.bool)

    def all_values(self) -> Tensor:
        """A row for every evaluation; NaN for a failure."""
        Y = self.X.new_full((len(self.X), self._values.shape[-1]), math.nan)
        Y[self.having(None)], Y[self.having(IMPOSSIBLE)] = self._values, self._impossible
        return Y

    def successes(self) -> tuple[Tensor, Tensor]:
        """The points and values that are no failures, impossible ones included."""
        kept = self.having(None, IMPOSSIBLE)
        return self.X[kept], self.all_values()[kept]

    def failures(self) -> list[Failure]:
        """The rest."""
        return [
            Failure(x.clone(), outcome.cause, outcome.message)
            for x, outcome in zip(self.X, self._outcomes, strict=True)
            if outcome.cause is not None and outcome.cause != IMPOSSIBLE
        ]


def _variances(variances: list[float | None], like: Tensor) -> Tensor | None:
    known = [variance for variance in variances if variance is not None]
    if not known:
        return None
    if len(known) < len(variances):
        warnings.warn(
            "Some evaluations came with no variance, and are given the median of the others.",
            stacklevel=2,
        )
    median = float(np.median(known))
    return like.new_tensor([median if v is None else v for v in variances])[:, None]
