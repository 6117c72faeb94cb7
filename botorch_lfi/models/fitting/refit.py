"""Fits a model from where a past fit left off, doing no more work than the new data call for."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model

from ..adapters.stock import update
from ..contract import Fit, Surrogate, unwrapped
from ..log_likelihood import LogLikelihoodGP
from .selection import update_and_choose


def fitted(model: Model, n: int, last: Fit) -> tuple[Model, Fit]:
    """The model of `n` evaluations. If the fit fails, it keeps the last good hyperparameters."""
    model = _resumed(model, last)
    if not _load(model, last.hyperparameters):
        last = Fit({})
    start = {name: parameter.detach().clone() for name, parameter in model.named_parameters()}
    try:
        with torch.enable_grad():
            fit = _updated(model, n, last)
        finite = [parameter.isfinite().all() for parameter in model.parameters()]
        if finite and not torch.stack(finite).all():
            raise ArithmeticError("some hyperparameters are not finite")
    except Exception as error:
        kept = "the last good hyperparameters" if last.hyperparameters else "its initial ones"
        warnings.warn(f"The model's fit failed ({error!r}), so it keeps {kept}.", stacklevel=2)
        _load(model, start)
        return model.eval(), last
    return model.eval(), replace(fit, hyperparameters=hyperparameters_of(model))


def restored(model: Model, fit: Fit) -> bool:
    """Whether a past `fit` suits the model, in which case it is now as that left it."""
    # Only a model's `update` takes up estimates, and it has nothing to do for the data it had.
    usable = bool(fit.hyperparameters) and not fit.estimates
    return usable and _load(_resumed(model, fit), fit.hyperparameters)


def hyperparameters_of(model: Model) -> dict[str, Any]:
    """By name, as nested lists."""
    parameters = dict(model.named_parameters())
    if not parameters:
        return {}
    # They leave a GPU in one copy.
    flat = torch.cat([p.detach().flatten() for p in parameters.values()]).cpu()
    pieces = iter(flat.split([p.numel() for p in parameters.values()]))
    return {name: next(pieces).view(p.shape).tolist() for name, p in parameters.items()}


def _updated(model: Model, n: int, last: Fit) -> Fit:
    inner = unwrapped(model)
    if isinstance(inner, LogLikelihoodGP) and inner.may_change_coordinates:
        return update_and_choose(inner, last)
    return update(model, n, last)


def _resumed(model: Model, last: Fit) -> Model:
    if isinstance(inner := unwrapped(model), Surrogate):
        inner.resume(last)
    return model


@torch.no_grad()
def _load(model: Model, hyperparameters: dict[str, Any]) -> bool:
    """Whether the values suit this model, in which case it now has them."""
    parameters = dict(model.named_parameters())
    if parameters.keys() != hyperparameters.keys():
        return False
    values = {
        name: torch.as_tensor(hyperparameters[name], dtype=p.dtype, device=p.device)
        for name, p in parameters.items()
    }
    if any(values[name].shape != p.shape for name, p in parameters.items()):
        return False
    model.train()
    for name, parameter in parameters.items():
        parameter.copy_(values[name])
    for part in model.modules():
        if isinstance(part, Surrogate):
            part.adapt()
    return True
