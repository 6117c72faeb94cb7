"""What torch's distributions do not say of themselves: their true support, and their float type."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch import distributions as D

from ..inputs import as_tensor

WRAPPERS = "Independent", "ExpandedDistribution", "MaskedDistribution"
CIRCULAR = "VonMises", "SineBivariateVonMises", "SineSkewed"  # Of torch and pyro.

Limits = tuple[Tensor, Tensor]


def mapped(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution with a function of each of its tensors, and with no validation."""
    if isinstance(value, Tensor):
        return function(value.detach())
    if type(value) in (list, tuple):
        return type(value)(mapped(item, function) for item in value)
    if not isinstance(value, D.Distribution | D.Transform):
        return value
    twin: Any = object.__new__(type(value))  # `copy.copy` makes an inverse forget its transform.
    for key, item in vars(value).items():
        # A transform's note of its inverse leads back to it.
        cached = key == "_inv" and type(value).__name__ != "_InverseTransform"
        vars(twin)[key] = None if cached else mapped(item, function)
    vars(twin)["_validate_args"] = False
    return twin


def declared(law: Any) -> Any:
    """Its `support` less any wrapping, or `None`."""
    try:
        support = law.support
    except (AttributeError, NotImplementedError):
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def ends(support: Any, like: Tensor) -> Limits:
    """Of a torch constraint, of scipy's method, or of `(low, high)`."""
    pair = support() if callable(support) else support
    if not hasattr(pair, "__len__"):
        pair = getattr(pair, "lower_bound", -math.inf), getattr(pair, "upper_bound", math.inf)
    lower, upper = (as_tensor(limit, "support", like.device) for limit in pair)
    return lower, upper


def limits_of(law: Any, like: Tensor) -> Limits:
    """The lower and the upper limits of a distribution, which broadcast to one draw.

    torch gives a transformed one the range of its last transform, whatever went in.
    """
    if _is_a(law, *CIRCULAR):
        return like.new_tensor(-math.pi), like.new_tensor(math.pi)
    if _is_a(law, *WRAPPERS):
        return limits_of(law.base_dist, like)
    if isinstance(law, D.MixtureSameFamily):
        axis, (lower, upper) = (
            -1 - len(law.event_shape),
            limits_of(law.component_distribution, like),
        )
        return (
            lower.amin(axis) if lower.ndim >= -axis else lower,
            upper.amax(axis) if upper.ndim >= -axis else upper,
        )
    if not (transforms := _transforms(law)):
        return ends(declared(law), like)
    limits, draws = limits_of(law.base_dist, like), law.base_dist.sample((8,)).to(like)
    for transform in transforms:
        limits, draws = _image(transform, limits, draws), transform(draws)
    return limits


def is_circular(law: Any) -> bool:
    """Whether it is a distribution of angles, so that its support is one turn."""
    if isinstance(law, D.MixtureSameFamily):
        return is_circular(law.component_distribution)
    transforms = _transforms(law)
    if _is_a(law, *WRAPPERS) or {type(part) for part in transforms} == {D.AffineTransform}:
        return is_circular(law.base_dist)
    return _is_a(law, *CIRCULAR)


def mixture_log_prob(law: D.MixtureSameFamily, limits: Limits, inner: Tensor, X: Tensor) -> Tensor:
    """Its `log_prob`, in which no component counts beyond its `limits`.

    There a formula may give NaN, or a number that is no density. So it gets the `inner` point.
    """
    X = X.unsqueeze(-1 - len(law.event_shape))
    inside = (limits[0] < X) & (limits[1] > X)
    values = law.component_distribution.log_prob(X.where(inside, inner))
    values = values.where(
        inside.expand(len(X), *inner.shape).reshape(*values.shape, -1).all(-1), -math.inf
    )
    return (values + law.mixture_distribution.logits).logsumexp(-1)


def _is_a(law: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(law).__mro__)


def _transforms(law: Any) -> list[D.Transform]:
    """Those of a transformed distribution that leaves its support to torch's guess."""

    def parts(transform: D.Transform) -> list[D.Transform]:
        if isinstance(transform, D.ComposeTransform):
            return [part for inner in transform.parts for part in parts(inner)]
        inner = transform.base_transform if isinstance(transform, D.IndependentTransform) else None
        return parts(inner) if inner else [transform]

    owner = next((kind for kind in type(law).__mro__ if "support" in vars(kind)), None)
    return parts(D.ComposeTransform(law.transforms)) if owner is D.TransformedDistribution else []


def _image(transform: D.Transform, limits: Limits, draws: Tensor) -> Limits:
    """The limits after a transform. One that mixes coordinates keeps its whole range."""
    (least, most), (lowest, highest) = (
        ends(getattr(side, "base_constraint", side), draws)
        for side in (transform.domain, transform.codomain)
    )
    apart = transform.domain.event_dim == 0 or isinstance(transform, D.AffineTransform)
    if not (apart and transform.bijective):
        return lowest, highest
    lower, upper = (limit.clamp(least, most).expand_as(draws[0]) for limit in limits)
    rising = transform(draws.amax(0)) >= transform(draws.amin(0))
    a, b = transform(lower), transform(upper)
    if not isinstance(transform, D.CatTransform | D.StackTransform):
        # Transforms stop short of their ends, as a sigmoid does at 1e-308.
        a = lowest.where(rising, highest).where(lower == least, a)
        b = highest.where(rising, lowest).where(upper == most, b)
    a, b = (end.where(~(end.abs() <= 1e-300), 0.0) for end in (a, b))
    unknown = a.isnan() | b.isnan()
    return lowest.where(unknown, a.minimum(b)), highest.where(unknown, a.maximum(b))
