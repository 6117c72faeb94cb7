"""Integration points for the integrated acquisitions, other than their own."""

import torch
from torch import Tensor

from .inputs import as_count
from .prior import Prior

__all__ = ["grid"]

MOST_POINTS = 10**6


def grid(prior: object, side: int = 50) -> tuple[Tensor, Tensor]:
    """The midpoint rule on the search box: `s x d` points and `s` log-weights, `s = side^d`.

    Example:
        >>> points, log_weights = grid([(0, 2), (0, 3)], side=10)
        >>> round(log_weights.exp().sum().item(), 6)
        6.0
    """
    prior, side = Prior(prior), as_count(side, "side")
    if side**prior.dim > MOST_POINTS:
        raise ValueError(
            f"side={side} makes {side**prior.dim:,} points in {prior.dim} dimensions. Use a "
            "smaller side, or leave out points= to integrate by importance sampling."
        )
    axis = (torch.arange(side, dtype=torch.float64, device=prior.device) + 0.5) / side
    U = torch.cartesian_prod(*[axis] * prior.dim).reshape(-1, prior.dim)
    return prior.box.untransform(U), prior.box.log_jacobian(U) - U.new_tensor(len(U)).log()
