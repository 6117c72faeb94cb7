"""From the ledger to a posterior and to the next points.

Both depend only on the ledger and the seed, which is why a resumed run repeats an unbroken one.
"""

from __future__ import annotations

import time
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..design.base import State, share_of
from ..design.candidates import spread
from ..methods.base import Method
from ..models.feasibility import FailureRegion, Feasibility, find_region
from ..posteriors.base import Posterior, Provenance
from ..posteriors.diagnostics import inside
from ..posteriors.summary import Mishaps
from ..prior import Prior
from ..seeding import derive, seeded
from .fitting import Fit, fitted
from .ledger import Evaluation, Event, Ledger
from .results import ACCIDENTS, Outcome, Results, outcome_of

_FIT, _DESIGN, _CALL, _DRAWS = range(4)  # Keys of the independent random streams.


class Planner:
    """Scores, fits and designs for one study."""

    def __init__(self, ledger: Ledger, prior: Prior, method: Method, seed: int) -> None:
        self.ledger, self.method, self.seed = ledger, method, seed
        self._first_prior, self._name = prior, type(method).__name__
        self._outcomes: dict[int, Outcome] = {}
        self._results: tuple[list[int], Results] | None = None
        self._posterior: tuple[Results, Posterior] | None = None
        self._last_model: Model | None = None

    @property
    def prior(self) -> Prior:
        """The prior with its box as far as it has grown."""
        box = self._recall("box")
        prior = self._first_prior
        return prior if box is None else prior._covering(prior.support.new_tensor(box))

    def points(self, evaluations: dict[int, Evaluation]) -> Tensor:
        """The `n x d` points of these evaluations."""
        rows = np.reshape([e.x for e in evaluations.values()], (-1, self.ledger.dim))
        return self._first_prior.support.new_tensor(rows)

    def outcome(self, i: int) -> Outcome:
        """Of the finished evaluation `i`."""
        if i not in self._outcomes:
            evaluation = self.ledger.evaluations[i]
            self._outcomes[i] = outcome_of(evaluation, self.method, self._first_prior.device)
        return self._outcomes[i]

    def results(self) -> Results:
        """Of all the finished evaluations."""
        finished = self.ledger.finished()
        if self._results is None or self._results[0] != list(finished):
            outcomes = [self.outcome(i) for i in finished]
            self._results = list(finished), Results(self.points(finished), outcomes, self.method)
        return self._results[1]

    def posterior(self) -> Posterior:
        """From all the results."""
        results = self.results()
        if len(results.train_X) < 2:
            raise RuntimeError(
                f"The study has {len(results.train_X)} finite results, of {len(results.X)} "
                "finished evaluations. Run or tell more; study.failures lists those that failed."
            )
        if self._posterior is None or self._posterior[0] is not results:
            posterior, _, _ = self._learn(results, self._last_fit().to_refine())
            posterior, notes = posterior._vetted()
            if self._pressed(posterior).any():
                notes += (str(inside(posterior._particles.X, posterior.prior)),)
            for note in notes:
                warnings.warn(note, stacklevel=3)
            self._posterior = results, posterior
        return self._posterior[1]._with()

    def batch(self, q: int, lag: float = 0.1) -> Event:
        """The event that proposes `q` more points.

        Its uncertainty is measured anew once the results have grown by the share `lag`.
        """
        results, first = self.results(), self.ledger.next_id
        pending = self.points(self.ledger.pending())
        initial = self.method._initial_size(self.ledger.dim)
        record: Event
        with seeded(derive(self.seed, _DESIGN, first)):
            if len(self.ledger.evaluations) < initial or len(results.train_X) < initial // 2:
                X, record = spread(self.prior, torch.cat([results.X, pending]), q), {}
            else:
                X, record = self._design(results, pending, q, lag)
        proposals = [
            {"id": i, "x": x, "seed": derive(self.seed, _CALL, i)} for i, x in enumerate(X, first)
        ]
        event = {"event": "batch", "repeats": self.method.repeats, "proposals": proposals}
        return event | {"finished": len(results.X)} | record

    def _design(
        self, results: Results, pending: Tensor, q: int, lag: float
    ) -> tuple[Tensor, Event]:
        start = time.perf_counter()
        posterior, fit, feasibility = self._learn(results, self._last_fit())
        learned = time.perf_counter()
        monitor = self._monitor(posterior, lag)
        monitored = time.perf_counter()
        if self._pressed(posterior).any():
            posterior = posterior._with(prior=posterior.prior._grown(posterior._particles.X))
            fit = fit.to_search()
        prior = posterior.prior
        state = State(
            model=posterior.model,
            prior=prior if feasibility is None else prior._weighted(feasibility.log_chance),
            posterior=posterior,
            X_pending=pending if len(pending) else None,
            step=(self._recall("step") or 0) + 1,
            X_tried=results.X,
        )
        X, memory = _probes(posterior, q), self._recall("design") or {}
        if len(X) < q:
            method = self.method
            chosen, memory = method.design._choose(
                state._awaiting(X), method.acquisition, q - len(X), memory
            )
            X = torch.cat([chosen.detach(), X])
        seconds = {
            "fitting": learned - start,
            "monitoring": monitored - learned,
            "designing": time.perf_counter() - monitored,
        }
        record = {"step": state.step, "box": prior.bounds, "fit": asdict(fit), "design": memory}
        return X, record | {"monitor": monitor, "seconds": seconds}

    def _monitor(self, posterior: Posterior, lag: float) -> Event:
        """The rough posterior and its uncertainty. A few new results can hardly move them."""
        last, size = self._recall("monitor"), len(posterior.predictor.train_X)
        if last and 0 <= size - last["size"] < max(4, lag * size) and last["method"] == self._name:
            return last
        cloud = posterior._cloud_on(
            [posterior._hopeful_target], 128 if posterior.prior.dim <= 3 else 192, 100
        )
        mean, sd = cloud.moments()
        found = {"uncertainty": cloud.relative(sd), "mean": mean, "sd": sd}
        return found | {"size": size, "method": self._name}

    def _learn(self, results: Results, last: Fit) -> tuple[Posterior, Fit, Feasibility | None]:
        """The posterior, its fit, and where evaluations succeed at all."""
        prior, size = self.prior._covering(results.X), len(results.X)
        with seeded(derive(self.seed, _FIT, size)):
            try:
                model, fit = fitted(self.method, results, prior, last)
            except Exception as error:
                if self._last_model is None:
                    raise
                message = f"The model could not be built ({error!r}); using the last good fit."
                warnings.warn(message, stacklevel=2)
                model, fit = self._last_model, last
            self._last_model = model
            regions = _regions(results, prior)
            usable = [region for cause, region in regions.items() if cause not in ACCIDENTS]
            causes = tuple(cause for cause in results.causes if cause)
            provenance = Provenance(
                seed=derive(self.seed, _DRAWS, size),
                feasibility=Feasibility(prior.box, usable) if usable else None,
                mishaps=Mishaps(results.X[~results.having(None)], causes) if causes else None,
            )
            posterior = self.method._posterior(model, prior)._with(provenance)
        return posterior, fit, Feasibility(prior.box, list(regions.values())) if regions else None

    def _pressed(self, posterior: Posterior) -> Tensor:
        prior = posterior.prior
        cut = prior.bounds != prior.support
        return prior._pressed(posterior._particles.X) if cut.any() else cut

    def _last_fit(self) -> Fit:
        return Fit(**self._recall("fit") or {"hyperparameters": {}})

    def _recall(self, key: str) -> Any:
        """From the latest batch that has it."""
        return next((batch[key] for batch in reversed(self.ledger.batches) if key in batch), None)


def _regions(results: Results, prior: Prior) -> dict[str, FailureRegion]:
    """The region of each cause that has one. A point lost to another cause is no evidence."""
    U, regions = prior.box.transform(results.X), {}
    for cause in sorted({cause for cause in results.causes if cause}):
        known = results.having(None, cause)
        if region := find_region(U[known], results.having(cause)[known]):
            regions[cause] = region
    return regions


def _probes(posterior: Posterior, q: int) -> Tensor:
    """Up to two in five points, on the edge of a failing region where it cuts the posterior."""
    feasibility = posterior._provenance.feasibility
    if feasibility is None:
        return posterior.prior.support[:0]
    X = posterior._particles.X.unique(dim=0)
    doubt = feasibility.doubt(X)
    count = min(share_of(q, min(0.4, 10 * float(doubt.mean()))), len(X))
    return X[torch.multinomial(doubt.square() + 1e-30, count)] if count else X[:0]
