"""Simulations at a posterior's draws. The journal keeps them, so none is run twice."""

from __future__ import annotations

import numpy as np
import torch

from ..data import Observation
from ..diagnostics.predictive import Predictive
from ..numerics.seeding import derive, seeded
from ..posteriors.posterior import Posterior
from ..storage.ledger import Event
from .planner import Planner
from .progress import is_about, subject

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
        evaluations, outputs = (
            [self._ledger.evaluations[i] for i in self.ids()[:n]],
            self._planner.outputs,
        )
        rows = [
            np.concatenate([evaluation.x, values])
            for evaluation in evaluations
            for row in evaluation.outputs.values()
            if len(values := outputs.scored(row)) == len(self._seen.values)
            and np.isfinite(values).all()
            and not outputs.fault(row)
        ]
        if not rows:
            raise RuntimeError("No simulation at a posterior draw worked. Look at study.failures.")
        X, Y = self._mean.new_tensor(np.array(rows)).tensor_split([self._ledger.dim], -1)
        with seeded(evaluations[0].seed), torch.no_grad():
            measured = self._posterior.link.with_error(Y, X)
        Y = Y if measured is None else measured
        kept, observed = Y.isfinite().all(-1), Y.new_tensor(self._seen.values)
        failed = sum(evaluation.repeats for evaluation in evaluations) - int(kept.sum())
        names, complete = self._seen.names, measured is not None
        return Predictive(X[kept], Y[kept], observed, names, "simulated", complete, failed)
