"""The acquisition rules of Järvenpää, Gutmann, Pleska, Vehtari and Marttinen (2019).

The GP has mean `m`, noise `sigma_n^2` and variance `v^2`, of which new evaluations remove `tau^2`.
The prior is `pi`, the threshold is `epsilon`, and `T` is Owen's function.
"""

from typing import Any

from botorch.models.model import Model
from torch import Tensor

from ..models.predictor import Prediction
from ..numerics.special import NODES, remaining
from ..thresholds import Threshold, resolve
from .constructors import register
from .lookahead import Integrated, LookAhead, Noise, Pointwise

__all__ = ["ExpDiffVar", "ExpIntVar", "MaxVar"]


class _Acceptance(LookAhead):
    """The risk is the variance of the chance that a simulation is accepted."""

    prior_power, model_sign = 2, -1.0
    threshold: Any

    def _prepare(self) -> None:
        self.threshold, self._acceptance = resolve(
            self.threshold, self.model, self.predictor, self.prior
        )

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        return self._acceptance.log_variance(belief, reduction)


class ExpIntVar(_Acceptance, Integrated):
    r"""The expected integrated variance of the unnormalised ABC posterior (eq. 19).

    .. math:: L(X) = 2 \int \pi^2 \left[T\left(h, \sqrt{\frac{\sigma_n^2 + v^2 - \tau^2(X)}
        {\sigma_n^2 + v^2 + \tau^2(X)}}\right)
        - T\left(h, \frac{\sigma_n}{\sqrt{\sigma_n^2 + 2 v^2}}\right)\right] d\theta,
        \quad h = \frac{\varepsilon - m}{\sqrt{\sigma_n^2 + v^2}}

    `loss` is `L`; calling it gives a decreasing function of `L`, for `optimize_acqf`.

    Args:
        model: A fitted single-output GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        threshold: A number in the discrepancy's units, or one of `botorch_lfi.thresholds`. By
            default it is that of `DiscrepancyPosterior`.
        X_pending: `m x d` points that are being evaluated.
        noise: The variance of a future evaluation, in the discrepancy's units: a number, or a
            function from `n x d` points to `n` variances. By default the model's own.
        points: `s x d` integration points; by default drawn in proportion to the present variance.
        log_weights: `s` log-weights of `points`; by default equal, and summing to 1.
        seed: For drawing the points.
    """

    def __init__(
        self,
        model: Model,
        prior: Any,
        threshold: Threshold | None = None,
        X_pending: Any = None,
        *,
        noise: Noise = None,
        points: Any = None,
        log_weights: Any = None,
        seed: int = 0,
    ) -> None:
        self.threshold = threshold
        super().__init__(
            model, prior, X_pending, noise=noise, points=points, log_weights=log_weights, seed=seed
        )

    def _risk_width(self) -> int:
        return NODES // 2 * super()._risk_width()


class MaxVar(_Acceptance, Pointwise):
    r"""Evaluates where the variance of the unnormalised ABC posterior is largest (eq. 25).

    Its value is the log of the integrand of `ExpIntVar`, whose first five arguments it takes.
    """

    def __init__(
        self,
        model: Model,
        prior: Any,
        threshold: Threshold | None = None,
        X_pending: Any = None,
        *,
        noise: Noise = None,
    ) -> None:
        self.threshold = threshold
        super().__init__(model, prior, X_pending, noise=noise)

    def _term(self, prediction: Prediction, reduction: Tensor) -> Tensor:
        return self._acceptance.log_total_variance(prediction, reduction)


class ExpDiffVar(MaxVar):
    """Evaluates where doing so removes the most variance at that very point (section 3.4).

    It takes the arguments of `MaxVar`.
    """

    def _term(self, prediction: Prediction, reduction: Tensor) -> Tensor:
        left, noise = remaining(prediction.variance, reduction), self._noise(prediction)
        share = left / (left + noise)
        return self.predictor.average(
            self._acceptance.log_spread(prediction, share * noise, share * left)
        )


register(ExpIntVar, MaxVar, ExpDiffVar)
