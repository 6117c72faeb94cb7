"""How close a simulation must come to the data. Every threshold is in the user's units."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .links import GaussianLink, Link, UniformLink
from .models.predictor import Predictor
from .prior import Prior
from .seeding import seeded

__all__ = ["Gaussian", "MinimumMean", "Quantile", "ShareOfRange"]


class Rule(ABC):
    """A threshold that follows the evaluations."""

    @abstractmethod
    def value(self, predictor: Predictor, prior: Prior) -> Tensor:
        """The present threshold."""


@dataclass(frozen=True)
class Quantile(Rule):
    """A quantile of the discrepancies so far (Järvenpää et al., 2019).

    Args:
        level: Between 0, the smallest discrepancy, and 1.
    """

    level: float = 0.01

    def __post_init__(self) -> None:
        _check_share(self.level, "level")

    def value(self, predictor: Predictor, prior: Prior) -> Tensor:
        return predictor.warp.inverse(predictor.targets).quantile(self.level)


@dataclass(frozen=True)
class ShareOfRange(Rule):
    """The smallest discrepancy, plus a share of their range (Zimmerman, 2018, eq. 8).

    Args:
        share: Between 0 and 1.
    """

    share: float = 0.05

    def __post_init__(self) -> None:
        _check_share(self.share, "share")

    def value(self, predictor: Predictor, prior: Prior) -> Tensor:
        least, most = predictor.warp.inverse(predictor.targets).aminmax()
        return least.lerp(most, self.share)


@dataclass(frozen=True)
class MinimumMean(Rule):
    """The minimum of the GP's mean, as in ELFI. It is found by a shrinking random search."""

    def value(self, predictor: Predictor, prior: Prior) -> Tensor:
        weights, box = predictor.log_weights.exp(), prior.box
        with seeded(0):
            X = torch.cat([predictor.train_X, prior.sample(256)])
            for turn in range(8):
                means = predictor.map(lambda chunk: weights @ predictor.mean(chunk), X)
                means = torch.where(prior._allows(X) & prior._in_box(X), means, math.inf)
                best = X[means.topk(8, largest=False).indices]
                U = box.transform(best).repeat(16, 1)
                U = U + 0.1 * 0.5**turn * torch.randn_like(U)
                X = torch.cat([best, box.untransform(U.clamp(0, 1))])
        return predictor.warp.inverse(means.min())


@dataclass(frozen=True)
class Gaussian:
    """Weighs a discrepancy by `N(mean, sd^2)` (Järvenpää et al., 2019, supplement D).

    Under a warp, the weight is the Gaussian on the model's scale through the images of `mean` and
    `mean + sd`.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 <= self.sd < math.inf):
            raise ValueError(f"mean={self.mean}, sd={self.sd}. Pass finite numbers, with sd >= 0.")


Threshold = float | Rule | Gaussian


def checked(threshold: Any) -> Threshold:
    """A finite number, a rule or a `Gaussian`."""
    if isinstance(threshold, Rule | Gaussian):
        return threshold
    number = threshold.item() if hasattr(threshold, "item") else threshold
    if not isinstance(number, Real):
        raise TypeError(
            f"threshold={threshold!r:.60}. Pass a number, or an instance such as "
            "botorch_lfi.thresholds.Quantile(0.01)."
        )
    if not math.isfinite(number):
        raise ValueError(f"threshold={number}. Pass a finite number, in the discrepancy's units.")
    return float(number)


@torch.no_grad()
def resolve(threshold: Any, predictor: Predictor, prior: Prior) -> tuple[float | Gaussian, Link]:
    """The threshold's present value, and its link on the model's scale."""
    given, like = checked(threshold), predictor.targets
    if isinstance(given, Gaussian):
        centre, shoulder = predictor.warp(like.new_tensor([given.mean, given.mean + given.sd]))
        return given, GaussianLink(centre, (shoulder - centre).square())
    value = float(given.value(predictor, prior)) if isinstance(given, Rule) else given
    return value, UniformLink(predictor.warp(like.new_tensor(value)))


def _check_share(value: float, name: str) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name}={value}. Pass a share between 0 and 1.")
