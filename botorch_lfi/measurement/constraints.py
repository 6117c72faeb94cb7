"""Makes torch's distributions honour their constraints term by term, and without raising.

Their own validation refuses a whole batch for one bad row. Without it they give numbers that are no
densities: `Poisson(-5).log_prob(0)` is +5. The user's function builds them and may return only a
tensor, so the one place to reach them is their class.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, constraints
from torch.distributions.utils import lazy_property

_GUARDED, _LOCK = {"log_prob", "cdf", "_validate_args"}, threading.RLock()


@contextmanager
def constrained() -> Iterator[None]:
    """In the block, on this thread, a term with invalid arguments is NaN; off the support, -inf."""
    thread = threading.get_ident()

    def lookup(law: Distribution, name: str) -> Any:
        value = object.__getattribute__(law, name)
        if name not in _GUARDED or threading.get_ident() != thread:
            return value
        return callable(value) and partial(_guarded, law, name, value)

    with _LOCK:
        nested = "__getattribute__" in vars(Distribution)
        Distribution.__getattribute__ = lookup  # type: ignore[assignment, method-assign]
        try:
            yield
        finally:
            if not nested:
                del Distribution.__getattribute__


@contextmanager
def validating() -> Iterator[None]:
    """In the block, distributions raise on invalid arguments, whatever pyro or the user has set."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(True)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _guarded(law: Distribution, name: str, method: Callable[..., Tensor], value: Any) -> Tensor:
    valid, terms = list(_valid_arguments(law)), method(value)
    # A mixture's components, and the parts of a joint distribution, answer for themselves.
    if name == "log_prob" and not isinstance(law, MixtureSameFamily) and isinstance(value, Tensor):
        with suppress(NotImplementedError):
            support: Any = law.support
            if _can_fail(support, most_dims=0):
                # A user who passes validate_args=False may mean counts that are not whole.
                whole = (
                    value.floor() if support.is_discrete and value.is_floating_point() else value
                )
                terms = terms.where(support.check(whole), -math.inf)
    for mask in valid:
        terms = terms.where(mask, math.nan)
    return terms


def _valid_arguments(law: Distribution) -> Iterator[Tensor]:
    """For each argument that it was given, booleans that broadcast to its batch."""
    with suppress(NotImplementedError):
        for name, constraint in law.arg_constraints.items():
            derived = isinstance(getattr(type(law), name, None), lazy_property)
            # A matrix is costly to check, and its factorisation fails or gives NaN by itself.
            if _can_fail(constraint, most_dims=1) and (name in vars(law) or not derived):
                mask, dims = constraint.check(getattr(law, name)), len(law.batch_shape)
                yield mask.flatten(dims).all(-1) if mask.ndim > dims else mask


def _can_fail(constraint: Any, most_dims: int) -> bool:
    unlimited = constraint in (None, constraints.real, constraints.real_vector)
    return (
        not (unlimited or constraints.is_dependent(constraint))
        and constraint.event_dim <= most_dims
    )
