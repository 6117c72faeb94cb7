"""The posterior probability of each level of a discrete parameter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..prior import Prior
from ..prior.discrete import Levels
from ..sampling.mcmc import Chains
from .uncertainty import DensityDraws, Uncertainty

MOST_LEVELS = 200  # With more in the search box, only the likeliest of those drawn are listed.


@dataclass(frozen=True)
class Chances:
    """Of `k` levels, in the order of their numbers.

    Attributes:
        levels: The parameter's.
        numbers: The `k` numbers that stand for them in tensors.
        probabilities: `k` shares of the draws.
        interval: `2 x k` limits, at 90%, of what unlimited evaluations would make those.
    """

    levels: Levels
    numbers: tuple[float, ...]
    probabilities: Tensor
    interval: Tensor

    @property
    def labels(self) -> list[str]:
        """The levels as text."""
        return [self.levels.label(number) for number in self.numbers]

    def by_value(self) -> dict[Any, float]:
        """The probabilities by the levels themselves; by its label for one that is no key."""
        keys = map(_key, map(self.levels.value, self.numbers), self.labels)
        return dict(zip(keys, self.probabilities.tolist(), strict=True))


def chances_of(prior: Prior, chains: Chains, densities: DensityDraws) -> dict[str, Chances]:
    """For each discrete parameter, by its name. A probability is the mean of an indicator."""
    draws, cloud, found = prior.snap(chains.draws.flatten(0, 1)), prior.snap(densities.X), {}
    for name, levels in prior.levels.items():
        j = prior.names.index(name)
        low, high = prior.bounds[:, j].tolist()
        if levels.numbers or high - low <= MOST_LEVELS * levels.step:
            numbers = draws.new_tensor(levels.between(low, high))
        else:
            drawn, counts = draws[:, j].unique(return_counts=True)
            numbers = drawn[counts.argsort(descending=True)[:MOST_LEVELS]].sort().values
        hits, on_cloud = ((X[:, j, None] == numbers).to(X) for X in (draws, cloud))
        ess = chains.ess[j].expand(len(numbers))
        interval = Uncertainty.of(replace(densities, X=on_cloud), hits, ess).mean.clamp(0, 1)
        found[name] = Chances(levels, tuple(numbers.tolist()), hits.mean(0), interval)
    return found


def _key(value: Any, label: str) -> Any:
    try:
        hash(value)
    except TypeError:
        return label
    return value
