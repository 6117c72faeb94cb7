"""Simulations at a posterior's draws. The journal keeps them, so none is run twice."""

from __future__ import annotations

from itertools import compress

import numpy as np
import torch
from torch import Tensor

from ..data import Observation
from ..diagnostics.forecast import Forecast
from ..diagnostics.predictive import Predictive
from ..numerics.seeding import derive, seeded
from ..posteriors.posterior import Posterior
from ..storage.ledger import Evaluation, Event
from .planner import Planner
from .progress import is_about, subject
from .results import unmeasured_of

# Earlier draws serve a posterior whose moments have moved by less than this, in standard
# deviations. Their own results move it a little.
SAME = 0.5


class Replications:
    """Those of a study's present posterior."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._ledger, method = planner, planner.ledger, planner.method
        if method.observation is None:
            raise TypeError(
                f"This {type(method).__name__} has no observed data to predict. A predictive check "
                "needs a simulator that returns summaries, and a method that is given observed."
            )
        self._seen: Observation = method.observation
        rows = (row for outcome in planner.results().outcomes.values() for row in outcome.rows)
        if any(len(row) != len(self._seen.values) for row in rows):
            raise ValueError("The outputs vary in length. Return summaries of a fixed length.")
        self._posterior: Posterior = planner.posterior()
        self._sd, self._mean = torch.std_mean(self._posterior.particles.X, 0)

    def ids(self) -> list[int]:
        """Of the evaluations, finished or not, that were drawn from it."""
        ids, moments = [], torch.stack([self._mean, self._sd])
        for batch in self._ledger.batches:
            if (source := batch.get("drawn")) and is_about(source, self._planner.method):
                moved = moments.new_tensor([source["mean"], source["sd"]]) - moments
                ids += [
                    p["id"] for p in batch["proposals"] if (moved.abs() <= SAME * self._sd).all()
                ]
        return [i for i in ids if i in self._ledger.evaluations]

    def batch(self, n: int) -> Event:
        """The event that proposes `n` more."""
        seed, first, method = self._planner.seed, self._ledger.next_id, self._planner.method
        X = self._posterior.sample(n, seed=derive(seed, first))
        proposals = [(i, x, derive(seed, i, 0, 0, 0)) for i, x in enumerate(X.tolist(), first)]
        source = subject(method) | {"mean": self._mean, "sd": self._sd}
        return self._ledger.proposing(proposals, method.repeats) | {"drawn": source}

    def predictive(self, n: int) -> Predictive:
        """From every repeat of the first `n`."""
        planner, seen = self._planner, self._seen
        evaluations, outputs = (
            [self._ledger.evaluations[i] for i in self.ids()[:n]],
            planner.outputs,
        )
        runs = [
            (evaluation, values)
            for evaluation in evaluations
            for row in evaluation.outputs.values()
            if len(values := outputs.scored(row)) == len(seen.values)
            and not (np.isinf(values).any() or outputs.fault(row))
        ]
        if not runs:
            raise RuntimeError("No simulation at a posterior draw worked. Look at study.failures.")
        X = self._mean.new_tensor(np.array([evaluation.x for evaluation, _ in runs]))
        exact, link = X.new_tensor(np.array([values for _, values in runs])), self._posterior.link
        gaps = X.new_tensor(np.array([outputs.missing(y) for _, y in runs]), dtype=torch.bool)
        with seeded(evaluations[0].seed), torch.no_grad():
            exact = link.completed(exact.masked_fill(gaps, torch.nan), X)
            pairs = zip(exact.split(1), runs, strict=True)
            Y = torch.cat([planner.method.measured(y, e.x, planner.prior) for y, (e, _) in pairs])
            measured = link.with_error(Y, X)
        Y = Y if measured is None else measured
        kept, observed = Y.isfinite().all(-1), Y.new_tensor(seen.values)
        failed = sum(evaluation.repeats for evaluation in evaluations) - int(kept.sum())
        forecast = self._forecast([e for e, _ in compress(runs, kept.tolist())], exact[kept])
        rest = measured is not None, failed, forecast
        return Predictive(X[kept], Y[kept], observed, seen.names, "simulated", *rest)

    def _forecast(self, runs: list[Evaluation], measured: Tensor) -> Forecast | None:
        planner = self._planner
        if not (runs and planner.method.forecasts):
            return None
        if (found := unmeasured_of(runs, planner.outputs, measured)) is None:
            return None
        observed = found.observed(measured.new_tensor(self._seen.values))
        X = planner.points(dict(enumerate(runs)))
        shares = {name: torch.zeros_like(each) for name, each in observed.items()}
        return Forecast(X, found.named(found.values, measured), shares, observed, found.remarks())
