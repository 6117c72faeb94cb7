"""What every model does with its arguments."""

import math
from typing import Any

import torch
from torch import Tensor

from ...data import is_labelled, rows_like
from ...inputs import as_column, as_matrix, check_size
from ...prior import Prior
from ...prior.bounds import as_bounds
from ...prior.box import Box
from ...prior.discrete import Grid


def training_points(train_X: Any, prior: Any) -> tuple[Tensor, Prior | None]:
    """`n x d` points, and the prior on their device."""
    prior = None if prior is None else Prior(prior)
    if prior is not None and (is_labelled(train_X) or prior.fixed):
        train_X = prior.read(train_X, "train_X")
    X = as_matrix(train_X, None, "train_X").detach()
    if len(X) == 0:
        raise ValueError("train_X is empty. Pass at least one evaluation.")
    check_size(*X.shape)
    return X, None if prior is None else prior.to(X.device)


def training_set(train_X: Any, train_Y: Any, prior: Any) -> tuple[Tensor, Tensor, Prior | None]:
    """`n x d` points, `n` values, and the prior on their device."""
    X, prior = training_points(train_X, prior)
    train_Y = rows_like(train_Y, train_X, "train_Y")
    return X, as_column(train_Y, len(X), "train_Y", X.device).detach(), prior


def search_box(X: Tensor, bounds: Any, prior: Prior | None) -> Box:
    """The input scaling of a model: from `bounds`, else the prior's, else the range of the data."""
    if bounds is not None:
        limits = as_bounds(bounds, X.shape[-1], X.device, prior.names if prior else ())
        if not limits.isfinite().all():
            raise ValueError(f"bounds={limits.tolist()}. Pass finite bounds, such as Prior.bounds.")
        return Box(limits, grid=grid_of(prior))
    return Box.around(X) if prior is None else prior.box.on(prior.grid)


def grid_of(prior: Prior | None) -> Grid:
    """A model knows which parameters are discrete only from its prior."""
    return Grid() if prior is None else prior.grid


def spread_out(Z: Tensor, count: int) -> Tensor:
    """Up to `count` of `n x d` points, each the farthest from those before it."""
    return Z[farthest_first(Z, count)]


def farthest_first(Z: Tensor, count: int) -> Tensor:
    """The indices of the points of `spread_out`."""
    distances = torch.cdist(Z, Z)
    chosen, nearest = [distances.sum(0).argmin()], torch.full_like(distances[0], math.inf)
    for _ in range(min(count, len(Z)) - 1):
        nearest = nearest.minimum(distances[chosen[-1]])
        chosen.append(nearest.argmax())
    return torch.stack(chosen)
