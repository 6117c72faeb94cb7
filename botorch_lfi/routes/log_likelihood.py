"""The methods that model a log-likelihood (Järvenpää, Gutmann, Vehtari and Marttinen, 2021)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from .. import synthetic
from ..acquisition.log_likelihood import EIV, IMIQR, MaxIQR, MaxV
from ..design.base import Chain, Design, Rule
from ..design.search.local import LocalSearch
from ..diagnostics.routes import gaussian_repeats, redundant, reproduced_by_repeats
from ..diagnostics.verdict import Check
from ..inputs import as_count, as_variances
from ..models.exact.defaults import LogLikelihoodGP
from ..posteriors.log_likelihood import LogLikelihoodPosterior
from ..prior import Prior
from .base import Method, Score

__all__ = ["LogLikelihood", "SyntheticLikelihood"]


class LogLikelihood(Method):
    """For a simulator that returns a log-likelihood: a number, or an `Estimate` with its variance.

    If that number compares a deterministic model's outputs with data, prefer `Predictions`, which
    learns from every output and so usually needs fewer runs.

    Args:
        noise_variance: The variance of every evaluation; 0 if they are exact. By default it is
            as reported, or else learned.
        model: A class or function that builds the GP.
        acquisition: One of our classes, one of BoTorch's, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Greedy()`. A `LocalSearch` goes before
            it, unless it is a `Chain`, `Random` or `Uniform`.
    """

    expected = "one log-likelihood; to give its noise too, return Estimate(value, variance=v)"
    pieces = LogLikelihoodGP, IMIQR, EIV, MaxIQR, MaxV, LocalSearch

    def __init__(
        self,
        noise_variance: float | None = None,
        *,
        model: Callable[..., Model] = LogLikelihoodGP,
        acquisition: Rule = IMIQR,
        design: Design | None = None,
    ) -> None:
        super().__init__(model, acquisition, design)
        if noise_variance is not None:
            noise_variance = as_variances(noise_variance, 1, "noise_variance").item()
        self.noise_variance = noise_variance

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        # Stand-ins for -inf, such as -1e300, would overflow when squared.
        value = outputs[0].clamp_min(-1e100).where(outputs[0].isfinite(), outputs[0])
        return Score(value, variance if self.noise_variance is None else self.noise_variance)

    def whole_design(self) -> Design:
        design = self.design
        if isinstance(design, Chain) or not design.adaptive:
            return design
        return Chain(LocalSearch(getattr(design, "exploration", 0)), design)

    def heights(self, Y: Tensor) -> Tensor:
        return Y[:, 0]

    def build_posterior(self, model: Model, prior: Prior) -> LogLikelihoodPosterior:
        return LogLikelihoodPosterior(model, prior)


class SyntheticLikelihood(LogLikelihood):
    """For a simulator that returns summaries: a Gaussian fitted to repeated runs at each point.

    Args:
        observed: The `p` observed summaries.
        repeats: The simulations in one evaluation. Up to half of them may fail.
        estimator: `synthetic.plain`, `synthetic.unbiased_density` or
            `synthetic.unbiased_log_density`.
        shrinkage: Between 0 and 1: how far the summaries' correlations are pulled to zero.
        resamples: Of the bootstrap that gives each evaluation's variance.
        model: A class or function that builds the GP.
        acquisition: One of our classes, one of BoTorch's, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Greedy()`. A `LocalSearch` goes before
            it, unless it is a `Chain`, `Random` or `Uniform`.
    """

    def __init__(
        self,
        observed: Any,
        repeats: int = 100,
        *,
        estimator: synthetic.Estimator = synthetic.plain,
        shrinkage: float = 0.0,
        resamples: int = 200,
        model: Callable[..., Model] = LogLikelihoodGP,
        acquisition: Rule = IMIQR,
        design: Design | None = None,
    ) -> None:
        super().__init__(model=model, acquisition=acquisition, design=design)
        self.observed = self._observe(observed)
        if not callable(estimator):
            raise TypeError(f"estimator={estimator!r}. Pass a function of botorch_lfi.synthetic.")
        if not 0 <= shrinkage <= 1:
            raise ValueError(f"shrinkage={shrinkage}. Pass a number between 0 and 1.")
        self.estimator, self.shrinkage = estimator, shrinkage
        self.repeats, self.resamples = (
            as_count(repeats, "repeats"),
            as_count(resamples, "resamples", 2),
        )
        self.least_repeats = synthetic.least_repeats(estimator, len(self.observed), shrinkage)
        if self.repeats < self.least_repeats:
            raise ValueError(
                f"repeats={repeats} is too few for {len(self.observed)} summaries. Pass at least "
                f"{self.least_repeats}, and better several times that; or use shrinkage=."
            )

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        value, spread = synthetic.log_likelihood(
            outputs, self.observed.to(outputs), self.estimator, self.shrinkage, self.resamples
        )
        return Score(value[None], float(spread.nan_to_num(math.inf)))

    def output_checks(self, outputs: Sequence[Tensor]) -> list[Check]:
        observed = self.observed.to(outputs[0])
        names = self.observation.names if self.observation else ()
        found = [reproduced_by_repeats(outputs, observed, names), gaussian_repeats(outputs, names)]
        return found + redundant(torch.cat(list(outputs)), names)
