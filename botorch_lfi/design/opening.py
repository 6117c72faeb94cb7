"""Where a search begins: the points that are chosen before there is a model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..models.regions.modes import FLOOR, Core, floored
from ..numerics.seeding import seeded
from ..prior import Prior
from .candidates import SPREAD_TRIES, farthest, nearby, prior_draws, spread

ANYWHERE = 4  # One point in this many comes from the whole prior, in case the start is poor.
# The distances from a guess, in the box's unit cube. Its error is unknown, so they span decades.
NEAREST, FARTHEST = 0.003, 0.3
MIDDLE = 0.68  # The share of a parameter's prior that counts as its middle: a Gaussian's first sd.
PEAKED = 0.5  # A prior whose middle takes more of the box than this is about flat.
POOL = 1024  # Prior draws for each point: enough that a few lie in the middle of 10 parameters.


@dataclass(frozen=True)
class Start:
    """What the user believes.

    Attributes:
        limits: `2 x d` ranges; both rows are equal for a number, and NaN for no guess.
    """

    limits: Tensor

    @classmethod
    def of(cls, start: Any, prior: Prior) -> Start:
        """From a point, or from a dict of numbers and `(low, high)` ranges."""
        if hasattr(start, "keys"):
            beliefs = {str(name): start[name] for name in start.keys()}  # noqa: SIM118
        else:
            try:
                (point,) = prior.read(start, "start").reshape(-1, prior.dim)
            except ValueError as error:
                raise ValueError(
                    f"start={start!r:.80}. Pass one number for each of {prior.names}, or a dict "
                    "that gives some of them a number or a (low, high) range."
                ) from error
            beliefs = dict(zip(prior.names, point, strict=True))
        found = cls(prior.ranges(beliefs, "start"))
        with seeded(0):
            if not len(found._allowed(prior, found._centres(prior, 4096))):
                raise ValueError(
                    f"start={start!r:.80} is outside the prior: it has no mass there. Check the "
                    "prior's constraint, or give another start."
                )
        return found

    def points(self, prior: Prior, occupied: Tensor, q: int) -> Tensor:
        """`q x d` points of the initial design, after the `occupied` ones."""
        exact = self.limits[0] == self.limits[1]
        for _ in range(q):
            if len(occupied) % ANYWHERE == ANYWHERE - 1:
                X = prior_draws(prior, SPREAD_TRIES)
            else:
                X = self._allowed(prior, self._centres(prior, 4096))[:SPREAD_TRIES]
                X = X if len(X) else prior_draws(prior, SPREAD_TRIES)
                if (occupied[:, exact] == self.limits[0, exact]).all(-1).any() and exact.any():
                    moved = nearby(prior, X[:1], _log_uniform(NEAREST, FARTHEST, X[:1, 0]))
                    kept = self._allowed(prior, torch.where(exact, moved, X[:1]))
                    X = kept if len(kept) else moved
            occupied = torch.cat([occupied, farthest(prior, X, occupied)])
        return occupied[-q:]

    def _centres(self, prior: Prior, n: int) -> Tensor:
        """Uniform on the ranges, in the box's scales, and from the prior for the rest."""
        X, (low, high) = prior_draws(prior, n), prior.box.transform(self.limits)
        within = prior.box.untransform(low + (high - low) * torch.rand_like(X))
        return torch.where(self.limits[0].isnan(), X, torch.clamp(within, *self.limits))

    @staticmethod
    def _allowed(prior: Prior, X: Tensor) -> Tensor:
        return X[prior.log_prob(X) > -math.inf]


def sifted(X: Tensor, heights: Tensor | None) -> tuple[Tensor, Tensor]:
    """`n x d` points with any `n` heights: those that are a guide, and those that are hopeless."""
    if heights is None or not len(X):
        return X, X[:0]
    hopeless = Core.of(heights := floored(heights), X.shape[-1]).hopeless | (heights <= FLOOR)
    return X[~hopeless], X[hopeless]


def from_the_middle(prior: Prior, occupied: Tensor, q: int) -> Tensor:
    """`q x d` prior draws that avoid each other, most in the middle of each peaked marginal.

    Draws that only avoid each other lie in the tails. The best of those tends to explain the data
    as noise, and a climb from there ends on a side mode.
    """
    with seeded(0):
        U = prior.box.transform(prior_draws(prior, POOL))
    low, high = U.quantile(U.new_tensor([1 - MIDDLE, 1 + MIDDLE]) / 2, dim=0)
    peaked = high - low < PEAKED
    if not peaked.any():
        return spread(prior, occupied, q)
    for _ in range(q):
        X = prior_draws(prior, POOL)
        if len(occupied) % ANYWHERE != ANYWHERE - 1:
            levels = (X.argsort(0).argsort(0).to(X) + 0.5) / len(X)
            outlying = ((2 * levels - 1).abs() * peaked).amax(-1).clamp_min(MIDDLE)
            X = X[outlying.argsort(stable=True)]
        occupied = torch.cat([occupied, farthest(prior, X[:SPREAD_TRIES], occupied)])
    return occupied[-q:]


def from_good_points(prior: Prior, good: Tensor, bad: Tensor, occupied: Tensor, q: int) -> Tensor:
    """`q x d` points, most of them about the few `good` ones, and nearer than any `bad` one."""
    centres = good[torch.randint(len(good), (q,), device=good.device)]
    room = torch.cdist(prior.box.transform(centres), prior.box.transform(bad)).amin(-1)
    radii = room.clamp(1e-9, FARTHEST) * _log_uniform(0.05, 1.0, room)
    anywhere = (torch.arange(q, device=good.device) + len(occupied)) % ANYWHERE == ANYWHERE - 1
    return torch.where(anywhere[:, None], spread(prior, occupied, q), nearby(prior, centres, radii))


def _log_uniform(low: float, high: float, like: Tensor) -> Tensor:
    return low * (high / low) ** torch.rand_like(like)
