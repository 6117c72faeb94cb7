"""Tensors and objects as strict JSON, and back. A file can name only the classes allowed here."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..prior.discrete import Choice

HOMES = {"torch": torch.distributions, "pyro": pyro.distributions}
SCIPY_SCALAR = stats.rv_continuous, stats.rv_discrete
SCIPY_JOINT = {"multivariate_normal": ("mean", "cov"), "multivariate_t": ("loc", "shape", "df")}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A call that rebuilds an object: the name of its class, and the arguments."""

    name: str
    arguments: dict[str, Any]


def encoded(value: Any) -> Any:
    """`value` in JSON's terms. A dataclass becomes the recipe of its fields."""
    if isinstance(value, np.ndarray | np.generic):
        return encoded(value.tolist())
    if isinstance(value, Tensor):
        flat = [x if math.isfinite(x) else str(x) for x in value.flatten().tolist()]
        return {"tensor": flat, "shape": list(value.shape), "boolean": value.dtype == torch.bool}
    if isinstance(value, Recipe):
        return {"class": value.name, "arguments": encoded(value.arguments)}
    if dataclasses.is_dataclass(value):
        return encoded(Recipe(type(value).__name__, vars(value)))
    if isinstance(value, dict):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return encoded(torch.tensor(value, dtype=torch.float64, device="cpu"))
    return value


def decoded(value: Any, device: torch.device, parts: Mapping[str, Any]) -> Any:
    """What `encoded` was given. A recipe names one of `parts`, or a library's distribution."""
    if isinstance(value, list):
        return [decoded(item, device, parts) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"tensor", "shape", "boolean"}:
        dtype = torch.bool if value["boolean"] else torch.float64
        flat = torch.tensor([float(x) for x in value["tensor"]], dtype=dtype, device=device)
        return flat.reshape(value["shape"])
    if value.keys() == {"class", "arguments"}:
        name = str(value["class"])
        where = torch.device("cpu") if name.startswith("scipy.") else device
        return _built(name, decoded(value["arguments"], where, parts), parts)
    return {key: decoded(item, device, parts) for key, item in value.items()}


def _built(name: str, arguments: dict[str, Any], parts: Mapping[str, Any]) -> Any:
    home, _, member = name.partition(".")
    family = getattr(stats, member, None) if home == "scipy" else None
    if family is not None and (isinstance(family, SCIPY_SCALAR) or member in SCIPY_JOINT):
        named = {key: _numbers(item) for key, item in arguments["kwds"].items()}
        return family(*map(_numbers, arguments["args"]), **named)
    if name == "torch.inverse" and isinstance(arguments["of"], Transform):
        return arguments["of"].inv
    if name == "range":
        return range(*arguments["ends"])
    kind = getattr(HOMES.get(home), member, None)
    if isinstance(kind, type) and issubclass(kind, Distribution | Transform):
        return kind(**arguments)
    return (Choice if name == "Choice" else parts[name])(**arguments)


def _numbers(value: Any) -> Any:
    """For scipy, which cannot use the tensor that stands for an infinite number."""
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return value.tolist() if isinstance(value, Tensor) else value
