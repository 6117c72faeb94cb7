"""The route for a deterministic simulator."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.log_likelihood import EIV, IMIQR, MaxIQR, MaxV
from ..data import Observation
from ..design.base import Design, Rule
from ..design.tempered import Tempered
from ..diagnostics import predictions as checks
from ..diagnostics.calibration import MOST, held_out
from ..diagnostics.checks import CONTRADICTS, SLIGHT, climbed, failing
from ..diagnostics.forecast import Unmeasured
from ..diagnostics.predictive import Predictive
from ..diagnostics.verdict import Check
from ..inputs import MOST_PARAMETERS, check_length
from ..measurement.errors import as_names, check_measurement, require_one_error_model
from ..measurement.laws import UnknownError
from ..measurement.user import Likelihood
from ..models.multioutput.forecasts import emulators
from ..models.multioutput.implied import ImpliedPredictor
from ..models.multioutput.inputs import as_error_of
from ..models.multioutput.predictions import PredictionGP
from ..models.predictor import Predictor
from ..posteriors.link import Link
from ..posteriors.log_likelihood import FEWEST_FORECASTS
from ..posteriors.posterior import Posterior, Provenance, edge_of
from ..posteriors.quantities import Forecaster
from ..prior import Prior
from .base import Method, Score

__all__ = ["PredictionPosterior", "Predictions"]

MOST_GAPS = 1 / 3  # Of the measured outputs. A run that lacks more has failed.
LEVELS_AT_ONCE = 256  # Each needs a whole prediction.
MOST_INITIAL = 40  # Runs from the prior. With many parameters, later runs give the slope better.
_REPLICATES, _LEVELS = 6, 7  # Keys of random streams.


class Predictions(Method):
    """For a simulator that predicts the data with no noise. It emulates every output.

    With neither `likelihood` nor `noise`, the errors are Gaussian, and a level is inferred for
    each named series.

    Args:
        observed: The data, of any shape; up to 100,000 numbers. Outputs that are masked in it, or
            that a named output has beyond it, are forecasts.
        likelihood: A function `(prediction, theta)` of tensors, which both have a batch dimension
            first. `theta` has the prior's order. The function may take parameters by name instead.
            It returns a torch or pyro distribution of the data, or log-likelihoods.
        nuisance: The names of the parameters that only the likelihood reads. They cost no run.
        noise: Known Gaussian errors: one variance, one for each series or value, or a covariance.
        model: `PredictionGP`, or a function that builds one from the same arguments.
        acquisition: `IMIQR`, `EIV`, `MaxIQR`, `MaxV`, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Tempered()`.
    """

    pieces = PredictionGP, IMIQR, EIV, MaxIQR, MaxV, Tempered
    impossible, models_outputs, most_parameters = math.inf, True, MOST_PARAMETERS
    forecasts, most_gaps = True, MOST_GAPS
    observation: Observation

    def __init__(
        self,
        observed: Any,
        *,
        likelihood: Likelihood | None = None,
        nuisance: Sequence[str] = (),
        noise: Any = None,
        model: Callable[..., Model] = PredictionGP,
        acquisition: Rule = IMIQR,
        design: Design | None = None,
    ) -> None:
        super().__init__(model, acquisition, Tempered() if design is None else design)
        _require_likelihood_rule(acquisition)
        self.likelihood, self.nuisance = likelihood, as_names(nuisance)
        require_one_error_model(likelihood, noise, self.nuisance)
        values = self._observe(observed)
        check_length(len(values))
        self.expected = f"a prediction of shape {self.shape}, like observed"
        error = None if noise is None else as_error_of(noise, self.observation, values)
        options = {"likelihood": likelihood, "nuisance": self.nuisance or None, "noise": error}
        given = {name: value for name, value in options.items() if value is not None}
        self.model = partial(model, observed=self.observation, **given)

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        return Score(torch.where(outputs[0].isinf(), math.inf, outputs[0]))

    def build_posterior(self, model: Any, prior: Prior) -> PredictionPosterior:
        return PredictionPosterior(model, prior)

    def initial_size(self, dim: int) -> int:
        # Outputs are close to linear, so little more than a slope is needed to begin.
        return min(2 * max(dim - len(self.nuisance), 1) + 4, MOST_INITIAL)

    def check(self, prior: Prior) -> None:
        super().check(prior)
        check_measurement(self.observation, prior, self.likelihood, self.nuisance)


@dataclass(frozen=True, eq=False)
class Measured(Link):
    r"""The user's likelihood of the emulated outputs.

    .. math:: \ell\left(y_{obs} \mid m(\theta), \theta\right) e^{-c\, v(\theta)}

    `m` and `v` are the emulator's mean and variance. The last factor vanishes near the runs, and
    leaves no mass where the emulator only guesses. Drawing every output would cost `p` times as
    much, so the predictor shows the log-likelihood that they imply as one GP.

    Attributes:
        model: The fitted emulator.
        implied: Its predictor, whose `link` is the law of the measurement.
    """

    model: PredictionGP
    implied: ImpliedPredictor
    quantity = "log-likelihood"
    to_explore = "Run on: once the posterior has settled, most runs look further afield."
    to_forecast = "Mask some outputs in observed, or return a dict with more entries than it has."

    def __call__(self, f: Tensor, X: Tensor, noise: Tensor | None = None) -> Tensor:
        return f[..., 0]

    def log_estimate(self, predictor: Predictor, X: Tensor) -> Tensor:
        return predictor.mean(X)[0]

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        belief = predictor.at(X)
        return (belief.mean + 2 * belief.variance.sqrt())[0]

    def completed(self, Y: Tensor, X: Tensor) -> Tensor:
        return self.implied.predict(X).where(Y.isnan(), Y) if Y.isnan().any() else Y

    def with_error(self, Y: Tensor, X: Tensor) -> Tensor | None:
        return self.implied.link.sample(Y, X)

    @torch.no_grad()
    def emulated(self, posterior: Posterior, X: Tensor) -> Predictive:
        exact = self.implied.predict(posterior.points(X))
        measured, names = self.with_error(exact, X), self.model.observation.names
        Y = exact if measured is None else measured
        return Predictive(X, Y, self.implied.link.observed, names, "emulated", measured is not None)

    def forecaster(self, posterior: Posterior) -> Forecaster | None:
        if (unmeasured := posterior.provenance.unmeasured) is None:
            return None
        return Forecaster(unmeasured, emulators(self.model, unmeasured.values), self.implied)

    def held_out(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
        """A run can be measured many times. Each point's outputs are as the others predict them."""
        predictor = self.implied
        rows = held_out(
            (predictor.incumbent.excess == 0) & predictor.incumbent.log_likelihoods.isfinite()
        )
        X, Y = predictor.incumbent.X[rows], predictor.train_Y[rows]
        truths = torch.arange(len(X), device=X.device).repeat(MOST // len(X))
        if (data := self.with_error(Y[truths], X[truths])) is None:
            raise TypeError(
                "The likelihood cannot draw data, which a calibration check needs. Return a "
                "distribution that has sample()."
            )
        predicted = predictor.output_warp.inverse(predictor.left_out[0][rows])
        return X, truths, torch.stack([predictor.link.given(y)(predicted, X) for y in data])

    def levels(self, posterior: Posterior, X: Tensor, call: int) -> dict[str, Tensor]:
        """A draw of each series' error level for each of `n x d` draws."""
        law, predict = self.implied.link, self.implied.predict
        if not isinstance(law, UnknownError):
            raise ValueError(
                "The error level was not left to be inferred. Read it from noise=, or from the "
                "parameters that your likelihood takes."
            )
        with posterior.stream(_LEVELS, call):
            levels = torch.cat([law.levels(predict(x)) for x in X.split(LEVELS_AT_ONCE)])
        return dict(zip(law.names, levels.T, strict=True))

    def route_checks(self, posterior: Posterior) -> list[Check]:
        best = self.model.incumbent
        climb = climbed(best.rise, best.recent, best.margin, posterior.provenance.track)
        return [*self._repeats(), climb, *self._match(posterior)]

    def route_warnings(self, posterior: Posterior) -> tuple[str, ...]:
        return failing([*self._repeats(), *self._match(posterior)])

    def evidence_warning(self) -> str | None:
        if not isinstance(self.implied.link, UnknownError):
            return None
        return (
            "The error level has an improper prior, so this evidence compares only with another of "
            "Predictions(observed), for the same data. To compare it with any other, give the "
            "level a prior, and pass likelihood=."
        )

    def forecast_errors(
        self, posterior: Posterior, earlier: Posterior, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> Tensor:
        forecasts, sds = cast(ImpliedPredictor, earlier.predictor).forecast(X)
        values, log_prior = (
            self.implied.link(self.completed(Y, X), X),
            posterior.log_usable_prior(X),
        )
        # Among many parameters the prior's own scatter hides a poor fit, so that has an edge too.
        poor = edge_of(posterior.log_likelihood(posterior.particles.X))
        heights = posterior.log_prob(X).maximum(earlier.log_prob(X))
        heights = heights.minimum(posterior.edge + values.maximum(forecasts) - poor)
        chosen = posterior.nearest(heights.nan_to_num(-math.inf), FEWEST_FORECASTS)
        forecasts, sds, values, log_prior = torch.stack([forecasts, sds, values, log_prior])[
            :, chosen
        ]
        # Below an edge, it only matters that the value and its forecast are both low.
        floor = posterior.edge.minimum((values + log_prior).median()) - log_prior
        floor = floor.maximum(poor.minimum(values.median()))
        errors = values.maximum(floor) - forecasts.maximum(floor)
        return torch.stack([errors, sds])[:, errors.isfinite()]

    def contradicted_by(
        self, predictor: Predictor, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        implied = self.implied
        (Z, v, _), warp = implied.outputs.at(X), implied.output_warp
        scales = implied.incumbent.scales(warp)  # To measurement errors.
        misses = ((warp(Y) - Z).where(~Y.isnan(), 0.0) * scales).norm(dim=-1)
        claimed = (v[:, 0] + implied.nugget).sqrt() * (implied.root * scales).norm()
        return misses > (CONTRADICTS * claimed).clamp_min(SLIGHT), claimed < SLIGHT

    def _repeats(self) -> list[Check]:
        repeats = self.model.repeats
        found = checks.deterministic(repeats, self.model.nuisance, self.model.link)
        return [found] if repeats.tried else []

    @torch.no_grad()
    def _match(self, posterior: Posterior) -> list[Check]:
        if not self.model.is_possible:
            return [checks.impossible()]
        if (self.model.train_Y == self.model.train_Y[0]).all():
            return [checks.unresponsive(len(self.model.train_Y))]
        X, law = posterior.particles.X, self.implied.link
        best = posterior.points(X[posterior.log_likelihood(X).argmax()[None]])
        prediction, seen = self.implied.predict(best), self.model.observation
        with posterior.stream(_REPLICATES):
            misfit = law.chi_square(prediction, best)
            copies = (part.expand(checks.REPLICATES, -1) for part in (prediction, best))
            if (replicates := law.sample(*copies)) is None:
                return [checks.unchecked()]
        alike = checks.uncorrelated(law.observed, replicates, seen.present.reshape(seen.shape))
        draws = self.implied.predict(posterior.points(X[: checks.DRAWS]))
        varies = (self.model.train_Y != self.model.train_Y[0]).any(0)
        sizes = checks.of_one_size(law, prediction[0], draws, varies, seen)
        if isinstance(law, UnknownError):
            guessed = [seen.names[j] for j in law.guessed]
            levels = self.levels(posterior, X.repeat(4, 1), 0)
            return [*sizes, checks.error_level(levels, guessed), *alike]
        assert misfit is not None
        match = checks.fits(float(misfit), self.model.num_outputs)
        return [match, *sizes, *(alike if match.passed else [])]


class PredictionPosterior(Posterior):
    """The prior times the user's likelihood of the emulated outputs.

    Args:
        model: A fitted `PredictionGP`.
        prior: Whatever `Prior` accepts.
    """

    model: PredictionGP
    predictor: ImpliedPredictor
    link: Measured

    def __init__(self, model: PredictionGP, prior: Any) -> None:
        if not isinstance(model, PredictionGP):
            raise TypeError(f"model={model!r:.60}. Pass a fitted PredictionGP.")
        super().__init__(model, model.predictor(), Measured(model, model.predictor()), prior)

    @cached_property
    def provenance(self) -> Provenance:
        """With the masked outputs, if the model was given them."""
        masked, seen = self.model.masked, self.model.observation
        return Provenance(
            self._seed, unmeasured=Unmeasured.of(seen, masked) if masked.numel() else None
        )

    def predict(self, X: Any) -> Tensor:
        """The emulated outputs, masked ones too: `... x d` to `...` by the data's shape."""
        X, seen = self.points(X), self.model.observation
        flat = self.predictor.predict(points := X.reshape(-1, X.shape[-1]))
        present = torch.as_tensor(seen.present, device=X.device).expand(len(flat), -1)
        whole = flat.new_full(present.shape, torch.nan).masked_scatter(present, flat)
        if (count := len(seen.present) - len(seen.values)) and self.forecaster:
            whole = whole.masked_scatter(~present, self.forecaster.predict(points)[:, :count])
        return whole.view(*X.shape[:-1], *seen.shape)

    def error_level(self, n: int = 4000, *, seed: int | None = None) -> Tensor | dict[str, Tensor]:
        """`n` draws of the errors' standard deviation, if no likelihood and no noise were given.

        If several series have a level each, it gives a dict by their names.
        """
        X = self.sample(n, seed=seed)
        levels = self.link.levels(self, X, self.calls if seed is None else seed)
        return levels if len(levels) > 1 else levels.popitem()[1]


def _require_likelihood_rule(rule: Rule) -> None:
    """BoTorch's own classes would take the outputs for an objective, and fail after some runs."""
    if isinstance(rule, type) and "posterior_transform" in inspect.signature(rule).parameters:
        raise TypeError(
            f"acquisition={rule.__name__} needs one objective, and Predictions models every "
            "output. Use IMIQR, EIV, MaxIQR or MaxV, or a function of the state that builds it."
        )
