"""Where an exact GP's noise comes from: a user's likelihood, known variances, or the fit.

Variances are on the model's scale. Hyperparameters may have a leading dimension, over settings.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor, nn

from ..parts.hyperpriors import register_hyperparameter
from ..parts.kernels import Features
from ..parts.noise import DerivedNoise, VaryingNoise, interpolated
from ..transforms.lens import lowest
from .base import SingleTaskModel
from .scopes import scope_of

IGNORED = 1e60  # The noise variance of an evaluation that the GP leaves out.

Rows = Tensor | EllipsisType


class Noise(ABC):
    """The noise of a `model`, at its present hyperparameters."""

    varying: VaryingNoise | None = None
    chooses = False  # Whether the fit decides if it varies.

    def __init__(self, model: SingleTaskModel) -> None:
        self.model = model

    @abstractmethod
    def at(self, U: Tensor) -> Tensor:
        """The variance of a new evaluation at `m x d` transformed points, `... x m`."""

    @abstractmethod
    def of(self, rows: Rows, points: Features, log_slope: Tensor) -> Tensor:
        """That of these rows of the training data, given their features and the warp's slopes."""

    def prepare(self) -> None:  # noqa: B027
        """Follows a change in the model's data or hyperparameters."""

    def forget(self) -> None:  # noqa: B027
        """Drops what it has cached of the transformed points."""


class GivenNoise(Noise):
    """That of the user's likelihood, with nothing added."""

    def at(self, U: Tensor) -> Tensor:
        return _for_each(self.model.likelihood.noise.mean(-1, keepdim=True), U)

    def of(self, rows: Rows, points: Features, log_slope: Tensor) -> Tensor:
        return self.model.likelihood.noise.expand(len(self.model.values))[rows]


class _OwnNoise(Noise):
    """The simulator's noise, plus the warp's misfit and the kernel's jitter."""

    _jitter: Tensor | None = None

    @abstractmethod
    def _simulated(self, rows: Rows, U: Tensor, log_slope: Tensor) -> Tensor:
        """The simulator's part of `of`."""

    def of(self, rows: Rows, points: Features, log_slope: Tensor) -> Tensor:
        model, noise = self.model, self._simulated(rows, points.U, log_slope)
        misfit = model.warp.misfit(model.values[rows])
        return noise + misfit + model.covar_module.jitter(points)

    def prepare(self) -> None:
        self.model.likelihood.noise_covar = DerivedNoise(self._of_all)

    def forget(self) -> None:
        self._jitter = None

    def _of_all(self) -> Tensor:
        model = self.model
        points = model.covar_module.features(model.U)
        noise = self.of(..., points, model.warp.log_slope(model.values))
        return torch.where(model.kept, noise, IGNORED)

    def _least_jitter(self) -> Tensor:
        model = self.model
        if self._jitter is None or model.training:
            points = model.covar_module.features(model.U[model.rows])
            self._jitter = model.covar_module.jitter(points).amin(-1, keepdim=True).detach()
        return self._jitter


class LearnedNoise(_OwnNoise):
    """What the model's hyperparameter `log_noise` gives, in its `unit` or else its kernel's."""

    def at(self, U: Tensor) -> Tensor:
        return self._variance(U) + self._least_jitter()

    def _simulated(self, rows: Rows, U: Tensor, log_slope: Tensor) -> Tensor:
        return self._variance(U)

    def _variance(self, U: Tensor) -> Tensor:
        model: Any = self.model
        variance = _for_each((2 * model.log_noise).exp()[..., None], U)
        if model.unit is None:
            variance = variance * model.covar_module.scale.square()
        return scope_of(model).scaled_noise(variance, U)


class UnevenNoise(LearnedNoise):
    """The same times a smooth curve, whose weights are the model's `noise_weights`."""

    varying: VaryingNoise

    def __init__(self, model: SingleTaskModel, varying: VaryingNoise, U: Tensor) -> None:
        super().__init__(model)
        self.varying = varying
        weights = torch.zeros_like(varying.features(U)[0]).detach()
        register_hyperparameter(model, "noise_weights", weights, 1.0)

    def _variance(self, U: Tensor) -> Tensor:
        return super()._variance(U) * (2 * self._log_factor(U)).exp()

    def _log_factor(self, U: Tensor) -> Tensor:
        return self.varying.features(U) @ self.model.get_parameter("noise_weights")


class ChosenNoise(UnevenNoise):
    """Constant, until the fit sets `noise_varies`; then at most as at the lowest values.

    A cliff that the kernel cannot follow passes for huge noise, whose lower tail would then seem to
    reach a threshold where no simulation has come near it.
    """

    chooses = True

    def __init__(self, model: SingleTaskModel, U: Tensor) -> None:
        # A parameter, so that whatever stores the hyperparameters stores this too.
        model.noise_varies = nn.Parameter(U.new_zeros(()), requires_grad=False)
        model.register_buffer("best_features", None, persistent=False)
        super().__init__(model, VaryingNoise(), U)

    def prepare(self) -> None:
        super().prepare()
        best = self.model.U[lowest(self.model.values, self.model.dim)].detach()
        self.model.best_features = self.varying.features(best)

    def _variance(self, U: Tensor) -> Tensor:
        return (UnevenNoise if self.model.noise_varies else LearnedNoise)._variance(self, U)

    def _log_factor(self, U: Tensor) -> Tensor:
        model: Any = self.model
        return super()._log_factor(U).minimum((model.best_features @ model.noise_weights).max())


class KnownNoise(_OwnNoise):
    """The variances that came with the evaluations, interpolated between them if they differ."""

    _known: tuple[Tensor, Tensor] | None = None  # The kept points and their variances.
    _uniform = True

    def at(self, U: Tensor) -> Tensor:
        jitter = self._least_jitter()
        if self._uniform:
            return _for_each(self.model.variances_or_zeros[:1] + jitter, U)
        points, variances = self._known = self._known or self._kept()
        unit: Any = self.model.covar_module.lengthscale
        unit = 1.0 if unit is None or unit.shape[-1] not in (1, U.shape[-1]) else unit
        return interpolated(U / unit, points / unit, variances + jitter)

    def prepare(self) -> None:
        variances = self.model.variances_or_zeros
        self._uniform = bool((variances == variances[0]).all())
        super().prepare()

    def forget(self) -> None:
        self._jitter = self._known = None

    @torch.no_grad()
    def _kept(self) -> tuple[Tensor, Tensor]:
        model = self.model
        # The warp shrinks the noise of low values, but it is the high ones that we look for.
        known = self._simulated(..., model.U, model.warp.log_slope(model.values))
        return model.U[model.rows], known.maximum(model.variances_or_zeros.min())[model.rows]

    def _simulated(self, rows: Rows, U: Tensor, log_slope: Tensor) -> Tensor:
        return self.model.variances_or_zeros[rows] * (2 * log_slope).exp()


def _for_each(variance: Tensor, U: Tensor) -> Tensor:
    return variance.expand(*variance.shape[:-1], len(U))
