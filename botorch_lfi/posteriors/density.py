"""The estimate of a posterior, and draws from it."""

from __future__ import annotations

import copy
import logging
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from ..diagnostics import checks
from ..diagnostics.summary import FailedEvaluations
from ..diagnostics.track import TrackRecord
from ..inputs import as_count
from ..models.adapters.stock import predictor_of
from ..models.predictor import Predictor
from ..models.regions.feasibility import Feasibility
from ..numerics.seeding import derive, next_seed, seeded
from ..numerics.threads import threads_for
from ..prior import Prior, prior_for
from ..sampling.ascent import peak
from ..sampling.mcmc import Chains, Population, Sampler, run_chains
from ..sampling.smc import Particles, Target, temper

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Provenance:
    """What a study knows that its model does not."""

    seed: int
    feasibility: Feasibility | None = None
    failed: FailedEvaluations | None = None
    track: TrackRecord = field(default_factory=TrackRecord)

    def record(self) -> dict[str, Any]:
        """Its fields in a saved posterior."""
        feasibility = self.feasibility
        return {
            "seed": self.seed,
            "failed": self.failed,
            "track": self.track,
            "regions": [region.data for region in feasibility.regions] if feasibility else [],
            "regions_box": feasibility and (feasibility.box.bounds, feasibility.box.logarithmic),
        }


class Density(ABC):
    """The prior times a model's estimate of the likelihood. It never calls the simulator."""

    def __init__(self, model: Model, prior: Any) -> None:
        self.model = model
        with torch.no_grad():
            self.predictor = self._predictor(model)
        self.prior = prior_for(prior, self.predictor.train_X)
        with seeded(None):
            self._seed = next_seed()
        self._calls = 0

    @cached_property
    def provenance(self) -> Provenance:
        """What the model alone shows, unless a study has `replaced` it."""
        return Provenance(self._seed, self._own_feasibility())

    def _own_feasibility(self) -> Feasibility | None:
        return None

    @abstractmethod
    def _log_likelihood(self, X: Tensor) -> Tensor:
        """The estimate of the likelihood, `m x d -> m`."""

    def log_likelihood(self, X: Any) -> Tensor:
        """The surrogate log-likelihood, `... x d -> ...`.

        It includes the chance that the simulator gives a usable result, where that is known.
        """
        X = self._points(X)
        return self.predictor.map(self._log_likelihood, X) + self._log_chance(X)

    def log_prob(self, X: Any) -> Tensor:
        """The unnormalised log density, `... x d -> ...`."""
        X = self._points(X)
        return self.prior.log_prob(X) + self.log_likelihood(X)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """`n x d` draws from inside the search box. With no seed, each call gives new ones."""
        return self.mcmc(n, seed=seed).draws.transpose(0, 1).flatten(0, 1)[: as_count(n, "n")]

    def mcmc(
        self, n: int = 4000, *, sampler: Sampler | None = None, seed: int | None = None
    ) -> Chains:
        """Chains with at least `n` draws in all, and their R-hat and effective sample size.

        Args:
            n: The number of draws, over all the chains.
            sampler: `sampling.Population()`, the default, or `sampling.NUTS()`. If the default
                chains disagree, they run once more, four or five times as long.
            seed: Fixes the draws.
        """
        n = as_count(n, "n")
        if sampler is not None and (isinstance(sampler, type) or not hasattr(sampler, "run")):
            raise TypeError(f"sampler={sampler!r}. Pass sampling.Population() or sampling.NUTS().")
        if seed is None:
            self._calls += 1
            seed = derive(self.provenance.seed, self._calls)
        chains = self._run(n, sampler, as_count(seed, "seed", 0))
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
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 0, 1)):
            return temper(self._target, 256, steps=3)

    @cached_property
    def edge(self) -> Tensor:
        """The log density under which it has next to no mass."""
        return self.log_prob(self.particles.X).quantile(0.02) - 1

    def nearest(self, heights: Tensor, least: int) -> Tensor:
        """The indices of the log densities above the `edge`, or else of the `least` highest."""
        count = max(int((heights > self.edge).sum()), least)
        return heights.topk(min(count, len(heights))).indices

    def replaced(self, provenance: Provenance | None = None, prior: Prior | None = None) -> Self:
        """A copy that has drawn nothing yet."""
        twin = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(twin)[name]
        twin.provenance, twin.prior = provenance or self.provenance, prior or self.prior
        twin._calls = 0
        return twin

    def _run(self, n: int, sampler: Sampler | None, seed: int) -> Chains:
        d = self.prior.dim
        with threads_for(self.predictor.size), seeded(seed):
            particles = temper(self._target, 2048 if d <= 3 else 4096, steps=4 + d // 2)
            chains = run_chains(sampler or Population(), self._target, particles, n)
            if sampler is None and not checks.mixed(chains).passed:
                logger.info("The chains disagree, so they run again for longer.")
                chains = run_chains(Population(thinning=40 + 8 * d), self._target, particles, n)
        return chains

    @cached_property
    def _chains(self) -> Chains:
        return self._run(4000, None, derive(self.provenance.seed, 0, 0))

    @property
    def _draws(self) -> Tensor:
        return self._chains.draws.flatten(0, 1)

    @property
    def _target(self) -> Target:
        return self.predictor.target(self.log_prob, self.prior)

    def _in_declared_turn(self, chains: Chains) -> Chains:
        return replace(chains, draws=self.prior.unturned().points(chains.draws))

    def _predictor(self, model: Model) -> Predictor:
        return predictor_of(model, self)

    def _points(self, X: Any) -> Tensor:
        return self.prior.points(X, device=self.prior.device)

    def _log_usable_prior(self, X: Tensor) -> Tensor:
        """The prior times the chance that the simulator gives a usable result."""
        return self.prior.log_prob(X) + self._log_chance(X)

    def _log_chance(self, X: Tensor) -> Tensor:
        feasibility = self.provenance.feasibility
        return torch.zeros_like(X[..., 0]) if feasibility is None else feasibility.log_chance(X)
