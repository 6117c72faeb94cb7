"""What to do about a GP's hyperparameters (Järvenpää et al., 2019, sections 3.2 and 3.5)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import pyro.infer
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...inputs import as_count
from ...numerics.objectives import leave_one_out, marginal_likelihood
from ...numerics.seeding import seeded
from ...sampling.mcmc import drive
from ..parts.hyperpriors import free_parameters
from .fitting import Fittable

Loss = Callable[[Tensor], Tensor]  # Minus the log posterior of `p` hyperparameters.


class Treatment:
    """An objective to climb, and then weighted settings around its peak."""

    integrates = False  # Whether there is more than the one setting.

    def objective(self, K: Tensor, residuals: Tensor) -> Tensor:
        """How well the covariance `K` explains the `n` residuals."""
        return marginal_likelihood(K, residuals)

    def settings(self, loss: Loss, peak: Tensor) -> tuple[Tensor, Tensor]:
        """`h x p` settings and their normalised log-weights."""
        return peak[None], peak.new_zeros(1)


@dataclass(frozen=True)
class MAP(Treatment):
    """The one setting that maximises the marginal likelihood times the hyperpriors (eq. 16)."""


@dataclass(frozen=True)
class LeaveOneOut(Treatment):
    """The one setting under which each value is best predicted from the others."""

    def objective(self, K: Tensor, residuals: Tensor) -> Tensor:
        return leave_one_out(K, residuals).sum()


@dataclass(frozen=True)
class CCD(Treatment):
    """Integrates them out by central composite design (Rue, Martino and Chopin, 2009).

    The points lie on a sphere in the coordinates that whiten the peak, and reproduce the mean and
    covariance of a Gaussian exactly. With `d` = 2 there are 25, and with `d` = 6 there are 81.
    """

    integrates = True

    def settings(self, loss: Loss, peak: Tensor) -> tuple[Tensor, Tensor]:
        p, stretch = len(peak), 1.1
        axes = torch.eye(p, dtype=peak.dtype, device=peak.device)
        shell = stretch * torch.cat([peak.new_tensor(_corners(p)), p**0.5 * axes, -(p**0.5) * axes])
        points = torch.cat([peak[None], peak + shell @ _laplace_root(loss, peak).T])
        log_weights = -torch.stack([loss(point) for point in points]).detach()
        log_weights[1:] += p * stretch**2 / 2 - math.log(len(shell) * (stretch**2 - 1))
        return points, log_weights.nan_to_num(-math.inf).log_softmax(0)


@dataclass(frozen=True)
class NUTS(Treatment):
    """Integrates them out by pyro's No-U-Turn sampler, started at the peak.

    Args:
        draws: The settings to keep. Every prediction costs this many times more.
        warmup: Steps of adaptation.
        thinning: Steps from one kept draw to the next.
    """

    integrates = True
    draws: int = 16
    warmup: int = 32
    thinning: int = 2

    def __post_init__(self) -> None:
        for name in ("draws", "warmup", "thinning"):
            as_count(getattr(self, name), name)

    def settings(self, loss: Loss, peak: Tensor) -> tuple[Tensor, Tensor]:
        root = _laplace_root(loss, peak)

        def potential(params: dict[str, Tensor]) -> Tensor:
            # The clamp keeps a diverging trajectory away from overflow; it is rejected anyway.
            return (
                loss(peak + (root @ params["U"]).clamp(-12, 12))
                + (params["U"].abs() - 12).relu().sum()
            )

        kernel = pyro.infer.NUTS(potential_fn=potential, adapt_mass_matrix=False, max_tree_depth=4)
        with seeded(0), torch.enable_grad():
            Z = drive(kernel, torch.zeros_like(peak), self.draws * self.thinning, self.warmup)
        points = peak + Z.detach()[self.thinning - 1 :: self.thinning] @ root.T
        return points, peak.new_full((len(points),), -math.log(len(points)))


class Ensemble:
    """Gives a frozen `twin` of a `model` many settings of the kernel and of the noise's level."""

    def __init__(self, model: Fittable, twin: Fittable) -> None:
        fixed = "noise_weights", "input_transform.", "warp.", "covar_module.categories."
        self.twin = twin
        self.free = {n: p for n, p in free_parameters(model)[0].items() if not n.startswith(fixed)}

    def settings(self, treatment: Treatment) -> tuple[Tensor, Tensor]:
        """`h x p` settings, and their log-weights."""

        def loss(vector: Tensor) -> Tensor:
            self._put(vector)
            return self.twin.loss()

        return treatment.settings(
            loss, torch.cat([p.detach().flatten() for p in self.free.values()])
        )

    def take(self, settings: Tensor) -> None:
        """The twin's hyperparameters get a leading dimension, over these."""
        self._put(settings)
        for kernel in self.twin.covar_module.base_kernel.modules():
            if isinstance(kernel, Kernel):
                kernel.batch_shape = settings.shape[:1]

    def _put(self, vector: Tensor) -> None:
        pieces = vector.split([parameter.numel() for parameter in self.free.values()], -1)
        for (name, parameter), piece in zip(self.free.items(), pieces, strict=True):
            # As a plain tensor, it passes gradients on to `vector`.
            path, _, key = name.rpartition(".")
            owner = self.twin.get_submodule(path)
            delattr(owner, key)
            setattr(owner, key, piece.reshape((*vector.shape[:-1], *parameter.shape)))


@torch.enable_grad()
def _laplace_root(loss: Loss, peak: Tensor) -> Tensor:
    """`R` such that `R R'` is the inverse Hessian, from differences of the gradient."""
    steps = 1e-2 * torch.eye(len(peak), dtype=peak.dtype, device=peak.device)
    points = torch.cat([peak + steps, peak - steps]).requires_grad_()
    ahead, behind = torch.autograd.grad(sum(map(loss, points)), points)[0].chunk(2)  # type: ignore[arg-type]
    hessian = (ahead - behind) / 2e-2
    curvatures, directions = torch.linalg.eigh((hessian + hessian.T) / 2)
    return directions * curvatures.clamp_min(0.25).rsqrt()  # No wider than the widest hyperprior.


def _corners(p: int) -> list[list[float]]:
    """A fractional factorial of resolution V, from Walsh functions (Sanchez and Sanchez, 2005)."""
    columns: list[int] = []
    while len(columns) < p:
        aliased = {a ^ b ^ c for a, b, c in itertools.product([0, *columns], repeat=3)}
        columns.append(next(i for i in itertools.count(1) if i not in aliased))
    rows = range(2 ** columns[-1].bit_length())
    return [[(-1.0) ** (row & column).bit_count() for column in columns] for row in rows]
