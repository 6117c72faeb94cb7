"""How close a simulation must come to the data. Every threshold is in the user's units."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .inputs import require_share
from .models.acceptance import Acceptance, GaussianAcceptance, UniformAcceptance
from .models.predictor import Predictor
from .models.stock import is_multimodal
from .prior import Prior
from .sampling.ascent import peak

__all__ = ["Gaussian", "MinimumMean", "Quantile", "ShareOfRange"]

USUAL_LEVEL = 0.01  # The default threshold is this quantile of the discrepancies.
# That of a deep GP of one parameter: with fewer accepted values, chance would weigh its modes. With
# more parameters the same share reaches much farther from the data, so it is divided by d squared.
DEEP_LEVEL = 0.15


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
        require_share(self.level, "level")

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
        require_share(self.share, "share")

    def value(self, predictor: Predictor, prior: Prior) -> Tensor:
        least, most = predictor.warp.inverse(predictor.targets).aminmax()
        return least.lerp(most, self.share)


@dataclass(frozen=True)
class MinimumMean(Rule):
    """The minimum of the GP's mean, as in ELFI."""

    def value(self, predictor: Predictor, prior: Prior) -> Tensor:
        weights, spread = predictor.log_weights.exp(), predictor.targets.std().nan_to_num() + 1e-100

        def depth(X: Tensor) -> Tensor:
            return -weights @ predictor.mean(X) / spread

        best = peak(depth, prior, torch.cat([predictor.train_X, prior.sample(256, seed=0)]))
        return predictor.warp.inverse(-depth(best[None])[0] * spread)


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
def resolve(
    threshold: Any, model: Any, predictor: Predictor, prior: Prior
) -> tuple[float | Gaussian, Acceptance]:
    """The threshold's present value, and its link on the model's scale."""
    if threshold is None:
        deep = max(DEEP_LEVEL / prior.dim**2, USUAL_LEVEL)
        threshold = Quantile(deep if is_multimodal(model) else USUAL_LEVEL)
    given, like = checked(threshold), predictor.targets
    if isinstance(given, Gaussian):
        centre, shoulder = predictor.warp(like.new_tensor([given.mean, given.mean + given.sd]))
        return given, GaussianAcceptance(centre, (shoulder - centre).square())
    value = float(given.value(predictor, prior)) if isinstance(given, Rule) else given
    return value, UniformAcceptance(predictor.warp(like.new_tensor(value)))
