"""Metropolis moves for many chains at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .mixture import Mixture

LogDensity = Callable[[Tensor], Tensor]

# The points that a component needs for its mean and covariance to be more than noise.
LEAST_POINTS, POINTS_PER_PARAMETER = 24, 8
MOST_COMPONENTS = 32  # Each costs time in every step, and this many trace a curved ridge.
CYCLE = 3  # One step in this many is differential evolution, which is accepted less often.
# No one size of step suits every target, so sizes are log-uniform over a range, and cut at 1.
# Half of the mixture's steps are cut, which makes them fresh draws; the smallest are a fifth.
NUDGE_RANGE, FRESH = 25, 0.5
# A fifth of the differences are longer than is best for a Gaussian, to cross between modes.
DIFFERENCE_RANGE, LONGER = 30, 0.2
GAUSSIAN_STEP = 2.38  # That best scale, over sqrt(2 d) (ter Braak and Vrugt, 2008).


class Moves:
    """Two proposals built from a fixed population, so that each chain is a Markov chain.

    Two steps in three use a Gaussian mixture fitted to the population: a fresh draw, which hops
    between modes, or a step within a component. The third adds a multiple of the difference of two
    members (differential evolution; ter Braak and Vrugt, 2008), for shapes that the mixture misses.

    Args:
        population: `n x d` approximate draws, in random order.
        iterations: Of EM, for the mixture.
    """

    def __init__(self, population: Tensor, iterations: int) -> None:
        n, d = population.shape
        self.population = population
        components = max(min(n // (POINTS_PER_PARAMETER * d + LEAST_POINTS), MOST_COMPONENTS), 1)
        self.mixture = Mixture.fit(population, components, iterations).with_wide_tails()

    def propose(self, U: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """`n x d` proposals, and the `n` log ratios q(U | proposal) / q(proposal | U)."""
        size, share = torch.rand(2, len(U), 1, dtype=U.dtype, device=U.device)
        if step % CYCLE == CYCLE - 1:
            steps = differences(self.population, size, share, U.shape[-1])
            return U + steps, torch.zeros_like(U[:, 0])
        proposal, log_prob = self.mixture.nudge(U, (NUDGE_RANGE ** (FRESH - size)).clamp_max(1))
        return proposal, log_prob - self.mixture.log_prob(proposal)


def differences(population: Tensor, size: Tensor, share: Tensor, dim: int) -> Tensor:
    """`n x d` steps of differential evolution, for `dim` moving parameters.

    `size` and `share` are `n x 1` uniform draws, for each step's length and how many it moves.
    """
    a, b = population[torch.randint(len(population), (2, len(size)), device=population.device)]
    # Half of the moves change only some coordinates, which suits many dimensions.
    chosen = torch.rand_like(a)
    mask = (chosen < 2 * share) | (chosen == chosen.amin(-1, keepdim=True))
    factor = GAUSSIAN_STEP / math.sqrt(2 * dim) * DIFFERENCE_RANGE ** (LONGER - size)
    return mask * factor.clamp_max(1) * (a - b)


def accepts(log_ratio: Tensor) -> Tensor:
    """The Metropolis test; NaN is a rejection."""
    return torch.rand_like(log_ratio).log() < log_ratio
