"""The one interface between a model's function and a posterior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..diagnostics.checks import CONTRADICTS, SLIGHT
from ..diagnostics.predictive import Predictive
from ..diagnostics.verdict import Check
from ..models.predictor import Predictor
from .quantities import Forecaster

REACH, TRIES = 2.0, 9  # The upper bound tries so many values, within so many standard deviations.


class Link(ABC):
    """Gives the log-likelihood that would hold if the model's function were known.

    A new link needs only `__call__`. The other methods follow from it, or are optional: those that
    draw data, and those that check the model. Some get the `Posterior` that holds the link.

    Attributes:
        quantity: What the model's function is, for a plot.
        model_sign: -1 if its low values are the likely ones.
        to_explore: The advice if the runs leave gaps in the prior.
        to_forecast: The advice if it has no `forecaster`.
    """

    quantity, model_sign = "modelled value", 1.0
    to_explore = "Run on with design=Greedy(exploration=0.5)."
    to_forecast = "Use Predictions, or run the simulator at the draws of sample()."

    @abstractmethod
    def __call__(self, f: Tensor, X: Tensor, noise: Tensor | None = None) -> Tensor:
        """`... x m x k -> ... x m`.

        Args:
            f: The function's `k` values at each of `m` points. Leading dimensions run over draws.
            X: The `m x d` points.
            noise: `... x m x 1` variances of an evaluation, on the routes that fit a noise.
        """

    def log_estimate(self, predictor: Predictor, X: Tensor) -> Tensor:
        """The posterior's log-likelihood, `m x d -> m`: by default, that of the model's mean."""
        return self._at_scores(predictor, X, X.new_zeros(1))[0]

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        """The same, if the model errs by two standard deviations against it."""
        scores = torch.linspace(-REACH, REACH, TRIES, dtype=X.dtype, device=X.device)
        return self._at_scores(predictor, X, scores).amax(0)

    def log_drawn(self, predictor: Predictor, X: Tensor, count: int) -> Tensor:
        """The `count x m` log-likelihoods of functions that are drawn from the model."""
        f, noise = predictor.paths(X, count)
        return self(f.mT, X, noise.mT)

    def for_error_bars(self, posterior: Any) -> Link:
        """The link through which the drawn functions pass."""
        return self

    def made_cautious(self, posterior: Any) -> Link:
        """The same, with no mass where the model only guesses."""
        return self

    def stored_options(self) -> dict[str, Any]:
        """What a saved posterior's constructor needs after the model and the prior."""
        return {}

    def completed(self, Y: Tensor, X: Tensor) -> Tensor:
        """`m x p` outputs at `m x d` points, with the model's in any gaps."""
        return Y

    def with_error(self, Y: Tensor, X: Tensor) -> Tensor | None:
        """`m x p` outputs at `m x d` points, with any measurement error; `None` if it cannot."""
        return Y

    def emulated(self, posterior: Any, X: Tensor) -> Predictive | None:
        """Data at `m x d` points, with no run; `None` unless the model is of the outputs."""
        return None

    def forecaster(self, posterior: Any) -> Forecaster | None:
        """The emulator of the outputs that have no data, if it has any."""
        return None

    def held_out(self, posterior: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The first three arguments of `Calibration.of`."""
        raise TypeError(
            f"A {type(posterior).__name__} knows the likelihood of the observed data alone, so no "
            "run can stand in for them. If the simulator returns summaries, the posterior of "
            "Summaries(observed) can be checked, but that says nothing of this one."
        )

    def route_checks(self, posterior: Any) -> list[Check]:
        """Whether the route suits the simulator."""
        return []

    def route_warnings(self, posterior: Any) -> tuple[str, ...]:
        """What a study says at once, as it hands the posterior over."""
        return ()

    def evidence_warning(self) -> str | None:
        """Why its evidence may not compare with another's."""
        return None

    def forecast_errors(
        self, posterior: Any, earlier: Any, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> Tensor:
        """`2 x k`: by how many nats `earlier` missed these new results, and how many it claimed.

        It covers those that matter to either posterior; none, unless they imply log-likelihoods.
        """
        return X.new_zeros(2, 0)

    def contradicted_by(
        self, predictor: Predictor, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Which of `n` new results are far from the model's forecasts, and of which it was sure."""
        mean, variance = predictor.moments(X)
        noise = predictor.noise(X).mean(0) if Yvar is None else Yvar[:, 0]
        # A discrepancy has no unit, so there a slight miss is a tenth of the values' spread.
        slight = SLIGHT if self.model_sign > 0 else predictor.targets.std() / 10
        misses = (predictor.warp(Y[:, 0]) - mean).abs()
        against = misses > (CONTRADICTS * (variance + noise).sqrt()).clamp_min(slight)
        return against, variance < noise + slight**2

    def _at_scores(self, predictor: Predictor, X: Tensor, scores: Tensor) -> Tensor:
        """`k x m` log-likelihoods, at `k` numbers of standard deviations from the mean."""
        belief = predictor.at(X)
        f = belief.mean + scores[:, None, None] * belief.variance.sqrt()
        values = self(f[..., None], X, belief.noise.expand_as(f)[..., None])
        if values.shape != f.shape:
            raise ValueError(
                f"{type(self).__name__} gave shape {tuple(values.shape)} for values of shape "
                f"{(*f.shape, 1)}. Return {tuple(f.shape)}: drop the last dimension."
            )
        return predictor.average(values)
