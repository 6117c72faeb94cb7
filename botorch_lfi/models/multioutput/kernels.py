"""The default kernels of the multi-output GPs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..parts.features import monomials, squared_distances
from ..parts.hyperpriors import register_hyperparameter
from ..parts.kernels import RATIO_SD, SquaredExponential

LENGTHSCALE = 2.0  # A typical one, in distances of the near runs from their mean.
PART_SD = 3.0  # Of the log of each part's variance.
# The corrections to the computed metric: the spread of the log of each axis's stretch, and of each
# entry that turns it. With more inputs than the last, they cost too much and are too many to learn.
STRETCH_SD, TILT_SD, MOST_CORRECTED = 0.7, 0.3, 14
LEAST_SHARE = 1e-6  # Of the largest eigenvalue: a direction with no slope yet may have one.
WAVES = 0.3  # The amplitude of the shorter waves, beside the longer.


class ActiveKernel(Kernel):
    r"""Matérn 5/2 in the directions that matter, plus a plane, plus a curve along each input.

    .. math:: k(x, x') = \left(1 + r + \tfrac{r^2}{3}\right) e^{-r} + a\, (1 + x^\top P P^\top x')
        + b \sum_i s_i^2\, \phi(x_i)^\top \phi(x'_i), \quad
        r = \sqrt{5}\, \lVert M^\top (x - x') \rVert / \ell

    `phi` has the sine and the cosine of `x / 2` and of `x`. `M`, `P` and `s` are not fitted, but
    computed by `orient`. So three numbers are left to fit, however many inputs there are. With a
    few inputs, `M` is also multiplied by a fitted correction.

    Args:
        dim: The number of inputs.

    Attributes:
        metric: `M`, `d x d`.
        plane: `P`, `d x d`.
        shares: `s`, `d` numbers.
        log_linear: The log of `a`.
        log_curves: The log of `b`.
    """

    has_lengthscale = True
    metric: Tensor
    plane: Tensor
    shares: Tensor
    log_linear: Tensor
    log_curves: Tensor
    stretches: Tensor
    tilt: Tensor

    def __init__(self, dim: int) -> None:
        in_logs = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(lengthscale_constraint=in_logs)
        register_hyperparameter(self, "raw_lengthscale", math.log(LENGTHSCALE), RATIO_SD, (1, 1))
        register_hyperparameter(self, "log_linear", 0.0, PART_SD)
        register_hyperparameter(self, "log_curves", 0.0, PART_SD)
        if dim <= MOST_CORRECTED:
            register_hyperparameter(self, "stretches", 0.0, STRETCH_SD, (dim,))
            register_hyperparameter(self, "tilt", 0.0, TILT_SD, (dim, dim))
        even = torch.full((dim,), dim**-0.5, dtype=torch.float64, device="cpu")
        self.register_buffer("metric", even.diag())
        self.register_buffer("plane", even.diag())
        self.register_buffer("shares", even)

    def orient(self, root: Tensor, gaps: Tensor, slopes: Tensor) -> None:
        """Sets `M` to the fourth root of `J'J`, in coordinates in which the prior is white.

        Compare the active subspaces of Constantine (2015), which have its square root.

        Args:
            root: The `d x d` Cholesky factor of the inputs' correlations under the prior.
            gaps: `m x d`, a root of the near runs' covariance. `M` and `P` give it a trace of 1.
            slopes: `J`, `k x d` gradients of the function. With none, all directions are alike.
        """

        def unit(white: Tensor) -> Tensor:
            matrix = torch.linalg.solve_triangular(root.T, white, upper=True)
            return matrix / (gaps @ matrix).norm().clamp_min(1e-3)

        ones = torch.ones_like(root[0])
        self.metric = self.plane = unit(ones.diag())
        self.shares = ones / ones.norm()
        if slopes.any() and slopes.isfinite().all():
            values, vectors = torch.linalg.eigh((slopes @ root).T @ (slopes @ root))
            self.metric = unit(vectors * (values.relu() / values[-1] + LEAST_SHARE) ** 0.25)
            self.shares = slopes.norm(dim=0) / slopes.norm()

    def embed(self, x: Tensor) -> Tensor:
        """`... x d` inputs to what `Embedded` takes: `M'x / l`, and the other parts' features."""
        metric = self.metric
        if len(metric) <= MOST_CORRECTED:
            metric = self.stretches.exp()[:, None] * metric.addmm(self.tilt, metric)
        sin, cos = (x / 2).sin(), (x / 2).cos()
        waves = torch.stack([sin, cos, 2 * WAVES * sin * cos, 2 * WAVES * cos.square()], -2)
        curves = (waves * (self.shares * (self.log_curves / 2).exp())).flatten(-2)
        linear = torch.cat([torch.ones_like(x[..., :1]), x @ self.plane], -1)
        z = x @ metric / self.lengthscale[0]
        return torch.cat([z, linear * (self.log_linear / 2).exp(), curves], -1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a = self.embed(x1)
        return Embedded(len(self.metric))(a, a if x2 is x1 else self.embed(x2), diag)


@dataclass(frozen=True)
class Embedded:
    """Matérn 5/2 of the first `dim` features, plus the product of the rest."""

    dim: int

    def __call__(self, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
        (z, rest), (other_z, other) = (x.tensor_split([self.dim], -1) for x in (a, b))
        if diag and a is b:
            return 1 + rest.square().sum(-1)
        if diag:
            return _Matern.apply((z - other_z).square().sum(-1)) + (rest * other).sum(-1)
        return _Matern.apply(squared_distances(z, other_z)) + rest @ other.mT


class _Matern(torch.autograd.Function):
    """Of the squared distance. Its slope in closed form spares most of autograd's passes."""

    @staticmethod
    def forward(ctx: Any, squares: Tensor) -> Tensor:
        r = (5 * squares).clamp_max_(4e4).sqrt_()  # The limit keeps exp from subnormal numbers.
        decay = (-r).exp_()
        ctx.save_for_backward(slope := decay.addcmul(r, decay))
        return slope.addcmul(r.square_(), decay, value=1 / 3)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return (grads[0] * ctx.saved_tensors[0]).mul_(-5 / 6)


class SmoothWithSlope(SquaredExponential):
    r"""A squared exponential of amplitude 1 plus a linear kernel, for inputs in the unit cube.

    .. math:: k(x, x') = \exp\left(-\sum_i \frac{(x_i - x'_i)^2}{2 \ell_i^2}\right)
        + t^2 \left(1 + (2 x - 1)^\top (2 x' - 1)\right)

    Attributes:
        log_trend: The log of `t`.
    """

    log_trend: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__(dim, lengthscale=1.0)
        self.log_amplitude.requires_grad_(False)
        register_hyperparameter(self, "log_trend", 0.0, RATIO_SD)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = (monomials(x, x.shape[-1] + 1) * self.log_trend.exp() for x in (x1, x2))
        return super().forward(x1, x2, diag) + ((a * b).sum(-1) if diag else a @ b.mT)
