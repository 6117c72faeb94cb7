"""When a model is refitted: from where a past fit left off, with no more work than is due."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

from .contract import Fit, Surrogate, unwrapped

USUAL_COST = 2.0  # Nats that a new point may add to the loss, beyond the average of the others.
SURPRISE = 5.0  # Nats by which new data may raise it beyond that, before a refinement comes early.


def keep_up(model: Surrogate, last: Fit) -> Fit:
    """Keeps, refines or searches for its hyperparameters, as the data since `last` call for."""
    pace = model.pace()
    n, runs = pace.size, pace.runs or pace.size
    recent = last.searched / pace.search_at < runs < last.searched * pace.search_at
    if recent and model.restore(last.estimates):
        usual = last.loss + (n - last.size) * (max(last.loss / last.size, 0) + USUAL_COST)
        if n < pace.refine_at * last.refined:
            if (loss := model.present_loss()) is None:
                return replace(last, size=n)
            if loss < usual + SURPRISE:
                return model.concluded(replace(last, size=n, loss=loss))
        loss = model.refine(n / last.size if last.refined else math.inf)
        if loss < usual + pace.setback:
            refined = n if pace.refine_at else 0
            return model.concluded(replace(last, size=n, loss=loss, refined=refined))
    return model.concluded(Fit({}, n, model.search(), n, runs, compared=last.compared))


def fitted(model: Model, n: int, last: Fit) -> tuple[Model, Fit]:
    """The model of `n` evaluations. If the fit fails, it keeps the last good hyperparameters."""
    model = _resumed(model, last)
    if not _load(model, last.hyperparameters):
        last = Fit({}, compared=last.compared)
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
        return model.eval(), replace(last, failed=True)
    return model.eval(), replace(fit, hyperparameters=hyperparameters_of(model), failed=False)


def restored(model: Model, fit: Fit) -> bool:
    """Whether a past `fit` suits the model, in which case it is now as that left it."""
    if not (fit.hyperparameters and _load(_resumed(model, fit), fit.hyperparameters)):
        return False
    return not isinstance(inner := unwrapped(model), Surrogate) or inner.restore(fit.estimates)


def hyperparameters_of(model: Model) -> dict[str, Any]:
    """By name, as nested lists."""
    parameters = dict(model.named_parameters())
    if not parameters:
        return {}
    # They leave a GPU in one copy.
    flat = torch.cat([p.detach().flatten() for p in parameters.values()]).cpu()
    pieces = iter(flat.split([p.numel() for p in parameters.values()]))
    return {name: next(pieces).view(p.shape).tolist() for name, p in parameters.items()}


def _updated(model: Any, n: int, last: Fit) -> Fit:
    """A model that is not ours is fitted afresh, as BoTorch would."""
    model = unwrapped(model)
    if isinstance(model, Surrogate):
        return keep_up(model, last)
    if hasattr(model, "fit"):
        model.fit()
    elif hasattr(model, "train_targets"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        fit_gpytorch_mll(VariationalELBO(model.likelihood, model.model, num_data=n))
    return Fit({}, n)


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
