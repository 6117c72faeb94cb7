"""Independent exact GPs behind one batch dimension, as `batch_cross_validation` needs."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from linear_operator import to_linear_operator
from torch import Tensor, nn


class ModelBatch(Model, GP):
    """What one of our exact GPs becomes when it is given `b x n x d` training points.

    Each model has a frame and a warp of its own, so they cannot share batched tensors.
    """

    def __init__(self, models: Sequence[Any]) -> None:
        super().__init__()
        self.models: Any = nn.ModuleList(models)

    @classmethod
    def of(
        cls, kind: Callable[..., Model], X: Tensor, Y: Tensor, /, *args: Any, **kwargs: Any
    ) -> Self:
        """A model of this kind for each of `b` data sets, with its own copy of any module."""
        Yvar, args = (args[0], args[1:]) if args else (kwargs.pop("train_Yvar", None), args)
        Yvars = Yvar if getattr(Yvar, "ndim", 0) == 3 else [Yvar] * len(X)

        def build(*data: Any) -> Model:
            return kind(*data, *map(_own, args), **{k: _own(v) for k, v in kwargs.items()})

        return cls([build(*data) for data in zip(X, Y, Yvars, strict=True)])

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.models)])

    @property
    def likelihood(self) -> Any:
        """The first model's, with which a marginal log-likelihood can be built."""
        return self.models[0].likelihood

    def fit(self) -> Self:
        """Fits each model."""
        for model in self.models:
            model.fit()
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """BoTorch's hook, by which `fit_gpytorch_mll` reaches each model's."""
        if options.get("closure") is not None:
            raise UnsupportedError("Each of these models has a fit of its own. Pass no closure.")
        for model in self.models:
            model.custom_fit(type(mll)(model.likelihood, model), **options)
        return mll.eval()

    def posterior(
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Of `... x b x q x d` points, or of `q x d` points under every model."""
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        noises: Any = [observation_noise] * len(self.models)
        if isinstance(observation_noise, Tensor):
            noises = observation_noise.expand(*X.shape[:-1], 1).unbind(-3)
        parts = [
            model.posterior(points, output_indices, noise).distribution
            for model, points, noise in zip(self.models, X.unbind(-3), noises, strict=True)
        ]
        mean = torch.stack([part.mean for part in parts], -2)
        covariance = to_linear_operator(torch.stack([p.covariance_matrix for p in parts], -3))
        posterior = GPyTorchPosterior(MultivariateNormal(mean, covariance))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def _own(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, nn.Module) else value
