"""The finished evaluations, as a method scores them: training data, failures and their regions."""

from __future__ import annotations

import copy
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..design.runs import Runs
from ..diagnostics.forecast import Unmeasured
from ..diagnostics.summary import IMPOSSIBLE
from ..models.contract import focus_of
from ..models.regions.feasibility import FailureRegion, find_region
from ..models.regions.hopeless import cuts_posterior
from ..numerics.seeding import derive, seeded
from ..posteriors.posterior import Posterior
from ..prior import Prior
from ..routes.base import Method, Score, TrainingData
from ..run.outputs import BEYOND, Fault, Outputs, is_fill_value
from ..storage.ledger import ACCIDENTS, Evaluation, Ledger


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
        rows: The scored parts of its usable outputs.
        log_yield: The log of their share among its repeats.
        gaps: What it lacks of the measured outputs, if it is of use all the same.
    """

    score: Score | None
    cause: str | None = None
    message: str = ""
    rows: tuple[np.ndarray, ...] = ()
    log_yield: float = 0.0
    gaps: Fault | None = None

    @classmethod
    def of(cls, evaluation: Evaluation, method: Method, outputs: Outputs, prior: Prior) -> Outcome:
        faults, rows, gaps = list(evaluation.faults.values()), [], None
        for _, row in sorted(evaluation.outputs.items()):
            if fault := outputs.fault(row):
                faults.append(fault)
            elif method.repeats > 1 and (wild := np.isinf(outputs.scored(row))).any():
                faults.append(("inf", f"The simulator returned infinity{outputs.naming(wild)}."))
            else:
                # Only a route that bears gaps can have any here.
                gaps, values = outputs.gaps(row) if outputs.most_gaps else None, outputs.scored(row)
                rows.append(np.where(outputs.missing(row), math.nan, values) if gaps else values)
        informative = len(rows) + sum(cause not in ACCIDENTS for cause, _ in faults)
        if len(rows) < max(method.least_repeats, informative / 2):
            cause = Counter(cause for cause, _ in faults).most_common(1)[0][0]
            return cls(None, cause, next(message for c, message in faults if c == cause))
        with seeded(derive(evaluation.seed, 0, 0)):
            measured = method.measured(
                prior.support.new_tensor(np.array(rows)), evaluation.x, prior
            )
            score = method.score(measured, evaluation.variance)
        return cls(score, rows=tuple(rows), log_yield=math.log(len(rows) / informative), gaps=gaps)

    def vetted(self, values: np.ndarray, impossible: float) -> Outcome:
        """Itself, unless its score, whose `values` these are, is not finite."""
        assert self.score is not None
        if (values == impossible).any():
            return Outcome(None, IMPOSSIBLE)
        values = values[~np.isnan(values)] if self.gaps else values
        if not np.isfinite(numbers := np.append(values, self.score.variance or 0.0)).all():
            cause = "nan" if np.isnan(numbers).any() else "inf"
            return Outcome(None, cause, f"The value or its variance is {cause}.")
        return self

    @property
    def failed(self) -> bool:
        return self.cause not in (None, IMPOSSIBLE)


def scored(
    evaluations: dict[int, Evaluation], method: Method, outputs: Outputs, prior: Prior
) -> dict[int, Outcome]:
    """Their outcomes. All the scores come to the host together, so that it waits only once."""
    found = {i: Outcome.of(each, method, outputs, prior) for i, each in evaluations.items()}
    if not (scores := {i: each.score.values for i, each in found.items() if each.score}):
        return found
    flat = torch.cat([values.flatten() for values in scores.values()]).detach().cpu().numpy()
    parts = np.split(flat, np.cumsum([values.numel() for values in scores.values()])[:-1])
    pairs = zip(scores, parts, strict=True)
    return found | {i: found[i].vetted(values, method.impossible) for i, values in pairs}


def without_telling_gaps(U: Tensor, outcomes: dict[int, Outcome]) -> dict[int, Outcome]:
    """Gaps that are not at random are failures: a solver may give up in a part of the space.

    So are those in an output that most runs lack. `U` has the `n x d` points, in the unit cube.
    """
    usable = [k for k, outcome in enumerate(outcomes.values()) if outcome.score]
    kept = {i: outcome for i, outcome in outcomes.items() if outcome.score}
    if not any(outcome.gaps for outcome in kept.values()):
        return outcomes
    gaps = np.isnan([outcome.rows[0] for outcome in kept.values()])
    lost = gaps[:, gaps.mean(0) > 1 / 2].sum(-1) > 0
    # Gaps at random would hide those of a region, so the output that has the most goes first.
    for telling in gaps[:, gaps.sum(0).argmax()], gaps.sum(-1) > 0:
        if find_region(U[usable][~lost], U.new_tensor(telling[~lost], dtype=torch.bool)):
            lost |= telling
    pairs = zip(kept.items(), lost, strict=True)
    return outcomes | {
        i: Outcome(None, *each.gaps) for (i, each), hit in pairs if hit and each.gaps
    }


class Results:
    """`n` finished evaluations, in the order of their proposal.

    Attributes:
        outcomes: By their ids in the ledger.
        X: All `n x d` points.
        causes: For each, `None` if it has a finite value.
        train: Those with a finite value, for the model.
        train_ids: Their ids.
    """

    def __init__(self, X: Tensor, outcomes: dict[int, Outcome], method: Method) -> None:
        self.X, self.outcomes, self._impossible = X, outcomes, method.impossible
        self.causes = [outcome.cause for outcome in outcomes.values()]
        scores = {i: outcome.score for i, outcome in outcomes.items() if outcome.score}
        self.train_ids, points = list(scores), X[self.having(None)]
        self._values = X.new_zeros(0, 1)
        if scores:
            self._values = method.targets(torch.stack([s.values for s in scores.values()]), points)
        # Only repeats that give an output can match the data, so their share is a factor.
        log_yields = X.new_tensor([outcomes[i].log_yield for i in scores])[:, None]
        variances = _variances([score.variance for score in scores.values()], X)
        self.train = TrainingData(points, self._values + log_yields, variances)

    def seen_by(self, prior: Prior) -> Results:
        """The same, with the points as the models of this prior get them."""
        twin = copy.copy(self)
        twin.X, twin.train = prior.wrap(self.X), self.train._replace(X=prior.wrap(self.train.X))
        return twin

    def training(self) -> TrainingData:
        """A copy of `train`, for a model that may be the user's."""
        X, Y, Yvar = self.train
        return TrainingData(X.clone(), Y.clone(), None if Yvar is None else Yvar.clone())

    def outputs(self, row: int) -> Tensor:
        """The `r x p` outputs that a row of `train` came from."""
        return self.X.new_tensor(np.array(self.outcomes[self.train_ids[row]].rows))

    def unmeasured(self, ledger: Ledger, outputs: Outputs) -> Unmeasured | None:
        """The forecasts of the runs in `train`."""
        return unmeasured_of([ledger.evaluations[i] for i in self.train_ids], outputs, self.X)

    def having(self, *causes: str | None) -> Tensor:
        """`n` booleans: which evaluations have one of these causes."""
        return self.X.new_tensor([cause in causes for cause in self.causes], dtype=torch.bool)

    def values(self) -> Tensor:
        """A row for every evaluation; NaN for a failure."""
        Y = self.X.new_full((len(self.X), self._values.shape[-1]), math.nan)
        Y[self.having(None)], Y[self.having(IMPOSSIBLE)] = self._values, self._impossible
        return Y

    def runs(self, method: Method, ledger: Ledger, prior: Prior, uncertainty: float) -> Runs | None:
        """What a design may use with no model, if the values say how good each point is."""
        if (heights := method.heights(self.train.Y)) is None:
            return None
        values, variances = torch.full_like(self.X[:, 0], -torch.inf), self.train.Yvar
        values[self.having(None)] = heights
        return Runs(
            prior=prior.covering(self.X),
            X=self.X,
            values=values,
            ids=list(self.outcomes),
            pending=frozenset(ledger.pending()),
            next_id=ledger.next_id,
            uncertainty=uncertainty,
            noise=None if variances is None else float(variances[heights.argmax()[None]].sqrt()),
        )

    def failures(self) -> dict[int, Failure]:
        """By their ids."""
        pairs = zip(self.outcomes.items(), self.X, strict=True)
        return {i: Failure(x.clone(), str(o.cause), o.message) for (i, o), x in pairs if o.failed}

    def regions(self, posterior: Posterior) -> dict[str, FailureRegion]:
        """The region of each cause that has one. A point lost to another cause is no evidence."""
        causes, focus, regions = self.causes, focus_of(posterior.model), {}
        # A model that stands in for one that could not be built has fewer points than the results.
        whole = focus and len(focus.points) == len(self.train_ids)
        if focus and whole and cuts_posterior(focus, posterior.predictor, posterior.prior):
            hopeless = iter(focus.core.hopeless.tolist())
            causes = [cause or (IMPOSSIBLE if next(hopeless) else None) for cause in causes]
        U = posterior.prior.box.transform(self.X)
        for cause in sorted({cause for cause in causes if cause}):
            rows = [i for i, other in enumerate(causes) if other in (None, cause)]
            failing = U.new_tensor([causes[i] == cause for i in rows], dtype=torch.bool)
            if region := find_region(U[rows], failing):
                regions[cause] = region
        return regions


def unmeasured_of(runs: Sequence[Evaluation], outputs: Outputs, like: Tensor) -> Unmeasured | None:
    """The outputs of these runs that have no data, with NaN for any fill value."""
    if (seen := outputs.observed) is None:
        return None
    masked = like.new_tensor(np.array([run.outputs[0][~seen.present] for run in runs]))
    if (found := Unmeasured.of(seen, masked, [run.extras for run in runs])) is None:
        return None
    sizes = found.values.abs()
    far = (sizes > BEYOND * sizes.nanquantile(0.25, dim=0)).cpu().numpy()
    marks = like.new_tensor(is_fill_value(found.values.cpu().numpy(), far), dtype=torch.bool)
    return replace(found, values=found.values.masked_fill(marks, math.nan))


def _variances(variances: list[float | None], like: Tensor) -> Tensor | None:
    if not (known := [variance for variance in variances if variance is not None]):
        return None
    if len(known) < len(variances):
        warnings.warn(
            "Some evaluations came with no variance, and are given the median of the others.",
            stacklevel=2,
        )
    median = float(np.median(known))
    return like.new_tensor([median if v is None else v for v in variances])[:, None]
