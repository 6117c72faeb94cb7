"""From the ledger to a posterior and to the next points.

Both depend only on the ledger and the seed, which is why a resumed run repeats an unbroken one.
"""

from __future__ import annotations

import time
import warnings
from dataclasses import asdict, dataclass, fields, replace

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..design.base import Memory, State, share_of
from ..design.candidates import spread
from ..design.opening import Start, from_good_points, from_the_middle, sifted
from ..diagnostics.checks import inside
from ..diagnostics.summary import FailedEvaluations
from ..models.contract import Fit, is_climbing, unwrapped
from ..models.regions.feasibility import Feasibility
from ..models.schedule import fitted
from ..numerics.seeding import derive, seeded
from ..numerics.threads import threads_for
from ..posteriors.posterior import Posterior, Provenance
from ..prior import Prior
from ..routes.base import Method
from ..run.outputs import Outputs
from ..storage.ledger import ACCIDENTS, Evaluation, Event, Ledger
from .nuisance import Nuisance
from .progress import is_about, is_due, measured
from .results import Outcome, Results, scored, without_telling_gaps
from .review import examined, reviewed

_FIT, _DESIGN, _CALL, _DRAWS = range(4)  # Keys of the independent random streams.
# The share of a batch that probes a failing region's edge, for each unit of doubt; and its most.
PROBING, MOST_PROBING = 10.0, 0.4


@dataclass(frozen=True)
class Record:
    """What one batch hands to the next, through the journal. It leaves `None` what is not new.

    Attributes:
        step: How many batches the design has chosen.
        box: The `2 x d` limits of the search box.
        seams: The `d` lower limits of the parameters, once the prior has been turned.
        design: The design's memory.
        monitor: The latest measurement of the posterior.
        fit: Of the model.
        seconds: Spent on fitting, monitoring and designing.
    """

    step: int | None = None
    box: list[list[float]] | None = None
    seams: list[float] | None = None
    design: Memory | None = None
    monitor: Event | None = None
    fit: Fit | None = None
    seconds: dict[str, float] | None = None

    @classmethod
    def latest(cls, ledger: Ledger) -> Record:
        """Each field from the latest batch that has it."""
        names = {field.name for field in fields(cls)}
        found = {key: batch[key] for batch in ledger.batches for key in names & batch.keys()}
        found["fit"] = found.get("fit") and Fit(**found["fit"])
        return cls(**found)

    def written(self) -> Event:
        values = vars(self) | {"fit": self.fit and asdict(self.fit)}
        return {name: value for name, value in values.items() if value is not None}


class Planner:
    """Scores, fits and designs for one study.

    Attributes:
        notes: What is amiss with the latest `posterior`, until somebody takes them.
    """

    def __init__(
        self,
        ledger: Ledger,
        prior: Prior,
        method: Method,
        outputs: Outputs,
        seed: int,
        start: Start | None,
        nuisance: Nuisance,
    ) -> None:
        self.ledger, self.method, self.outputs, self.seed = ledger, method, outputs, seed
        self.notes: tuple[str, ...] = ()
        self._first_prior, self._start, self.nuisance = prior, start, nuisance
        # Each of these is kept beside what it was made from.
        self._memory = 0, Record(), prior
        self._results = (
            ledger.corrections,
            dict[int, Outcome](),
            Results(prior.support[:0], {}, method),
        )
        self._posterior: tuple[Results, Posterior] | None = None
        self._last_model: Model | None = None
        self._extra_points: int | None = None

    @property
    def prior(self) -> Prior:
        """The prior with its box as far as it has grown."""
        return self._remembered()[1]

    def points(self, evaluations: dict[int, Evaluation]) -> Tensor:
        """The `n x d` points of these evaluations."""
        rows = np.reshape([e.x for e in evaluations.values()], (-1, self.ledger.dim))
        return self._first_prior.support.new_tensor(rows)

    def results(self) -> Results:
        """Of all the finished evaluations."""
        (corrections, known, _), finished = self._results, self.ledger.finished()
        stale, prior = corrections != self.ledger.corrections, self._first_prior
        if stale or list(known) != list(finished):
            new = {i: each for i, each in finished.items() if stale or i not in known}
            with threads_for(self.method.repeats):
                found = known | scored(new, self.method, self.outputs, prior)
                known, X = {i: found[i] for i in finished}, self.points(finished)
                outcomes = without_telling_gaps(prior.box.transform(X), known)
            self._results = self.ledger.corrections, known, Results(X, outcomes, self.method)
        return self._results[2]

    def posterior(self) -> Posterior:
        """From all the results. It is kept until there are new ones, so hand over only a copy."""
        results = self.results()
        if len(results.train_ids) < 2:
            rows = [row for e in self.ledger.evaluations.values() for row in e.outputs.values()]
            raise RuntimeError(
                f"The study has {len(results.train_ids)} finite results, of {len(results.X)} "
                "finished evaluations. Run or tell more; study.failures lists those that failed."
                f"{self.outputs.common_fault(rows)}"
            )
        if self._posterior is None or self._posterior[0] is not results:
            with threads_for(len(results.train_ids)):
                last = (self._remembered()[0].fit or Fit({})).to_refine()
                posterior, fit, _ = self._learn(self._turned_prior(), last)
                if turned := _turned_from(posterior):
                    posterior, fit, _ = self._learn(turned, last.to_search())
                # A model that stands in for one that could not be built has fewer runs.
                if self.method.forecasts and len(posterior.predictor.train_X) == len(
                    results.train_ids
                ):
                    unmeasured = results.unmeasured(self.ledger, self.outputs)
                    posterior = posterior.replaced(
                        replace(posterior.provenance, unmeasured=unmeasured)
                    )
                posterior, notes = posterior.cautious(), posterior.link.route_warnings(posterior)
                if _presses_on_box(posterior):
                    box = inside(posterior.particles.X, posterior.prior)
                    notes += () if box.passed else (str(box),)
                posterior = examined(posterior, fit, results, self.ledger, self.method)
            self._posterior, self.notes = (results, posterior), notes
        return self._posterior[1]

    def why_all_fail(self, example: Evaluation) -> str:
        """What is known of one failed evaluation, and of what all the outputs so far lack."""
        rows = [row for e in self.ledger.evaluations.values() for row in e.outputs.values()]
        faults = [*example.faults.values(), *map(self.outputs.gaps, example.outputs.values())]
        message = next((fault[1] for fault in faults if fault), "It returned infinity.")
        return message + self.outputs.common_fault(rows)

    def batch(self, q: int) -> Event:
        """The event that proposes `q` more points."""
        first, pending = self.ledger.next_id, self.points(self.ledger.pending())
        with threads_for(len(self.results().train_ids)), seeded(derive(self.seed, _DESIGN, first)):
            X, record = self._opening(pending, q), Record()
            if X is None:
                X, record = self._design(pending, q)
        points = enumerate(self.prior.points(X).tolist(), first)
        proposals = [(i, x, derive(self.seed, _CALL, i)) for i, x in points]
        return self.ledger.proposing(proposals, self.method.repeats) | record.written()

    def _opening(self, pending: Tensor, q: int) -> Tensor | None:
        """The next `q x d` points; or `None`, once there are results enough for a model."""
        prior, results, size = self.prior, self.results(), self._initial_size()
        occupied, heights = torch.cat([results.X, pending]), self.method.heights(results.train.Y)
        good, hopeless = sifted(results.train.X, heights)
        bad, filled = torch.cat([results.X[~results.having(None)], hopeless]), len(occupied) >= size
        if filled and len(good) >= size // 2:
            return None
        if not self.method.design.adaptive and self._start is None:
            return spread(prior, occupied, q)
        if filled and len(good) and len(bad):
            return from_good_points(prior, good, bad, occupied, q)
        if self._start:
            return self._start.points(prior, occupied, q)
        told = [k for k, i in enumerate(results.train_ids) if i not in self.ledger.tickets]
        if heights is not None and told:  # The best that the user has brought serves as a start.
            X = results.train.X[told]
            best = X[(heights[told] + prior.log_prob(X)).argmax()[None]]
            return Start(best.expand(2, -1)).points(prior, occupied, q)
        # Only a climb begins from these points; and if all have failed, the middle is no guide.
        return (spread if filled or heights is None else from_the_middle)(prior, occupied, q)

    def _initial_size(self) -> int:
        """The method's, and the model's extra points once there are results to build one from."""
        size, results = self.method.initial_size(self.ledger.dim), self.results()
        if self._extra_points is None and len(results.train_ids) >= size // 2:
            with seeded(0), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The model that is fitted will give them.
                model = self.method.build_model(results.training(), self.prior.covering(results.X))
            self._extra_points = getattr(unwrapped(model), "extra_initial_points", 0)
        return size + (self._extra_points or 0)

    def _design(self, pending: Tensor, q: int) -> tuple[Tensor, Record]:
        """Fits the model, measures the posterior if that is due, and asks the design."""
        begun, last, design = time.perf_counter(), self._remembered()[0], self.method.whole_design()
        results = self.results().seen_by(prior := self._turned_prior())
        step, X, memory = (last.step or 0) + 1, results.X[:0], last.design or {}
        monitor = last.monitor if last.monitor and is_about(last.monitor, self.method) else None
        uncertainty = float(monitor["uncertainty"]) if monitor else torch.inf
        if (runs := results.runs(self.method, self.ledger, prior, uncertainty)) and monitor:
            X, memory = design.before_fit(runs, q, memory)
            if len(X) == q:
                seconds = {"designing": time.perf_counter() - begun}
                return X, Record(step, design=memory, monitor=monitor, seconds=seconds)
        start = time.perf_counter()
        posterior, fit, feasibility = self._learn(prior, last.fit or Fit({}))
        learned, climbing = time.perf_counter(), is_climbing(posterior.model)
        # A few new results can hardly move the posterior, unless its box has just grown.
        moved = last.fit is not None and not last.fit.searched
        if not monitor or moved or is_due(monitor, posterior):
            rough = reviewed(posterior.cautious(), results, self.ledger, self.method)
            monitor = measured(rough, rough.rough_density_draws(), self.method)
            if not climbing and _presses_on_box(rough):
                posterior = posterior.replaced(prior=rough.prior.grown(rough.particles.X))
                fit = fit.to_search()
        monitored, prior = time.perf_counter(), posterior.prior
        state = State(
            model=posterior.model,
            prior=prior if feasibility is None else prior.weighted(feasibility.log_chance),
            posterior=posterior,
            X_pending=prior.wrap(pending) if len(pending) else None,
            step=step,
            X_tried=results.X,
            runs=runs,
        )
        X = X if climbing else torch.cat([X, _probes(posterior, q - len(X))])
        if len(X) < q:
            rule = self.method.acquisition
            chosen, memory = design.choose(state.with_pending(X), rule, q - len(X), memory)
            X = torch.cat([X, chosen.detach()])
        if len(X) != q:
            raise ValueError(
                f"{design!r:.80} chose {len(X)} of {q} points. End with a design that takes the "
                "rest, as in Chain(LocalSearch(), Greedy())."
            )
        seconds = {
            "fitting": learned - start,
            "monitoring": monitored - learned,
            "designing": time.perf_counter() - monitored + start - begun,
        }
        record = Record(step, prior.bounds.tolist(), None, memory, monitor, fit, seconds)
        if turned := _turned_from(posterior):  # The hyperparameters are in the old coordinates.
            record = replace(record, seams=turned.support[0].tolist(), fit=fit.to_search())
        return X, record

    def _learn(self, prior: Prior, last: Fit) -> tuple[Posterior, Fit, Feasibility | None]:
        """The posterior, its fit, and where evaluations succeed at all."""
        results = self.results().seen_by(prior)
        prior, size = prior.covering(results.X), len(results.X)
        with seeded(derive(self.seed, _FIT, size)):
            try:
                model = self.method.build_model(results.training(), prior)
                model, fit = fitted(model, len(results.train_ids), last)
            except Exception as error:
                if self._last_model is None:
                    raise
                message = f"The model could not be built ({error!r}); using the last good fit."
                warnings.warn(message, stacklevel=2)
                model, fit = self._last_model, replace(last, failed=True)
            self._last_model, posterior = model, self.method.build_posterior(model, prior)
            regions = results.regions(posterior)
        usable = [region for cause, region in regions.items() if cause not in ACCIDENTS]
        causes = tuple(cause for cause in results.causes if cause)
        provenance = Provenance(
            seed=derive(self.seed, _DRAWS, size),
            feasibility=Feasibility(prior.box, usable) if usable else None,
            failed=FailedEvaluations(results.X[~results.having(None)], causes) if causes else None,
        )
        feasibility = Feasibility(prior.box, list(regions.values())) if regions else None
        return posterior.replaced(provenance), fit, feasibility

    def _remembered(self) -> tuple[Record, Prior]:
        if self._memory[0] != len(self.ledger.batches):
            record, prior = Record.latest(self.ledger), self._first_prior
            grown = prior.covering(prior.support.new_tensor(record.box)) if record.box else prior
            self._memory = len(self.ledger.batches), record, grown
        return self._memory[1:]

    def _turned_prior(self) -> Prior:
        """The prior as the models see it, in which the posterior is in one piece."""
        record, prior = self._remembered()
        return prior.turned(prior.support.new_tensor(record.seams)) if record.seams else prior


def _turned_from(posterior: Posterior) -> Prior | None:
    turned = posterior.prior.turned_from(lambda: posterior.particles.X)
    return None if turned is posterior.prior else turned


def _presses_on_box(posterior: Posterior) -> bool:
    prior = posterior.prior
    cut = not prior.bounds.equal(prior.support)
    return cut and bool(prior.at_box_edge(posterior.particles.X).any())


def _probes(posterior: Posterior, q: int) -> Tensor:
    """Some of `q` points, on the edge of a failing region where it cuts the posterior."""
    if (feasibility := posterior.provenance.feasibility) is None:
        return posterior.prior.support[:0]
    doubt = feasibility.doubt(X := posterior.particles.X.unique(dim=0))
    count = min(share_of(q, min(MOST_PROBING, PROBING * float(doubt.mean()))), len(X))
    return X[torch.multinomial(doubt.square() + 1e-30, count)] if count else X[:0]
