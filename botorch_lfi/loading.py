"""Reads a saved posterior. The file can only name classes from the lists here."""

import copy
import json
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from botorch.models import ApproximateGPyTorchModel
from botorch.models.model import Model
from torch import Tensor

from . import gp
from .data import Observation
from .diagnostics.forecast import Unmeasured
from .diagnostics.summary import FailedEvaluations
from .diagnostics.track import TrackRecord
from .diagnostics.verdict import Check
from .inputs import Device, as_device, as_file
from .models.building import build_model, parameters_of
from .models.contract import Surrogate, unwrapped
from .models.deep.model import LatentDeepGP
from .models.exact.defaults import DiscrepancyGP, LogLikelihoodGP
from .models.exact.model import restoring
from .models.multioutput.predictions import PredictionGP
from .models.regions.feasibility import FailureRegion, Feasibility
from .models.stock import predictor_of
from .models.summaries.model import SummaryGP
from .models.transforms.frame import Frame
from .models.transforms.warps import CoreCompression, Warp
from .posteriors.log_likelihood import LogLikelihoodPosterior
from .posteriors.posterior import Posterior, Provenance
from .prior import Prior
from .prior.box import Box
from .routes.discrepancy import DiscrepancyPosterior, QuantilePosterior
from .routes.predictions import PredictionPosterior
from .routes.summaries import SummaryPosterior
from .storage.migration import upgraded
from .storage.recipes import decoded
from .storage.saving import FORMAT, VERSION, probes
from .thresholds import Gaussian

__all__ = ["load_posterior"]

# Gaps between a rebuilt model's predictions and the saved ones: rounding; and worth no warning.
SAME, ALIKE = 1e-9, 1e-4
_MODELS: tuple[Any, ...] = LogLikelihoodGP, DiscrepancyGP, LatentDeepGP, SummaryGP
_PARTS: dict[str, Any] = {name: getattr(gp, name) for name in gp.__all__} | {
    kind.__name__: kind
    for kind in (
        *_MODELS,
        *(Box, Frame, Warp, CoreCompression, Gaussian, FailedEvaluations, TrackRecord, Check),
        Unmeasured,
    )
}
_PARTS["Observation"] = Observation.restored
_POSTERIORS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(LogLikelihoodPosterior, DiscrepancyPosterior, QuantilePosterior),
        *(SummaryPosterior, PredictionPosterior),
    )
}


def load_posterior(
    path: str | os.PathLike[str],
    *,
    prior: Any = None,
    model: Callable[..., Model] | None = None,
    posterior: Callable[..., Posterior] | None = None,
    device: Device = None,
    likelihood: Callable[..., Any] | None = None,
) -> Posterior:
    """Opens a file from `posterior.save`. It needs no simulator, and runs no code from the file.

    Args:
        path: The file.
        prior: Needed only if the prior has a constraint, or a distribution of your own.
        model: Needed only if the model, or a part of it such as its kernel, is not ours: the
            class or function that built it, from `train_X`, `train_Y` and any `train_Yvar`.
        posterior: Needed only if the posterior's class is your own.
        device: By default the CPU.
        likelihood: Needed only if `Predictions` was given one: the same function.
    """
    where, record = as_device(device or "cpu"), _read(as_file(path))
    if record.get("prior") is None and prior is None:
        raise ValueError(f"The prior of {path} involves code, which is not saved. Pass prior=.")
    stored = record.get("model", {})
    if stored.get("likelihood") and likelihood is None:
        raise ValueError(f"The likelihood of {path} is code, which is not saved. Pass likelihood=.")
    if likelihood is not None and not stored.get("likelihood"):
        raise ValueError(f"{path} was made with no likelihood of yours. Leave out likelihood=.")
    if model is None and stored.get("class") == "PredictionGP":
        model = PredictionGP
    if model is not None and likelihood is not None:
        model = _offered(model, {"likelihood": likelihood})
    if "data" in stored and model is None:
        raise ValueError(f"The model of {path} involves code of yours. Pass model=, to build it.")
    if (kind := posterior or _POSTERIORS.get(str(record.get("kind")))) is None:
        raise ValueError(f"{path} is a {record.get('kind')}, a class of yours. Pass posterior=.")
    if prior is not None and Prior(prior).dim != len(record.get("names", ())):
        raise ValueError(f"{path} has the parameters {record.get('names')}. Pass their prior.")
    try:
        with restoring():
            return _assemble(upgraded(record), prior, model, kind, where)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or does not suit model= ({error!r:.200}).") from error


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        ours, newer = record["format"] == FORMAT, record["version"] > VERSION
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a saved posterior. Pass a file from posterior.save().")
    if newer:
        raise ValueError(
            f"{path} has format version {record['version']}, and this botorch_lfi reads up to "
            f"{VERSION}. Upgrade botorch_lfi."
        )
    return record


def _assemble(
    stored: dict[str, Any], spec: Any, factory: Any, kind: Any, device: torch.device
) -> Posterior:
    record = decoded(stored | {"model": None}, device, _PARTS)
    if spec is None:
        blocks = record["prior"]
        spec = [tuple(b.squeeze(-1)) if isinstance(b, Tensor) else b for b in blocks]
        spec = blocks[0] if len(blocks) == 1 else spec
    prior = Prior(spec, record["support"], record["names"], periodic=record.get("periodic"))
    prior.grid = replace(prior.grid, even=record["even"])
    prior.arrays = dict(record.get("arrays", ()))
    if record.get("fixed"):
        prior.all_names, prior.fixed = tuple(record["all_names"]), dict(record["fixed"])
    # The box of a periodic parameter is the turn that the model was fitted in.
    prior = (
        prior.to(device).turned(record["box"][0]) if record.get("periodic") else prior.to(device)
    )
    prior.box = Box(record["box"], record["logarithmic"], spacing=prior.grid)
    # A model knows which parameters are discrete only from its prior.
    models = {model.__name__: partial(model, prior=prior) for model in _MODELS if prior.grid}
    model = _fitted(decoded(stored["model"], device, _PARTS | models), factory, prior)
    posterior = kind(model, prior, **record["options"])
    if estimate := record.get("estimate"):
        posterior.link = replace(posterior.link, estimate=estimate)
    regions = [FailureRegion(U, failing) for U, failing in record["regions"]]
    feasibility = Feasibility(Box(*record["regions_box"]), regions) if regions else None
    track = record.get("track", TrackRecord())
    known = feasibility, record["failed"], track, record.get("unmeasured")
    return posterior.replaced(Provenance(record["seed"], *known))


def _fitted(stored: dict[str, Any], factory: Any, prior: Prior) -> Model:
    """The model with its saved state. The user's is built as a study would, or else bare."""
    if "data" not in stored:
        return _with_state(stored["recipe"], stored)
    found, errors = [], []
    if options := stored.get("options"):
        factory = _offered(factory, options)
    for offered in (prior, None) if "probes" in stored else (None, prior):
        try:
            built = build_model(factory, **copy.deepcopy(stored["data"]), prior=offered)
            model = _with_state(unwrapped(built), stored)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            errors.append(error)
            continue
        if (gap := _gap(model, stored.get("probes"))) < SAME:
            return model
        found.append((gap, model))
    if not found:
        raise errors[0]
    gap, model = min(found, key=lambda pair: pair[0])
    if gap > ALIKE:
        given = "likelihood=" if stored.get("likelihood") and stored.get("class") else "model="
        warnings.warn(
            f"The model that {given} builds predicts otherwise than the one that was saved, by "
            f"{gap:.2g} of the range. Pass the same class or function, with the same options.",
            stacklevel=4,
        )
    return model


def _offered(factory: Callable[..., Model], options: dict[str, Any]) -> Callable[..., Model]:
    """The factory, with those options that it takes. One that takes none supplies its own."""
    named = parameters_of(factory)
    loose = any(parameter.kind is parameter.VAR_KEYWORD for parameter in named.values())
    return partial(factory, **{key: options[key] for key in options if loose or key in named})


def _with_state(model: Any, stored: dict[str, Any]) -> Model:
    if stored["log_prior"] is not None:
        model.log_prior = stored["log_prior"]
    # BoTorch's own method looks for training data, which its variational models do not hold.
    kind = torch.nn.Module if isinstance(model, ApproximateGPyTorchModel) else type(model)
    kind.load_state_dict(
        model, (model.state_dict() if "partial" in stored else {}) | stored["state"]
    )
    return model.eval()


def _gap(model: Model, saved: Tensor | None) -> float:
    """How far its predictions are from the saved ones, as a share of their range."""
    if saved is None:
        return 0.0
    with torch.no_grad():
        found = probes(model.predictor() if isinstance(model, Surrogate) else predictor_of(model))
    if found.shape != saved.shape:
        return math.inf
    span = saved[0].max() - saved[0].min() + saved[1].max()
    return float(((found - saved).abs().max() / span).nan_to_num(0.0))
