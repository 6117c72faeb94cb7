"""Limits of the parameters, in the forms that people write them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..data import float_type, in_full, is_labelled, shown, to_array
from ..inputs import Device, as_tensor, by_name

OPEN = -math.inf, math.inf
COARSE = 0.05  # The share of a prior's width that a step of its float type may be.


def as_bounds(
    bounds: Any, dim: int | None = None, device: Device = None, names: Sequence[str] = ()
) -> Tensor:
    """`2 x d` bounds with each lower limit below its upper limit. They may be infinite.

    Args:
        bounds: Two rows. If `dim` is known, also a `(low, high)` pair for each parameter, or one
            for all. With `names`, also a table, or a dict of pairs for some of the parameters.
        dim: The number of parameters.
        device: By default, where the bounds are.
        names: The parameters'.
    """
    kind = float_type(bounds)
    if isinstance(bounds, Mapping):
        rows = _from_dict(bounds, names)
    elif isinstance(bounds, list | tuple) and not is_labelled(bounds):
        rows = _from_lists(bounds, dim)
    else:
        rows = by_name(bounds, names, "bounds") if names else bounds
    limits = as_tensor(rows, "bounds", device)
    limits = limits[:, None].repeat(1, dim or 1) if limits.shape == (2,) else limits
    if limits.ndim != 2 or len(limits) != 2 or dim not in (None, limits.shape[1]):
        raise ValueError(
            f"bounds have shape {tuple(limits.shape)}. Pass 2 x {dim or 'd'}: a row of lower "
            "limits, then a row of upper limits."
        )
    remedy = "Make lower < upper; to fix a parameter, give one number as its prior."
    if kind != np.float64:
        remedy += f" If {kind} has rounded them together, give them in float64."
    for j, (lower, upper) in enumerate(limits.T.tolist()):
        name = f"Parameter {repr(names[j]) if names else j}"
        if not lower < upper:
            raise ValueError(
                f"{name} has the lower bound {in_full(lower)} and the upper bound "
                f"{in_full(upper)}. {remedy}"
            )
        step = float(np.finfo(kind).eps) * max(abs(lower), abs(upper))
        require_resolved(f"The range of p{name[1:]}", kind, lower, step, upper - lower)
    return limits


def require_resolved(what: str, kind: np.dtype, place: float, step: float, width: float) -> None:
    """Refuses a prior of this `width` whose float type may have moved it by a `step`."""
    remedy = "Build it from float64 numbers, as in torch.tensor(x, dtype=torch.float64)."
    if kind == np.float64:
        remedy = "Subtract an offset from the parameter, and add it back in the simulator."
    if step > COARSE * width > 0:
        raise ValueError(
            f"{what} is in {kind}, whose steps near {place:.12g} are up to {step:.2g}: too coarse "
            f"for so narrow a prior, which may have moved from where you put it. {remedy}"
        )


def _from_dict(bounds: Mapping[Any, Any], names: Sequence[str]) -> np.ndarray:
    if not names:
        raise ValueError("bounds is a dict, and the parameters have no names. Pass prior= too.")
    pairs = {str(name): to_array(_closed(pair), "bounds") for name, pair in bounds.items()}
    for name, pair in pairs.items():
        if name not in names:
            raise ValueError(f"bounds has the name {name!r}. The parameters are {shown(names)}.")
        if pair.shape != (2,):
            raise ValueError(f"bounds[{name!r}] is {pair}. Pass (low, high); None is no limit.")
    return np.stack([pairs.get(name, OPEN) for name in names], -1)


def _from_lists(bounds: Sequence[Any], dim: int | None) -> Any:
    """A pair for each parameter, or two rows. Two pairs must make sense in one way only."""
    if len(bounds) != dim or not all(isinstance(x, list | tuple) and len(x) == 2 for x in bounds):
        return _closed(bounds)
    pairs = to_array([_closed(pair) for pair in bounds], "bounds").T
    if dim != 2:
        return pairs
    rows = to_array(_closed(bounds), "bounds")
    as_pairs, as_rows = ((limits[0] < limits[1]).all() for limits in (pairs, rows))
    if as_pairs and as_rows and (pairs != rows).any():
        raise ValueError(
            f"bounds={bounds!r} could be read in two ways. For a row of lower limits and a row of "
            f"upper ones, write np.array({rows.tolist()}). For a (low, high) pair per parameter, "
            f"write a dict of them, or np.array({pairs.tolist()})."
        )
    return pairs if as_pairs else rows


def _closed(limits: Any) -> Any:
    """A pair of limits, or of rows of them, with infinity for each `None`."""

    def filled(side: Any, infinity: float) -> Any:
        if isinstance(side, list | tuple):
            return [filled(limit, infinity) for limit in side]
        return infinity if side is None else side

    limits = (None, None) if limits is None else limits
    is_pair = isinstance(limits, list | tuple) and len(limits) == 2
    return list(map(filled, limits, OPEN)) if is_pair else limits
