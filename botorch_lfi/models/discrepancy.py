"""The GP of a discrepancy."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.utils.types import DEFAULT, _DefaultType
from torch import Tensor, nn

from ..inputs import as_count, require_instance
from .exact import ExactSurrogate, Setting
from .hyperparameters import MAP, Treatment
from .trend_predictor import Noise
from .trends import QuadraticMean, Trend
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

    def _features(self, U: Tensor) -> Tensor:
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
        mean: `gp.QuadraticMean()`, `gp.ConstantMean()`, `gp.AverageMean()` or `gp.ZeroMean()`.
        noise: `gp.VaryingNoise()`, or `None` for constant noise.
        hyperparameters: `gp.MAP()`, `gp.LeaveOneOut()`, `gp.CCD()` or `gp.NUTS()`. The last two
            integrate out the lengthscales, the amplitude and the level of the noise.

    Example:
        >>> X = torch.linspace(-3, 3, 20)[:, None]
        >>> model = DiscrepancyGP(X, 1 + X**2).fit()
        >>> round(model.warp.inverse(model.posterior(torch.tensor([[1.0]])).mean).item(), 1)
        2.0
    """

    _reads = "a discrepancy"
    _sign = -1.0

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
        *,
        mean: Trend = QuadraticMean(),
        noise: VaryingNoise | None = None,
        hyperparameters: Treatment = MAP(),
    ) -> None:
        require_instance(mean, "mean", Trend, "botorch_lfi.gp.QuadraticMean()")
        require_instance(noise, "noise", VaryingNoise | None, "botorch_lfi.gp.VaryingNoise()")
        require_instance(hyperparameters, "hyperparameters", Treatment, "botorch_lfi.gp.CCD()")
        warp = Power() if isinstance(warp, _DefaultType) else warp
        super().__init__(train_X, train_Y, train_Yvar, bounds, prior, warp, mean)
        self.varying_noise = noise if train_Yvar is None else None
        self.treatment = hyperparameters
        if self.varying_noise:
            features = self.varying_noise._features(self.input_transform.bounds)
            self.noise_weights = nn.Parameter(torch.zeros_like(features[0]))
        self._integrated: tuple[Tensor, Tensor, Tensor] | None = None
        self._start_afresh(0)

    def _arguments(self) -> dict[str, Any]:
        options = {"mean": self.trend, "noise": self.varying_noise}
        return super()._arguments() | options | {"hyperparameters": self.treatment}

    def _least_scale(self, targets: Tensor) -> Tensor:
        size = 1e-6 * targets.abs().max()
        return torch.where(size > 0, size, 1.0)

    def _hyperpriors(self) -> dict[str, tuple[float, float]]:
        priors = super()._hyperpriors()
        if "log_noise" in priors:
            priors["log_noise"] = math.log(0.2), 2.0
        return priors | ({"noise_weights": (0.0, 1.0)} if self.varying_noise else {})

    def _learned_noise(self, setting: Setting) -> Noise:
        log_sd, varying = setting["log_noise"] + self.covar_module.scale.log(), self.varying_noise
        if varying is None:
            return super()._learned_noise({"log_noise": log_sd})
        weights = setting["noise_weights"]
        return lambda U: (2 * (log_sd[..., None] + weights @ varying._features(U).T)).exp()

    def _log_likelihood(self, K: Tensor, residuals: Tensor) -> Tensor:
        return self.treatment._log_likelihood(K, residuals)

    def _ensemble(self) -> tuple[Setting, Tensor]:
        best = {name: value.detach().clone() for name, value in self._setting().items()}
        free = {name: value for name, value in best.items() if name != "noise_weights"}

        def unpack(vector: Tensor) -> Setting:
            pieces = vector.split([value.numel() for value in free.values()], -1)
            shapes = [(*vector.shape[:-1], *value.shape) for value in free.values()]
            return best | {n: p.reshape(s) for n, p, s in zip(free, pieces, shapes, strict=True)}

        peak = torch.cat([value.flatten() for value in free.values()])
        key = torch.cat([*(value.flatten() for value in best.values()), self._residuals])
        if self._integrated is None or not torch.equal(key, self._integrated[0]):
            found = self.treatment._settings(lambda vector: self._loss(unpack(vector)), peak)
            self._integrated = key, *found
        return unpack(self._integrated[1]), self._integrated[2]
