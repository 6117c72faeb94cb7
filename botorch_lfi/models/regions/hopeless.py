"""When a model's hopeless values mark out a region to keep away from.

They leave the GP, which so learns nothing from them. A classifier learns where they are.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...prior import Prior
from ...prior.box import Box
from ..contract import Focus
from ..parts.features import squared_distances
from ..predictor import Predictor
from .feasibility import Feasibility, find_region

CAUTION = 2.0  # A point must be this many times as near a good evaluation as a hopeless one.
DOUBT = 2.0  # Standard deviations above its mean that the GP takes to be possible.
LEAST_SPREAD = 0.01  # Of the box, for when the good points are one, or in line.
LEAST_CHANCE = 0.25  # Of a useful value. It is below a half, so that an edge can be tried.


@torch.no_grad()
def cuts_posterior(focus: Focus, predictor: Predictor, prior: Prior) -> bool:
    """Whether the posterior has been found, and the GP alone might give a hopeless point mass.

    Its doubt counts too: a rule would go back there again and again, and the GP learn nothing.
    """
    core = focus.core
    if not (core.full and core.hopeless.any()):
        return False

    def highest(X: Tensor) -> Tensor:
        belief = predictor.at(X)
        return predictor.warp.inverse(belief.mean + DOUBT * belief.variance.sqrt())[0]

    heights = predictor.map(highest, focus.points) + prior.log_prob(focus.points)
    return bool(heights[core.hopeless].max() >= heights[core.indices[0]] - core.depth / 2)


def posterior_feasibility(
    focus: Focus | None, predictor: Predictor, prior: Prior
) -> Feasibility | None:
    """The chance of escaping the hopeless values, if they cut into the posterior.

    It is `None` for a prior that a study has weighted, since that holds the chance already.
    """
    if focus is None or prior.log_weight is not None:
        return None
    return _feasibility(focus, prior) if cuts_posterior(focus, predictor, prior) else None


class Fence(ABC):
    """What keeps a design away from hopeless values. Its methods map `m x d` points to `m`."""

    @abstractmethod
    def log_chance(self, X: Tensor) -> Tensor:
        """That a value is not hopeless. It weights the prior."""

    @abstractmethod
    def trespass(self, X: Tensor) -> Tensor:
        """0 where an evaluation is worth making. Elsewhere its slope leads an optimiser back."""


def fence_of(focus: Focus | None, predictor: Predictor, prior: Prior) -> Fence | None:
    """The fence, if hopeless values cut into the posterior or that is yet to be found."""
    if focus is None or prior.log_weight is not None:
        return None
    if cuts_posterior(focus, predictor, prior):
        if feasibility := _feasibility(focus, prior):
            return _Classified(feasibility)
    elif focus.core.full or not focus.core.hopeless.any():
        return None
    return _Nearest(focus, prior.box)


class _Classified(Fence):
    def __init__(self, feasibility: Feasibility) -> None:
        self._feasibility = feasibility

    def log_chance(self, X: Tensor) -> Tensor:
        return self._feasibility.log_chance(X)

    def trespass(self, X: Tensor) -> Tensor:
        return (math.log(LEAST_CHANCE) - self.log_chance(X)).relu().log1p()


class _Nearest(Fence):
    """Rules a point in or out by the nearest evaluations, which needs no evidence of a region.

    On the way up the GP extrapolates by thousands of nats, which no classifier's doubt outweighs.
    """

    def __init__(self, focus: Focus, box: Box) -> None:
        U, hopeless = box.transform(focus.points), focus.core.hopeless
        self._box, self._sides = box, (U[~hopeless], U[hopeless])
        # The good points are confined along the parameters that decide, so those count the most.
        self._spread = self._sides[0].std(0, correction=0).clamp_min(LEAST_SPREAD)

    def log_chance(self, X: Tensor) -> Tensor:
        return torch.zeros_like(X[:, 0]).masked_fill(self.trespass(X.detach()) > 0, -math.inf)

    def trespass(self, X: Tensor) -> Tensor:
        Z = self._box.transform(X) / self._spread
        good, bad = (squared_distances(Z, U / self._spread).amin(-1) for U in self._sides)
        return torch.where(CAUTION**2 * good > bad, 1 + good.log1p(), 0.0)


@torch.no_grad()
def _feasibility(focus: Focus, prior: Prior) -> Feasibility | None:
    region = find_region(prior.box.transform(focus.points), focus.core.hopeless)
    return None if region is None else Feasibility(prior.box, [region])
