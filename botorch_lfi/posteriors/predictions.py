"""The posterior from an emulator of a deterministic simulator."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from ..diagnostics import predictions as checks
from ..diagnostics.calibration import MOST, held_out
from ..diagnostics.checks import CONTRADICTS, SLIGHT, climbed, failing
from ..diagnostics.predictive import Predictive
from ..diagnostics.uncertainty import Evidence
from ..diagnostics.verdict import Check
from ..links.measurement import Measurement, UnknownError
from ..models.multioutput.implied import ImpliedPredictor
from ..models.multioutput.predictions import PredictionGP
from ..numerics.seeding import derive, seeded
from .base import Posterior

__all__ = ["PredictionPosterior"]

FEWEST_FORECASTS = 5
LEVELS_AT_ONCE = 256  # Each needs a whole prediction.


class PredictionPosterior(Posterior):
    r"""The prior times the user's likelihood of the emulated outputs.

    .. math:: \pi(\theta)\, \ell\left(y_{obs} \mid m(\theta), \theta\right) e^{-c\, v(\theta)}

    `m` and `v` are the emulator's mean and variance. The last factor vanishes near the runs, and
    leaves no mass where the emulator only guesses.

    Args:
        model: A fitted `PredictionGP`.
        prior: Whatever `Prior` accepts.

    Attributes:
        summary_names: Of the outputs.
    """

    to_explore = "Run on: once the posterior has settled, most runs look further afield."
    model: PredictionGP
    predictor: ImpliedPredictor

    def __init__(self, model: PredictionGP, prior: Any) -> None:
        if not isinstance(model, PredictionGP):
            raise TypeError(f"model={model!r:.60}. Pass a fitted PredictionGP.")
        super().__init__(model, prior)
        self.summary_names = model.observation.names

    @property
    def link(self) -> Measurement:
        return self.predictor.link

    def predict(self, X: Any) -> Tensor:
        """The emulated outputs, with no run: `... x d` to `...` by the data's shape.

        Those whose data are masked are NaN.
        """
        X, seen = self._points(X), self.model.observation
        flat = self.predictor.predict(X.reshape(-1, X.shape[-1]))
        present = torch.as_tensor(seen.present, device=X.device).expand(len(flat), -1)
        whole = flat.new_full(present.shape, torch.nan).masked_scatter(present, flat)
        return whole.view(*X.shape[:-1], *seen.shape)

    def error_level(self, n: int = 4000, *, seed: int | None = None) -> Tensor | dict[str, Tensor]:
        """`n` draws of the errors' standard deviation, if no likelihood and no noise were given.

        If several series have a level each, it gives a dict by their names.
        """
        if not isinstance(self.model.link, UnknownError):
            raise ValueError(
                "The error level was not left to be inferred. Read it from noise=, or from the "
                "parameters that your likelihood takes."
            )
        levels = self._levels(self.sample(n, seed=seed), self._calls if seed is None else seed)
        return levels if len(levels) > 1 else levels.popitem()[1]

    def log_evidence(self) -> Evidence:
        if isinstance(self.link, UnknownError):
            warnings.warn(
                "The error level has an improper prior, so this evidence compares only with "
                "another of Predictions(observed), for the same data. To compare it with any "
                "other, give the level a prior, and pass likelihood=.",
                stacklevel=2,
            )
        return super().log_evidence()

    def measured(self, Y: Tensor, X: Tensor) -> Tensor | None:
        return self.link.sample(Y, X)

    @torch.no_grad()
    def _predictive(self, X: Tensor) -> Predictive:
        exact = self.predictor.predict(self._points(X))
        measured = self.measured(exact, X)
        Y, names = exact if measured is None else measured, self.summary_names
        return Predictive(X, Y, self.link.observed, names, "emulated", measured is not None)

    def _held_out_likelihoods(self) -> tuple[Tensor, Tensor, Tensor]:
        """A run can be measured many times. Each point's outputs are as the others predict them."""
        predictor = self.predictor
        rows = held_out(
            (predictor.incumbent.excess == 0) & predictor.incumbent.log_likelihoods.isfinite()
        )
        X, Y = predictor.incumbent.X[rows], predictor.train_Y[rows]
        truths = torch.arange(len(X), device=X.device).repeat(MOST // len(X))
        if (data := self.measured(Y[truths], X[truths])) is None:
            raise TypeError(
                "The likelihood cannot draw data, which a calibration check needs. Return a "
                "distribution that has sample()."
            )
        predicted = predictor.output_warp.inverse(predictor.left_out[0][rows])
        return X, truths, torch.stack([self.link.given(y)(predicted, X) for y in data])

    def _log_likelihood(self, X: Tensor) -> Tensor:
        return self.predictor.mean(X)[0]

    def log_upper_bound(self, X: Tensor) -> Tensor:
        prediction = self.predictor.at(X)
        return (prediction.mean + 2 * prediction.variance.sqrt())[0]

    def _log_drawn(self, X: Tensor, count: int) -> Tensor:
        # Drawing every output would cost `p` times as much, so the paths have the link in them.
        return self.predictor.paths(X, count)[0][:, 0] + self._log_usable_prior(X)

    def forecast_errors(self, earlier: Self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Tensor:
        if not isinstance(earlier, PredictionPosterior):  # The runs did not yet show it exact.
            return super().forecast_errors(earlier, X, Y, Yvar)
        chosen = self.nearest(self.log_prob(X).maximum(earlier.log_prob(X)), FEWEST_FORECASTS)
        X, forecast = X[chosen], earlier.predictor.at(X[chosen])
        # Below the edge, it only matters that the value and its forecast are both low.
        values, log_prior = self.link(Y[chosen], X), self._log_usable_prior(X)
        floor = self.edge.minimum((values + log_prior).median()) - log_prior
        errors = values.maximum(floor) - forecast.mean[0].maximum(floor)
        sds = (forecast.variance + forecast.noise)[0].sqrt()
        return torch.stack([errors, sds])[:, errors.isfinite()]

    def contradicted_by(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, Tensor]:
        predictor = self.predictor
        (Z, v, _), warp = predictor.outputs.at(X), predictor.output_warp
        scales = predictor.incumbent.scales(warp)  # To measurement errors.
        misses = ((warp(Y) - Z) * scales).norm(dim=-1)
        claimed = (v[:, 0] + predictor.nugget).sqrt() * (predictor.root * scales).norm()
        return misses > (CONTRADICTS * claimed).clamp_min(SLIGHT), claimed < SLIGHT

    def checked(self) -> tuple[Self, tuple[str, ...]]:
        return self, failing([*self._repeats(), *self._match()])

    def _route_checks(self) -> list[Check]:
        best = self.model.incumbent
        climb = climbed(best.rise, best.recent, best.margin, self.provenance.track)
        return [*self._repeats(), climb, *self._match()]

    def _repeats(self) -> list[Check]:
        repeats = self.model.repeats
        found = checks.deterministic(repeats, self.model.nuisance, self.model.link)
        return [found] if repeats.tried else []

    @torch.no_grad()
    def _match(self) -> list[Check]:
        if not self.model.is_possible:
            return [checks.impossible()]
        if (self.model.train_Y == self.model.train_Y[0]).all():
            return [checks.unresponsive(len(self.model.train_Y))]
        X = self.particles.X
        best = self._points(X[self.log_likelihood(X).argmax()[None]])
        prediction, seen = self.predictor.predict(best), self.model.observation
        with seeded(derive(self.provenance.seed, 0, 6)):
            misfit = self.link.chi_square(prediction, best)
            copies = (part.expand(checks.REPLICATES, -1) for part in (prediction, best))
            if (replicates := self.link.sample(*copies)) is None:
                return [checks.unchecked()]
        alike = checks.uncorrelated(
            self.link.observed, replicates, seen.present.reshape(seen.shape)
        )
        draws = self.predictor.predict(self._points(X[: checks.DRAWS]))
        varies = (self.model.train_Y != self.model.train_Y[0]).any(0)
        sizes = checks.of_one_size(self.link, prediction[0], draws, varies, seen)
        if isinstance(self.link, UnknownError):
            guessed = [seen.names[j] for j in self.link.guessed]
            return [*sizes, checks.error_level(self._levels(X.repeat(4, 1), 0), guessed), *alike]
        assert misfit is not None
        match = checks.fits(float(misfit), self.model.num_outputs)
        return [match, *sizes, *(alike if match.passed else [])]

    def _levels(self, X: Tensor, key: int) -> dict[str, Tensor]:
        link, predict = self.link, self.predictor.predict
        assert isinstance(link, UnknownError)
        with seeded(derive(self.provenance.seed, key, 7)):
            levels = torch.cat([link.levels(predict(x)) for x in X.split(LEVELS_AT_ONCE)])
        return dict(zip(link.names, levels.T, strict=True))
