"""What every posterior offers."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from ..inputs import as_count, as_points
from ..models.feasibility import Feasibility
from ..models.predictor import Predictor
from ..models.stock import predictor_of
from ..prior import Prior, prior_for
from ..sampling.mcmc import Chains, Population, Sampler, run_chains
from ..sampling.smc import Particles, Target, temper
from ..seeding import derive, next_seed, seeded
from .summary import Mishaps, Summary

R_HAT_LIMIT = 1.1


@dataclass(frozen=True)
class Provenance:
    """What a study knows that its model does not."""

    seed: int
    feasibility: Feasibility | None = None
    mishaps: Mishaps | None = None


class Posterior(ABC):
    """A density over the parameters that never calls the simulator.

    It holds the model as it was when it was built.

    Args:
        model: A fitted model.
        prior: Whatever `Prior` accepts.
    """

    _sign = 1.0  # -1 if the model's low values are the likely ones.

    def __init__(self, model: Model, prior: Any) -> None:
        self.model = model
        with torch.no_grad():
            self.predictor = self._predictor(model)
        self.prior = prior_for(prior, self.predictor.train_X)
        with seeded(None):
            self._provenance = Provenance(next_seed())
        self._calls = 0

    @abstractmethod
    def _log_likelihood(self, X: Tensor) -> Tensor:
        """The estimate of the likelihood, `m x d -> m`."""

    @abstractmethod
    def _log_hope(self, X: Tensor) -> Tensor:
        """The likelihood if the model errs by two standard deviations against it, `m x d -> m`."""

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
            sampler: `sampling.Population()`, the default, or `sampling.NUTS()`.
            seed: Fixes the draws.
        """
        n = as_count(n, "n")
        if sampler is not None and (isinstance(sampler, type) or not hasattr(sampler, "run")):
            raise TypeError(f"sampler={sampler!r}. Pass sampling.Population() or sampling.NUTS().")
        if seed is None:
            self._calls += 1
            seed = derive(self._provenance.seed, self._calls)
        with seeded(as_count(seed, "seed", 0)):
            particles = temper(self._target, 4096, steps=4 + self.prior.dim // 2)
            chains = run_chains(sampler or Population(), self._target, particles, n)
        if not chains.r_hat.max() < R_HAT_LIMIT:
            warnings.warn(
                f"The chains disagree (R-hat {chains.r_hat.max():.2f}). Run them for longer, with "
                "mcmc(sampler=sampling.Population(thinning=100)).",
                stacklevel=2,
            )
        return chains

    def summary(self) -> Summary:
        """Each parameter's mean, standard deviation and quantiles, as a printable table."""
        return Summary.of(self.prior.names, self._chains, self._provenance.mishaps)

    @cached_property
    def _chains(self) -> Chains:
        return self.mcmc(seed=derive(self._provenance.seed, 0, 0))

    @cached_property
    def _particles(self) -> Particles:
        """A quick, rough sample, for decisions in the course of a run."""
        with seeded(derive(self._provenance.seed, 0, 1)):
            return temper(self._target, 512, steps=3)

    @property
    def _target(self) -> Target:
        return Target(self.log_prob, self.prior, self.predictor.train_X)

    def _predictor(self, model: Model) -> Predictor:
        return predictor_of(model)

    def _points(self, X: Any) -> Tensor:
        return as_points(X, self.prior.dim, device=self.prior.device)

    def _log_chance(self, X: Tensor) -> Tensor:
        feasibility = self._provenance.feasibility
        return torch.zeros_like(X[..., 0]) if feasibility is None else feasibility.log_chance(X)

    def _with(self, provenance: Provenance | None = None, prior: Prior | None = None) -> Self:
        """A copy that has drawn nothing yet."""
        twin = copy.copy(self)
        twin._provenance, twin.prior = provenance or self._provenance, prior or self.prior
        twin._calls = 0
        for cached in ("_chains", "_particles"):
            vars(twin).pop(cached, None)
        return twin
