"""The kernels of the exact GPs: a fast default, the trend, and their sum."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from ..transforms.frame import Region
from .categories import Categories
from .features import monomials
from .hyperpriors import register_hyperparameter

TREND_SD = 10.0  # Of each coefficient, in units of the values' spread: wide, yet keeping digits.
LENGTHSCALE = 0.3  # A typical one, in the unit cube.
RATIO_SD = 1.5  # Of the log of a lengthscale: a factor of 20 either way is no surprise.
JITTER = 1e-12  # Times the prior variance: a noise that keeps exact values' covariance invertible.
POWER_SD = 1.5  # Of a power; a noise scale's is -2.
LOG_TREND, LOG_TREND_SD = -1.0, 2.0  # Of the factor on the trend, which may all but vanish.
POWER_UNIT = 0.2  # So that the loss curves about as much along a power as along the others.
# Beyond its region the GP fades as this power of the distance. Evaluations there leave the GP, so
# any variance that was left there would draw a design for ever.
FADE = 4.0
MOST_GROWTH = 30.0  # Of the log amplitude; far outside the data it must not overflow.


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """`kernel(x1, x2, diag=diag)` as a tensor, without the cost of GPyTorch's lazy wrappers."""
    if kernel.active_dims is not None:
        x1, x2 = x1[..., kernel.active_dims], x2[..., kernel.active_dims]
    # The default kernel broadcasts; many of GPyTorch's need equal batch shapes.
    if kernel.batch_shape or (type(kernel) is not SquaredExponential and x1.ndim + x2.ndim > 4):
        shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel.batch_shape)
        x1, x2 = x1.expand(*shape, -1, -1), x2.expand(*shape, -1, -1)
    return to_dense(kernel.forward(x1, x2, diag=diag))


class SquaredExponential(Kernel):
    r"""`ScaleKernel(RBFKernel(ard_num_dims=d))` in one product, under log-normal hyperpriors.

    .. math:: k(x, x') = \sigma_f^2 \exp\left(-\sum_i \frac{(x_i - x'_i)^2}{2 \ell_i^2}\right)

    Args:
        dim: The number of inputs.
        lengthscale: The median of each lengthscale's hyperprior.
        amplitude_sd: The standard deviation of the hyperprior of `log_amplitude`.

    Attributes:
        log_amplitude: The log of `sigma_f`.
    """

    has_lengthscale = True
    log_amplitude: Tensor

    def __init__(
        self, dim: int, lengthscale: float = LENGTHSCALE, amplitude_sd: float = 2.0
    ) -> None:
        in_logs = Positive(transform=torch.exp, inv_transform=torch.log)
        super().__init__(ard_num_dims=dim, lengthscale_constraint=in_logs)
        register_hyperparameter(self, "raw_lengthscale", math.log(lengthscale), RATIO_SD, (1, dim))
        register_hyperparameter(self, "log_amplitude", 0.0, amplitude_sd)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        log_amplitude = self.log_amplitude[..., None]
        if diag and x1 is x2:
            return (2 * log_amplitude).exp() * x1.new_ones(x1.shape[:-1])
        lengthscale = self.lengthscale
        if diag:
            return (2 * log_amplitude - ((x1 - x2) / lengthscale).square().sum(-1) / 2).exp()
        # Measuring from one of the points keeps the digits of their differences.
        origin, log_amplitude = x2.detach()[..., -1:, :], log_amplitude[..., None]

        def columns(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            z = (x - origin) / lengthscale
            own = torch.sub(log_amplitude, z.square().sum(-1, keepdim=True), alpha=0.5)
            return z, own, torch.ones_like(own)

        left = columns(x1)
        z, own, ones = left if x1 is x2 else columns(x2)
        exponent = torch.cat(left, -1) @ torch.cat([z, ones, own], -1).mT
        # The floor keeps exp away from subnormal numbers, on which processors crawl.
        return exponent.clamp_min_(-200).exp_()


class MixedKernel(Kernel):
    """Any kernel of the ordered inputs, times that of the `categories`."""

    def __init__(self, base_kernel: Kernel, categories: Categories) -> None:
        super().__init__()
        self.base_kernel, self.categories = base_kernel, categories

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        blank = self.categories.blank
        ordered = evaluate(self.base_kernel, blank(x1), blank(x2), diag)
        return ordered * self.categories.forward(x1, x2, diag)


class TrendKernel(Kernel):
    r"""A quadratic trend whose coefficients are integrated out (Järvenpää et al., 2021, eq. 6).

    .. math:: k(x, x') = \text{sd}^2\, h(x)^\top h(x')

    `h` has the monomials 1, `z_i`, `z_i^2` and `z_i z_j` of `z = 2 x - 1`, which suits inputs in
    the unit cube. Add it to any kernel; `TrendMean` gives the coefficients a prior mean.

    Args:
        terms: How many of those monomials to take: `2 d + 1` has no cross terms. By default, all.
        sd: The prior standard deviation of each coefficient.
    """

    def __init__(self, terms: int | None = None, sd: float = TREND_SD, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.terms, self.sd = terms, sd

    def features(self, x: Tensor) -> Tensor:
        """`sd h(x)`, `... x d -> ... x terms`."""
        return self.sd * monomials(x, self.terms)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = self.features(x1), self.features(x2)
        return (a * b).sum(-1) if diag else a @ b.mT


class Features(NamedTuple):
    """`m` points in the form in which `SurrogateKernel` takes them.

    Attributes:
        U: `... x m x d` inputs of the base kernel.
        amplitude: `... x m x k` multiples of the base kernel's GP; 0 but for the point's mode.
        trend: `... x m x t` basis functions, whose coefficients are standard normal.
    """

    U: Tensor
    amplitude: Tensor
    trend: Tensor

    def in_runs(self, q: int) -> Features:
        """`m` points as `(m / q) x 1 x q`; the 1 broadcasts over settings of the kernel."""
        return Features(*(x.unflatten(-2, (-1, 1, q)) for x in self))


class SurrogateKernel(Kernel):
    r"""Any kernel plus a trend, in the units of a model's values.

    .. math:: k(x, x') = s^2 \left[k_\text{base}(x, x') + k_\text{trend}(x, x')\right]

    Args:
        base_kernel: For values whose spread is 1.
        trend: If there is one.

    Attributes:
        scale: `s`, which a model sets from its data.
        categories: If a model sets them, they multiply the whole, and the rest is blind to them.
    """

    scale: Tensor
    categories: Categories | None

    def __init__(self, base_kernel: Kernel, trend: TrendKernel | None = None) -> None:
        super().__init__()
        self.base_kernel, self.trend = base_kernel, trend or TrendKernel(0)
        self.categories = None
        self.register_buffer("scale", torch.ones((), device="cpu"), persistent=False)

    @property
    def lengthscale(self) -> Tensor | None:
        """That of the first kernel within that has one."""
        kernels = (k for k in self.base_kernel.modules() if getattr(k, "has_lengthscale", False))
        return next((kernel.lengthscale for kernel in kernels), None)

    def features(self, x: Tensor) -> Features:
        """Of `... x m x d` points."""
        trend = self.scale * self.trend.features(self.blank(x))
        return Features(x, self.scale.expand(*x.shape[:-1], 1), trend)

    def blank(self, x: Tensor) -> Tensor:
        """`... x d` points, as the base kernel and the trend see them."""
        return x if self.categories is None else self.categories.blank(x)

    def between(self, a: Features, b: Features) -> Tensor:
        """The covariance, `... x m_a x m_b`."""
        K = torch.addcmul(a.trend @ b.trend.mT, self._base(a, b), a.amplitude @ b.amplitude.mT)
        return K if self.categories is None else K * self.categories.forward(a.U, b.U)

    def diagonal(self, a: Features, b: Features) -> Tensor:
        """Its diagonal, `... x m`."""
        base = self._base(a, b, diag=True) * (a.amplitude * b.amplitude).sum(-1)
        K = base + (a.trend * b.trend).sum(-1)
        return K if self.categories is None else K * self.categories.forward(a.U, b.U, True)

    def times(self, a: Features, b: Features, weights: Tensor) -> Tensor:
        """The covariance times `... x m_b x 1` weights, `... x m_a`, for less than it costs."""
        if self.categories is not None:
            return (self.between(a, b) @ weights)[..., 0]
        base = (self._base(a, b) @ (b.amplitude * weights) * a.amplitude).sum(-1)
        return base + (a.trend @ (b.trend.mT @ weights))[..., 0]

    def jitter(self, a: Features) -> Tensor:
        """`... x m` or `... x 1` variances that keep the covariance of exact values invertible."""
        corner = self.features(torch.ones_like(a.U[..., :1, :]))
        return JITTER * self.diagonal(corner, corner)

    def signal_variance(self, a: Features) -> Tensor:
        """The variance of the points' values, the trend aside: `... x m`."""
        return self._base(a, a, diag=True) * a.amplitude.square().sum(-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return (self.diagonal if diag else self.between)(self.features(x1), self.features(x2))

    def _base(self, a: Features, b: Features, diag: bool = False) -> Tensor:
        return evaluate(self.base_kernel, self.blank(a.U), self.blank(b.U), diag)


class FrameKernel(SurrogateKernel):
    r"""The same in a `Frame`: each mode has a GP of its own, whose amplitude can vary.

    .. math:: f(x) = l(x) + g(x) \prod_{i:\, x_i > 0} x_i^{w_i}

    `g` has the base kernel and the trend, and `l` is linear. A log-likelihood with a noise level
    `sigma` is `-n log(sigma) - sigma^-2 RSS / 2`, and a stationary GP must take that funnel in tiny
    steps. With the powers `w` learned, only `RSS` is left, which is often close to a quadratic.

    Attributes:
        powers: `w`, in units of `POWER_UNIT`.
        log_trend: The log of a factor on the trend, so that it can stand in for the base kernel.
        log_ratios, region: From the frame; a model keeps them up to date.
    """

    powers: Tensor
    log_trend: Tensor
    log_ratios: Tensor

    def __init__(self, base_kernel: Kernel, trend: TrendKernel, dim: int) -> None:
        super().__init__(base_kernel, trend)
        register_hyperparameter(self, "powers", 0.0, POWER_SD / POWER_UNIT, (dim,))
        register_hyperparameter(self, "log_trend", LOG_TREND, LOG_TREND_SD)
        self.register_buffer("log_ratios", torch.zeros(dim, dim, device="cpu"), persistent=False)
        self.region = Region()

    def features(self, x: Tensor) -> Features:
        modes = self.region.modes
        U, mode = (x, None) if modes == 1 else self.region.split(x)
        growth = (2 * U - 1) @ (POWER_UNIT * self.log_ratios @ self.powers)[:, None]
        scale = self.scale * (-FADE * self.region.overshoot(x)[..., None]).exp()
        amplitude = scale * growth.clamp(-MOST_GROWTH, MOST_GROWTH).exp()
        trend = self.trend.features(self.blank(U))
        linear = scale * trend[..., : U.shape[-1] + 1]
        trend = torch.cat([trend * (amplitude * self.log_trend.exp()), linear], -1)
        if mode is None:
            return Features(U, amplitude, trend)
        member = (mode == torch.arange(modes, device=x.device)).to(x)
        return Features(
            U, amplitude * member, (member[..., None] * trend[..., None, :]).flatten(-2)
        )

    def jitter(self, a: Features) -> Tensor:
        return 4 * JITTER * self.diagonal(a, a) + 1e-100


def require_inputs(kernel: Kernel, dim: int) -> None:
    """Refuses a user's kernel that is made for another number of inputs."""
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    sizes = {part.ard_num_dims or 1 for part in parts} - {1, dim}
    if sizes and all(part.active_dims is None for part in parts):
        raise ValueError(
            f"covar_module has ard_num_dims={max(sizes)}. Pass ard_num_dims={dim}: the kernel gets "
            "the parameters that are neither fixed nor nuisance."
        )
