"""The recipes of a prior, if it is made only of what torch, pyro and scipy offer."""

from __future__ import annotations

import inspect
import json
from typing import Any

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Transform

from ..numerics.seeding import seeded
from ..prior import Prior
from ..prior.blocks import Counted, Flat, Listed
from .recipes import HOMES, SCIPY_JOINT, Recipe, decoded, encoded

TRIAL_DRAWS = 32
AGREEMENT = 1e-4  # Of log densities. A distribution built in float32 keeps about seven digits.
_INVERSE = type(ExpTransform().inv)
_ATTRIBUTES = {"base_distribution": "base_dist"}  # Where they differ from the argument's name.
_NO_MATTER = "validate_args", "cache_size"


def prior_recipes(prior: Prior) -> list[Any] | None:
    """Of its independent blocks, or `None` unless they rebuild the very same density."""
    if prior.constraints or prior.log_weight is not None:
        return None
    try:
        return [b.support if isinstance(b, Flat) else _tried(b) for b in prior.blocks]
    except Exception:  # A recipe is read off a class's signature, which any class may belie.
        return None


def _tried(block: Any) -> Recipe:
    describe: Any = _of_torch if isinstance(block.distribution, Distribution) else _of_scipy
    if isinstance(block, Listed | Counted):
        describe = _of_choice if isinstance(block, Listed) else _of_range
    recipe, device = describe(block.distribution), block.support.device
    stored = json.loads(json.dumps(encoded(recipe), allow_nan=False))
    (twin,) = Prior(decoded(stored, device, {})).to(device).blocks
    with seeded(0):
        X = block.sample(TRIAL_DRAWS)
    if not torch.allclose(twin.log_prob(X), block.log_prob(X), AGREEMENT, AGREEMENT, True):
        raise LookupError
    return recipe


def _of_choice(choice: Any) -> Recipe:
    if not all(type(x) in (str, int, float, bool, type(None)) for x in choice.options):
        raise LookupError
    return Recipe("Choice", vars(choice))


def _of_range(values: range) -> Recipe:
    return Recipe("range", {"ends": [values.start, values.stop, values.step]})


def _of_scipy(frozen: Any) -> Recipe:
    name = type(frozen).__name__.removesuffix("_frozen")
    if name in SCIPY_JOINT:
        kwds = {key: getattr(frozen, key) for key in SCIPY_JOINT[name]}
        return Recipe(f"scipy.{name}", {"args": [], "kwds": kwds})
    if type(getattr(stats, frozen.dist.name)) is not type(frozen.dist):
        raise LookupError
    return Recipe(f"scipy.{frozen.dist.name}", {"args": list(frozen.args), "kwds": frozen.kwds})


def _of_torch(value: Any) -> Any:
    if isinstance(value, Tensor | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_of_torch(item) for item in value]
    if type(value) is _INVERSE:
        return Recipe("torch.inverse", {"of": _of_torch(value.inv)})
    name = type(value).__name__
    home = [key for key, module in HOMES.items() if getattr(module, name, None) is type(value)]
    if not (home and isinstance(value, Distribution | Transform)):
        raise LookupError
    parameters = [
        p for p in inspect.signature(type(value)).parameters.values() if p.name not in _NO_MATTER
    ]
    # Of several ways to give the same thing, such as a covariance or its factor, one will do.
    either = [p.name for p in parameters if p.default is None]
    wanted = [p.name for p in parameters if p.default is not None] + either[:1]
    arguments = {key: _of_torch(getattr(value, _ATTRIBUTES.get(key, key))) for key in wanted}
    return Recipe(f"{home[0]}.{name}", arguments)
