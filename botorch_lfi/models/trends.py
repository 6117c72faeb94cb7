"""The prior means of the exact GPs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from .kernel import monomials


class Trend(ABC):
    """A polynomial prior mean, whose coefficients are fixed or integrated out."""

    @abstractmethod
    def _fit(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        """The coefficients' prior means, and how many of them are uncertain: all, or none."""


@dataclass(frozen=True)
class ZeroMean(Trend):
    """Zero on the model's scale, as in ELFI. Unexplored regions look like good matches."""

    def _fit(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        return targets.new_zeros(1), 0


@dataclass(frozen=True)
class AverageMean(Trend):
    """The average of the training values, taken as known."""

    def _fit(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        return targets.mean()[None], 0


@dataclass(frozen=True)
class ConstantMean(Trend):
    """An unknown constant, integrated out. A cluster of evaluations counts as about one."""

    def _fit(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        return targets.mean()[None], 1


@dataclass(frozen=True)
class QuadraticMean(Trend):
    """The fullest quadratic that the points can determine, with its coefficients integrated out."""

    def _fit(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        n, d = U.shape
        full, diagonal = (d + 1) * (d + 2) // 2, 2 * d + 1
        terms = full if n >= 2 * full else diagonal if n >= diagonal + 3 else 1
        H, centre = monomials(U, terms), targets.mean()
        ridge = torch.diag(H.new_full((terms,), 1e-10 * n))
        coefficients = torch.linalg.solve(H.T @ H + ridge, H.T @ (targets - centre))
        coefficients[0] += centre
        return coefficients, terms
