"""The posterior from a model of the summaries."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..diagnostics.calibration import held_out
from ..diagnostics.checks import CONTRADICTS, failing
from ..diagnostics.dependence import independent
from ..diagnostics.predictions import REPLICATES, uncorrelated
from ..diagnostics.predictive import Predictive
from ..diagnostics.routes import law_holds, reproducible
from ..diagnostics.uncertainty import Evidence
from ..diagnostics.verdict import Check
from ..links.base import GivenNoise, Link
from ..links.measurement import KnownError
from ..models.multioutput.inputs import as_observed
from ..models.predictor import Prediction
from ..models.summaries.model import SummaryGP
from ..models.summaries.outputs import Outputs
from ..models.summaries.predictor import SummaryPredictor
from ..models.summaries.reduction import MOST_DIRECT
from ..models.summaries.transform import are_whole
from ..numerics.seeding import derive, seeded
from ..synthetic import ROUNDING
from .base import Posterior

__all__ = ["SummaryPosterior"]

# Near a posterior that noise has shaped, the noise is a fifth of the outputs' spread or more.
LEAST_NOISE_SHARE = 0.02
DONORS = 30  # The nearest simulations, of which one lends its noise to an emulated one.


class SummaryPosterior(Posterior):
    r"""The prior times the model's density of the observed summaries.

    .. math:: \pi(\theta)\, (p_\theta * N(0, V(\theta)))\left(\text{warp}(s_{obs})
        - m(\theta)\right) \left|\text{warp}'(s_{obs})\right|

    `m` and `V` are the model's mean and its uncertainty, so few simulations give a wide posterior.
    `p` is the law of the noise. If that is one Gaussian, this is Meeds and Welling's (2014).

    Args:
        model: A fitted `SummaryGP`.
        prior: Whatever `Prior` accepts.
        observed: The observed summaries, if the model was not given them.
        names: Theirs, for messages and plots.
    """

    sign = -1.0
    predictor: SummaryPredictor

    def __init__(
        self,
        model: SummaryGP,
        prior: Any,
        observed: Any = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        model = observing(model, observed)
        super().__init__(model, prior)
        p = model.num_outputs
        self.summary_names = tuple(
            names or model.layout.names or (f"summary{j + 1}" for j in range(p))
        )
        if len(self.summary_names) != p:
            raise ValueError(f"names={names!r:.60}. Pass one for each of the {p} summaries.")

    def log_evidence(self) -> Evidence:
        model: Any = self.model
        if model.reduction.active and model.error is None:
            warnings.warn(
                f"The {model.num_outputs} outputs were reduced to components that differ from run "
                "to run, so this evidence compares with no other. To compare models, pass up to "
                f"{MOST_DIRECT} summaries of your own.",
                stacklevel=2,
            )
        return super().log_evidence()

    def _options(self) -> dict[str, Any]:
        return {"names": self.summary_names}

    def _predictor(self, model: Any) -> SummaryPredictor:
        return model.predictor()

    def _log_likelihood(self, X: Tensor) -> Tensor:
        return self.predictor.log_jacobian + self.predictor.log_likelihood(self.predictor.at(X))

    def log_upper_bound(self, X: Tensor) -> Tensor:
        return self.predictor.log_jacobian + self.predictor.log_upper_bound(self.predictor.at(X))

    @property
    def link(self) -> Link:
        return GivenNoise(self.predictor.log_density_of)

    def _route_checks(self) -> list[Check]:
        model: Any = self.model
        constant = (model.train_Y == model.train_Y[0]).all(0)
        unmatched = constant & (model.train_Y[0] != model.observed) & (model.error is None)
        match = reproducible(self._best_match(), unmatched, names=self.summary_names)
        if model.error is not None:
            return [match, *self._correlation()] if match.passed else [match]
        near = self.predictor.near()
        pattern = independent(model.train_X[near], self.predictor.residuals()[near])
        return [self._noisy(), *law_holds(*self._nearby), pattern, match]

    def _correlation(self) -> list[Check]:
        X = self.particles.X
        best = X[self.log_likelihood(X).argmax()[None]]
        with seeded(derive(self.provenance.seed, 0, 6)):
            drawn = self._predictive(best.expand(REPLICATES, -1))
        return uncorrelated(drawn.observed, drawn.Y, np.full(len(drawn.observed), True))

    @torch.no_grad()
    def _predictive(self, X: Tensor) -> Predictive:
        """Each is a nearby simulation, moved by the model's mean from its point to the new one.

        So the noise is the simulator's own, and not the model's law.
        """
        model: Any = self.model
        predictor, box = self.predictor, self.prior.box
        U, runs = box.transform(inner := self._points(X)), box.transform(predictor.train_X)
        centre, spread = U[0], box.transform(self.particles.X).std(0).clamp_min(1e-300)
        apart = torch.cdist((U - centre) / spread, (runs - centre) / spread)
        nearest = apart.topk(min(DONORS, len(runs)), largest=False).indices
        donors = nearest.gather(1, torch.randint_like(nearest[:, :1], nearest.shape[1]))[:, 0]
        shifts = predictor.mean(inner).T - (predictor.gaps - predictor.errors)[donors]
        Y = model.warp.inverse(model.warp(model.train_Y[donors]) + shifts @ self._outputs.loadings)
        Y = torch.where(are_whole(model.train_Y), Y.round(), Y)
        Y = torch.where((model.train_Y >= 0).all(0), Y.relu(), Y)
        return Predictive(X, self.measured(Y, X), model.observed, self.summary_names, "emulated")

    def measured(self, Y: Tensor, X: Tensor) -> Tensor:
        model: Any = self.model
        return Y if model.error is None else KnownError(model.observed, model.error).sample(Y, X)

    def _held_out_likelihoods(self) -> tuple[Tensor, Tensor, Tensor]:
        r"""Leaving run `i` out moves the mean at `x` by `r` times as much as at `x_i`.

        .. math:: r = \operatorname{cov}(x, x_i) / \operatorname{var}(x_i)

        The variance moves by `r^2` times as much.
        """
        predictor = self.predictor
        rows = held_out(predictor.near())
        at, data = predictor.at(predictor.train_X[rows]), predictor.gaps[rows]
        shifts = data - predictor.errors[rows] - at.mean.T
        widening = (predictor.variances[rows] - at.variance.T).relu()
        ratios = predictor.covariance(at, at) / at.variance[..., None]
        if self.model.error is not None:  # The simulator's noise and the error's add up to 1.
            data = data + torch.randn_like(data) * (1 - predictor.regression.noise).relu().sqrt()
        found = []
        for r, y, shift, more in zip(ratios.unbind(1), data, shifts, widening, strict=True):
            mean, variance = at.mean + r * shift[:, None], at.variance + r**2 * more[:, None]
            other = replace(at, mean=mean - y[:, None], variance=variance)
            found.append(predictor.log_likelihood(other))
        return at.X, torch.arange(len(rows), device=rows.device), torch.stack(found)

    def contradicted_by(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, Tensor]:
        model: Any = self.model
        at, outputs = self.predictor.at(X), self._outputs
        misses = model.warp(Y) - outputs.offset - at.mean.T @ outputs.loadings
        variances = (at.variance + at.noise).T @ outputs.loadings.square() + outputs.rest
        scores = misses.abs() / (variances.sqrt() + ROUNDING * outputs.offset.abs())
        limit = CONTRADICTS + math.sqrt(math.log(Y.shape[-1]))  # The worst of many is larger.
        # A run across the branch is no surprise to a model that has seen some.
        modelled = ~(model.branch.strays(Y) & self.predictor.strays.any())
        return (scores > limit).any(-1) & modelled, (at.variance < at.noise).all(0) & modelled

    @cached_property
    @torch.no_grad()
    def _nearby(self) -> tuple[Tensor, Tensor]:
        """The law is not of the runs across the model's branch, so they are no test of it."""
        modelled = ~self.predictor.strays
        X = self.predictor.train_X[modelled]
        chosen = self.nearest(self.log_prob(X), 20 + 2 * self.prior.dim)
        return X[chosen], self.predictor.residuals()[modelled][chosen]

    @cached_property
    @torch.no_grad()
    def _outputs(self) -> Outputs:
        """From the whitened directions to the warped summaries."""
        model: Any = self.model
        shares = torch.ones_like(self.predictor.centre)
        return Outputs.of(self.predictor, model.warp(model.train_Y), shares)

    def _noisy(self) -> Check:
        share = float(self.predictor.noise_share())
        passed = not share < LEAST_NOISE_SHARE
        found = "The simulator is noisy" if passed else "The simulator seems to have no noise"
        return Check(
            "noise",
            passed,
            f"{found}: near the posterior, left-out outputs miss by {share:.1%} of their spread.",
            "A deterministic simulator leaves the posterior no width. Give the variance of the "
            "measurement error, as Predictions(observed, noise=...); the journal's runs serve it.",
            grave=not passed,
        )

    def _best_match(self) -> Prediction:
        """The observed summaries' normal scores at the posterior draw that fits them best."""
        model: Any = self.model
        at = self.predictor.at(self.particles.X)
        scores = self.predictor.law.normal_scores(at.X, -at.mean.T, at.variance.T)
        best = scores.norm(dim=-1).argmin()[None]
        scores, others = scores[best].T, model.num_outputs - scores.shape[-1]
        if model.error is not None and others:  # The part of the data that no component reaches.
            rest = (model.reduction.remainder[0] / others).sqrt()
            scores = torch.cat([scores, rest.expand(others, 1)])
        return Prediction(self.predictor, at.X[best], scores, torch.zeros_like(scores))

    def checked(self) -> tuple[Self, tuple[str, ...]]:
        return self, failing(self._route_checks())


def observing(model: Any, observed: Any) -> SummaryGP:
    """The model, or a copy of it that has these observed summaries."""
    if not isinstance(model, SummaryGP):
        raise TypeError(f"model={model!r:.60}. Pass a fitted SummaryGP.")
    if observed is None and model.observed is None:
        raise ValueError("The observed summaries are missing. Pass observed= to the SummaryGP.")
    if observed is None:
        return model
    twin = copy.deepcopy(model)
    twin.observed = as_observed(observed, model.train_Y, model.layout)
    twin.adapt()
    # Its components, and the branch that it models, are those of the data that it was fitted to.
    if twin.reduction.active or twin.branch.strays(twin.observed[None]).any():
        twin.reduce()
        twin.fit()
    return twin
