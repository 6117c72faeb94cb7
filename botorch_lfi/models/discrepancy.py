"""The GP of a discrepancy."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..validation.inputs import as_count, require_instance
from .data import search_box, training_set
from .exact import ExactSurrogate
from .hyperparameters import MAP, Treatment
from .hyperpriors import free_parameters, register_hyperparameter
from .kernels import SquaredExponential, SurrogateKernel, TrendKernel
from .means import QuadraticMean, Trend, TrendMean
from .warps import Power, Warp

__all__ = ["DiscrepancyGP"]


@dataclass(frozen=True)
class VaryingNoise:
    r"""Noise that depends on the parameters, as a sum of smooth curves over the unit cube.

    .. math:: \log \sigma_n(u) = c + \sum_{i=1}^d \sum_{k=1}^K \frac{w_{ik}}{k} \cos(k \pi u_i),
        \quad w_{ik} \sim N(0, 1)

    Args:
        waves: `K`. With 0 the noise is constant.
    """

    waves: int = 6

    def __post_init__(self) -> None:
        as_count(self.waves, "waves", 0)

    def features(self, U: Tensor) -> Tensor:
        """`m x d -> m x d K`."""
        k = torch.arange(1, self.waves + 1, dtype=U.dtype, device=U.device)
        return ((math.pi * U[..., None] * k).cos() / k).flatten(-2)


class DiscrepancyGP(ExactSurrogate):
    r"""A GP of the discrepancy, or of its square root or log (Järvenpää et al., 2019, eqs. 3-6).

    .. math:: \text{warp}(\Delta) = f(\theta) + N(0, \sigma_n^2(\theta))

    `f` has a squared-exponential kernel with a lengthscale for each parameter. `posterior` is
    Gaussian on the scale of `model.warp`, at the best hyperparameters; our posteriors and
    acquisitions average over them if they are integrated out.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x 1` finite discrepancies.
        train_Yvar: `n x 1` noise variances, if they are known.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Supplies the search box.
        warp: By default `gp.Power()`, which is chosen as the model fits. `None` models the
            values as they are.
        covar_module: The kernel, for transformed inputs and values whose spread is 1. The trend
            is added to it.
        likelihood: A Gaussian one, in place of `train_Yvar` or the learned noise.
        input_transform: In place of the map from the search box to the unit cube; or `None`.
        mean: `gp.QuadraticMean()`, `gp.ConstantMean()`, `gp.AverageMean()` or `gp.ZeroMean()`.
        noise: `gp.VaryingNoise()`, or `None` for constant noise.
        hyperparameters: `gp.MAP()`, `gp.LeaveOneOut()`, `gp.CCD()` or `gp.NUTS()`. The last two
            integrate out the kernel's parameters and the level of the noise.

    Example:
        >>> X = torch.linspace(-3, 3, 20)[:, None]
        >>> model = DiscrepancyGP(X, 1 + X**2).fit()
        >>> round(model.warp.inverse(model.posterior(torch.tensor([[1.0]])).mean).item(), 1)
        2.0
    """

    reads = "a discrepancy"
    sign = -1.0
    usual_noise = 0.2
    noise_weights: Tensor

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
        covar_module: Kernel | None = None,
        likelihood: Likelihood | None = None,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        mean: Trend = QuadraticMean(),
        noise: VaryingNoise | None = None,
        hyperparameters: Treatment = MAP(),
    ) -> None:
        require_instance(mean, "mean", Trend, "botorch_lfi.gp.QuadraticMean()")
        require_instance(noise, "noise", VaryingNoise | None, "botorch_lfi.gp.VaryingNoise()")
        require_instance(hyperparameters, "hyperparameters", Treatment, "botorch_lfi.gp.CCD()")
        require_instance(covar_module, "covar_module", Kernel | None, "MaternKernel()")
        if noise is not None and likelihood is not None:
            raise ValueError(f"noise={noise} and likelihood= both set the noise. Pass only one.")
        X, Y, prior = training_set(train_X, train_Y, prior)
        warp = Power() if isinstance(warp, _DefaultType) else warp
        if isinstance(input_transform, _DefaultType):
            input_transform = search_box(X, bounds, prior)
        kernel = SurrogateKernel(covar_module or SquaredExponential(X.shape[-1]), TrendKernel())
        modules = input_transform, TrendMean(), kernel, likelihood
        super().__init__(X, Y, train_Yvar, prior, warp, mean, modules)
        self.varying_noise = noise if train_Yvar is None else None
        self.treatment = hyperparameters
        if self.varying_noise:
            weights = torch.zeros_like(self.varying_noise.features(self._transformed(X))[0])
            register_hyperparameter(self, "noise_weights", weights.detach(), 1.0)
        self._integrated: tuple[Tensor, Tensor, Tensor] | None = None
        self._remember_defaults()

    def arguments(self) -> dict[str, Any]:
        options = {"noise": self.varying_noise, "hyperparameters": self.treatment}
        return super().arguments() | options

    def _least_scale(self, targets: Tensor) -> Tensor:
        size = 1e-6 * targets.abs().max()
        return torch.where(size > 0, size, 1.0)

    def _learned_noise(self, U: Tensor) -> Tensor:
        variance = super()._learned_noise(U) * self.covar_module.scale.square()
        if self.varying_noise is None:
            return variance
        return variance * (2 * self.varying_noise.features(U) @ self.noise_weights).exp()

    def _objective(self, K: Tensor, residuals: Tensor) -> Tensor:
        return self.treatment.objective(K, residuals)

    def _ensemble(self) -> tuple[Self, Tensor]:
        model, log_weights = super()._ensemble()
        fixed = "noise_weights", "input_transform.", "warp."
        free = {n: p for n, p in free_parameters(self)[0].items() if not n.startswith(fixed)}
        if not (self.treatment.integrates and free):
            return model, log_weights

        def put(vector: Tensor) -> None:
            pieces = vector.split([parameter.numel() for parameter in free.values()], -1)
            for (name, parameter), piece in zip(free.items(), pieces, strict=True):
                # As a plain tensor, it passes gradients on to `vector`.
                path, _, key = name.rpartition(".")
                owner = model.get_submodule(path)
                delattr(owner, key)
                setattr(owner, key, piece.reshape((*vector.shape[:-1], *parameter.shape)))

        def loss(vector: Tensor) -> Tensor:
            put(vector)
            return model.loss()

        peak = torch.cat([parameter.detach().flatten() for parameter in free.values()])
        key = torch.cat([*(p.detach().flatten() for p in self.parameters()), self.train_targets])
        if self._integrated is None or not torch.equal(key, self._integrated[0]):
            self._integrated = key, *self.treatment.settings(loss, peak)
        _, settings, log_weights = self._integrated
        put(settings)
        for kernel in model.covar_module.base_kernel.modules():
            if isinstance(kernel, Kernel):
                kernel.batch_shape = log_weights.shape
        return model, log_weights
