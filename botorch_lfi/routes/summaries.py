"""The route that models the summaries themselves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.summaries import SummaryVariance
from ..data import Observation
from ..design.base import Chain, Design, Memory, Rule, State
from ..design.optimised import Greedy
from ..diagnostics.calibration import held_out
from ..diagnostics.checks import CONTRADICTS, failing
from ..diagnostics.dependence import independent
from ..diagnostics.predictions import REPLICATES, uncorrelated
from ..diagnostics.predictive import Predictive
from ..diagnostics.routes import halves_agree, reproducible
from ..diagnostics.track import TrackRecord, root_mean_square
from ..diagnostics.uncertainty import UNKNOWN
from ..diagnostics.verdict import Check
from ..inputs import check_length
from ..measurement.errors import as_names, check_measurement, measurement, require_one_error_model
from ..measurement.laws import KnownError
from ..measurement.user import Likelihood
from ..models.contract import Fit
from ..models.multioutput.inputs import as_error_of
from ..models.multioutput.repeats import Repeats, count_repeats
from ..models.predictor import Prediction, Predictor
from ..models.summaries.model import SummaryGP, observing
from ..models.summaries.outputs import Outputs
from ..models.summaries.predictor import SummaryPredictor
from ..models.summaries.reduction import MOST_DIRECT
from ..models.summaries.transform import are_whole
from ..numerics.seeding import seeded
from ..posteriors.link import Link
from ..posteriors.posterior import ROUGH_FUNCTIONS, Posterior
from ..prior import Prior
from ..synthetic import ROUNDING
from .base import Method, Score, TrainingData

__all__ = ["Summaries", "SummaryPosterior"]

MOST_INITIAL = 16  # Each summary adds two points to the initial design, up to this many summaries.
# Near a posterior that noise has shaped, the noise is a fifth of the outputs' spread or more.
LEAST_NOISE_SHARE = 0.02
DONORS = 30  # The nearest simulations, of which one lends its noise to an emulated one.
LAWS = 12  # Of the noise, behind the error bars. They give its share of them to within a fifth.
_REPLICATES = 6  # The key of a random stream.


class Summaries(Method):
    """For one simulation a point. It learns the summaries' mean, and the law of their noise.

    Args:
        observed: The `p` observed summaries, or a raw output of up to 100,000 numbers.
        noise: For a simulator that leaves out the measurement error of `observed`, the variance of
            that error: one number, one for each summary, or a `p x p` covariance. On the
            defaults, one run is repeated, and the study stops if the simulator has no noise.
        likelihood: In place of `noise`, any law of the measurement, as for `Predictions`. It must
            return a distribution, from which the data of each stored output are drawn.
        nuisance: The names of the parameters that only the likelihood reads.
        model: `SummaryGP`, or a function that builds one. It gets `observed` if it asks for it.
        acquisition: `SummaryVariance`, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Greedy()`.
    """

    pieces = SummaryGP, SummaryVariance
    impossible, models_outputs = math.inf, True
    observation: Observation

    def __init__(
        self,
        observed: Any,
        *,
        noise: Any = None,
        likelihood: Likelihood | None = None,
        nuisance: Sequence[str] = (),
        model: Callable[..., Model] = SummaryGP,
        acquisition: Rule = SummaryVariance,
        design: Design | None = None,
    ) -> None:
        super().__init__(model, acquisition, design)
        self.likelihood, self.nuisance = likelihood, as_names(nuisance)
        require_one_error_model(likelihood, noise, self.nuisance)
        self.observed = self._observe(observed)
        check_length(len(self.observed))
        if noise is not None:
            self.model = partial(model, noise=as_error_of(noise, self.observation, self.observed))
            if model is SummaryGP and design is None:
                self.design = Chain(_ProofOfNoise(), Greedy())

    def check(self, prior: Prior) -> None:
        super().check(prior)
        if self.likelihood is None:
            return
        check_measurement(self.observation, prior, self.likelihood, self.nuisance)
        X, law = (
            prior.sample(3, seed=0),
            measurement(self.observation, prior, self.likelihood, None),
        )
        # A prediction may be like the data, or a rate where they are 0, or a probability.
        trials = torch.stack([law.observed, law.observed.abs() + 0.5, 0 * law.observed + 0.5])
        with seeded(0):
            if law.sample(trials, X) is None:
                raise ValueError(
                    "The likelihood cannot draw data, which Summaries needs. Return a torch or "
                    "pyro distribution that has sample()."
                )

    def measured(self, outputs: Tensor, x: np.ndarray, prior: Prior) -> Tensor:
        if self.likelihood is None or outputs.isinf().any():
            return outputs
        law = measurement(self.observation, prior, self.likelihood, None)
        drawn = law.sample(outputs, outputs.new_tensor(x).expand(len(outputs), -1))
        assert drawn is not None
        return drawn

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        return Score(torch.where(outputs[0].isinf(), math.inf, outputs[0]))

    def build_posterior(self, model: Any, prior: Prior) -> SummaryPosterior:
        unaware = getattr(model, "observed", None) is None
        return SummaryPosterior(
            model, prior, self.observed if unaware else None, names=self.observation.names
        )

    def initial_size(self, dim: int) -> int:
        return super().initial_size(dim) + 2 * min(len(self.observed), MOST_INITIAL) + 10

    def second_opinion(
        self, posterior: Posterior, data: TrainingData, outputs: Callable[[], Tensor]
    ) -> TrackRecord:
        """A half's estimate differs from the whole's by as much as that does from the truth."""
        track = posterior.provenance.track
        if len(data.X) < 2 * self.initial_size(posterior.prior.dim):
            return track
        fits = [self.refitted(posterior, data.rows(slice(k, None, 2)), Fit({})) for k in (0, 1)]
        if len(halves := [half for half in fits if half is not None]) < 2:
            return track
        densities = posterior.beside(halves)
        shifts = (densities.shifts[0] / densities.moments()[1]).nan_to_num(UNKNOWN)
        check = halves_agree(*(float(each.mean()) for each in densities.distances()))
        return replace(track, scatter=root_mean_square(shifts), checks=(*track.checks, check))


class _ProofOfNoise(Design):
    """Repeats one run. A deterministic simulator would waste most of its budget on this route."""

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        model: Any = state.model
        X, sds = model.train_X, KnownError(model.observed, model.error).sds
        repeats = Repeats.of(X, model.train_Y / sds, torch.arange(X.shape[-1], device=X.device))
        # Counts can agree by chance, and so can the runs in which a population dies out.
        if repeats.tried and not repeats.noisy and not are_whole(model.train_Y[repeats.rows]).all():
            raise ValueError(
                "A repeated run gave the same outputs, so the simulator seems to have no noise. "
                "Write Predictions in place of Summaries, with the same observed and noise=; the "
                "journal's runs serve it. If it is noisy elsewhere, pass design=Greedy()."
            )
        best = X[state.posterior.log_prob(X).argmax()[None]]
        return best[: int(count_repeats(state.occupied) == 0)], memory


@dataclass(frozen=True, eq=False)
class NoiseDensity(Link):
    r"""The density that the law `p` of the noise gives to the observed summaries.

    .. math:: (p_\theta * N(0, V(\theta)))\left(\text{warp}(s_{obs}) - m(\theta)\right)
        \left|\text{warp}'(s_{obs})\right|

    `m` and `V` are the model's mean and its uncertainty, so few simulations give a wide posterior.
    If `p` is one Gaussian, this is Meeds and Welling's (2014).

    Attributes:
        model: A fitted `SummaryGP` that has the observed summaries.
        whole: Its predictor.
        names: Of the summaries.
    """

    model: Any
    whole: SummaryPredictor
    names: tuple[str, ...]
    quantity, model_sign = "distance from the data", -1.0
    to_forecast = (
        "A random simulator's forecast depends on the path that was observed, and not only on the "
        "parameters. Run the simulator on from the observed state, at the draws of sample()."
    )

    def __call__(self, f: Tensor, X: Tensor, noise: Tensor | None = None) -> Tensor:
        assert noise is not None
        return self.whole.log_density_of(f.mT, noise.mT)

    def log_estimate(self, predictor: Predictor, X: Tensor) -> Tensor:
        return self.whole.log_jacobian + self.whole.log_likelihood(predictor.at(X))

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        return self.whole.log_jacobian + self.whole.log_upper_bound(predictor.at(X))

    def log_drawn(self, predictor: Predictor, X: Tensor, count: int) -> Tensor:
        """The functions take turns with other laws of the noise, since that is fitted too."""
        drawn = super().log_drawn(predictor, X, count)
        # A law costs far more than a function, so the few that monitor a run go without.
        if count <= ROUGH_FUNCTIONS or not (laws := self.model.other_laws(self.whole, LAWS)):
            return drawn
        at = predictor.at(X)
        given = X, -at.mean.T, at.variance.T
        shifts = torch.stack([law(*given) for law in laws]) - self.whole.law.log_prob(*given)
        return drawn + shifts[torch.arange(count, device=X.device) % LAWS]

    def stored_options(self) -> dict[str, Any]:
        return {"names": self.names}

    def with_error(self, Y: Tensor, X: Tensor) -> Tensor:
        model = self.model
        return Y if model.error is None else KnownError(model.observed, model.error).sample(Y, X)

    @torch.no_grad()
    def emulated(self, posterior: Posterior, X: Tensor) -> Predictive:
        """Each is a nearby simulation, moved by the model's mean from its point to the new one.

        So the noise is the simulator's own, and not the model's law.
        """
        model, predictor, box = self.model, self.whole, posterior.prior.box
        U, runs = box.transform(inner := posterior.points(X)), box.transform(predictor.train_X)
        centre, spread = U[0], box.transform(posterior.particles.X).std(0).clamp_min(1e-300)
        apart = torch.cdist((U - centre) / spread, (runs - centre) / spread)
        nearest = apart.topk(min(DONORS, len(runs)), largest=False).indices
        donors = nearest.gather(1, torch.randint_like(nearest[:, :1], nearest.shape[1]))[:, 0]
        shifts = predictor.mean(inner).T - (predictor.gaps - predictor.errors)[donors]
        Y = model.warp.inverse(model.warp(model.train_Y[donors]) + shifts @ self._outputs.loadings)
        Y = torch.where(are_whole(model.train_Y), Y.round(), Y)
        Y = torch.where((model.train_Y >= 0).all(0), Y.relu(), Y)
        return Predictive(X, self.with_error(Y, X), model.observed, self.names, "emulated")

    def held_out(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
        r"""Leaving run `i` out moves the mean at `x` by `r` times as much as at `x_i`.

        .. math:: r = \operatorname{cov}(x, x_i) / \operatorname{var}(x_i)

        The variance moves by `r^2` times as much.
        """
        predictor = self.whole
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

    def route_checks(self, posterior: Posterior) -> list[Check]:
        model, predictor = self.model, self.whole
        constant = (model.train_Y == model.train_Y[0]).all(0)
        unmatched = constant & (model.train_Y[0] != model.observed) & (model.error is None)
        match = reproducible(self._best_match(posterior.particles.X), unmatched, names=self.names)
        if model.error is not None:
            return [match, *self._correlation(posterior)] if match.passed else [match]
        near = predictor.near()
        pattern = independent(model.train_X[near], predictor.residuals()[near])
        return [self._noisy(), pattern, match]

    def route_warnings(self, posterior: Posterior) -> tuple[str, ...]:
        return failing(self.route_checks(posterior))

    def evidence_warning(self) -> str | None:
        if not self.model.reduction.active or self.model.error is not None:
            return None
        return (
            f"The {self.model.num_outputs} outputs were reduced to components that differ from run "
            "to run, so this evidence compares with no other. To compare models, pass up to "
            f"{MOST_DIRECT} summaries of your own."
        )

    def contradicted_by(
        self, predictor: Predictor, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        model, at, outputs = self.model, predictor.at(X), self._outputs
        misses = model.warp(Y) - outputs.offset - at.mean.T @ outputs.loadings
        variances = (at.variance + at.noise).T @ outputs.loadings.square() + outputs.rest
        scores = misses.abs() / (variances.sqrt() + ROUNDING * outputs.offset.abs())
        limit = CONTRADICTS + math.sqrt(math.log(Y.shape[-1]))  # The worst of many is larger.
        # A run across the branch is no surprise to a model that has seen some.
        modelled = ~(model.branch.strays(Y) & self.whole.strays.any())
        return (scores > limit).any(-1) & modelled, (at.variance < at.noise).all(0) & modelled

    @cached_property
    @torch.no_grad()
    def _outputs(self) -> Outputs:
        """From the whitened directions to the warped summaries."""
        shares = torch.ones_like(self.whole.centre)
        return Outputs.of(self.whole, self.model.warp(self.model.train_Y), shares)

    def _correlation(self, posterior: Posterior) -> list[Check]:
        X = posterior.particles.X
        best = X[posterior.log_likelihood(X).argmax()[None]]
        with posterior.stream(_REPLICATES):
            drawn = self.emulated(posterior, best.expand(REPLICATES, -1))
        return uncorrelated(drawn.observed, drawn.Y, np.full(len(drawn.observed), True))

    def _noisy(self) -> Check:
        share = float(self.whole.noise_share())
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

    def _best_match(self, X: Tensor) -> Prediction:
        """The observed summaries' normal scores at the posterior draw that fits them best."""
        model, at = self.model, self.whole.at(X)
        scores = self.whole.law.normal_scores(at.X, -at.mean.T, at.variance.T)
        best = scores.norm(dim=-1).argmin()[None]
        scores, others = scores[best].T, model.num_outputs - scores.shape[-1]
        if model.error is not None and others:  # The part of the data that no component reaches.
            rest = (model.reduction.remainder[0] / others).sqrt()
            scores = torch.cat([scores, rest.expand(others, 1)])
        return Prediction(self.whole, at.X[best], scores, torch.zeros_like(scores))


class SummaryPosterior(Posterior):
    """The prior times the model's density of the observed summaries.

    Args:
        model: A fitted `SummaryGP`.
        prior: Whatever `Prior` accepts.
        observed: The observed summaries, if the model was not given them.
        names: Theirs, for messages and plots.
    """

    def __init__(
        self,
        model: SummaryGP,
        prior: Any,
        observed: Any = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        model = observing(model, observed)
        p, predictor = model.num_outputs, model.predictor()
        own = tuple(names or model.layout.names or (f"summary{j + 1}" for j in range(p)))
        if len(own) != p:
            raise ValueError(f"names={names!r:.60}. Pass one for each of the {p} summaries.")
        super().__init__(model, predictor, NoiseDensity(model, predictor, own), prior)
