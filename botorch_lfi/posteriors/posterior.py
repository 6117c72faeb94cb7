"""The posterior: its density and draws, its error bars and verdict, and what it hands over."""

from __future__ import annotations

import copy
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from ..diagnostics import checks
from ..diagnostics.axes import Labels
from ..diagnostics.calibration import Calibration
from ..diagnostics.chances import chances_of
from ..diagnostics.conflict import conflict
from ..diagnostics.corner import Layer, corner
from ..diagnostics.forecast import Forecast, Unmeasured
from ..diagnostics.informed import Informed
from ..diagnostics.predictive import Predictive
from ..diagnostics.summary import FailedEvaluations, Summary
from ..diagnostics.track import TrackRecord
from ..diagnostics.uncertainty import DensityDraws, Evidence, Uncertainty
from ..diagnostics.verdict import Diagnostics, Verdict
from ..inputs import MOST_INFORMED, as_count, optional, require_instance
from ..models.contract import Focus
from ..models.predictor import Predictor
from ..models.regions.feasibility import Feasibility
from ..models.regions.hopeless import posterior_feasibility
from ..models.stock import predictor_of
from ..numerics.seeding import derive, next_seed, seeded
from ..numerics.threads import threads_for
from ..prior import Prior, prior_for
from ..sampling.ascent import peak
from ..sampling.mcmc import Chains, Sampler, sample
from ..sampling.smc import Particles, Target, temper
from ..storage import saving
from .evidence import evidence
from .export import inference_data, joined
from .link import Link
from .quantities import Derived, Forecaster, derive_all, derived_summary

FUNCTIONS, ROUGH_FUNCTIONS = 400, 100  # Drawn from the model: for error bars, and during a run.
DRAWS, SPREAD_OUT = 4000, 1000  # Behind the table, plots and verdict; and some, far apart.
COMPARED = 384  # Points from each of some posteriors, on which they are compared.
MOST_EMULATED = 2e7  # Numbers in an export. Long outputs are emulated at only some of the draws.
# Keys of its random streams. The gaps are those of the routes and of a study's review.
_PARTICLES, _FUNCTIONS, _EVIDENCE, _DATA, _CALIBRATION, _FORECASTS = 1, 2, 3, 9, 10, 11


@dataclass(frozen=True)
class Provenance:
    """What a study knows that its model does not."""

    seed: int
    feasibility: Feasibility | None = None
    failed: FailedEvaluations | None = None
    track: TrackRecord = field(default_factory=TrackRecord)
    unmeasured: Unmeasured | None = None

    def record(self) -> dict[str, Any]:
        """Its fields in a saved posterior."""
        feasibility = self.feasibility
        return {
            "seed": self.seed,
            "failed": self.failed,
            "track": self.track,
            "unmeasured": self.unmeasured,
            "regions": [region.data for region in feasibility.regions] if feasibility else [],
            "regions_box": feasibility and (feasibility.box.bounds, feasibility.box.logarithmic),
        }


class Posterior:
    """The prior times the likelihood that a link gives to a model's prediction.

    It never calls the simulator, and it holds the model as it was when it was built. Its error bars
    pass functions that are drawn from the model through the same link.

    Args:
        model: A fitted model.
        predictor: That model's.
        link: From the predictor's values to a log-likelihood.
        prior: Whatever `Prior` accepts.

    Attributes:
        calls: How many unseeded samples it has drawn.
    """

    _focus: Focus | None = None  # The highest evaluations, on a route that has hopeless ones.

    def __init__(self, model: Model, predictor: Predictor, link: Link, prior: Any) -> None:
        self.model, self.predictor, self.link = model, predictor, link
        self.prior, self.calls = prior_for(prior, predictor.train_X), 0
        with seeded(None):
            self._seed = next_seed()
        self._model_record = saving.model_record(model, predictor)

    @cached_property
    def provenance(self) -> Provenance:
        """What the model alone shows, unless a study has `replaced` it."""
        feasibility = posterior_feasibility(self._focus, self.predictor, self.prior)
        return Provenance(self._seed, feasibility)

    def replaced(
        self,
        provenance: Provenance | None = None,
        prior: Prior | None = None,
        link: Link | None = None,
    ) -> Self:
        """A copy that has drawn nothing yet."""
        twin = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(twin)[name]
        twin.provenance, twin.prior = provenance or self.provenance, prior or self.prior
        twin.link, twin.calls = self.link if link is None else link, 0
        return twin

    def cautious(self) -> Self:
        """The same, with no mass where its model only guesses."""
        link = self.link.made_cautious(self)
        return self if link is self.link else self.replaced(link=link)

    def with_track(self, track: TrackRecord) -> Self:
        """A copy that knows how its model has fared. It keeps what has been drawn."""
        twin = copy.copy(self)
        twin.provenance = replace(self.provenance, track=track)
        if "density_draws" in vars(self):
            twin.density_draws = twin._widened(self.density_draws)
        return twin

    # The density and its draws

    def log_likelihood(self, X: Any) -> Tensor:
        """The surrogate log-likelihood, `... x d -> ...`.

        It includes the chance that the simulator gives a usable result, where that is known.
        """
        X, estimate = self.points(X), partial(self.link.log_estimate, self.predictor)
        return self.predictor.map(estimate, X) + self._log_chance(X)

    def log_prob(self, X: Any) -> Tensor:
        """The unnormalised log density, `... x d -> ...`."""
        X = self.points(X)
        return self.prior.log_prob(X) + self.log_likelihood(X)

    def log_upper_bound(self, X: Tensor) -> Tensor:
        """The log-likelihood if the model errs by two standard deviations against it."""
        return self.predictor.map(partial(self.link.log_upper_bound, self.predictor), X)

    def log_usable_prior(self, X: Tensor) -> Tensor:
        """The prior times the chance that the simulator gives a usable result."""
        return self.prior.log_prob(X) + self._log_chance(X)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """`n x d` draws from inside the search box. With no seed, each call gives new ones."""
        return self.mcmc(n, seed=seed).draws.transpose(0, 1).flatten(0, 1)[: as_count(n, "n")]

    def mcmc(
        self, n: int = 4000, *, sampler: Sampler | None = None, seed: int | None = None
    ) -> Chains:
        """Chains with at least `n` draws in all, and their R-hat and effective sample size.

        Args:
            n: The number of draws, over all the chains.
            sampler: One of `botorch_lfi.sampling`. The default is `Population()`, or for
                `Predictions` with over 13 parameters `Hamiltonian()`. If its chains disagree,
                they run for longer.
            seed: Fixes the draws.
        """
        n = as_count(n, "n")
        if sampler is not None and (isinstance(sampler, type) or not hasattr(sampler, "run")):
            raise TypeError(f"sampler={sampler!r}. Pass sampling.Population() or sampling.NUTS().")
        if seed is None:
            self.calls += 1
            seed = derive(self.provenance.seed, self.calls)
        if (n, sampler, seed) == (DRAWS, None, derive(self.provenance.seed, 1)):
            chains = replace(self._chains, draws=self._chains.draws.clone())  # Those of `summary`.
        else:
            with threads_for(self.predictor.size), seeded(as_count(seed, "seed", 0)):
                chains = sample(self.target, n, sampler)
        if not (check := checks.mixed(chains)).passed:
            warnings.warn(str(check), stacklevel=2)
        return self._in_declared_turn(chains)

    def mode(self) -> Tensor:
        """The `d` parameters at which the density, in the user's units, is highest."""
        with threads_for(self.predictor.size):
            return self.prior.unturned().points(peak(self.log_prob, self.prior, self._draws))[0]

    @cached_property
    def particles(self) -> Particles:
        """A quick, rough sample, for decisions in the course of a run."""
        with self.stream(_PARTICLES):
            return temper(self.target, 256, steps=3)

    @cached_property
    def edge(self) -> Tensor:
        """The log density under which it has next to no mass."""
        return edge_of(self.log_prob(self.particles.X))

    def nearest(self, heights: Tensor, least: int) -> Tensor:
        """The indices of the log densities above the `edge`, or else of the `least` highest."""
        count = max(int((heights > self.edge).sum()), least)
        return heights.topk(min(count, len(heights))).indices

    @cached_property
    @torch.no_grad()
    def nearby(self) -> tuple[Tensor, Tensor]:
        """The evaluations in the posterior, or else the nearest, and their left-out residuals."""
        X, residuals = self.predictor.tested()
        chosen = self.nearest(self.log_prob(X), 20 + 2 * min(self.prior.dim, MOST_INFORMED))
        return X[chosen], residuals[chosen]

    @property
    def target(self) -> Target:
        """Its density, as the samplers take it."""
        return self.predictor.target(self.log_prob, self.prior)

    def points(self, X: Any) -> Tensor:
        """A user's points as `... x d` on its device."""
        return self.prior.points(X, device=self.prior.device)

    @contextmanager
    def stream(self, key: int, call: int = 0) -> Iterator[None]:
        """A block with random numbers of its own, on as many threads as suit the model."""
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, call, key)):
            yield

    # Its error bars

    def uncertainty(self) -> Uncertainty:
        """How far the means, standard deviations and marginals could move with more evaluations.

        Functions are drawn from the model, and the posterior is normalised under each.
        """
        return Uncertainty.of(self.density_draws, self.prior.snap(self._draws), self._chains.ess)

    def log_evidence(self) -> Evidence:
        """The log of the prior's average of `exp(log_likelihood)`, with a standard error.

        The prior counts as normalised over its bounds and constraint. If its density may lack its
        constant, as a posterior's does, that is estimated too, and adds to the error.
        """
        for doubt in self.link.evidence_warning(), self.provenance.track.named("redundancy"):
            if doubt:
                warnings.warn(str(doubt), stacklevel=2)
        model_error = float(self.density_draws.evidence_error())
        with self.stream(_EVIDENCE):
            return evidence(self.target, self.log_likelihood, self.particles.X, model_error)

    @cached_property
    @torch.no_grad()
    def density_draws(self) -> DensityDraws:
        """The posteriors of functions drawn from the model, which give the error bars."""
        drawn = self.replaced(link=self.link.for_error_bars(self))
        log_drawn = partial(self._log_drawn, drawn.link, FUNCTIONS)
        if self.target.is_hamiltonian:
            # Hamiltonian particles are few and alike, and among many parameters their own noise
            # would pass for the model's.
            X = self._draws[:: len(self._draws) // SPREAD_OUT]
            with self.stream(_FUNCTIONS):
                return self._widened(DensityDraws.on_sample(X, log_drawn(X) - self.log_prob(X)))
        # A drawn function may put its mass where the estimate has none, so half of the points go
        # where it could.
        upper = self.predictor.target(
            lambda X: self.log_usable_prior(X) + drawn.log_upper_bound(X), self.prior
        )
        size = min(512, int(2**11.5 / len(self.predictor.log_weights) ** 0.5))
        with self.stream(_FUNCTIONS):
            densities = DensityDraws.of([self.target, upper], size, self.log_prob, log_drawn)
            return self._widened(densities)

    @torch.no_grad()
    def rough_density_draws(self) -> DensityDraws:
        """The same on the `particles`, cheaply enough to monitor a run."""
        X = self.particles.X[: int(2**10 / len(self.predictor.log_weights) ** 0.5)]
        with self.stream(_FUNCTIONS):
            log_drawn = self._log_drawn(self.link.for_error_bars(self), ROUGH_FUNCTIONS, X)
            return self._widened(DensityDraws.on_sample(X, log_drawn - self.log_prob(X)))

    @torch.no_grad()
    def beside(self, others: Sequence[Posterior]) -> DensityDraws:
        """Itself as the estimate, and other posteriors in the place of drawn functions."""

        def log_probs(X: Tensor) -> Tensor:
            return torch.stack([other.log_prob(X) for other in others])

        targets = [each.target for each in (self, *others)]
        with threads_for(self.predictor.size):
            return DensityDraws.of(targets, COMPARED, self.log_prob, log_probs)

    # Its verdict

    @property
    def verdict(self) -> Verdict:
        """Whether it is reliable, rough or unreliable; the main reason; and what to do next."""
        return self.diagnostics().verdict

    def diagnostics(self) -> Diagnostics:
        """The verdict, and every check with its finding and a remedy."""
        found = self.checks_on(self.density_draws)
        evaluated, failed = self.predictor.train_X, self.provenance.failed
        tried = evaluated if failed is None else torch.cat([evaluated, failed.X])
        usual = self.prior.sample(1024, seed=0)
        explored = checks.explored(usual, tried, self.link.to_explore)
        limits = checks.clear_of_limits(self._draws, usual, self.prior)
        notes = *conflict(self._draws, self.prior), *limits, explored
        return checks.in_order([*found, checks.mixed(self._chains), *notes])

    def checks_on(self, densities: DensityDraws) -> Diagnostics:
        """All the checks that can find it unreliable."""
        track, draws, claimed = self.provenance.track, self.particles.X, densities.claimed
        with threads_for(self.predictor.size), torch.no_grad():
            found = [
                checks.inside(draws, self.prior),
                *track.checks,
                *self.link.route_checks(self),
                checks.calibrated(self.nearby[1], claimed),
                *([checks.foreseen(track, claimed)] if track.forecasts else []),
                *([checks.stable(track)] if track.held_out else []),
                checks.precise(densities.relative),
            ]
            if not track.named("halves"):  # They show directly whether a gap in the runs matters.
                found.append(checks.supported(draws, self.predictor.train_X))
        return checks.in_order(found)

    def calibration(self) -> Calibration:
        """Whether held-out runs, taken as the data, get posteriors that cover their parameters.

        It needs no new run. Each run is left out of the model's mean, but not of its
        hyperparameters.
        """
        with self.stream(_CALIBRATION), torch.no_grad():
            return Calibration.of(*self.link.held_out(self), self.prior)

    def predictive(self, n: int = 1000, *, seed: int | None = None) -> Predictive:
        """Data that the model emulates at `n` posterior draws, with no run.

        `Study.predictive` runs the simulator instead, and so does not rest on the model.
        """
        X = self.sample(n, seed=seed)
        with self.stream(_DATA, self.calls if seed is None else seed):
            if (found := self.link.emulated(self, X)) is not None:
                return replace(found, forecast=self._forecast_at(X))
        raise TypeError(
            f"A {type(self).__name__} keeps no summaries to emulate. Simulate them, with "
            "study.predictive(simulator); or use a posterior of Summaries or Predictions."
        )

    def forecast(self, n: int = 4000, *, seed: int | None = None) -> Forecast:
        """`n` draws of the outputs that have no data, by name, with the emulator's error in them.

        Those are the outputs that are masked in `observed`, and any that a named output has beyond
        it. They cost no run, and have no part in the fit to the data.
        """
        if self.forecaster is None:
            raise TypeError(f"This {type(self).__name__} has no forecasts. {self.link.to_forecast}")
        X = self.sample(n, seed=seed)
        with self.stream(_FORECASTS, self.calls if seed is None else seed):
            return self.forecaster.forecast(X, self.points(X))

    @cached_property
    def forecaster(self) -> Forecaster | None:
        """It is fitted when it is first needed."""
        with self.stream(_FORECASTS):
            return self.link.forecaster(self)

    # What it hands over

    def summary(self, derived: Derived | None = None) -> Summary:
        """The verdict, and a table of the estimates with their computational uncertainty.

        Args:
            derived: Functions of the parameters by name, which get rows too. Each takes one point
                as a simulator does, or only some of the parameters by their names.
        """
        failed = self.provenance.failed
        chances = chances_of(self.prior, self._chains, self.density_draws)
        parts = failed, self.diagnostics(), chances, Informed.of(self._draws, self.prior)
        summary = Summary.of(self._chains, self.uncertainty(), *parts)
        draws, densities, forecaster = self._chains.draws, self.density_draws, self.forecaster
        with self.stream(_FORECASTS):
            summary = replace(
                summary,
                derived=derived_summary(derived, self.prior, draws, densities) if derived else None,
                forecasts=forecaster.summary(draws, densities) if forecaster else None,
            )
        # An angle's mean lies in the user's turn. Its quantiles stay beside it, past any seam.
        turns = self.prior.unturned().wrap(summary.mean) - summary.mean
        keys = "mean", "mean_interval", "quantiles"
        return replace(summary, **{key: getattr(summary, key) + turns for key in keys})

    def plot(
        self, truth: Any = None, *, parameters: Sequence[str] | None = None, labels: Labels = None
    ) -> Any:
        r"""A corner plot with uncertainty bands and the evaluations, as a matplotlib figure.

        Args:
            truth: `d` parameters to mark, or a dict of some.
            parameters: The names of those to show, in order. By default all, or of over 20, the
                six that the data inform most.
            labels: Mathtext for the axes, such as `{"rate": r"$\lambda$"}`; or one for each.
        """
        return corner([self.layer()], truth, parameters, labels)

    def layer(self, label: str = "posterior") -> Layer:
        """What a corner plot shows of it."""
        chances = chances_of(self.prior, self._chains, self.density_draws)
        return Layer(self.prior, self.uncertainty(), chances, self.predictor.train_X, label)

    def to_pandas(self, n: int = 4000, *, seed: int | None = None) -> Any:
        """The draws of `sample` as a table, with a column for each parameter, fixed ones too."""
        return optional("pandas", "export").DataFrame(self.prior.columns(self.sample(n, seed=seed)))

    def to_arviz(
        self,
        *,
        rename: Mapping[str, str] | None = None,
        chains: int | None = None,
        predictive: Predictive | None = None,
        derived: Derived | None = None,
    ) -> Any:
        """The draws behind `summary` for ArviZ, with the prior's, the data, and predictive draws.

        The verdict and the checks are in `posterior.attrs`, and any forecasts in `predictions`.

        Args:
            rename: New names for any of the parameters, such as one that ArviZ cannot hold.
            chains: Joins the sampler's many short chains into so many. ArviZ's plots of traces and
                ranks need a few long ones, such as 4.
            predictive: From `Study.predictive`. By default the data are emulated at each draw, if
                the model is of the outputs.
            derived: As for `summary`. They join the parameters.
        """
        optional("arviz", "export")
        if predictive is not None and not isinstance(predictive, Predictive):
            raise TypeError(f"predictive={predictive!r:.60}. Pass study.predictive(simulator).")
        own = self._in_declared_turn(self._chains)
        own = own if chains is None else joined(own, chains)
        draws, unmeasured = own.draws.flatten(0, 1), self.provenance.unmeasured
        outputs = self.model.num_outputs + (unmeasured.values.shape[-1] if unmeasured else 0)
        with self.stream(_DATA):
            stride = math.ceil(len(draws) * outputs / MOST_EMULATED)
            forecast = predictive.forecast if predictive else None
            predictive = predictive or self.link.emulated(self, draws[::stride])
            forecast = forecast or self._forecast_at(draws[::stride])
            usual = self.prior.unturned().sample(len(draws))
        others = {
            "predictions": forecast or {},
            "posterior": dict(derive_all(derived or {}, self.prior, draws)),
        }
        return inference_data(
            own, self.prior, usual, predictive, others, self.diagnostics(), rename
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the posterior as JSON, for `load_posterior`."""
        record = {
            "kind": type(self).__name__,
            "options": self.link.stored_options(),
            "estimate": getattr(self.link, "estimate", ""),
            "model": self._model_record,
        }
        saving.write(path, record | saving.prior_record(self.prior) | self.provenance.record())

    @cached_property
    def _chains(self) -> Chains:
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 1)):
            return sample(self.target, DRAWS)

    @property
    def _draws(self) -> Tensor:
        return self._chains.draws.flatten(0, 1)

    def _forecast_at(self, X: Tensor) -> Forecast | None:
        return self.forecaster.forecast(X, self.points(X)) if self.forecaster else None

    def _in_declared_turn(self, chains: Chains) -> Chains:
        return replace(chains, draws=self.prior.unturned().points(chains.draws))

    def _log_chance(self, X: Tensor) -> Tensor:
        feasibility = self.provenance.feasibility
        return torch.zeros_like(X[..., 0]) if feasibility is None else feasibility.log_chance(X)

    def _log_drawn(self, link: Link, count: int, X: Tensor) -> Tensor:
        return link.log_drawn(self.predictor, X, count) + self.log_usable_prior(X)

    def _widened(self, densities: DensityDraws) -> DensityDraws:
        track = self.provenance.track
        factors = track.inflation(densities.claimed), checks.overconfidence(self.nearby[1])
        return replace(densities, inflation=max(factors), least_error=track.least_error)


def edge_of(values: Tensor) -> Tensor:
    """From a log density's values at some draws, a level that next to none are under."""
    return values.quantile(0.02) - 1


class LinkedPosterior(Posterior):
    r"""The prior times the likelihood that a link of your own gives to a GP's mean `m`.

    .. math:: \pi(\theta) \exp \ell\left(m(\theta), \theta, \sigma_n^2(\theta)\right)

    Args:
        model: A fitted single-output GP.
        prior: Whatever `Prior` accepts.
        link: `l`, of values on the scale of `model.posterior`.
    """

    def __init__(self, model: Model, prior: Any, link: Link) -> None:
        require_instance(link, "link", Link, "an instance of your subclass of botorch_lfi.Link")
        super().__init__(model, predictor_of(model), link, prior)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Refuses, since a file holds no code."""
        raise TypeError(
            f"A LinkedPosterior cannot be saved, as its {type(self.link).__name__} is code. Give "
            "the Study a path=, whose journal rebuilds the posterior; or store its draws."
        )
