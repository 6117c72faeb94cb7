"""From the user's description of the measurement error to its link."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..data import Observation, shown
from ..prior import Prior
from .laws import KnownError, Measurement, UnknownError
from .user import EXAMPLE, Likelihood, UserLikelihood

# Prior draws at which a likelihood is tried. It is unlike the usual sizes of data, so that a batch
# dimension in the wrong place fails to broadcast.
TRIALS = 13


def require_one_error_model(likelihood: Any, noise: Any, nuisance: Sequence[str]) -> None:
    """Refuses options that contradict each other."""
    if likelihood is not None and noise is not None:
        raise ValueError("Both likelihood= and noise= were given. Pass one of them.")
    if likelihood is not None and (not callable(likelihood) or isinstance(likelihood, type)):
        raise TypeError(
            f"likelihood={likelihood!r:.60}. Pass a function of the prediction and theta that "
            f"returns, for example, {EXAMPLE}."
        )
    if nuisance and likelihood is None:
        raise ValueError(
            f"nuisance={list(nuisance)} names parameters that only a likelihood could use. Pass "
            "likelihood=, or take them out of the prior."
        )


def as_names(nuisance: Any) -> tuple[str, ...]:
    """One name, or several."""
    several = isinstance(nuisance, Iterable) and not isinstance(nuisance, str)
    names = list(nuisance) if several else [] if nuisance is None else [nuisance]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"nuisance={nuisance!r:.60}. Pass a list of the prior's names.")
    return tuple(dict.fromkeys(names))


def simulated_columns(prior: Prior, nuisance: Sequence[str]) -> list[int]:
    """Those of the free parameters that the simulator reads."""
    ignored = prior.expanded(nuisance)
    if unknown := [name for name in ignored if name not in prior.all_names]:
        raise ValueError(
            f"nuisance names {unknown[0]!r}, and the prior has the parameters "
            f"{shown(list(prior.places))}. Use those names."
        )
    if not (columns := [j for j, name in enumerate(prior.names) if name not in ignored]):
        raise ValueError(
            f"nuisance={list(nuisance)} leaves the simulator no parameter. Name only those that "
            "it ignores."
        )
    return columns


def check_measurement(
    seen: Observation, prior: Prior, likelihood: Likelihood | None, nuisance: Sequence[str]
) -> None:
    """Refuses a likelihood or nuisance parameters that do not suit the data and the prior."""
    simulated_columns(prior, nuisance)
    if isinstance(link := measurement(seen, prior, likelihood, None), UserLikelihood):
        link.check(prior.sample(TRIALS + 4 * (TRIALS in seen.shape), seed=0))


def measurement(
    seen: Observation, prior: Prior, likelihood: Likelihood | None, error: Tensor | None
) -> Measurement:
    """The link for these data, on the prior's device."""
    observed = prior.support.new_tensor(seen.values)
    if likelihood is None:
        if error is None:
            return UnknownError(observed, seen.groups, prior.dim)
        return KnownError(observed, error.to(observed))
    present = torch.as_tensor(seen.present, device=observed.device).view(seen.shape)
    data = observed.new_zeros(seen.shape).masked_scatter(present, observed)
    return UserLikelihood(likelihood, data, present, prior)
