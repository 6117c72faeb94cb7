"""The deep GP in the terms of a GPyTorch training loop."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.distributions import Distribution
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from ...inputs import as_count
from ..parts.hyperpriors import log_hyperprior
from .bound import Data, bound, matched_proposal
from .posterior import DeepPosterior


class DeepOutput(Distribution):
    """What calling the model gives: the distribution of `f` at the `... x n x d` points `X`."""

    has_rsample = True

    def __init__(self, X: Tensor, posterior: DeepPosterior) -> None:
        super().__init__(X.shape[:-2], X.shape[-2:-1], validate_args=False)
        self.X, self.posterior = X, posterior

    @property
    def mean(self) -> Tensor:
        return self.posterior.mean[..., 0]

    @property
    def variance(self) -> Tensor:
        return self.posterior.variance[..., 0]

    def rsample(self, sample_shape: Any = torch.Size()) -> Tensor:
        draws = self.posterior.rsample(torch.Size([torch.Size(sample_shape).numel()]))
        return draws.reshape(*sample_shape, *self.X.shape[:-1])


class ImportanceWeightedELBO(MarginalLogLikelihood):
    """The bound of a `LatentDeepGP` and its registered priors, per datum (Salimbeni et al., 2019).

    `mll(model(X), y)` is one unbiased draw of it. `y` is on the scale of `model.train_targets`,
    and may be a minibatch. `fit_gpytorch_mll` climbs the same bound with natural gradients, which
    take far fewer steps than Adam alone.

    Args:
        likelihood: `model.likelihood`.
        model: The deep GP.
        num_data: The size of the whole data; by default the model's.
    """

    def __init__(self, likelihood: Likelihood, model: Any, num_data: int | None = None) -> None:
        if not hasattr(model, "stack") or likelihood is not model.likelihood:
            raise TypeError(f"model={model!r:.60}. Pass a LatentDeepGP, after its own likelihood.")
        super().__init__(likelihood, model)
        self.num_data = as_count(len(model.train_X) if num_data is None else num_data, "num_data")

    def forward(self, output: DeepOutput, target: Tensor, **kwargs: Any) -> Tensor:
        model: Any = self.model
        shift, scale = model.units
        data = Data(model.box.transform(output.X), (target.reshape(len(output.X)) - shift) / scale)
        proposal, weight = matched_proposal(model.stack, data), self.num_data / len(data.y)
        value = bound(model.stack, data, proposal, model.samples, weight)
        return (value + log_hyperprior(model.stack)) / self.num_data - scale.log()
