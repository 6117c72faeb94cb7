"""The spread of a function of a Gaussian, in log space and with finite gradients.

In each function `f ~ N(mean, variance)`, and a future observation will remove `reduction` of
that variance. The arguments broadcast.
"""

from statistics import NormalDist

from torch import Tensor

QUARTILE = NormalDist().inv_cdf(0.75)


def remaining(variance: Tensor, reduction: Tensor | float) -> Tensor:
    """`variance - reduction`, kept above its rounding error."""
    return (variance - reduction).clamp_min(1e-14 * variance)


def log_lognormal_iqr(mean: Tensor, variance: Tensor, reduction: Tensor | float = 0.0) -> Tensor:
    """The log of the median future interquartile range of `exp(f)`: 2 exp(mean) sinh(u s)."""
    spread = QUARTILE * remaining(variance, reduction).sqrt()
    return mean + spread + _log1mexp(2 * spread)


def log_lognormal_variance(
    mean: Tensor, variance: Tensor, reduction: Tensor | float = 0.0
) -> Tensor:
    """The log of the expected future variance of `exp(f)`."""
    return 2 * (mean + variance) + _log1mexp(remaining(variance, reduction))


def _log1mexp(x: Tensor) -> Tensor:
    """log(1 - exp(-x)) for x > 0. BoTorch's has a NaN gradient close to 0."""
    return (-x.clamp_max(50)).expm1().neg().log()
