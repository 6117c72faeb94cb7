"""Quantile conditioning (Aushev, Pesonen, Heinonen, Corander and Kaski, 2022, eqs. 22-23)."""

import math

import torch
from torch import Tensor

from ..numerics.special import remaining
from .predictor import Prediction, Predictor

DRAWS, STRIDE = 128, 49  # A good rank-1 lattice, over the component and its Gaussian.


class LowerTail:
    """The mean and variance of the lowest predictive draws, on the model's scale.

    The draws come from fixed base samples, so both are deterministic and differentiable.

    Args:
        predictor: Of a deep GP or an ordinary one.
        level: The share of the draws that is kept.
    """

    def __init__(self, predictor: Predictor, level: float) -> None:
        if not 0 < level <= 1:
            raise ValueError(f"quantile={level}. Pass a share above 0, and at most 1.")
        weights, self._kept = predictor.log_weights.exp(), max(math.ceil(level * DRAWS), 2)
        ranks = torch.arange(DRAWS, dtype=weights.dtype, device=weights.device)
        cumulative = weights.cumsum(0) / weights.sum()
        self._components = torch.searchsorted(cumulative, (ranks + 0.5) / DRAWS)
        self._normals = torch.special.ndtri((ranks * STRIDE % DRAWS + 0.5) / DRAWS)[:, None]

    def __call__(
        self, prediction: Prediction, reduction: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """`m` means and variances, once evaluations remove `reduction` of the GP's variance."""
        sd = remaining(prediction.variance, reduction).sqrt()
        draws = prediction.mean[self._components] + sd[self._components] * self._normals
        lowest = draws.T.topk(self._kept, largest=False, sorted=False).values
        variance, mean = torch.var_mean(lowest, -1, correction=0)
        return mean, variance.maximum(1e-14 * prediction.variance.amin(0))
