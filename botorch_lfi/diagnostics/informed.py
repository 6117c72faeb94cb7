"""Which of many parameters the data inform, and in how many directions."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..prior import Prior

MANY = 20  # With more parameters than this, tables and plots show only some.
HALVED = 0.5  # A direction is informed if it keeps less than this share of its prior variance.


@dataclass(frozen=True)
class Informed:
    """A posterior beside its prior, in coordinates in which that is roughly normal.

    Attributes:
        ratios: Each of the `d` standard deviations, over the prior's.
        directions: The number of independent combinations whose variance is at least halved.
        order: The names, from the most informed. Lone parameters go before an array's elements.
    """

    ratios: Tensor
    directions: int
    order: tuple[str, ...]

    @classmethod
    def of(cls, draws: Tensor, prior: Prior) -> Informed:
        """From `n x d` draws, chain after chain."""
        whitening = prior.whitening
        ratios = whitening.unbounded(draws).std(0) / whitening.root.norm(dim=-1)
        # Among many directions some are narrow by chance, so each is judged on other draws.
        found, judged = whitening.whitened(draws).chunk(2)
        axes = torch.linalg.eigh(torch.atleast_2d(found.T.cov())).eigenvectors
        elements, names = set(prior.expanded(prior.arrays)), prior.names
        order = sorted((names[j] for j in ratios.argsort().tolist()), key=elements.__contains__)
        return cls(ratios, int(((judged @ axes).var(0) < HALVED).sum()), tuple(order))

    def __str__(self) -> str:
        count, d = int((self.ratios.square() < HALVED).sum()), len(self.ratios)
        return (
            f"The data at least halve the prior's variance in {self.directions} directions, and "
            f"for {count} of the {d} parameters by themselves."
        )
