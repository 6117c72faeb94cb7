"""Lower confidence bounds: rules that look for small discrepancies, not for a good posterior."""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import pad

from ..inputs import as_count
from ..models.parts.features import squared_distances
from ..models.predictor import Prediction
from ..models.quantiles import LowerTail
from ..numerics.special import remaining
from .constructors import register
from .lookahead import Noise, Pointwise

__all__ = ["LCB", "QuantileLCB"]

NEIGHBOURHOOD = 0.15  # In the unit cube: points this close count as crowding one mode.
TOLL = 6.0  # The most that such crowding costs, in local standard deviations.
DELTA = 0.1  # The published schedule's bound holds with a probability of 1 - DELTA.
BEST_SHARE = 0.2  # Of the evaluations: the gaps between these set the width of the penalty.
PENALTY_RADII = 1e-3, 0.02  # The limits of that width, in the unit cube.
DENSITY_RADIUS = (
    3.0  # In those widths: that of the kernel which estimates the evaluations' density.
)
SCATTER_POINTS = 16  # The best evaluations, at which the local standard deviation is taken.


class LCB(Pointwise):
    r"""The lower confidence bound of BOLFI (Gutmann and Corander, 2016), with its sign turned.

    .. math:: -m + \sqrt{\beta_t (v^2 - \tau^2)}, \quad
        \beta_t = 2 \log\left(t^{d/2 + 2} \pi^2 / 0.3\right)

    The value is in standard deviations of the training values. A noisy evaluation removes too
    little variance to move the minimiser, so each earlier point also has a narrow penalty around
    it. Of the prior, only the support counts. `design.StochasticLCB` is the stochastic form.

    Args:
        model: A fitted single-output GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        X_pending: `m x d` points that are being evaluated.
        noise: The variance of a future evaluation; by default the model's own.
        step: `t`; by default the number of evaluations. A study passes its count of batches.
        beta: Replaces the schedule.
    """

    prior_power, model_sign = 0, -1.0

    def __init__(
        self,
        model: Model,
        prior: Any,
        X_pending: Any = None,
        *,
        noise: Noise = None,
        step: int | None = None,
        beta: float | None = None,
    ) -> None:
        if beta is not None and not 0 <= beta < math.inf:
            raise ValueError(f"beta={beta}. Pass a finite number of 0 or more.")
        self._schedule = None if step is None else as_count(step, "step"), beta
        super().__init__(model, prior, X_pending, noise=noise)

    def _prepare(self) -> None:
        (step, beta), targets = self._schedule, self.predictor.targets
        log_t = math.log(step or len(targets))
        published = 2 * ((self.prior.dim / 2 + 2) * log_t + math.log(math.pi**2 / (3 * DELTA)))
        self.beta = published if beta is None else beta
        self._unit = torch.where(targets.std(correction=0) > 0, targets.std(correction=0), 1.0)
        # The penalty is as wide as the gaps between the best evaluations, whatever their scale.
        U = self.prior.box.transform(self.predictor.train_X)
        best = U[targets.topk(math.ceil(BEST_SHARE * len(U)), largest=False).indices]
        gaps = torch.cdist(best, U).topk(min(3, len(U)), largest=False).values[:, -1]
        self._radius = (gaps.median() / 2).clamp(*PENALTY_RADII)

    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        bonus = self.beta**0.5 * remaining(belief.variance, reduction).sqrt()
        return (bonus - belief.mean) / self._unit

    def _term(self, prediction: Prediction, reduction: Tensor) -> Tensor:
        return self.predictor.log_weights.exp() @ self.log_risk(prediction, reduction)

    def _terms(self, X: Tensor) -> Tensor:
        squares, pending = self._squares(X)
        earlier = torch.ones_like(squares[0]).tril(pending - 1)
        return super()._terms(X) - self._crowding(squares, earlier)

    def _toll_among(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        squares, pending = self._squares(X[None])
        return lambda taken: self._crowding(squares[0], pad(taken, (pending, 0), value=True))

    def _squares(self, X: Tensor) -> tuple[Tensor, int]:
        """`b x q x (p + q)`, from batches to the `p` pending points and themselves; and `p`."""
        pending = X[0, :0] if self.X_pending is None else self.X_pending
        U = self.prior.box.transform(torch.cat([pending.expand(len(X), -1, -1), X], 1))
        # A penalty is flat at its centre, so one on the boundary would trap the optimiser there.
        centres = U + (U - U.clamp(self._radius, 1 - self._radius)) / 4
        return (U[:, len(pending) :, None] - centres[:, None]).square().sum(-1), len(pending)

    def _crowding(self, squares: Tensor, earlier: Tensor) -> Tensor:
        """`b x q` penalties, from `b x q x k` squared distances and a mask of earlier points."""
        return (earlier * (-squares / self._radius.square()).clamp_min(-200).exp()).sum(-1)


class QuantileLCB(LCB):
    r"""LCB on the lowest predictive draws, for multimodal outputs (Aushev et al., 2022, eq. 24).

    .. math:: -\mu_q + \sqrt{\beta_t \nu_q}

    `mu_q` and `nu_q` are the mean and variance of the draws below their `quantile`. Pending and
    earlier points shrink the GP's variance and have the narrow penalty of `LCB`. They also lower
    the value of their wider neighbourhood, so a batch moves on to the next mode that is as good.

    Args:
        model: A fitted `LatentDeepGP`, or an ordinary GP of the discrepancy.
        prior: Whatever `Prior` accepts.
        X_pending: `m x d` points that are being evaluated.
        noise: The variance of a future evaluation; by default the model's own.
        step: `t`, as for `LCB`.
        beta: `None` is the paper's schedule, that of `LCB`. But `nu_q` is mostly the simulator's
            own scatter, which no evaluation removes, so a large `beta` chases scatter.
        quantile: The share of the draws that is kept.
        temperature: Subtracts this many local standard deviations for each e-fold in the density
            of evaluations. At 1 they spread over the posterior, not its peak.
    """

    def __init__(
        self,
        model: Model,
        prior: Any,
        X_pending: Any = None,
        *,
        noise: Noise = None,
        step: int | None = None,
        beta: float | None = 1.0,
        quantile: float = 0.3,
        temperature: float = 0.0,
    ) -> None:
        if not 0 <= temperature < math.inf:
            raise ValueError(f"temperature={temperature}. Pass a finite number of 0 or more.")
        self.quantile, self.temperature = quantile, temperature
        super().__init__(model, prior, X_pending, noise=noise, step=step, beta=beta)

    def _prepare(self) -> None:
        super()._prepare()
        self._tail, predictor = LowerTail(self.predictor, self.quantile), self.predictor
        best = predictor.targets.topk(
            min(SCATTER_POINTS, len(predictor.targets)), largest=False
        ).indices
        prediction = predictor.at(predictor.train_X[best])
        variance = self._tail(prediction)[1] + prediction.noise.mean(0)
        self._sd = variance.median().sqrt() / self._unit
        self._evaluated = self.prior.box.transform(predictor.train_X)

    def _term(self, prediction: Prediction, reduction: Tensor) -> Tensor:
        mean, variance = self._tail(prediction, reduction)
        squares = squared_distances(self.prior.box.transform(prediction.X), self._evaluated)
        closeness = (1 + squares / (DENSITY_RADIUS * self._radius).square()) ** (
            -1 - self.prior.dim / 2
        )
        crowd = self.temperature * self._sd * closeness.sum(-1).log1p()
        return (self.beta**0.5 * variance.sqrt() - mean) / self._unit - crowd

    def _crowding(self, squares: Tensor, earlier: Tensor) -> Tensor:
        neighbours = (earlier * (-squares / (2 * NEIGHBOURHOOD**2)).exp()).sum(-1)
        return super()._crowding(squares, earlier) + TOLL * self._sd * neighbours / (1 + neighbours)


register(LCB, QuantileLCB)
