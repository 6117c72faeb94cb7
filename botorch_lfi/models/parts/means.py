"""The prior means of the exact GPs, and the options that choose among them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.means import Mean
from torch import Tensor

from ...inputs import as_tensor
from ..transforms.frame import Region
from .features import monomials

WALL = 20.0  # The fall for each e-fold in distance beyond a frame's region, in the values' spread.


class TrendMean(Mean):
    r"""The prior mean :math:`h(x)^\top b` of the trend in `TrendKernel`.

    Args:
        coefficients: `b`, one for each of the first monomials. They are not fitted.
    """

    coefficients: Tensor

    def __init__(self, coefficients: Tensor | Sequence[float] = (0.0,)) -> None:
        super().__init__()
        values = as_tensor(coefficients, "coefficients").reshape(-1)
        self.register_buffer("coefficients", values, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return monomials(x, len(self.coefficients)) @ self.coefficients


class FrameMean(Mean):
    """A constant within a frame's region, and a steep fall beyond it.

    The rest of the GP fades out there, so no mass can land where the GP would only extrapolate. A
    model keeps the attributes up to date.

    Attributes:
        top: The best value.
        scale: The spread of the values in the core. The constant is this far below `top`.
    """

    top: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("top", "scale"):
            self.register_buffer(name, torch.zeros((), device="cpu"), persistent=False)
        self.region = Region()

    def forward(self, x: Tensor) -> Tensor:
        return self.top - self.scale * (1 + WALL * self.region.overshoot(x))


class Trend(ABC):
    """A polynomial prior mean, whose coefficients are fixed or integrated out."""

    @abstractmethod
    def least_squares(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        """The coefficients' prior means, and how many of them are uncertain: all, or none."""

    def most_terms(self, dim: int) -> int:
        """How many coefficients are uncertain once there are enough points."""
        return 0


@dataclass(frozen=True)
class ZeroMean(Trend):
    """Zero on the model's scale, as in ELFI. Unexplored regions look like good matches."""

    def least_squares(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        return targets.new_zeros(1), 0


@dataclass(frozen=True)
class AverageMean(Trend):
    """The average of the training values, taken as known."""

    def least_squares(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        return targets.mean()[None], 0


@dataclass(frozen=True)
class ConstantMean(Trend):
    """An unknown constant, integrated out. A cluster of evaluations counts as about one."""

    def least_squares(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        return targets.mean()[None], 1

    def most_terms(self, dim: int) -> int:
        return 1


@dataclass(frozen=True)
class QuadraticMean(Trend):
    """The fullest quadratic that the points can determine, with its coefficients integrated out.

    Args:
        cross_terms: Whether it has them. Narrow, tilted posteriors need them.
    """

    cross_terms: bool = True

    def most_terms(self, dim: int) -> int:
        return (dim + 1) * (dim + 2) // 2 if self.cross_terms else 2 * dim + 1

    def least_squares(self, U: Tensor, targets: Tensor) -> tuple[Tensor, int]:
        n, d = U.shape
        full, diagonal = self.most_terms(d), 2 * d + 1
        terms = full if n >= 2 * full else diagonal if n >= diagonal + 3 else 1
        H, centre = monomials(U, terms), targets.mean()
        ridge = torch.diag(H.new_full((terms,), 1e-10 * n))
        coefficients = torch.linalg.solve(H.T @ H + ridge, H.T @ (targets - centre))
        return torch.cat([coefficients[:1] + centre, coefficients[1:]]), terms
