"""The integration points that a user gives an integrated acquisition."""

import math
from typing import Any

from torch import Tensor

from ..inputs import as_matrix, as_tensor, by_name, require_finite
from ..prior import Prior


def as_quadrature(points: Any, log_weights: Any, prior: Prior) -> tuple[Tensor, Tensor]:
    """`s x d` points and their `s` log-weights, on the prior's device."""
    points = by_name(points, prior.names, "points")
    points = as_matrix(points, prior.dim, "points", prior.device).detach()
    if log_weights is None:
        return points, points.new_full((len(points),), -math.log(len(points)))
    log_weights = as_tensor(log_weights, "log_weights", points.device).detach()
    if log_weights.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(
            f"log_weights has shape {tuple(log_weights.shape)}. Pass {len(points)} values, "
            "one for each of the points."
        )
    require_finite(log_weights.clamp_min(0), "log_weights")
    return points, log_weights.reshape(-1)
