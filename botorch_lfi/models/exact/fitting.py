"""The search for an exact GP's hyperparameters."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from botorch.exceptions.errors import ModelFittingError
from torch import Tensor

from ...numerics.objectives import descend, factorise, held_out, leave_one_out
from ..contract import Surrogate
from ..parts.hyperpriors import hyperprior_of
from .base import SingleTaskModel
from .scopes import scope_of

COLD_STEPS, WARM_STEPS = 40, 12  # Of L-BFGS-B, from the defaults and from an earlier fit.
# The gain in nats below which a fit stops: a refinement, which the next one carries on; a start of
# a search, which need only be ranked; and the best of those starts.
ROUGH, FAIR, THOROUGH = 1e-2, 1e-3, 1e-5
MOST_IN_A_SEARCH = 700  # Evaluations that its steps see. A step costs the cube of their number.
MISFIT_MARGIN = 4.0  # Nats by which a warp may predict the best values worse than another does.


class Marginal(NamedTuple):
    """Of `n` warped values: their covariance with the noise, residuals, and warp's log slopes."""

    K: Tensor
    residuals: Tensor
    log_slope: Tensor

    def held_out(self) -> tuple[Tensor, Tensor]:
        """The error and the variance with which each is predicted from the others."""
        return held_out(factorise(self.K), self.residuals)


class Fittable(SingleTaskModel, Surrogate):
    """What a search sees of an exact GP.

    Attributes:
        defaults: The first hyperparameters, by name.
    """

    defaults: dict[str, Tensor]

    @abstractmethod
    def free_parameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those that a fit moves, and their bounds, by name."""

    @abstractmethod
    def loss(self, log_prior: Any = None, stride: int = 1) -> Tensor:
        """Minus the log posterior of the hyperparameters, with the data in the user's units.

        It is what GPyTorch's `ExactMarginalLogLikelihood` gives, times `-n`, less the warp's
        Jacobian. It skips the evaluations that are left out, and has a faster gradient.
        `log_prior` is that of the registered priors, if the caller has it; and with a `stride`,
        only one in so many evaluations counts.
        """

    @abstractmethod
    def marginal(self, stride: int = 1) -> Marginal:
        """Of the kept values."""

    @torch.no_grad()
    def present_loss(self) -> float:
        """Its `loss`; infinite if that is not a number."""
        return float(self.train().loss().nan_to_num(math.inf, math.inf))


class _Candidate(NamedTuple):
    loss: float
    misfit: float
    state: dict[str, Tensor]


def refine(
    model: Fittable, steps: int = WARM_STEPS, tolerance: float = ROUGH, stride: int = 1
) -> float:
    """Takes up to `steps` steps from its present hyperparameters.

    The steps see one evaluation in `stride`. The loss that it returns is that of them all.
    """
    free, bounds = model.train().free_parameters()
    if free:
        count = math.ceil(int(model.kept.sum()) / stride)
        log_prior, levels = hyperprior_of(model), list[Tensor]()

        def rise() -> Tensor:
            # L-BFGS-B's tolerance is relative to the loss, whose level means nothing.
            loss = model.loss(log_prior(), stride)
            if not levels:
                levels.append(loss.detach().nan_to_num(0, 0, 0))
            return (loss - levels[0]) / count

        descend(rise, free, bounds, steps, tolerance / count)
        model.zero_grad()
        model.adapt()
    return model.present_loss()


def search(model: Fittable, most: int | None = None) -> None:
    """Leaves it at the best fit from its present values, or from its defaults.

    Its steps see no more than the `most` evaluations. That is enough to rank two fits; one
    that is to be used needs `finish` as well.
    """
    fits, stride = dict[float, _Candidate](), _stride(model, most)
    for index in (*([] if _at_defaults(model) else [None]), *range(scope_of(model).starts())):
        if index is not None:
            _reset(model, index)
            loss = refine(model, COLD_STEPS, FAIR, stride)
        else:  # Steps on some of the data would undo an earlier fit to them all.
            loss = refine(model, WARM_STEPS, FAIR) if stride == 1 else model.present_loss()
        key = model.warp.key
        if math.isfinite(loss) and (key not in fits or loss < fits[key].loss):
            fits[key] = _Candidate(loss, _misfit_at_best(model), copy.deepcopy(model.state_dict()))
    if not fits:
        raise ModelFittingError("No hyperparameters gave the data a finite likelihood.")
    # The likelihood counts every value alike, so a warp may win on those that do not matter.
    bar = min(fit.misfit for fit in fits.values()) + MISFIT_MARGIN
    model.load_state_dict(min(fits.values(), key=lambda fit: (fit.misfit > bar, fit.loss)).state)
    if stride == 1:
        refine(model, 2 * WARM_STEPS, THOROUGH)


def finish(model: Fittable, most: int | None = None) -> None:
    """Refines it on all its evaluations, if they are too many for a `search` to have done so."""
    if _stride(model, most) > 1:
        refine(model)


def not_moving(model: Fittable, stay: Sequence[Tensor]) -> list[Tensor]:
    """The parameters that take gradients, but are not free or are to `stay`."""
    moving = {*map(id, model.free_parameters()[0].values())} - {*map(id, stay)}
    return [p for _, p in model.named_parameters() if p.requires_grad and id(p) not in moving]


@contextmanager
def frozen(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Within it, these take no gradients, so that BoTorch's optimisers leave them alone."""
    try:
        for parameter in parameters:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_(True)


def _stride(model: Fittable, most: int | None) -> int:
    return math.ceil(int(model.kept.sum()) / (most or MOST_IN_A_SEARCH))


def _at_defaults(model: Fittable) -> bool:
    return all(p.equal(model.defaults.get(name, p).to(p)) for name, p in model.named_parameters())


@torch.no_grad()
def _reset(model: Fittable, index: int) -> None:
    """Goes back to the first hyperparameters, with the warp's choice number `index`."""
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and name in model.defaults:
            parameter.copy_(model.defaults[name])
    model.warp.choose(index)
    model.adapt()


@torch.no_grad()
def _misfit_at_best(model: Fittable) -> float:
    """Minus the leave-one-out log density of the better half of the values, in user units."""
    Y, (K, residuals, log_slope) = model.values[model.kept], model.marginal()
    terms = leave_one_out(K, residuals) + log_slope
    better = (model.sign * Y).topk((len(Y) + 1) // 2).indices
    return model.warp.handicap - float(terms[better].sum())
