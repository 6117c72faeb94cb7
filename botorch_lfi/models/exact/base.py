"""The exact GP's data and parts, behind BoTorch's interface."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import gpytorch
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from torch import Tensor

from ...inputs import as_points, by_name
from ...prior import Prior
from ...prior.discrete import Grid
from ..parts.kernels import SurrogateKernel
from ..parts.means import Trend
from ..predictor import training_inputs
from ..regions.modes import Core
from ..standalone import Movable, subset_of
from ..transforms.warps import Warp
from .batch import ModelBatch
from .pathwise import register_features

register_features()


def refuse_stock_parts(mean_module: Any, outcome_transform: Any) -> None:
    """Two of `SingleTaskGP`'s arguments have no place in these GPs, which take only `None`."""
    if mean_module is not None:
        raise UnsupportedError(
            f"mean_module={mean_module!r:.60}. The mean is a trend that is integrated out: pass "
            "mean=, such as gp.ConstantMean(). For any other, use SingleTaskGP."
        )
    if outcome_transform is not None:
        raise UnsupportedError(
            f"outcome_transform={outcome_transform!r:.60}. The kernel is scaled to the values "
            "already, and warp= transforms them. Leave it out."
        )


class SingleTaskModel(Movable, SingleTaskGP):
    """A `SingleTaskGP` that takes labelled and discrete points, and has a noise at each point.

    Given `b x n x d` tensors, as by `batch_cross_validation`, it builds `b` independent models.

    Attributes:
        values: The `n` training values, in the user's units.
        variances: Their `n` noise variances, if they are known.
        log_prior: `n` log densities of the prior at the training points, or zeros.
        U: The `n x d` training points, transformed.
        kept: `n` booleans: the evaluations that the GP is conditioned on.
        derives_noise: Whether it was given no `likelihood`.
        unit: The change in a value that matters, if the values have a natural one.
    """

    mean_module: Any
    warp: Warp
    trend: Trend
    values: Tensor
    variances: Tensor | None
    log_prior: Tensor
    kept: Tensor
    rows: Tensor  # The indices of `kept`: unlike a mask, they select with no copy to the host.
    derives_noise: bool
    unit: float | None = None
    _core: Core | None = None
    covar_module: SurrogateKernel
    prior: Prior | None
    grid = Grid()
    U: Tensor

    def __new__(cls, train_X: Any = None, train_Y: Any = None, *args: Any, **kwargs: Any) -> Any:
        if all(isinstance(data, Tensor) and data.ndim == 3 for data in (train_X, train_Y)):
            return ModelBatch.of(cls, train_X, train_Y, *args, **kwargs)
        return super().__new__(cls)

    @abstractmethod
    def noise_at(self, U: Tensor) -> Tensor:
        """The variance of a new evaluation at `m x d` transformed points, `... x m`."""

    @abstractmethod
    def _place(self, U: Tensor) -> None:
        """Takes these as the transformed training points."""

    @abstractmethod
    def _append(self, X: Tensor, targets: Tensor) -> None:
        """Adds conditioned-on points to the data. Until a refit, they keep their given noise."""

    @property
    def points(self) -> Tensor:
        """The `n x d` training points, in the user's units."""
        return training_inputs(self)

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return self.points.shape[-1]

    @property
    def heights(self) -> Tensor:
        """The `n` log posterior densities, less their noise's size, for a log-likelihood."""
        heights = self.values + self.log_prior
        return heights if self.variances is None else heights - self.variances.sqrt()

    @property
    def core(self) -> Core:
        """The highest of those."""
        if self._core is None:
            self._core = Core.of(self.heights, self.dim)
        return self._core

    @property
    def variances_or_zeros(self) -> Tensor:
        """`n`."""
        return torch.zeros_like(self.values) if self.variances is None else self.variances

    @property
    def transform_or_none(self) -> InputTransform | None:
        """The input transform. With none, BoTorch leaves `input_transform` unset."""
        return getattr(self, "input_transform", None)

    def subset_output(self, idcs: list[int]) -> Any:
        """A copy, since it has one output."""
        return subset_of(self, idcs)

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        """BoTorch's method, after discrete parameters are snapped to their levels."""
        return super().transform_inputs(self.grid.snap(X), input_transform)

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of a new evaluation on the model's scale, `... x d -> ...`.

        Known variances are interpolated in logs, by inverse distance in lengthscales.
        """
        X = self._as_points(X)
        U = self._transformed(X.reshape(-1, X.shape[-1]))
        return self.noise_at(U).reshape(X.shape[:-1])

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: Any = False,
        posterior_transform: Any = None,
        **kwargs: Any,
    ) -> Any:
        """BoTorch's `posterior`, of `warp(f)`. Observation noise is `noise_variance(X)`."""
        X = self._as_points(X)
        if observation_noise is True:
            observation_noise = self.noise_variance(X)[..., None]
        posterior = super().posterior(X, output_indices, observation_noise, **kwargs)
        # BoTorch would pass the transformed points, and a frame's mean nothing to the user.
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Any = None, **kwargs: Any
    ) -> Self:
        """BoTorch's method; `Y` and `noise` are on the scale of `posterior`, so pass `warp(Y)`."""
        X, Y = self._as_points(X), as_points(Y, 1, "Y", self.points.device)
        if self.prediction_strategy is None:
            self.posterior(X.detach())
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            given = (
                self.noise_variance(X)[..., None]
                if noise is None
                else as_points(noise, 1, "noise", X.device)
            )
            points = self.covar_module.features(self._transformed(X))
            kwargs["noise"] = given.maximum(self.covar_module.jitter(points).detach()[..., None])
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            model: Any = super().condition_on_observations(X, Y, **kwargs)
        if model.train_targets.ndim == 1:
            model._append(X.detach(), Y[:, 0].detach())
            # What was computed from the hyperparameters holds a graph, and cannot be copied.
            noise_model, model.train_inputs = model.likelihood.noise_covar, (model.U,)
            model.train_targets = model.train_targets.detach()
            if isinstance(noise_model, FixedGaussianNoise):
                noise_model.noise = noise_model.noise.detach()
        return model

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **kwargs: Any
    ) -> Self:
        """BoTorch's method, with `noise_variance(X)` in place of the average training noise."""
        if observation_noise is None:
            observation_noise = self.noise_variance(X)[..., None]
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, **kwargs: Any
    ) -> None:
        """Takes up the hyperparameters, the coordinates and the warp. The data stay."""
        super().load_state_dict(state_dict, strict, **kwargs | {"keep_transforms": False})

    def _as_points(self, X: Any, name: str = "X") -> Tensor:
        """`... x n x d` points; if they carry labels, in the order of the prior's names."""
        ordered = X if self.prior is None else by_name(X, self.prior.names, name)
        return as_points(ordered, self.dim, name, self.points.device)

    def _transformed(self, X: Tensor) -> Tensor:
        X = self.grid.snap(X)
        return X if self.transform_or_none is None else self.transform_or_none.transform(X)

    def _set_transformed_inputs(self) -> None:
        # BoTorch swaps the inputs through `set_train_data`, which here means new data.
        if self.transform_or_none is not None and not self._has_transformed_inputs:
            X = self._original_train_inputs = self.train_inputs[0]
            with torch.no_grad():
                self._place(self.transform_or_none.preprocess_transform(X))
            self.train_inputs, self._has_transformed_inputs = (self.U,), True
            self.prediction_strategy = None

    def _revert_to_original_inputs(self) -> None:
        if self._has_transformed_inputs:
            self.train_inputs, self._has_transformed_inputs = (self.points,), False
