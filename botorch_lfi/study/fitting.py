"""Builds and fits a method's model, doing no more work than the new data call for."""

from __future__ import annotations

import copy
import inspect
import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

from ..methods.base import Method
from ..models.deep.model import LatentDeepGP
from ..models.exact import ExactSurrogate
from ..models.summaries.model import SummaryGP
from ..prior import Prior
from .results import Results

# The growth of the data at which hyperparameters are refined, and searched for afresh.
REFINE_AT, SEARCH_AT = 1.1, 1.5


@dataclass(frozen=True)
class Fit:
    """What one fit hands to the next; it is journalled.

    Attributes:
        hyperparameters: The model's parameters, as nested lists.
        size: The number of evaluations that it had.
        loss: Its loss, if it reports one.
        refined: The number of evaluations when the hyperparameters last moved.
        searched: The number when they last started from their defaults too.
    """

    hyperparameters: dict[str, Any]
    size: int = 0
    loss: float = 0.0
    refined: int = 0
    searched: int = 0

    def to_refine(self) -> Fit:
        """The same, for a fit that must move the hyperparameters."""
        return replace(self, refined=0)

    def to_search(self) -> Fit:
        """The same, for a fit that must try the defaults too."""
        return replace(self, searched=0)


def fitted(method: Method, results: Results, prior: Prior, last: Fit) -> tuple[Model, Fit]:
    """The model of `results`. If the fit fails, it keeps the last good hyperparameters."""
    model = _build(method, results, prior)
    if not _load(model, last.hyperparameters):
        last = Fit({})
    start = _hyperparameters(model)
    try:
        with torch.enable_grad():
            fit = _train(model, len(results.train_X), last)
        if not all(parameter.isfinite().all() for parameter in model.parameters()):
            raise ArithmeticError("some hyperparameters are not finite")
    except Exception as error:
        kept = "the last good hyperparameters" if last.hyperparameters else "its initial ones"
        warnings.warn(f"The model's fit failed ({error!r}), so it keeps {kept}.", stacklevel=2)
        _load(model, start)
        return model.eval(), last
    return model.eval(), replace(fit, hyperparameters=_hyperparameters(model))


def _train(model: Any, n: int, last: Fit) -> Fit:
    if isinstance(model, ExactSurrogate):
        return _train_by_need(model, n, last)
    if isinstance(model, LatentDeepGP):
        return _train_on(model, n, last)
    if isinstance(model, SummaryGP):
        return _train_now_and_then(model, n, last)
    if hasattr(model, "fit"):
        model.fit()
    elif hasattr(model, "train_targets"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        fit_gpytorch_mll(VariationalELBO(model.likelihood, model.model, num_data=n))
    return Fit({}, n)


def _train_by_need(model: ExactSurrogate, n: int, last: Fit) -> Fit:
    if n < SEARCH_AT * last.searched:
        loss = model._refine(steps=0)
        # A point costs a few nats; many more mean that the hyperparameters no longer suit.
        surprise = loss - last.loss - (n - last.size) * (max(last.loss / last.size, 0) + 2)
        if surprise < 5 and n < REFINE_AT * last.refined:
            return replace(last, size=n, loss=loss)
        refined = model._refine(steps=10)
        if math.isfinite(refined) and surprise - (loss - refined) < 20:
            return replace(last, size=n, loss=refined, refined=n)
    return Fit({}, n, model.fit()._refine(steps=0), n, n)


def _train_on(model: LatentDeepGP, n: int, last: Fit) -> Fit:
    """A variational GP learns of new data only by training, so every batch takes some steps."""
    if n < 2 * last.searched:
        if n == last.size and last.refined:
            return last
        loss = model._refine(rounds=1 if last.refined and n < 1.15 * last.size else 8)
        if loss / n < last.loss / last.size + 1:
            return replace(last, size=n, loss=loss, refined=n)
    return Fit({}, n, model.fit(progress=False)._refine(rounds=1), n, n)


def _train_now_and_then(model: SummaryGP, n: int, last: Fit) -> Fit:
    if n >= SEARCH_AT * last.searched:
        model.fit()
        return Fit({}, n, 0.0, n, n)
    if n >= 1.15 * last.refined:
        model._refine()
        return replace(last, size=n, refined=n)
    return replace(last, size=n)


def _build(method: Method, results: Results, prior: Prior) -> Model:
    factory = method.model
    bound = factory.keywords if isinstance(factory, partial) else {}
    named = inspect.signature(factory).parameters
    offers = {"prior": prior, "bounds": prior.bounds, "input_transform": copy.deepcopy(prior.box)}
    extras: dict[str, Any] = {}
    if name := next((name for name in offers if name in named and name not in bound), None):
        extras[name] = offers[name]
    if "observed" in named and "observed" not in bound:
        extras["observed"] = getattr(method, "observed", None)
    if results.train_Yvar is not None:
        if "train_Yvar" in named or any(p.kind is p.VAR_KEYWORD for p in named.values()):
            extras["train_Yvar"] = results.train_Yvar.clone()
        else:
            message = "The model takes no train_Yvar, so it ignores the variances."
            warnings.warn(message, stacklevel=2)
    X, Y = results.train_X.clone(), results.train_Y.clone()
    positional = len(named) >= 2 and "train_X" not in named and "kwargs" not in list(named)[:2]
    return factory(X, Y, **extras) if positional else factory(train_X=X, train_Y=Y, **extras)


def _hyperparameters(model: Model) -> dict[str, Any]:
    return {name: parameter.tolist() for name, parameter in model.named_parameters()}


@torch.no_grad()
def _load(model: Model, hyperparameters: dict[str, Any]) -> bool:
    """Whether the values suit this model, in which case it now has them."""
    parameters = dict(model.named_parameters())
    if parameters.keys() != hyperparameters.keys():
        return False
    values = {name: p.new_tensor(hyperparameters[name]) for name, p in parameters.items()}
    if any(values[name].shape != p.shape for name, p in parameters.items()):
        return False
    model.train()
    for name, parameter in parameters.items():
        parameter.copy_(values[name])
    if hasattr(model, "_prepare"):
        model._prepare()  # type: ignore[operator]
    return True
