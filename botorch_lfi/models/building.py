"""From a user's arguments and data to a model."""

import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..data import is_labelled, rows_like
from ..inputs import MOST_FITTED, as_column, as_matrix, check_size
from ..prior import Prior
from ..prior.bounds import as_bounds
from ..prior.box import Box
from ..prior.discrete import Grid


def build_model(
    factory: Callable[..., Model],
    train_X: Tensor,
    train_Y: Tensor,
    train_Yvar: Tensor | None = None,
    observed: Tensor | None = None,
    prior: Prior | None = None,
) -> Model:
    """The unfitted model. It gets the first that it takes of the prior, its bounds and its box."""
    bound = factory.keywords if isinstance(factory, partial) else {}
    named = parameters_of(factory)
    extras: dict[str, Any] = {}
    if prior is not None:
        offers = {
            "prior": prior,
            "bounds": prior.bounds,
            "input_transform": prior.box.on(prior.grid),
        }
        if name := next((name for name in offers if name in named and name not in bound), None):
            extras[name] = offers[name]
    if "observed" in named and "observed" not in bound:
        extras["observed"] = observed
    if train_Yvar is not None:
        if "train_Yvar" in named or any(p.kind is p.VAR_KEYWORD for p in named.values()):
            extras["train_Yvar"] = train_Yvar
        else:
            message = "The model takes no train_Yvar, so it ignores the variances."
            warnings.warn(message, stacklevel=2)
    if len(named) >= 2 and "train_X" not in named and "kwargs" not in list(named)[:2]:
        return factory(train_X, train_Y, **extras)
    return factory(train_X=train_X, train_Y=train_Y, **extras)


def parameters_of(factory: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A class's are those of its `__init__`. Python may give its `__new__`'s, which takes any."""
    call = partial(factory)
    if isinstance(kind := call.func, type):
        call = partial(kind.__init__, None, *call.args, **call.keywords)  # type: ignore[misc]
    return inspect.signature(call).parameters


def check_options(piece: Any) -> None:
    """Refuses a `functools.partial` with an option that its class or function does not have."""
    if not isinstance(piece, partial):
        return
    try:
        parameters = parameters_of(piece.func)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return
    known = [name for name in parameters if name not in ("train_X", "train_Y", "model")]
    for option in [name for name in piece.keywords if name not in parameters]:
        close = difflib.get_close_matches(option, known, 1)
        hint = f"Did you mean {close[0]}=?" if close else f"It has {', '.join(known) or 'none'}."
        name = getattr(piece.func, "__name__", piece.func)
        raise TypeError(f"{name} has no option {option}=. {hint}")


def training_points(
    train_X: Any, prior: Any, most: int = MOST_FITTED
) -> tuple[Tensor, Prior | None]:
    """`n x d` points of at `most` so many parameters, and the prior on their device."""
    prior = None if prior is None else Prior(prior)
    if prior is not None and (is_labelled(train_X) or prior.fixed):
        train_X = prior.read(train_X, "train_X")
    X = as_matrix(train_X, None, "train_X").detach()
    if len(X) == 0:
        raise ValueError("train_X is empty. Pass at least one evaluation.")
    check_size(len(X), X.shape[-1], most)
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


def support_around(X: Tensor, limits: Tensor | None) -> Tensor:
    """The limits, widened to the points. With none, what is always positive is taken to be."""
    lowest, highest = X.aminmax(dim=0)
    if limits is None:
        return torch.stack([torch.where(lowest > 0, 0.0, -torch.inf), highest + torch.inf])
    return torch.stack([limits[0].minimum(lowest), limits[1].maximum(highest)])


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
