"""What every posterior offers."""

from __future__ import annotations

import copy
import logging
import math
import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from ..diagnostics import checks
from ..diagnostics.checks import Check, Diagnostics
from ..diagnostics.corner import corner
from ..diagnostics.summary import FailedEvaluations, Summary
from ..diagnostics.uncertainty import DensityDraws, Evidence, Uncertainty
from ..models.feasibility import Feasibility
from ..models.predictor import Predictor
from ..models.stock import predictor_of
from ..numerics.seeding import derive, next_seed, seeded
from ..numerics.threads import threads_for
from ..prior import Prior, prior_for
from ..sampling.ascent import peak
from ..sampling.mcmc import Chains, Population, Sampler, run_chains
from ..sampling.smc import Particles, Target, temper
from ..storage import saving
from ..validation.inputs import as_count

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Provenance:
    """What a study knows that its model does not."""

    seed: int
    feasibility: Feasibility | None = None
    failed: FailedEvaluations | None = None


class Posterior(ABC):
    """A density over the parameters that never calls the simulator.

    It holds the model as it was when it was built.

    Args:
        model: A fitted model.
        prior: Whatever `Prior` accepts.
    """

    sign = 1.0  # -1 if the model's low values are the likely ones.

    def __init__(self, model: Model, prior: Any) -> None:
        self.model = model
        with torch.no_grad():
            self.predictor = self._predictor(model)
        self._model_record = saving.model_record(model, self.predictor)
        self.prior = prior_for(prior, self.predictor.train_X)
        with seeded(None):
            self.provenance = Provenance(next_seed())
        self._calls = 0

    @abstractmethod
    def _log_likelihood(self, X: Tensor) -> Tensor:
        """The estimate of the likelihood, `m x d -> m`."""

    @abstractmethod
    def log_upper_bound(self, X: Tensor) -> Tensor:
        """The likelihood if the model errs by two standard deviations against it, `m x d -> m`."""

    @abstractmethod
    def _log_given(self, f: Tensor, noise: Tensor) -> Tensor:
        """The likelihood if the model's function were known, `k x h x m -> k x m`."""

    def log_likelihood(self, X: Any) -> Tensor:
        """The surrogate log-likelihood, `... x d -> ...`.

        From a study, it includes the chance that the simulator gives a usable result.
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
        return chains

    def summary(self) -> Summary:
        """The estimates, their computational uncertainty and any failed diagnostics, as a table."""
        notes = checks.failing(self.diagnostics())
        return Summary.of(self._chains, self.uncertainty(), self.provenance.failed, notes)

    def uncertainty(self) -> Uncertainty:
        """How far the means, standard deviations and marginals could move with more evaluations.

        Functions are drawn from the model, and the posterior is normalised under each.
        """
        return Uncertainty.of(self._density_draws, self._draws)

    def diagnostics(self) -> Diagnostics:
        """Every check, each with a verdict and a remedy."""
        evaluated, failed = self.predictor.train_X, self.provenance.failed
        tried = evaluated if failed is None else torch.cat([evaluated, failed.X])
        with threads_for(self.predictor.size), torch.no_grad():
            found = [
                checks.calibrated(self._nearby[1]),
                *self._route_checks(),
                checks.supported(self._draws[::4], evaluated),
                checks.precise(self.uncertainty().relative),
                checks.explored(self.prior.sample(1024, seed=0), tried),
                checks.inside(self._draws, self.prior),
                checks.mixed(self._chains),
            ]
        return Diagnostics(found)

    def mode(self) -> Tensor:
        """The `d` parameters at which the density, in the user's units, is highest."""
        with threads_for(self.predictor.size):
            return peak(self.log_prob, self.prior, self._draws)

    def log_evidence(self) -> Evidence:
        """The log of the prior's average of `exp(log_likelihood)`, with a standard error.

        The prior counts as normalised over its bounds and constraint.
        """
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 0, 3)):
            masses = [temper(self._target, 1024, 4 + self.prior.dim).log_mass for _ in range(4)]
        log_masses, doubt = torch.stack(masses), self._density_draws.evidence_error()
        value = log_masses.logsumexp(0) - math.log(4 * self.prior.acceptance)
        return Evidence(float(value), float((doubt.square() + log_masses.var() / 4).sqrt()))

    def plot(self, truth: Any = None) -> Any:
        """A corner plot with uncertainty bands and the evaluations, as a matplotlib figure.

        Args:
            truth: `d` parameters to mark, as a list or by name.
        """
        return corner(self.prior.names, self.uncertainty(), self.predictor.train_X, truth)

    def to_arviz(self) -> Any:
        """The chains behind `summary`, for ArviZ. For others, use `mcmc(...).to_arviz()`."""
        return self._chains.to_arviz()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the posterior as JSON, for `load_posterior`."""
        prior, feasibility = self.prior, self.provenance.feasibility
        if (recipes := saving.prior_recipes(prior)) is None:
            warnings.warn("The prior involves code, so pass it again when you load.", stacklevel=2)
        record = {
            "kind": type(self).__name__,
            "options": self._options(),
            "estimate": getattr(self, "_estimate", "").removeprefix("_log_"),
            "model": self._model_record,
            "prior": recipes,
            "names": prior.names,
            "support": prior.support,
            "box": prior.bounds,
            "logarithmic": prior.box.logarithmic,
            "seed": self.provenance.seed,
            "failed": self.provenance.failed,
            "regions": [region.data for region in feasibility.regions] if feasibility else [],
            "regions_box": feasibility and (feasibility.box.bounds, feasibility.box.logarithmic),
        }
        saving.write(path, record)

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments after the model and the prior."""
        return {}

    def _route_checks(self) -> list[Check]:
        """The checks of whether this route suits the simulator."""
        return []

    def checked(self) -> tuple[Self, tuple[str, ...]]:
        """The posterior that a study hands over, and what it warns of."""
        return self, ()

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

    @cached_property
    def _density_draws(self) -> DensityDraws:
        # A drawn function may put its mass where the estimate has none, so half of the points go
        # where it could.
        size = min(512, int(2**11.5 / len(self.predictor.log_weights) ** 0.5))
        return self.density_draws_on([self._target, self.upper_bound_target], size, 400)

    @torch.no_grad()
    def density_draws_on(self, targets: list[Target], size: int, functions: int) -> DensityDraws:
        def log_draws(X: Tensor) -> Tensor:
            log_prior = self._log_usable_prior(X)
            return self._log_given(*self.predictor.paths(X, functions)) + log_prior

        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 0, 2)):
            return DensityDraws.of(targets, size, self.log_prob, log_draws)

    def _log_upper_density(self, X: Tensor) -> Tensor:
        return self._log_usable_prior(X) + self.predictor.map(self.log_upper_bound, X)

    @cached_property
    def _nearby(self) -> tuple[Tensor, Tensor]:
        """The evaluations in the posterior, or else the nearest, and their left-out residuals."""
        heights, d = self.log_prob(self.predictor.train_X), self.prior.dim
        edge = self.log_prob(self.particles.X).quantile(0.02) - 1
        count = min(max(int((heights > edge).sum()), 20 + 2 * d), len(heights))
        chosen = heights.topk(count).indices
        return self.predictor.train_X[chosen], self.predictor.residuals()[chosen]

    @cached_property
    def particles(self) -> Particles:
        """A quick, rough sample, for decisions in the course of a run."""
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 0, 1)):
            return temper(self._target, 256, steps=3)

    @property
    def _target(self) -> Target:
        return self.predictor.target(self.log_prob, self.prior)

    @property
    def upper_bound_target(self) -> Target:
        return self.predictor.target(self._log_upper_density, self.prior)

    def _predictor(self, model: Model) -> Predictor:
        return predictor_of(model)

    def _points(self, X: Any) -> Tensor:
        return self.prior.points(X, device=self.prior.device)

    def _log_usable_prior(self, X: Tensor) -> Tensor:
        """The prior times the chance that the simulator gives a usable result."""
        return self.prior.log_prob(X) + self._log_chance(X)

    def _log_chance(self, X: Tensor) -> Tensor:
        feasibility = self.provenance.feasibility
        return torch.zeros_like(X[..., 0]) if feasibility is None else feasibility.log_chance(X)

    def replaced(self, provenance: Provenance | None = None, prior: Prior | None = None) -> Self:
        """A copy that has drawn nothing yet."""
        twin = copy.copy(self)
        twin.provenance, twin.prior = provenance or self.provenance, prior or self.prior
        twin._calls = 0
        for cached in ("_chains", "particles", "_density_draws", "_nearby"):
            vars(twin).pop(cached, None)
        return twin
