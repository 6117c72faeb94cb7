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
        starts, place, bounds = _coordinates(prior, X)

    def point(v: Tensor) -> Tensor:
        return place(v[None]).clamp(*prior.box.bounds)

    @torch.enable_grad()
    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        v = X.new_tensor(values).requires_grad_()
        depth = (top.values[0] - height(point(v))[0]).clamp_max(DEEPEST)
        return depth.item(), torch.autograd.grad(depth, v)[0].nan_to_num().cpu().numpy()

    tried = starts[top.indices].tolist()
    found = [optimize.minimize(objective, v, jac=True, bounds=bounds) for v in tried]
    return point(X.new_tensor(min(found, key=lambda result: result.fun).x))[0]


def _coordinates(
    prior: Prior, X: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor], list[tuple[float, float]]]:
    """The points in coordinates that suit an optimiser, the way back, and the limits there.

    A smooth field's density is far too stiff for any that only scale each parameter.
    """
    whitening = prior.whitening
    if whitening.root.tril(-1).any():
        unlimited = [(-math.inf, math.inf)] * prior.dim
        return whitening.whitened(X), lambda W: whitening.points(W)[0], unlimited
    unit = (U := prior.box.transform(X)).std(0).clamp_min(1e-9)
    bounds = [(0.0, 1 / side) for side in unit.tolist()]
    return U.clamp(0, 1) / unit, lambda V: prior.box.untransform(V * unit), bounds
