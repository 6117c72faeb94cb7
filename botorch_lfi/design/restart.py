"""A trust-region search for the top of the hill that one evaluation stands on.

It models only the points around its best one, so the modes that are known do not draw it away.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..models.quadratic import LocalQuadratic
from .climb import step_limits
from .terrain import Terrain

# The steps that take turns: a length in radii, and how far it is pushed aside, in its own lengths,
# to learn the gradient where the next steps will start.
ASIDE = 0.4
STEPS = ((1.0, 0.0), (2.5, 0.0), (1.0, ASIDE), (1.0, ASIDE), (1.5, ASIDE))
NUDGE = 1e-3  # Added to every push, so that the straight steps of a large batch differ too.
ROUND = 4  # New results, after which the trust region changes.
SHRINK, GROWTH = 0.7, 1.5  # The limits of its radius's change in a round.
# In a round its shape moves half way to the quadratic's, as far as this ratio of curvatures.
FLATTEST = 0.1
NEIGHBOURHOOD = 3.0  # In radii, the distance within which it uses evaluations that are not its own.
PATIENCE = 12  # Its pace is judged over this many evaluations, and one more for each parameter.
LEAST_PROMISE = 0.3  # Nats. With less to gain, it has arrived.
# A step is pushed aside by at least this share of the radius, times its entry in `STEPS`, so that
# points near the top still spread enough to show the curvature.
LEAST_ASIDE = 0.3
JOSTLE = 0.1  # The relative noise on a probe or a push, so that no two points coincide.
HALVINGS = 12  # Of a step that the prior forbids, before a prior draw takes its place.
CLIFF = 1e12  # Nats. A larger fall is a stand-in for -inf.


@dataclass(frozen=True)
class Restart:
    """A search's state; it is journalled.

    Attributes:
        origin: The id of the evaluation that it began at.
        axes: `d x d`. Its trust region is the unit ball times this, about its best evaluation.
        centre: `d` coordinates of that evaluation when `axes` last changed.
        size: How many finished evaluations it had then.
    """

    origin: int
    axes: Tensor
    centre: Tensor
    size: int = 1

    def advance(
        self, terrain: Terrain, own: Tensor, known: Tensor, pending: int, q: int
    ) -> tuple[Tensor, Restart] | None:
        """Its next `q x d` points and state, or `None` if it has ended.

        Args:
            terrain: All the finished evaluations.
            own: `n` booleans: its origin, and those that it chose.
            known: `n` booleans: those that lead to a mode that is found.
            pending: How many more of them are in flight.
            q: The number of points.
        """
        heights, dim = terrain.heights[own], len(self.axes)
        if len(heights) == 0:
            return None
        top, size = heights.max(), len(heights)
        if stalled(heights.cummax(0).values[dim:], dim, float(terrain.heights.max() - top)):
            return None
        centre = terrain.Z[own][heights.argmax()]
        U = (terrain.Z - centre) @ torch.linalg.inv(self.axes)
        distances, rises = U.norm(dim=-1), terrain.heights - top
        if (known & (distances < 1) & (rises > 0)).any():
            return None  # Another search has been here, and higher.
        usable = (own | (distances < NEIGHBOURHOOD)) & (rises > -CLIFF) & (distances > 0)
        # Half as many again as a quadratic has terms: more would reach too far to be local.
        nearest = distances[usable].argsort()[: (dim + 1) * (dim + 2) * 3 // 4 + 2]
        U, rises = U[usable][nearest], rises[usable][nearest]
        state, radius = self, 1.0
        if len(U) <= dim:
            failures = max(size - 1 - len(U), 0)
            steps = _probes(U, pending, q) * SHRINK**failures
        else:
            quadratic = LocalQuadratic.of(U, rises)
            if quadratic(quadratic.steps(U.new_tensor([NEIGHBOURHOOD]))) < LEAST_PROMISE:
                return None
            if size >= self.size + ROUND:
                moved = ((centre - self.centre) @ torch.linalg.inv(self.axes)).norm()
                radius = float(moved.clamp(SHRINK, GROWTH))
                axes = radius * _reshaping(quadratic.hessian) @ self.axes
                state = replace(self, axes=axes, centre=centre, size=size)
            steps = _steps(quadratic, radius, size + pending, q)
        return _allowed(terrain, centre, steps @ self.axes), state


def stalled(records: Tensor, dim: int, behind: float = 0.0) -> bool:
    """Whether a search that is `behind` the best, with these best heights so far, is too slow.

    It must lately have gained half of that, and as much as a typical draw lies below its mode.
    """
    recent = dim + PATIENCE
    return len(records) > recent and not records[-1] - records[-1 - recent] > max(dim, behind) / 2


def _probes(U: Tensor, pending: int, q: int) -> Tensor:
    """`q x d` steps along the directions that `n x d` offsets cover least."""
    directions = torch.linalg.eigh(U.T @ U)[1].T
    turns = torch.arange(pending, pending + q, device=U.device)
    steps = directions[turns % len(directions)]
    return steps * torch.randn_like(steps[:, :1]).sign() + JOSTLE * torch.randn_like(steps)


def _steps(quadratic: LocalQuadratic, radius: float, turn: int, q: int) -> Tensor:
    """`q x d` steps uphill, no two alike."""
    like = quadratic.gradient
    turns = torch.arange(turn, turn + q, device=like.device)
    lengths, aside = like.new_tensor(STEPS)[turns % len(STEPS)].T
    steps = quadratic.steps(radius * lengths)
    reach = steps.norm(dim=-1)
    # Where the top is within reach, a longer step would be the same step.
    aside = torch.where((lengths > 1) & (reach < radius), ASIDE, aside + NUDGE)
    doubtful = quadratic.doubtful[(aside > NUDGE).cumsum(0).sub(1) % len(like)]
    signs = torch.randn_like(reach).sign() * (1 + JOSTLE * torch.randn_like(reach))
    return steps + (signs * aside * reach.clamp(LEAST_ASIDE * radius, radius))[:, None] * doubtful


def _reshaping(hessian: Tensor) -> Tensor:
    """A `d x d` map that keeps volume, and stretches the flat directions."""
    curvatures, axes = torch.linalg.eigh(hessian)
    logs = (curvatures.abs().maximum(FLATTEST * curvatures.abs().max()) + 1e-300).log()
    return (axes * ((logs.mean() - logs) / 4).exp()) @ axes.T


def _allowed(terrain: Terrain, centre: Tensor, steps: Tensor) -> Tensor:
    """The ends of `q x d` steps, which are halved and jostled until the prior allows them."""
    prior, start = terrain.prior, terrain.untransform(centre[None])
    halvings = torch.arange(HALVINGS, dtype=steps.dtype, device=steps.device)[:, None, None]
    tries = steps * (1 + halvings.clamp_max(1) * torch.randn_like(halvings * steps)) / 2**halvings
    X = terrain.untransform(centre + tries).clamp(*step_limits(prior, start))
    allowed = prior.log_prob(X) > -math.inf
    first = X.take_along_dim(allowed.int().argmax(0)[None, :, None], 0)[0]
    return torch.where(allowed.any(0)[:, None], first, prior.sample(len(steps)))
