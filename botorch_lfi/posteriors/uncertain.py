"""How far a posterior could be from its estimate, given what its model does not know."""

from __future__ import annotations

import copy
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from ..diagnostics import checks
from ..diagnostics.track import TrackRecord
from ..diagnostics.uncertainty import DensityDraws, Evidence, Uncertainty
from ..links.base import Link
from ..numerics.seeding import derive, seeded
from ..numerics.threads import threads_for
from .density import Density
from .evidence import evidence

FUNCTIONS, ROUGH_FUNCTIONS = 400, 100  # Drawn from the model: for error bars, and during a run.
COMPARED = 384  # Points from each of some posteriors, on which they are compared.


class UncertainDensity(Density):
    """A density with error bars: functions drawn from the model, each through the `link`."""

    @abstractmethod
    def log_upper_bound(self, X: Tensor) -> Tensor:
        """The likelihood if the model errs by two standard deviations against it, `m x d -> m`."""

    @property
    @abstractmethod
    def link(self) -> Link:
        """From the model's function to the log-likelihood."""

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
        if redundancy := self.provenance.track.named("redundancy"):
            warnings.warn(str(redundancy), stacklevel=2)
        model_error = float(self.density_draws.evidence_error())
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 0, 3)):
            return evidence(self._target, self.log_likelihood, self.particles.X, model_error)

    @cached_property
    def density_draws(self) -> DensityDraws:
        """The posteriors of functions drawn from the model, which give the error bars."""
        # A drawn function may put its mass where the estimate has none, so half of the points go
        # where it could.
        size = min(512, int(2**11.5 / len(self.predictor.log_weights) ** 0.5))
        targets = [self._target, self.predictor.target(self._log_upper_density, self.prior)]
        seed, drawn = derive(self.provenance.seed, 0, 2), partial(self._log_drawn, count=FUNCTIONS)
        with threads_for(self.predictor.size), seeded(seed), torch.no_grad():
            return self._widened(DensityDraws.of(targets, size, self.log_prob, drawn))

    @torch.no_grad()
    def rough_density_draws(self) -> DensityDraws:
        """The same on the `particles`, cheaply enough to monitor a run."""
        X = self.particles.X[: int(2**10 / len(self.predictor.log_weights) ** 0.5)]
        with threads_for(self.predictor.size), seeded(derive(self.provenance.seed, 0, 2)):
            log_ratios = self._log_drawn(X, ROUGH_FUNCTIONS) - self.log_prob(X)
            return self._widened(DensityDraws.on_sample(X, log_ratios))

    @torch.no_grad()
    def beside(self, others: Sequence[Density]) -> DensityDraws:
        """Itself as the estimate, and other posteriors in the place of drawn functions."""

        def log_probs(X: Tensor) -> Tensor:
            return torch.stack([other.log_prob(X) for other in others])

        targets = [each._target for each in (self, *others)]
        with threads_for(self.predictor.size):
            return DensityDraws.of(targets, COMPARED, self.log_prob, log_probs)

    def with_track(self, track: TrackRecord) -> Self:
        """A copy that knows how its model has fared. It keeps what has been drawn."""
        twin = copy.copy(self)
        twin.provenance = replace(self.provenance, track=track)
        if "density_draws" in vars(self):
            twin.density_draws = twin._widened(self.density_draws)
        return twin

    def _widened(self, densities: DensityDraws) -> DensityDraws:
        track = self.provenance.track
        factors = track.inflation(densities.claimed), checks.overconfidence(self._nearby[1])
        return replace(densities, inflation=max(factors), least_error=track.least_error)

    def _log_drawn(self, X: Tensor, count: int) -> Tensor:
        """The densities of `count` functions at `m x d` points, `count x m`."""
        f, noise = self._paths(X, count)
        return self.link(f.mT, X, noise.mT) + self._log_usable_prior(X)

    def _paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return self.predictor.paths(X, count)

    def _log_upper_density(self, X: Tensor) -> Tensor:
        return self._log_usable_prior(X) + self.predictor.map(self._log_upper_path, X)

    def _log_upper_path(self, X: Tensor) -> Tensor:
        """How high the likelihood of one of the `_paths` may well be."""
        return self.log_upper_bound(X)

    @cached_property
    def _nearby(self) -> tuple[Tensor, Tensor]:
        """The evaluations in the posterior, or else the nearest, and their left-out residuals."""
        chosen = self.nearest(self.log_prob(self.predictor.train_X), 20 + 2 * self.prior.dim)
        return self.predictor.train_X[chosen], self.predictor.residuals()[chosen]
