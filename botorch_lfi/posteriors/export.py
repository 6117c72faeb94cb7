"""A posterior with all that is known of it, for ArviZ."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from ..diagnostics.predictive import Predictive
from ..diagnostics.verdict import Diagnostics
from ..inputs import as_count, optional
from ..prior import Prior
from ..sampling.mcmc import Chains


def joined(chains: Chains, count: int) -> Chains:
    """`count` long chains, each of many short ones end to end.

    A short chain that is stuck then shows as autocorrelation, and lowers the effective size.
    """
    short, _, d = chains.draws.shape
    if short % as_count(count, "chains"):
        raise ValueError(f"chains={count}. Pass a number that divides {short}, such as 4.")
    return replace(chains, draws=chains.draws.reshape(count, -1, d))


def inference_data(
    chains: Chains,
    prior: Prior,
    prior_draws: Tensor,
    predictive: Predictive | None,
    others: Mapping[str, Mapping[str, Tensor]],
    diagnostics: Diagnostics,
    rename: Mapping[str, str] | None,
) -> Any:
    """ArviZ's container, with the draws of `others` in their groups, by name."""
    arviz, coords, dims = optional("arviz", "export"), {}, {}
    groups, layout = {}, chains.draws.shape[:2]

    def by_chain(draws: Tensor) -> np.ndarray:
        """They share the chains' layout if they are as many."""
        whole = len(draws) == np.prod(layout)
        return (draws.unflatten(0, layout) if whole else draws[None]).cpu().numpy()

    for group, own in (("posterior", chains), ("prior", replace(chains, draws=prior_draws[None]))):
        variables = own.to_arviz(rename=rename).posterior.data_vars
        groups[group] = {name: values.to_numpy() for name, values in variables.items()}
    renamed = {(rename or {}).get(name, name): own for name, own in prior.levels.items()}
    for variables, (name, levels) in product(groups.values(), renamed.items()):
        if all(number % 1 == 0 for number in levels.numbers or ()):  # So that it draws bars.
            variables[name] = variables[name].astype(int)
    for group, quantities in others.items():
        for name, draws in quantities.items():
            name, held = name.replace("/", "_"), groups.setdefault(group, {})
            while name in ("chain", "draw", *held):
                name += "_"
            held[name] = by_chain(draws)
    verdict = diagnostics.verdict
    facts = {"verdict": verdict.grade, "reason": verdict.reason, "advice": verdict.advice}
    facts |= {"diagnostics": repr(diagnostics), "inference_library": "botorch_lfi"}
    if predictive is not None:
        name = "data"
        while any(name in held for held in groups.values()):
            name += "_"
        groups["posterior_predictive"] = {name: by_chain(predictive.Y)}
        groups["observed_data"] = {name: predictive.observed.cpu().numpy()}
        coords, dims = {"output": list(predictive.names)}, {name: ["output"]}
        facts["predictive"] = predictive.label
    with warnings.catch_warnings():
        # It takes many short chains, which is what a population is, for swapped axes.
        warnings.filterwarnings("ignore", "(More chains|Found chain dimension)")
        if int(arviz.__version__.split(".")[0]) >= 1:
            data = arviz.from_dict(groups, coords=coords, dims=dims)
        else:
            data = arviz.from_dict(**groups, coords=coords, dims=dims)
    data.posterior.attrs.update(facts)
    for name, levels in renamed.items():
        if texts := levels.texts:  # As the CF conventions give a code's meanings.
            meanings = {"flag_values": list(texts.values()), "flag_meanings": list(texts)}
            data.posterior[name].attrs.update(meanings)
    return data
