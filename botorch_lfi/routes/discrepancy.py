"""The route that models a discrepancy (Järvenpää et al., 2019; Aushev et al., 2022)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.confidence import LCB, QuantileLCB
from ..acquisition.discrepancy import ExpDiffVar, ExpIntVar, MaxVar
from ..design.base import Design, Memory, Rule, State
from ..design.candidates import explore
from ..design.optimised import Greedy, best_of
from ..design.rules import acquisition_for
from ..design.sampled import StochasticLCB, Widened
from ..diagnostics.routes import abc_at, bell_shape, no_rival, rival_agrees, threshold_matters
from ..diagnostics.track import TrackRecord
from ..diagnostics.verdict import Check
from ..distances import Distance, Euclidean, Learned
from ..inputs import MOST_OUTPUTS, as_tensor
from ..models.acceptance import Acceptance
from ..models.contract import Fit
from ..models.deep.model import LatentDeepGP
from ..models.exact.defaults import DiscrepancyGP
from ..models.predictor import Prediction, Predictor
from ..models.quantiles import LowerTail
from ..models.stock import is_multimodal, predictor_of
from ..posteriors.link import Link
from ..posteriors.posterior import Posterior
from ..prior import Prior, prior_for
from ..thresholds import Gaussian, Threshold, checked, resolve
from .base import Method, Score, TrainingData
from .summaries import Summaries

__all__ = ["Discrepancy", "DiscrepancyPosterior", "QuantilePosterior"]

HUGE = 1e100  # Stands for infinity, and can still be squared.
# With more parameters, a deep GP's confidence bound chases the scatter into the box's corners.
MOST_FOR_BOUND = 2
DRAWS_FOR_EACH = 4  # The fewest candidates for each point that is chosen among draws.
BEST_POINTS = 32  # The evaluations among which the lowest predictions are looked for.
# Of the best points' usual distance: such a threshold adds under a tenth to the noise's variance.
TIGHT = 0.3
LOWER_BRANCH = 0.3  # The share of the predictions that stands for a deep GP's lowest mode.


class Discrepancy(Method):
    """For one simulation a point, and a model of its distance from the data.

    Args:
        observed: The observed summaries. If `None`, the simulator returns the discrepancy itself.
        distance: One of `botorch_lfi.distances`, by default `Euclidean()`; or a function from two
            NumPy arrays, `(simulated, observed)`, to a number. It gets dicts if `observed` is one,
            and if that is masked, two masked arrays with 0 under the mask.
        threshold: A number in the distance's units, or one of `botorch_lfi.thresholds`. By default
            it is the posterior's.
        model: A class or function that builds the model, such as `LatentDeepGP`.
        acquisition: One of our classes, one of BoTorch's, or a function of a `design.State`. By
            default `ExpIntVar`; or `QuantileLCB` for a deep GP, if the design takes one.
        design: One of `botorch_lfi.design`; by default `Greedy()`. With `Learned()`, or a deep GP
            of over two parameters, it chooses among draws from the posterior, unless you pass an
            acquisition.
        posterior: By default `DiscrepancyPosterior`, or `QuantilePosterior` for a deep GP.

    A discrepancy of -inf, the log of 0, is an exact match. It is modelled, and shown in `study.Y`,
    as the least finite one minus log 2, or as the threshold if that is lower.

    Attributes:
        ragged: Whether the first axis of an output may differ from that of `observed`, as it
            may if the distance is a function.
    """

    pieces = DiscrepancyGP, LatentDeepGP, ExpIntVar, MaxVar, ExpDiffVar, LCB, StochasticLCB
    impossible = math.inf
    expected = "one discrepancy; if the simulator returns summaries, pass observed="

    def __init__(
        self,
        observed: Any = None,
        *,
        distance: Distance | Callable[[Any, Any], Any] | None = None,
        threshold: Threshold | None = None,
        model: Callable[..., Model] = DiscrepancyGP,
        acquisition: Rule | None = None,
        design: Design | None = None,
        posterior: Callable[..., Posterior] | None = None,
    ) -> None:
        if acquisition is None and design is None:
            design = _AmongDraws() if isinstance(distance, Learned) else _GreedyOrHeld()
        super().__init__(model, _suited if acquisition is None else acquisition, design)
        if posterior is not None and not callable(posterior):
            raise TypeError(f"posterior={posterior!r}. Pass a class such as QuantilePosterior.")
        self._posterior_class = posterior
        self.observed = None if observed is None else self._observe(observed)
        self.threshold = None if threshold is None else checked(threshold)
        if distance is not None and self.observed is None:
            raise ValueError("distance= was given without observed. Pass the observed summaries.")
        if distance is not None and (isinstance(distance, type) or not callable(distance)):
            raise TypeError(
                f"distance={distance!r}. Pass an instance such as botorch_lfi.distances.Scaled(), "
                "or a function of (simulated, observed)."
            )
        self.distance = distance or Euclidean()
        self.ragged = not isinstance(self.distance, Distance)
        if isinstance(self.distance, Distance) and self.observation is not None:
            fixed = isinstance(self.threshold, float | Gaussian)
            matched = self.distance.matched(self.observation)
            self.distance = matched.in_fixed_units() if fixed else matched

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        if self.observed is None:
            return Score(outputs[0].clamp_min(-HUGE), variance)
        if isinstance(self.distance, Distance):
            gaps = outputs[0] - self.observed.to(outputs)
            return Score(torch.where(gaps.isinf(), math.inf, gaps))
        found = self.distance(self._as_given(outputs[0]), self._as_given(self.observed))
        value = as_tensor(found, "distance(simulated, observed)", outputs.device)
        if value.numel() != 1:
            raise ValueError(f"The distance has shape {tuple(value.shape)}. Return one number.")
        return Score(value.reshape(1).clamp_min(-HUGE))

    def _as_given(self, values: Tensor) -> Any:
        """Flat values in the form of the observed data, or as an array of another length."""
        assert self.observation is not None
        flat = values.cpu().numpy().copy()
        if len(flat) == len(self.observation.values):
            return self.observation.as_given(flat)
        return flat.reshape(-1, *self.shape[1:])

    def targets(self, values: Tensor, X: Tensor) -> Tensor:
        if self.observed is not None and isinstance(self.distance, Distance):
            return self.distance.adapted(values, X)(values)[:, None]
        exact = values <= -HUGE
        # As if a distance of 0 were half of the least other one, which is how `Power` takes it.
        match = torch.where(exact, math.inf, values).min().nan_to_num(posinf=0.0) - math.log(2)
        if isinstance(self.threshold, float):
            match = match.clamp_max(self.threshold)
        return torch.where(exact, match, values.clamp_max(HUGE))

    def build_posterior(self, model: Model, prior: Prior) -> Posterior:
        default = QuantilePosterior if is_multimodal(model) else DiscrepancyPosterior
        return (self._posterior_class or default)(model, prior, self.threshold)

    def second_opinion(
        self, posterior: Posterior, data: TrainingData, outputs: Callable[[], Tensor]
    ) -> TrackRecord:
        """That of `Summaries`. A distance of the user's may be of outputs in no order."""
        track, seen = posterior.provenance.track, self.observation
        if seen is None or self.ragged or len(seen.values) > MOST_OUTPUTS:
            return track
        rival, check = Summaries(seen.values), no_rival()
        if len(data.X) >= rival.initial_size(posterior.prior.dim):
            other = rival.refitted(posterior, TrainingData(data.X, outputs(), None), Fit({}))
            if other is not None and not other.link.route_warnings(other):
                check = rival_agrees(*map(float, posterior.beside([other]).distances()))
        return replace(track, checks=(*track.checks, check))


@dataclass(frozen=True, eq=False)
class Accepted(Link):
    r"""The chance that a simulation's discrepancy is within a threshold (Järvenpää et al., 2019).

    With the GP's mean `m`, variance `v^2` and noise `sigma_n^2`, its mean (eq. 9) is

    .. math:: \Phi\left(\frac{\varepsilon - m}{\sqrt{\sigma_n^2 + v^2}}\right)

    Hyperparameters that are integrated out are averaged over (eqs. 26 and 27), and so is the latent
    variable of a deep GP.

    Attributes:
        threshold: In the discrepancy's units.
        acceptance: The same on the model's scale. It has the chance's variance, distribution and
            quantiles at a point: eqs. 10, 14 and 15, or D.3 and D.4 for a Gaussian threshold.
        estimate: Which of the chance's averages the posterior takes.
    """

    threshold: float | Gaussian
    acceptance: Acceptance
    estimate: Literal["mean", "median"] = "mean"
    quantity, model_sign = "discrepancy", -1.0

    def __call__(self, f: Tensor, X: Tensor, noise: Tensor | None = None) -> Tensor:
        assert noise is not None
        return self.acceptance.log_mean_chance(f.mT, noise.mT)

    def log_estimate(self, predictor: Predictor, X: Tensor) -> Tensor:
        if self.estimate == "median":
            return self.acceptance.log_quantile(predictor.at(X), 0.5)
        return predictor.average(self.acceptance.log_mean(predictor.at(X)))

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        belief, log_chance = predictor.at(X), self.acceptance.log_chance
        doubt = log_chance(belief.mean, belief.noise + 4 * belief.variance)
        lowered = log_chance(belief.mean - 2 * belief.variance.sqrt(), belief.noise)
        return predictor.average(doubt.maximum(lowered))

    def stored_options(self) -> dict[str, Any]:
        return {"threshold": self.threshold}

    def route_checks(self, posterior: DiscrepancyPosterior) -> list[Check]:
        bell = not is_multimodal(posterior.model)
        shape = [bell_shape(*posterior.nearby, least=0.95)] if bell else []
        return [*shape, *self._threshold_checks(posterior)]

    @torch.no_grad()
    def lowered(self, posterior: DiscrepancyPosterior) -> DiscrepancyPosterior:
        """At a threshold that even the best parameters seldom meet, if its own is higher.

        The simulator's noise then sets the width, so what is lost of it was the threshold's.
        """
        own, (mean, sd) = self.threshold, _lowest(posterior.predictor)
        low = float(posterior.predictor.warp.inverse((mean - sd).min()))
        return posterior.at_threshold(min(low, own) if isinstance(own, float) else low)

    def _threshold_checks(self, posterior: DiscrepancyPosterior) -> list[Check]:
        sds = (each.particles.X.std(0) for each in (posterior, self.lowered(posterior)))
        rival, names = posterior.provenance.track.named("rival"), posterior.prior.names
        agrees = rival is not None and rival.passed and not rival.skipped
        harmless = agrees or self._is_tight(posterior.predictor)
        return [threshold_matters(next(sds), next(sds), names, harmless), abc_at(self.threshold)]

    def _is_tight(self, predictor: Predictor) -> bool:
        """Whether some runs met a threshold that is small beside the simulator's own noise.

        That takes a distance for which 0 is a perfect match.
        """
        own, least = self.threshold, predictor.warp.inverse(predictor.targets.min())
        usual = predictor.warp.inverse(_lowest(predictor)[0].min())
        return bool(
            0 <= least <= (own if isinstance(own, float) else own.mean + own.sd) < TIGHT * usual
        )


def _lowest(predictor: Predictor) -> tuple[Tensor, Tensor]:
    """The mean and sd of a low discrepancy at each of the best points, on the model's scale."""
    best = predictor.at(predictor.train_X[predictor.targets.argsort()[:BEST_POINTS]])
    mean, variance = LowerTail(predictor, LOWER_BRANCH)(best)
    return mean, (variance + predictor.log_weights.exp() @ best.noise).sqrt()


@dataclass(frozen=True, eq=False, kw_only=True)
class LowestAccepted(Accepted):
    r"""The same for the lowest predictive draws (Aushev et al., 2022, eq. 25).

    .. math:: \Phi\left(\frac{\varepsilon - \mu_q}{\sqrt{\nu_q + \sigma^2}}\right)

    Attributes:
        quantile: The share of the draws that is kept.
        tail: Gives their mean `mu_q` and their variance `nu_q`.
    """

    quantile: float
    tail: LowerTail

    def __call__(self, f: Tensor, X: Tensor, noise: Tensor | None = None) -> Tensor:
        assert noise is not None
        lowest = f.mT.topk(math.ceil(self.quantile * f.shape[-1]), -2, largest=False).values
        variance, mean = torch.var_mean(lowest, -2, correction=0)
        return self.acceptance.log_chance(mean, variance + noise.mT.mean(-2))

    def log_estimate(self, predictor: Predictor, X: Tensor) -> Tensor:
        return self._log_chance(predictor.at(X), 1.0)

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        return self._log_chance(predictor.at(X), 4.0)

    def stored_options(self) -> dict[str, Any]:
        return {"threshold": self.threshold, "quantile": self.quantile}

    def route_checks(self, posterior: DiscrepancyPosterior) -> list[Check]:
        return self._threshold_checks(posterior)

    def _log_chance(self, belief: Prediction, inflation: float) -> Tensor:
        mean, variance = self.tail(belief)
        noise = belief.predictor.log_weights.exp() @ belief.noise
        return self.acceptance.log_chance(mean, inflation * variance + noise)


class DiscrepancyPosterior(Posterior):
    """The prior times the chance that a simulation is accepted (Järvenpää et al., 2019, eq. 9).

    Args:
        model: A fitted single-output GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        threshold: A number in the discrepancy's units, or one of `botorch_lfi.thresholds`. By
            default it is the 1% quantile of the discrepancies. For a deep GP of `d` parameters it
            is the quantile `0.15 / d^2`, if that is higher.
    """

    link: Accepted

    def __init__(self, model: Model, prior: Any, threshold: Threshold | None = None) -> None:
        predictor = predictor_of(model, Accepted.model_sign)
        prior = prior_for(prior, predictor.train_X)
        link = Accepted(*resolve(threshold, model, predictor, prior))
        super().__init__(model, predictor, link, prior)

    @property
    def threshold(self) -> float | Gaussian:
        """The number that it came to, or the `Gaussian`."""
        return self.link.threshold

    def at_threshold(self, threshold: Threshold) -> Self:
        """The same posterior at another threshold. It needs no simulation, and no new fit.

        Args:
            threshold: A number in the discrepancy's units, or one of `botorch_lfi.thresholds`.
        """
        value, acceptance = resolve(threshold, self.model, self.predictor, self.prior)
        return self.replaced(link=replace(self.link, threshold=value, acceptance=acceptance))


class QuantilePosterior(DiscrepancyPosterior):
    """The same from the lowest predictive draws, however seldom they occur (Aushev et al., 2022).

    Args:
        model: A fitted `LatentDeepGP`, or an ordinary GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        threshold: As for `DiscrepancyPosterior`.
        quantile: The share of the draws that is kept.
    """

    def __init__(
        self, model: Model, prior: Any, threshold: Threshold | None = None, quantile: float = 0.3
    ) -> None:
        super().__init__(model, prior, threshold)
        acceptance, tail = self.link.acceptance, LowerTail(self.predictor, quantile)
        self.link = LowestAccepted(self.threshold, acceptance, quantile=quantile, tail=tail)


class _AmongDraws(Greedy):
    """The acquisition chooses among draws from the posterior, which holds it to the prior too."""

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        X, draws = explore(state, q, self.exploration), state.posterior.particles.X.unique(dim=0)
        if size := min(q - len(X), len(draws) // DRAWS_FOR_EACH):
            X = torch.cat([best_of(draws, acquisition_for(rule, state.with_pending(X)), size), X])
        if len(X) < q:
            rest = Widened(power=1.0, exploration=0.0)
            X = torch.cat([X, rest.choose(state.with_pending(X), rule, q - len(X), memory)[0]])
        return X, memory


class _GreedyOrHeld(Greedy):
    """With too many parameters, it holds a deep GP's bound to the posterior's draws."""

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        held = is_multimodal(state.model) and state.prior.dim > MOST_FOR_BOUND
        return (_AmongDraws() if held else Greedy()).choose(state, rule, q, memory)


def _suited(state: State) -> AcquisitionFunction:
    rule = partial(QuantileLCB, temperature=1.0) if is_multimodal(state.model) else ExpIntVar
    return acquisition_for(rule, state)
