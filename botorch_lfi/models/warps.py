"""Increasing maps of the outputs, under which a GP fits them better."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

__all__ = ["TailCompression", "Warp"]

SLACK = 0.25


class Warp(nn.Module):
    """The identity, and the base of the other warps.

    A warp is a family with one setting, which the model picks among `choices` as it fits.
    Calling it maps the user's units to the model's, and `inverse` maps back.
    """

    def __init__(self, choices: Sequence[float] = (0.0,)) -> None:
        super().__init__()
        self.choices = tuple(float(choice) for choice in choices)
        # A parameter, so that whatever stores the hyperparameters stores this too.
        index = torch.zeros((), dtype=torch.float64, device="cpu")
        self.index = nn.Parameter(index, requires_grad=False)
        self.setting = self.choices[0]

    def adapt(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        """Takes up the chosen setting, and anchors the map on `n` training values."""
        self.setting = self.choices[int(self.index)]

    def forward(self, Y: Tensor) -> Tensor:
        """The user's units to the model's."""
        return Y

    def inverse(self, Y: Tensor) -> Tensor:
        """The model's units to the user's."""
        return Y

    def log_slope(self, Y: Tensor) -> Tensor:
        """The log of the derivative of `forward`."""
        return torch.zeros_like(Y)

    def slack(self, Y: Tensor) -> Tensor:
        """A variance, on the model's scale, by which the fit may miss these values."""
        return torch.zeros_like(Y)


class TailCompression(Warp):
    r"""Leaves log-likelihoods alone down to a knee, and compresses a gap `g` below it.

    .. math:: g \mapsto T \log(1 + g / T)

    Values far down need only be known to be low, so a compressed value also gets noise whose
    standard deviation is a quarter of its compressed gap. The knee is `10 + 2.5 d` below the best
    value.

    Args:
        dim: The number of parameters, `d`.
        scales: The choices for `T`; infinity is no compression.
    """

    knee: Tensor

    def __init__(self, dim: int, scales: Sequence[float] = (100.0, 3000.0, math.inf)) -> None:
        super().__init__(scales)
        self.depth = 10 + 2.5 * dim
        self.register_buffer("knee", torch.zeros_like(self.index), persistent=False)

    def adapt(self, Y: Tensor, Yvar: Tensor, log_prior: Tensor) -> None:
        super().adapt(Y, Yvar, log_prior)
        # A strong prior can put the posterior where the likelihood is far from its best.
        height = Y - Yvar.sqrt() + log_prior
        best = height.argmax()
        in_play = height >= height[best] - self.depth
        self.knee = torch.where(in_play, Y, math.inf).min().minimum(Y[best] - self.depth)

    def forward(self, Y: Tensor) -> Tensor:
        if math.isinf(self.setting):
            return Y
        return Y.maximum(self.knee) - self._compressed_gap(Y)

    def inverse(self, Y: Tensor) -> Tensor:
        if math.isinf(self.setting):
            return Y
        exponent = ((self.knee - Y).relu() / self.setting).clamp_max(100)
        return Y.maximum(self.knee) - self.setting * exponent.expm1()

    def log_slope(self, Y: Tensor) -> Tensor:
        return -((self.knee - Y).relu() / self.setting).log1p()

    def slack(self, Y: Tensor) -> Tensor:
        if math.isinf(self.setting):
            return torch.zeros_like(Y)
        return (SLACK * self._compressed_gap(Y)).square()

    def _compressed_gap(self, Y: Tensor) -> Tensor:
        return -self.setting * self.log_slope(Y)
