"""A posterior as plain JSON. docs/storage.md has the format, and `loading.py` reads it."""

import dataclasses
import inspect
import json
import os
from typing import Any

import numpy as np
import pyro.distributions
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from ..models.contract import Surrogate, unwrapped
from ..models.frame import Frame
from ..models.predictor import Predictor
from ..models.warps import CoreCompression, Power, TailCompression, Warp
from ..prior import Prior
from ..priors.box import Box
from ..priors.distributions import Flat, TorchBlock
from ..validation.inputs import as_file
from .disk import replace_file

FORMAT, VERSION = "botorch_lfi posterior", 2


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A call that rebuilds an object: the name of its class, and the arguments."""

    name: str
    arguments: dict[str, Any]


def model_record(model: Any, predictor: Predictor) -> dict[str, Any]:
    """The model as it is now. One that involves the user's code has only its data and state."""
    model = unwrapped(model)
    state = {name: value.detach().clone() for name, value in model.state_dict().items()}
    record = {"state": state, "log_prior": getattr(model, "log_prior", None)}
    data = {"train_X": predictor.train_X, "train_Y": predictor.targets[:, None]}
    noise = predictor.known_noise
    if isinstance(model, Surrogate):
        arguments = {key: _part(value) for key, value in model.arguments().items()}
        code = any(isinstance(value, torch.nn.Module) for value in arguments.values())
        if type(model).__module__.startswith("botorch_lfi.") and not code:
            return record | {"recipe": Recipe(type(model).__name__, arguments)}
        data["train_Y"] = arguments["train_Y"].reshape(len(predictor.train_X), -1)
        noise = arguments.get("train_Yvar")
    return record | {"data": data if noise is None else data | {"train_Yvar": noise[:, None]}}


def prior_recipes(prior: Prior) -> list[Any] | None:
    """Of its independent blocks, or `None` if it involves the user's code."""
    try:
        return None if prior.constraints else [_block(block) for block in prior.blocks]
    except (AttributeError, LookupError):
        return None


def write(path: str | os.PathLike[str], record: dict[str, Any]) -> None:
    """Replaces the file in one step, so a failure leaves any old one whole."""
    text = json.dumps({"format": FORMAT, "version": VERSION} | _plain(record), allow_nan=False)
    replace_file(as_file(path), text.encode())


def _block(block: Any) -> Any:
    if isinstance(block, Flat):
        return block.support
    if isinstance(block, TorchBlock):
        return _distribution(block.distribution)
    frozen = block.distribution
    if type(getattr(stats, frozen.dist.name)) is not type(frozen.dist):
        raise LookupError
    return Recipe(f"scipy.{frozen.dist.name}", {"args": list(frozen.args), "kwds": frozen.kwds})


def _distribution(value: Any) -> Any:
    if isinstance(value, Tensor | int | float):
        return value
    name = type(value).__name__
    homes = {"torch": torch.distributions, "pyro": pyro.distributions}
    home = [key for key, module in homes.items() if getattr(module, name, None) is type(value)]
    if not (home and isinstance(value, Distribution)):
        raise LookupError
    parameters = inspect.signature(type(value)).parameters.values()
    # Of several ways to give the same thing, such as a covariance or its factor, one will do.
    either = [p.name for p in parameters if p.default is None and p.name != "validate_args"]
    wanted = [p.name for p in parameters if p.default is not None] + either[:1]
    attributes = {"base_distribution": "base_dist"}
    arguments = {key: _distribution(getattr(value, attributes.get(key, key))) for key in wanted}
    return Recipe(f"{home[0]}.{name}", arguments)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Tensor):
        flat = [x if np.isfinite(x) else str(x) for x in value.flatten().tolist()]
        return {"tensor": flat, "shape": list(value.shape), "boolean": value.dtype == torch.bool}
    if isinstance(value, Recipe):
        return {"class": value.name, "arguments": _plain(value.arguments)}
    if dataclasses.is_dataclass(value):
        return _plain(Recipe(type(value).__name__, vars(value)))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return _plain(torch.tensor(value, dtype=torch.float64, device="cpu"))
    return value


def _part(value: Any) -> Any:
    """The recipe of one of our warps or input transforms. Anything else stays as it is."""
    name = type(value).__name__
    if type(value) is TailCompression:
        return Recipe(name, {"dim": value.dim, "scales": value.choices, "slack": value.slack})
    if type(value) is CoreCompression:
        return Recipe(name, {"dim": value.dim})
    if type(value) is Power:
        return Recipe(name, {"powers": value.choices})
    if type(value) is Box:
        return Recipe(name, {"bounds": value.bounds, "logarithmic": value.logarithmic})
    if type(value) is Frame:
        return Recipe(name, {"box": _part(value.box), "support": value.edges})
    return Recipe(name, {}) if type(value) is Warp else value
