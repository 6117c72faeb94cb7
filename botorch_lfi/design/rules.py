"""Builds the acquisition that `acquisition=` names, be it ours, BoTorch's or a function."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..models.predictor import training_inputs
from ..numerics.seeding import next_seed
from .base import Design, Rule, State


def _means(model: Any, X: Tensor) -> Tensor:
    return model.posterior(X[:, None]).mean[:, 0]


def _best_mean(state: State) -> Tensor:
    with torch.no_grad():
        means = _means(state.model, training_inputs(state.model))
    return (state.posterior.link.model_sign * means).max()


def _threshold(state: State) -> Any:
    if not hasattr(state.posterior, "threshold"):
        raise TypeError(
            "This acquisition needs a threshold, which only Discrepancy has. For a log-likelihood, "
            "use IMIQR, EIV, MaxIQR or MaxV."
        )
    return state.posterior.threshold


# What a constructor gets, if it has a parameter of this name that the user has not bound.
_ARGUMENTS: dict[str, Callable[[State], Any]] = {
    "model": lambda state: state.model,
    "prior": lambda state: state.prior,
    "seed": lambda state: next_seed(),
    "step": lambda state: state.step,
    "threshold": _threshold,
    "best_f": _best_mean,
    "X_baseline": lambda state: training_inputs(state.model),
    "mc_points": lambda state: state.posterior.particles.X[:128],
    # BoTorch maximises, so a discrepancy reaches its classes with the sign turned.
    "posterior_transform": lambda state: ScalarizedPosteriorTransform(
        state.prior.support.new_full((1,), state.posterior.link.model_sign)
    ),
}


def check_rule(rule: Any) -> None:
    """Refuses what `acquisition_for` could not build."""
    if isinstance(rule, Design) or (isinstance(rule, type) and issubclass(rule, Design)):
        name = getattr(rule, "__name__", type(rule).__name__)
        raise TypeError(f"{name} is a design, not an acquisition. Pass design={name}().")
    if not callable(rule) or isinstance(rule, AcquisitionFunction):
        raise TypeError(
            f"acquisition={rule!r:.60}. Pass a class such as botorch_lfi.IMIQR, or a function "
            "from the state to an acquisition."
        )
    if isinstance(rule, partial) and "maximize" in rule.keywords:
        raise TypeError("The acquisition binds maximize=. Leave it out: a study sets the sign.")
    if _is_class(rule):
        try:
            inspect.signature(rule).bind(**dict.fromkeys(_wanted(rule)))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"acquisition={rule!r:.120} cannot be built: {error}. Give its options with "
                "functools.partial, or pass a function of the state."
            ) from None


def acquisition_for(rule: Rule, state: State) -> AcquisitionFunction:
    """The acquisition for this state. Its pending points are the caller's to set."""
    if _is_class(rule):
        return rule(**{name: _ARGUMENTS[name](state) for name in _wanted(rule)})
    acquisition = rule(state)
    if not isinstance(acquisition, AcquisitionFunction):
        raise TypeError(
            f"acquisition(state) gave {acquisition!r:.60}. Return an AcquisitionFunction."
        )
    return acquisition


def believing(state: State) -> State:
    """The state if the pending points had returned the model's mean (Ginsbourger et al., 2010).

    This is how a rule that has no notion of pending points makes a batch.
    """
    if state.X_pending is None:
        return state
    if type(state.model).condition_on_observations is Model.condition_on_observations:
        raise TypeError(
            f"This acquisition scores one point at a time, and a {type(state.model).__name__} "
            "cannot be conditioned on pending points. Use the method's default, or the q-version "
            "of the class."
        )
    with torch.no_grad():
        mean = _means(state.model, state.X_pending)
        noise = torch.full_like(mean, 1e-6) * state.model.train_targets.var().clamp_min(1e-100)  # type: ignore[operator]
        model = state.model.condition_on_observations(state.X_pending, mean, noise=noise)
    return replace(state, model=model)


def _is_class(rule: Rule) -> bool:
    target = rule.func if isinstance(rule, partial) else rule
    return isinstance(target, type) and issubclass(target, AcquisitionFunction)


def _wanted(rule: Rule) -> list[str]:
    bound = rule.keywords if isinstance(rule, partial) else {}
    return [n for n in inspect.signature(rule).parameters if n in _ARGUMENTS and n not in bound]
