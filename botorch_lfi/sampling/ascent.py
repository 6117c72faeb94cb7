"""The peak of a function on a prior's support."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from ..prior import Prior

STARTS = 3  # The highest draw may be in a lesser mode, when two are about as high.
DEEPEST = 1e3  # In nats below the best start: a line search can back off from this, not from inf.


def peak(function: Callable[[Tensor], Tensor], prior: Prior, X: Tensor) -> Tensor:
    """The best `d` parameters that L-BFGS-B finds from the best few of `n x d` points."""

    def height(X: Tensor) -> Tensor:
        return torch.where(prior.allows(X), function(X), -math.inf).nan_to_num(-math.inf)

    with torch.no_grad():
        top = height(X).topk(min(STARTS, len(X)))
        U = prior.box.transform(X)
    unit, best = U.std(0).clamp_min(1e-9), top.values[0]

    def point(v: Tensor) -> Tensor:
        return prior.box.untransform(v * unit)[None].clamp(*prior.box.bounds)

    @torch.enable_grad()
    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        v = U.new_tensor(values).requires_grad_()
        depth = (best - height(point(v))[0]).clamp_max(DEEPEST)
        return depth.item(), torch.autograd.grad(depth, v)[0].nan_to_num().cpu().numpy()

    bounds = [(0, 1 / side) for side in unit.tolist()]
    starts = (U[top.indices].clamp(0, 1) / unit).tolist()
    found = [optimize.minimize(objective, v, jac=True, bounds=bounds) for v in starts]
    return point(U.new_tensor(min(found, key=lambda result: result.fun).x))[0]
