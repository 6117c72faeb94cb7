"""The frame of the summary model."""

import torch
from torch import Tensor

from ...prior.box import Box
from ..transforms.frame import LEAST_BEND, MOST_BEND, Frame


class SummaryFrame(Frame):
    """A `Frame` with one mode and no edge.

    A summary is smooth between the modes of a posterior, and its trend still says how far away
    the data are from far outside them. So nothing is split off or compressed.

    Attributes:
        placed: 1 once it has moved to some simulations. Until then the model works in the box.
    """

    placed: Tensor

    def __init__(self, box: Box, support: Tensor) -> None:
        super().__init__(box, support)
        self.register_buffer("placed", support.new_zeros(()))

    @property
    def positive(self) -> Tensor:
        """Which of the `d` parameters cannot be negative."""
        return self.edges[0] == 0

    def bend_limits(self) -> tuple[Tensor, Tensor]:
        """For a fit, flattened: only a positive parameter chooses between its log and itself."""
        free = torch.cat([self.positive, torch.zeros_like(self.positive)])
        lower = torch.full_like(self.bends.flatten(), LEAST_BEND)
        return lower, lower.masked_fill(free, MOST_BEND)

    @torch.no_grad()
    def move_to(self, X: Tensor) -> None:
        """Centres, scales and rotates `n x d` points."""
        self._place([X])
        self.placed = torch.ones_like(self.placed)

    def _compressed(self, Z: Tensor) -> Tensor:
        return (1 + Z) / 2

    def untransform(self, X: Tensor) -> Tensor:
        G = (2 * X - 1) @ torch.linalg.inv(self.whitening[0])
        return self._scales()[0].untransform(G + self.shifts[0])
