"""The design criteria of Järvenpää, Gutmann, Vehtari and Marttinen (2021).

The GP has mean `m` and variance `s^2`, of which new evaluations remove `tau^2`. The prior is `pi`,
and `u` is the upper quartile of the standard normal.
"""

from torch import Tensor

from ..models.predictor import Prediction
from ..numerics.special import log_lognormal_iqr, log_lognormal_variance
from .constructors import register
from .lookahead import Integrated, Pointwise

__all__ = ["EIV", "IMIQR", "MaxIQR", "MaxV"]


class _InterquartileRange:
    model_sign = 1.0

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        return log_lognormal_iqr(belief.mean, belief.variance, reduction)


class _Variance:
    prior_power, model_sign = 2, 1.0

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        return log_lognormal_variance(belief.mean, belief.variance, reduction)


class IMIQR(_InterquartileRange, Integrated):
    r"""The integrated median interquartile range of the unnormalised posterior (eq. 30).

    .. math:: L(X) = 2 \int \pi e^{m} \sinh\left(u \sqrt{s^2 - \tau^2(X)}\right) d\theta

    `loss` is `L`; calling it gives a decreasing function of `L`, for `optimize_acqf`.
    """


class EIV(_Variance, Integrated):
    r"""The expected integrated variance of the unnormalised posterior (eq. 26).

    .. math:: L(X) = \int \pi^2 e^{2 m + s^2} \left(e^{s^2} - e^{\tau^2(X)}\right) d\theta

    It favours wherever `s` is large, even if the likelihood is surely negligible there.
    """


class MaxIQR(_InterquartileRange, Pointwise):
    r"""Evaluates where the interquartile range is largest (eq. 38; in a batch, eq. 41).

    .. math:: \log\left[\pi e^{m} \sinh\left(u \sqrt{s^2 - \tau^2}\right)\right]
    """


class MaxV(_Variance, Pointwise):
    r"""Evaluates where the variance is largest (eq. 40).

    .. math:: \log\left[\pi^2 e^{2 m + s^2} \left(e^{s^2} - e^{\tau^2}\right)\right]
    """


register(IMIQR, EIV, MaxIQR, MaxV)
