"""A posterior as plain JSON. docs/storage.md has the format, and `loading.py` reads it."""

import dataclasses
import json
import os
import warnings
from numbers import Number
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..data import Observation
from ..inputs import as_file
from ..models.contract import Surrogate, unwrapped
from ..models.predictor import Predictor
from ..models.transforms.frame import Frame
from ..models.transforms.warps import CoreCompression, Power, TailCompression, Warp
from ..prior import Prior
from ..prior.box import Box
from .files import replace_file
from .journal import protect_journal
from .priors import prior_recipes
from .recipes import Recipe, encoded

__all__ = ["model_record", "prior_record", "write"]

FORMAT, VERSION = "botorch_lfi posterior", 4
PROBES = 8  # The points at which a model that must be rebuilt by the user's code is compared.


def model_record(model: Any, predictor: Predictor) -> dict[str, Any]:
    """The model as it is now. One that involves the user's code has only its data and state."""
    model = unwrapped(model)
    state = {name: value.detach().clone() for name, value in model.state_dict().items()}
    record = {"state": state, "log_prior": getattr(model, "log_prior", None)}
    data = {"train_X": predictor.train_X, "train_Y": predictor.targets[:, None]}
    if isinstance(model, Surrogate):
        arguments = {key: _part(value) for key, value in model.arguments().items()}
        if model.implies_log_likelihood:  # It needs the prior, so it has no recipe.
            stock = _is_ours(model) and arguments["covar_module"] is None
            record["class"] = type(model).__name__ if stock else None
            record["likelihood"] = arguments["likelihood"] is not None
        elif _is_ours(model) and all(map(_is_data, arguments.values())):
            return record | {"recipe": Recipe(type(model).__name__, arguments)}
        X = data["train_X"] = arguments.get("train_X", predictor.train_X)
        data["train_Y"] = arguments["train_Y"].reshape(len(X), -1)
        noise = arguments.get("train_Yvar")
        data |= {key: arguments[key] for key in ("observed",) if arguments.get(key) is not None}
        record["options"] = {
            key: arguments[key] for key in model.options if arguments.get(key) is not None
        }
    else:
        noise = _fixed_noise(model)
    data |= {} if noise is None else {"train_Yvar": noise.reshape(-1, 1)}
    return record | {"data": data, "probes": probes(predictor)}


def prior_record(prior: Prior) -> dict[str, Any]:
    """The prior and its search box. One that involves the user's code has no recipe."""
    if (recipes := prior_recipes(prior)) is None:
        warnings.warn("The prior involves code, so pass it again when you load.", stacklevel=3)
    return {
        "prior": recipes,
        "names": prior.names,
        "all_names": prior.all_names,
        "arrays": list(prior.arrays.items()),
        "fixed": list(prior.fixed.items()),
        "periodic": prior.periodic,
        "even": prior.grid.even,
        "support": prior.unturned().support,
        "box": prior.bounds,
        "logarithmic": prior.box.logarithmic,
    }


@torch.no_grad()
def probes(predictor: Predictor) -> Tensor:
    """Predicted means and standard deviations, midway between some of the training points."""
    X = predictor.train_X
    prediction = predictor.at((X + X.roll(1, 0))[:: max(len(X) // PROBES, 1)] / 2)
    return torch.stack([prediction.mean, prediction.variance.clamp_min(0).sqrt()])


def write(path: str | os.PathLike[str], record: dict[str, Any]) -> None:
    """Replaces the file in one step, so a failure leaves any old one whole. Never a journal."""
    text = json.dumps({"format": FORMAT, "version": VERSION} | encoded(record), allow_nan=False)
    protect_journal(file := as_file(path))
    replace_file(file, text.encode())


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("botorch_lfi.")


def _is_data(value: Any) -> bool:
    """Whether the file can hold it with no help from the user's code."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    if dataclasses.is_dataclass(value):
        return _is_ours(value) and _is_data(vars(value))
    return value is None or isinstance(value, Tensor | np.ndarray | np.generic | Number | str)


def _fixed_noise(model: Any) -> Tensor | None:
    """The variances that a model of BoTorch's was given, in the user's units."""
    if not isinstance(getattr(model, "likelihood", None), FixedNoiseGaussianLikelihood):
        return None
    noise = model.likelihood.noise_covar.noise.detach().reshape(-1, 1)
    if hasattr(model, "outcome_transform"):
        noise = model.outcome_transform.untransform(torch.zeros_like(noise), noise)[1]
    return noise.double().clone()


def _part(value: Any) -> Any:
    """The recipe of the data, or of one of our warps or transforms. Anything else stays."""
    name = type(value).__name__
    if type(value) is Observation:
        present = torch.tensor(value.present, device="cpu").view(value.shape)
        labels = {"names": value.names, "groups": value.groups}
        return Recipe(
            name, {"values": torch.tensor(value.values, device="cpu"), "present": present} | labels
        )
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
