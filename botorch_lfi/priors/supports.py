"""Where a distribution has its mass, which is often less than it declares."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from ..numerics.seeding import seeded
from ..validation.inputs import as_tensor

WRAPPERS = "Independent", "ExpandedDistribution", "MaskedDistribution"
CIRCULAR = "VonMises", "SineBivariateVonMises", "SineSkewed"  # Of torch and pyro.
HALVINGS = 60  # Of the gap in which an edge lies: to the last digit of a float64.
WITNESSES = 8  # Draws that must agree on an edge, for it to be the same all along.


def declared(distribution: Any) -> Any:
    """Its `support`, or `None`."""
    try:
        return distribution.support
    except (AttributeError, NotImplementedError):
        return None


def limits_of(distribution: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and upper limits of a torch distribution, which broadcast to one draw.

    torch gives a transformed distribution the range of its last transform, whatever went in.
    """
    if _kind_of(distribution, *CIRCULAR):
        return like.new_tensor(-math.pi), like.new_tensor(math.pi)
    if _kind_of(distribution, *WRAPPERS):
        return limits_of(distribution.base_dist, like)
    if isinstance(distribution, D.MixtureSameFamily):
        axis = -1 - len(distribution.event_shape)
        lower, upper = limits_of(distribution.component_distribution, like)
        return (
            lower.amin(axis) if lower.ndim >= -axis else lower,
            upper.amax(axis) if upper.ndim >= -axis else upper,
        )
    if _is_transformed(distribution):
        limits = limits_of(distribution.base_dist, like)
        base = distribution.base_dist.sample((WITNESSES,)).to(like)
        for transform in _parts(distribution.transforms):
            limits, base = _image(transform, limits, base), transform(base)
        return limits
    return _ends(declared(distribution), like)


def log_density(distribution: Any, X: Tensor) -> Tensor:
    """Its `log_prob`, in which no component of a mixture counts beyond its own support."""
    if not isinstance(distribution, D.MixtureSameFamily):
        return distribution.log_prob(X)
    parts, events = distribution.component_distribution, len(distribution.event_shape)
    with seeded(0):
        lower, upper = limits_of(parts, X.detach().double())
    if (lower == lower.amin()).all() and (upper == upper.amax()).all():
        return distribution.log_prob(X)
    X = X.unsqueeze(-1 - events)
    inside = (lower < X) & (upper > X)
    # Outside, a component's formula may give NaN, or a number that is no density.
    harmless = torch.where(
        upper.isinf(), lower + 1, torch.where(lower.isinf(), upper - 1, (lower + upper) / 2)
    )
    values = parts.log_prob(torch.where(inside, X, harmless.nan_to_num(0, 0, 0).to(X)))
    values = values.where(inside.reshape(*values.shape, -1).all(-1), -math.inf)
    return (values + distribution.mixture_distribution.logits).logsumexp(-1)


def is_circular(distribution: Any) -> bool:
    """Whether a torch distribution is of angles, so that its support is one turn."""
    if _kind_of(distribution, *WRAPPERS):
        return is_circular(distribution.base_dist)
    if isinstance(distribution, D.MixtureSameFamily):
        return is_circular(distribution.component_distribution)
    if _is_transformed(distribution):
        linear = all(isinstance(t, D.AffineTransform) for t in _parts(distribution.transforms))
        return linear and is_circular(distribution.base_dist)
    return _kind_of(distribution, *CIRCULAR)


def found_edges(log_prob: Callable[[Tensor], Tensor], draws: Tensor, support: Tensor) -> Tensor:
    """The `2 x k` support, closed wherever the density ends at a flat edge near the draws."""
    support, ends = support.clone(), torch.stack(draws.aminmax(dim=0))

    def has_mass(j: int, value: float) -> list[bool]:
        X = draws[:WITNESSES].clone()
        X[:, j] = value
        try:
            return (log_prob(X) > -math.inf).tolist()
        except ValueError:  # As torch's distributions raise outside their support.
            return [False]

    for side, j in support.isinf().nonzero().tolist():
        inside, span = float(ends[side, j]), float(ends[side, j] - ends[1 - side, j])
        outside = inside + span
        if any(has_mass(j, outside)) or not all(has_mass(j, inside)):
            continue
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if all(has_mass(j, middle)) else (inside, middle)
        if not any(has_mass(j, outside)):
            # The round number that the user wrote, and not its neighbour in float32.
            tidy = round(inside, 5 - math.floor(math.log10(abs(span)))) + 0.0
            close = abs(tidy - inside) < 1e-6 * abs(span)
            support[side, j] = tidy if close and all(has_mass(j, tidy - 1e-12 * span)) else inside
    return support


def _kind_of(distribution: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(distribution).__mro__)


def _is_transformed(distribution: Any) -> bool:
    """Whether it is, and leaves its support to torch's guess."""
    owner = next((kind for kind in type(distribution).__mro__ if "support" in vars(kind)), None)
    return owner is D.TransformedDistribution


def _parts(transforms: list[D.Transform]) -> list[D.Transform]:
    parts: list[D.Transform] = []
    for transform in transforms:
        if isinstance(transform, D.ComposeTransform):
            parts += _parts(transform.parts)
        elif isinstance(transform, D.IndependentTransform):
            parts += _parts([transform.base_transform])
        else:
            parts.append(transform)
    return parts


def _ends(constraint: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """Of a torch constraint, or of what a user's class has in its place: `(low, high)`."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    pair = constraint() if callable(constraint) and not hasattr(constraint, "check") else constraint
    if not (hasattr(pair, "__len__") and len(pair) == 2):
        pair = getattr(pair, "lower_bound", -math.inf), getattr(pair, "upper_bound", math.inf)
    lower, upper = (as_tensor(x, "support", like.device) for x in pair)
    return lower, upper


def _image(
    transform: D.Transform, limits: tuple[Tensor, Tensor], draws: Tensor
) -> tuple[Tensor, Tensor]:
    """The limits after a transform. One that mixes coordinates keeps its whole range."""
    lowest, highest = _ends(transform.codomain, draws)
    apart = transform.domain.event_dim == 0 or isinstance(transform, D.AffineTransform)
    if not (apart and transform.bijective):
        return lowest, highest
    least, most = _ends(transform.domain, draws)
    lower, upper = (limit.clamp(least, most).expand_as(draws[0]) for limit in limits)
    rising = transform(draws.amax(0)) >= transform(draws.amin(0))
    images = [transform(lower), transform(upper)]
    if not isinstance(transform, D.CatTransform | D.StackTransform):
        # Transforms stop short of their ends, as a sigmoid does at 1e-308.
        images[0] = torch.where(lower == least, torch.where(rising, lowest, highest), images[0])
        images[1] = torch.where(upper == most, torch.where(rising, highest, lowest), images[1])
    lower, upper = (
        torch.where(rising, a, b).where(torch.where(rising, a, b).abs() > 1e-300, 0.0)
        for a, b in (images, images[::-1])
    )
    unknown = images[0].isnan() | images[1].isnan()
    return torch.where(unknown, lowest, lower), torch.where(unknown, highest, upper)
