"""Reads a saved posterior. The file can only name classes from the lists here."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyro.distributions
import torch
from botorch.models.model import Model
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from .. import gp
from ..diagnostics.summary import FailedEvaluations
from ..diagnostics.track import TrackRecord
from ..diagnostics.verdict import Check
from ..models.contract import unwrapped
from ..models.deep.model import LatentDeepGP
from ..models.discrepancy import DiscrepancyGP
from ..models.feasibility import FailureRegion, Feasibility
from ..models.frame import Frame
from ..models.log_likelihood import LogLikelihoodGP
from ..models.summaries.model import SummaryGP
from ..models.warps import CoreCompression, Warp
from ..prior import Prior
from ..priors.box import Box
from ..storage.migration import upgraded
from ..storage.saving import FORMAT, VERSION
from ..thresholds import Gaussian
from ..validation.inputs import Device, as_device, as_file
from .base import Posterior, Provenance
from .discrepancy import DiscrepancyPosterior
from .log_likelihood import LogLikelihoodPosterior
from .pointwise import PointwisePosterior
from .quantile import QuantilePosterior
from .summaries import SummaryPosterior

__all__ = ["load_posterior"]

_PARTS: dict[str, Any] = {name: getattr(gp, name) for name in gp.__all__} | {
    kind.__name__: kind
    for kind in (
        *(LogLikelihoodGP, DiscrepancyGP, LatentDeepGP, SummaryGP),
        *(Box, Frame, Warp, CoreCompression, Gaussian, FailedEvaluations, TrackRecord, Check),
    )
}
_ESTIMATES = {"mean": "_log_mean", "median": "_log_median", "cautious": "_log_cautious"}
_POSTERIORS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (LogLikelihoodPosterior, DiscrepancyPosterior, QuantilePosterior, SummaryPosterior)
}


def load_posterior(
    path: str | os.PathLike[str],
    *,
    prior: Any = None,
    model: Callable[..., Model] | None = None,
    device: Device = None,
) -> Posterior:
    """Opens a file from `posterior.save`. It needs no simulator, and runs no code from the file.

    Args:
        path: The file.
        prior: Needed only if the prior has a constraint, or a distribution of your own.
        model: Needed only if the model, or a part of it such as its kernel, is not ours: builds
            it from `train_X`, `train_Y` and, if it had them, `train_Yvar`.
        device: By default the CPU.
    """
    where, record = as_device(device or "cpu"), _read(as_file(path))
    if record.get("prior") is None and prior is None:
        raise ValueError(f"The prior of {path} involves code, which is not saved. Pass prior=.")
    if "data" in record.get("model", {}) and model is None:
        raise ValueError(f"The model of {path} involves code of yours. Pass model=, to build it.")
    if prior is not None and Prior(prior).dim != len(record.get("names", ())):
        raise ValueError(f"{path} has the parameters {record.get('names')}. Pass their prior.")
    try:
        return _assemble(_revive(upgraded(record), where), prior, model, where)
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


def _assemble(record: dict[str, Any], spec: Any, factory: Any, device: torch.device) -> Posterior:
    stored = record["model"]
    model = unwrapped(factory(**stored["data"])) if "data" in stored else stored["recipe"]
    if stored["log_prior"] is not None:
        model.log_prior = stored["log_prior"]
    model.load_state_dict(stored["state"])
    if spec is None:
        blocks = record["prior"]
        spec = [tuple(b[:, 0].tolist()) if isinstance(b, Tensor) else b for b in blocks]
        spec = blocks[0] if len(blocks) == 1 else spec
    prior = Prior(spec, record["support"], record["names"], periodic=record.get("periodic"))
    if record.get("fixed"):
        prior = prior.holding(record["all_names"], dict(record["fixed"]))
    # The box of a periodic parameter is the turn that the model was fitted in.
    prior = (
        prior.to(device).turned(record["box"][0]) if record.get("periodic") else prior.to(device)
    )
    prior.box = Box(record["box"], record["logarithmic"])
    posterior = _POSTERIORS[record["kind"]](model.eval(), prior, **record["options"])
    if isinstance(posterior, PointwisePosterior):
        posterior = posterior.with_estimate(_ESTIMATES[record["estimate"]])
    regions = [FailureRegion(U, failing) for U, failing in record["regions"]]
    feasibility = Feasibility(Box(*record["regions_box"]), regions) if regions else None
    track = record.get("track", TrackRecord())
    return posterior.replaced(Provenance(record["seed"], feasibility, record["failed"], track))


def _revive(value: Any, device: torch.device) -> Any:
    if isinstance(value, list):
        return [_revive(item, device) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        dtype = torch.bool if value["boolean"] else torch.float64
        flat = torch.tensor([float(x) for x in value["tensor"]], dtype=dtype, device=device)
        return flat.reshape(value["shape"])
    if "class" in value:
        return _build(value["class"], _revive(value["arguments"], device))
    return {key: _revive(item, device) for key, item in value.items()}


def _build(name: str, arguments: dict[str, Any]) -> Any:
    home, _, member = str(name).partition(".")
    if home == "scipy" and isinstance(family := getattr(stats, member, None), stats.rv_continuous):
        return family(*arguments["args"], **arguments["kwds"])
    kind = getattr({"torch": torch.distributions, "pyro": pyro.distributions}.get(home), member, 0)
    if isinstance(kind, type) and issubclass(kind, Distribution):
        return kind(**arguments)
    return _PARTS[name](**arguments)
