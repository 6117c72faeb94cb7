"""The link and the posterior of a GP of the log-likelihood, which a loop of one's own needs too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Literal

import torch
from botorch.models.model import Model
from torch import Tensor

from ..models.contract import focus_of
from ..models.predictor import Prediction, Predictor
from ..models.stock import predictor_of
from ..models.transforms.warps import Warp
from ..numerics.special import log_lognormal_variance
from ..sampling.smc import temper
from .link import Link
from .posterior import Posterior

UNSURE = 2.0  # A standard deviation of the log-likelihood, beyond which the GP only guesses.
PENALTY = 3.0  # Nats that a guess loses for each further one.
NEGLIGIBLE, NEGLIGIBLE_EACH = 20, 5  # It falls no further below the best: so many, and for each d.
# Caution begins once so many evaluations a parameter lie within as many nats, and d, of the best.
FOUND = 5
GUESSED_SHARE = 0.05  # Of the mass, that caution may leave out with no warning.
FEWEST_FORECASTS = 5
_GUESSES = 4  # The key of a random stream.


@dataclass(frozen=True, eq=False)
class Identity(Link):
    r"""The GP `f` is the log-likelihood itself (Järvenpää et al., 2021, eqs. 14-17).

    With the GP's mean `m` and variance `s^2`, the likelihood at a point is log-normal:

    .. math:: \text{median} = e^m, \quad \text{mean} = e^{m + s^2 / 2}, \quad
        \text{variance} = e^{2 m + s^2} (e^{s^2} - 1)

    Below the knee of a warp, the median and quantiles are exact; the mean and variance take `m` in
    the user's units and `s` on the model's scale. Each maps a prediction to `m` logarithms.

    Attributes:
        warp: From nats to the model's scale.
        estimate: The posterior's. The mean is largest wherever the GP knows least. The cautious
            median lowers `m` by `3 (s - 2)` and to the best value seen, where `s` exceeds 2.
    """

    warp: Warp
    estimate: Literal["median", "mean", "cautious"] = "median"
    quantity = "log-likelihood"

    def __call__(self, f: Tensor, X: Tensor, noise: Tensor | None = None) -> Tensor:
        return self.warp.inverse(f[..., 0])

    def log_mean(self, belief: Prediction) -> Tensor:
        return (self.warp.inverse(belief.mean) + belief.variance / 2)[0]

    def log_variance(self, belief: Prediction) -> Tensor:
        return log_lognormal_variance(self.warp.inverse(belief.mean), belief.variance)[0]

    def log_quantile(self, belief: Prediction, level: float) -> Tensor:
        z = NormalDist().inv_cdf(level)
        return self.warp.inverse(belief.mean + z * belief.variance.sqrt())[0]

    def log_estimate(self, predictor: Predictor, X: Tensor) -> Tensor:
        if self.estimate == "mean":
            return self.log_mean(predictor.at(X))
        f = predictor.mean(X) if self.estimate == "median" else self._centre(predictor.at(X))
        return self(f[0, :, None], X)

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        return self.log_quantile(predictor.at(X), NormalDist().cdf(2))

    def for_error_bars(self, posterior: Posterior) -> Link:
        usual = float(posterior.predictor.at(posterior.particles.X).variance.median().sqrt())
        return _Bounded(self.warp, self.estimate, max(UNSURE, 2 * usual))

    def made_cautious(self, posterior: Posterior) -> Link:
        # One more point can make a polynomial trend swing up in a corner that has no evaluation.
        # Such a peak can be too narrow for any search to be sure of, so it is always ruled out.
        predictor, d = posterior.predictor, posterior.prior.dim
        heights = predictor.targets + posterior.prior.log_prob(predictor.train_X)
        found = (heights > heights.max() - FOUND - d).sum() >= FOUND * d
        return replace(self, estimate="cautious") if found else self

    def route_warnings(self, posterior: Posterior) -> tuple[str, ...]:
        if self.made_cautious(posterior) is self:
            return ()
        with posterior.stream(_GUESSES):
            X = temper(posterior.target, 2048, steps=1 + posterior.prior.dim // 3).X[:256]
        unsure = (posterior.predictor.at(X).variance > (2 * UNSURE) ** 2).double().mean()
        message = (
            f"The GP's median puts {unsure:.0%} of the mass where the GP is only guessing, so that "
            "part is left out. Run with a larger budget to check it."
        )
        return (message,) if unsure >= GUESSED_SHARE else ()

    def forecast_errors(
        self, posterior: Posterior, earlier: Posterior, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> Tensor:
        log_prior, warp = posterior.log_usable_prior(X), earlier.predictor.warp
        heights = torch.maximum(posterior.log_prob(X), earlier.log_prob(X))
        prediction, values = earlier.predictor.at(X), Y[:, 0]
        noise = prediction.noise[0] if Yvar is None else Yvar[:, 0]
        sd = (prediction.variance[0] + noise).sqrt()
        # Below the edge, it only matters that the value and its forecast are both low. But the
        # edge of a posterior that is a mere guess can be above every value.
        chosen = posterior.nearest(heights, FEWEST_FORECASTS)
        edge = posterior.edge.minimum((values + log_prior)[chosen].median())
        floor = edge - log_prior - 3 * noise.sqrt()
        errors = values.maximum(floor) - warp.inverse(prediction.mean[0]).maximum(floor)
        return torch.stack([errors, sd])[:, chosen[errors[chosen].isfinite()]]

    def _centre(self, belief: Prediction) -> Tensor:
        """The GP's mean; if cautious, pulled towards a negligible level where it is very unsure."""
        if self.estimate != "cautious":
            return belief.mean
        mean, best = belief.mean, belief.predictor.targets.max()
        doubt = (belief.variance.sqrt() - UNSURE).relu()
        # A guess can also be far too high for its standard deviation, so it loses any lead.
        lowered = mean - PENALTY * doubt - doubt.clamp_max(1) * (mean - best).relu()
        floor = best - NEGLIGIBLE - NEGLIGIBLE_EACH * belief.X.shape[-1]
        return lowered.maximum(mean.minimum(floor))


@dataclass(frozen=True, eq=False)
class _Bounded(Identity):
    """Its functions stray by `most_sd` at most.

    Beyond that, one far-fetched guess would take all of a function's mass, and make a good
    posterior look bad.
    """

    most_sd: float = UNSURE

    def log_upper_bound(self, predictor: Predictor, X: Tensor) -> Tensor:
        return self._at(predictor.at(X), 2)[0]

    def log_drawn(self, predictor: Predictor, X: Tensor, count: int) -> Tensor:
        f, belief = predictor.paths(X, count)[0][:, 0], predictor.at(X)
        return self._at(belief, (f - belief.mean[0]) / belief.variance[0].sqrt().clamp_min(1e-100))

    def _at(self, belief: Prediction, scores: Tensor | float) -> Tensor:
        sd = belief.variance[:1].sqrt().clamp_max(self.most_sd)
        return self.warp.inverse(self._centre(belief)[:1] + sd * scores)


class LogLikelihoodPosterior(Posterior):
    """The prior times `exp(m)`, for the mean `m` of a GP of the log-likelihood.

    Where the hopeless values of a `LogLikelihoodGP` cut into it, their region gets no mass. A
    posterior from a study also has none where the GP only guesses.

    Args:
        model: A fitted single-output GP of the log-likelihood.
        prior: Whatever `Prior` accepts.
    """

    def __init__(self, model: Model, prior: Any) -> None:
        predictor = predictor_of(model, Identity.model_sign)
        super().__init__(model, predictor, Identity(predictor.warp), prior)
        self._focus = focus_of(model)
