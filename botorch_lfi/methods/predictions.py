"""The method for a deterministic simulator."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.log_likelihood import IMIQR
from ..data import Observation
from ..design.base import Design, Rule
from ..design.tempered import Tempered
from ..inputs import check_length
from ..links.errors import as_names, measurement, require_one_error_model, simulated_columns
from ..links.user import Likelihood, UserLikelihood
from ..models.multioutput.inputs import as_error_of
from ..models.multioutput.predictions import PredictionGP
from ..posteriors.predictions import PredictionPosterior
from ..prior import Prior
from .base import Method, Score

__all__ = ["Predictions"]

# Prior draws at which a likelihood is tried. It is unlike the usual sizes of data, so that a batch
# dimension in the wrong place fails to broadcast.
TRIALS = 13


class Predictions(Method):
    """For a simulator that predicts the data with no noise. It emulates every output.

    With neither `likelihood` nor `noise`, the errors are Gaussian, and a level is inferred for
    each named series.

    Args:
        observed: The data, of any shape; up to 100,000 numbers.
        likelihood: A function `(prediction, theta)` of tensors, which both have a batch dimension
            first. `theta` has the prior's order. The function may take parameters by name instead.
            It returns a torch or pyro distribution of the data, or log-likelihoods.
        nuisance: The names of the parameters that only the likelihood reads. They cost no run.
        noise: Known Gaussian errors: one variance, one for each series or value, or a covariance.
        model: `PredictionGP`, or a function that builds one from the same arguments.
        acquisition: `IMIQR`, `EIV`, `MaxIQR`, `MaxV`, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Tempered()`.
    """

    reads = "predictions"
    implies = "a log-likelihood"
    impossible = math.inf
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
        return 2 * max(dim - len(self.nuisance), 1) + 4

    def check(self, prior: Prior) -> None:
        super().check(prior)
        simulated_columns(prior, self.nuisance)
        link = measurement(self.observation, prior, self.likelihood, None)
        if isinstance(link, UserLikelihood):
            link.check(prior.sample(TRIALS + 4 * (TRIALS in self.shape), seed=0))


def _require_likelihood_rule(rule: Rule) -> None:
    """BoTorch's own classes would take the outputs for an objective, and fail after some runs."""
    if isinstance(rule, type) and "posterior_transform" in inspect.signature(rule).parameters:
        raise TypeError(
            f"acquisition={rule.__name__} needs one objective, and Predictions models every "
            "output. Use IMIQR, EIV, MaxIQR or MaxV, or a function of the state that builds it."
        )
