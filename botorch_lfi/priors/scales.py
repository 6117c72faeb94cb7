"""A scale for each parameter, anywhere between linear and logarithmic at each edge of its range."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

TINY = 1e-14  # Beyond a pole, which lies outside the support, the map stays at this value.


@dataclass(frozen=True)
class Scales:
    r"""A logit between two poles, with value 0 and slope 1 at `centre`.

    .. math:: g(x) = \frac{\log(1 + a u) - \log(1 - b u)}{a + b}, \quad u = x - \text{centre}

    It is a logarithm if one pole is at 0 and the other far away, and linear if both are far away.

    Attributes:
        centre: `... x d` parameters.
        below: `a`, the inverse distances to the poles below the centre; positive.
        above: `b`, the same above it.
    """

    centre: Tensor
    below: Tensor
    above: Tensor

    def __getitem__(self, index: Tensor | int) -> Scales:
        return Scales(self.centre[index], self.below[index], self.above[index])

    def transform(self, X: Tensor) -> Tensor:
        """`g`."""
        u = X - self.centre
        rise, fall = ((rate * u).clamp_min(TINY - 1).log1p() for rate in (self.below, -self.above))
        return (rise - fall) / (self.below + self.above)

    def untransform(self, G: Tensor) -> Tensor:
        """The inverse of `g`."""
        odds = ((self.below + self.above) * G).clamp_max(200).expm1()
        return self.centre + odds / (self.below + self.above * (1 + odds))

    def log_slope(self, X: Tensor) -> Tensor:
        """`log g'`, for each parameter."""
        u = X - self.centre
        return -((1 + self.below * u).clamp_min(TINY) * (1 - self.above * u).clamp_min(TINY)).log()


class ScaledBox:
    """Maps `2 x d` bounds onto the unit cube as `Box` does, but on the given scales."""

    def __init__(self, bounds: Tensor, scales: Scales) -> None:
        self.bounds, self.scales = bounds, scales
        self.lower, upper = scales.transform(bounds)
        self.width = upper - self.lower

    def transform(self, X: Tensor) -> Tensor:
        """`... x d` parameters to the unit cube."""
        return (self.scales.transform(X) - self.lower) / self.width

    def untransform(self, U: Tensor) -> Tensor:
        """`... x d` points of the unit cube to parameters."""
        return torch.clamp(self.scales.untransform(self.lower + U * self.width), *self.bounds)

    def log_jacobian(self, U: Tensor) -> Tensor:
        """log |d untransform / dU|, `... x d -> ...`."""
        return (self.width.log() - self.scales.log_slope(self.untransform(U))).sum(-1)
