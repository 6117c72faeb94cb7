"""Hamiltonian moves for many chains at once (Neal, 2011), in a prior's whitened coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..prior import Prior
from .moves import CYCLE, LogDensity, accepts, differences

LENGTH, MOST_LEAPS = 1.3, 16  # Of a path: at first, in standard deviations; and in steps.
FIRST_STEP, LONGEST_STEP = 0.35, 0.7
ACCEPTED, GAIN = 0.7, 1.5  # The share of paths that the step is tuned to, and how quickly.
MOST_SPREAD = 400.0  # Times the variance that the curvature implies. More is a gap between modes.
SCATTER = 0.6  # Of the log of each chain's step, so that one in a tight corner moves too.
PROBE = 1e-5  # The first step, which only measures the curvature.
FLAT, MOST_DIRECTIONS = 0.05, 384  # A curvature under this share of the prior's is left out.
MEMORY = 0.5  # The share of the mass matrix that one move's measure leaves as it was.
TYPICAL = 0.8  # The quantile of the chains' curvatures at which larger ones are cut.


@dataclass(frozen=True)
class Walkers:
    """`m` points, with the log of the target's ratio to the standard normal.

    Attributes:
        W: `m x d`, whitened.
        values: Its `m` values.
        slopes: Its `m x d` gradients.
    """

    W: Tensor
    values: Tensor
    slopes: Tensor

    def __getitem__(self, rows: Tensor) -> Walkers:
        return Walkers(self.W[rows], self.values[rows], self.slopes[rows])

    def where(self, chosen: Tensor, other: Walkers) -> Walkers:
        """These for the `chosen` rows, and the `other` for the rest."""
        return Walkers(
            self.W.where(chosen[:, None], other.W),
            self.values.where(chosen, other.values),
            self.slopes.where(chosen[:, None], other.slopes),
        )


class Leapfrog:
    r"""Moves that leave :math:`N(w \mid 0, I)\, e^{\beta \ell(w)}` as it is.

    The mass matrix is :math:`I + \beta H`, where `H` is the curvature of `-l`. It has a low rank,
    since data inform few directions. It is learned from the moves themselves: steps of covariance
    `C` change the gradient with the covariance `H C H`.

    Args:
        log_density: Of `n x d` parameters, the prior included.
        prior: Supplies the coordinates. Its discrete parameters are held where they are.

    Attributes:
        beta: The inverse temperature.
        length: Of a path, in the standard deviations that the mass matrix implies.
    """

    def __init__(self, log_density: LogDensity, prior: Prior) -> None:
        self._log_density, self._prior = log_density, prior
        self._free = prior.grid.widths(prior.bounds)[0] == 0
        self._directions, self._curvatures = prior.support[:0], prior.support[0, :0]
        self.beta, self.length, self._step = 1.0, LENGTH, FIRST_STEP

    @property
    def informed(self) -> float:
        """The number of directions in which the target is narrower than the prior."""
        return float((self._curvatures / (1 + self._curvatures)).sum())

    @property
    def leaps(self) -> int:
        """The steps of a path."""
        return min(math.ceil(self.length / self._step), MOST_LEAPS)

    def values(self, W: Tensor) -> Tensor:
        """`l` at `m x d` whitened points; -inf outside the search box."""
        X, log_slope = self._prior.whitening.points(W)
        inside = X.nan_to_num().clamp(*self._prior.box.bounds)
        values = self._log_density(inside) - self._prior.grid.log_volume(inside)
        values = values + log_slope + W.square().sum(-1) / 2
        return values.where(self._prior.in_box(X) & ~values.isnan(), -math.inf)

    @torch.enable_grad()
    def at(self, W: Tensor) -> Walkers:
        """Walkers at these points."""
        values = self.values(free := W.detach().requires_grad_())
        (slopes,) = torch.autograd.grad(values.sum(), free)
        return Walkers(W, values.detach(), slopes.nan_to_num(0.0, 0.0, 0.0) * self._free)

    def move(self, walkers: Walkers) -> Walkers:
        """One path for each."""
        momenta, beta = self._momenta(walkers), self.beta
        steps = self._step * (SCATTER * torch.randn_like(momenta[:, :1])).exp().clamp_max(2)

        def log_joint(at: Walkers) -> Tensor:
            return beta * at.values - (at.W.square() + momenta.square()).sum(-1) / 2

        def kick(at: Walkers) -> Tensor:
            return steps / 2 * self._scaled(beta * at.slopes - at.W * self._free, -0.5)

        start, new, half = log_joint(walkers), walkers, kick(walkers)
        for leap in range(self.leaps):
            momenta = momenta + half
            new = self.at(new.W + steps * self._scaled(momenta, -0.5))
            momenta = momenta + (half := kick(new))
            if leap == 0:  # Later ones may have diverged.
                self._secants = _changes(walkers, new) / steps
        self._moved = accepts(log_joint(new) - start)
        return new.where(self._moved, walkers)

    def correlation(self, a: Walkers, b: Walkers) -> Tensor:
        """The largest between two states' values of a continuous parameter."""
        x, y = ((each.W - each.W.mean(0)) @ self._prior.whitening.root.T for each in (a, b))
        return (torch.cosine_similarity(x, y, dim=0, eps=1e-300) * self._free).max()

    def log_mass(self, walkers: Walkers) -> Tensor:
        """Laplace's approximation of the log of the target's integral, from draws of it."""
        log_density = walkers.values - walkers.W.square().sum(-1) / 2
        entropy = (
            walkers.W.shape[-1] * math.log(2 * math.pi * math.e) - self._curvatures.log1p().sum()
        ) / 2
        return log_density.mean() + entropy

    def hop(self, walkers: Walkers, population: Tensor) -> Walkers:
        """Metropolis moves of any discrete parameters, by differences of `n x d` whitened draws."""
        if not self._prior.grid:
            return walkers
        W, count = walkers.W, sum(map(bool, self._prior.grid.levels))
        log_p = self.beta * walkers.values - W.square().sum(-1) / 2
        for _ in range(CYCLE):
            size, share = torch.rand(2, len(W), 1, dtype=W.dtype, device=W.device)
            new = W + differences(population, size, share, count) * ~self._free
            new_p = self.beta * self.values(new) - new.square().sum(-1) / 2
            moved = accepts(new_p - log_p)
            W, log_p = new.where(moved[:, None], W), new_p.where(moved, log_p)
        return self.at(W)

    # These change the moves, and so are for a warm-up only.

    def probe(self, walkers: Walkers) -> None:
        """Takes a first measure of the curvature about them."""
        moved = self.at(walkers.W + PROBE * self._scaled(self._momenta(walkers), -0.5))
        self._learn(_changes(walkers, moved) / PROBE, 0.0)

    def adapting(self, walkers: Walkers) -> Walkers:
        """One path and the hops for each, from which it then learns."""
        walkers = self.hop(self.move(walkers), walkers.W)
        self.learn()
        return walkers

    def learn(self) -> None:
        """Brings the mass matrix and the step up to date with the last move."""
        self._learn(self._secants, MEMORY)
        self.tune_step()

    def tune_step(self, accepted: float = ACCEPTED) -> None:
        """The same for the step alone, towards that share of paths."""
        rate = float(self._moved.double().mean())
        self._step = min(self._step * math.exp(GAIN * (rate - accepted)), LONGEST_STEP)

    def balance(self, W: Tensor) -> None:
        """Moves the mass matrix halfway, in logarithms, to the precision of `n x d` draws.

        Along a curved ridge or a skewed tail, they spread far wider than the mean curvature says.
        """
        roots = (1 + self._curvatures).sqrt()
        scores = (W - W.mean(0)) @ self._directions.T * roots
        variances, axes = torch.linalg.eigh(scores.T @ scores / len(W))
        factor = roots[:, None] * axes * variances.clamp(1, MOST_SPREAD) ** -0.25
        masses, axes = torch.linalg.eigh(factor @ factor.T)
        self._curvatures, self._directions = masses - 1, axes.T @ self._directions

    def _momenta(self, walkers: Walkers) -> Tensor:
        return torch.randn_like(walkers.W) * self._free

    def _scaled(self, rows: Tensor, power: float) -> Tensor:
        """`m x d` vectors times this power of the mass matrix."""
        gains = (1 + self.beta * self._curvatures) ** power - 1
        return rows.addmm(rows @ self._directions.T * gains, self._directions)

    def _learn(self, changes: Tensor, memory: float) -> None:
        """Solves `H C H = S`, for `C` the inverse mass and `S` the covariance of the `changes`."""
        rows = self._scaled(changes, -0.5)
        norms = rows.norm(dim=-1, keepdim=True)
        rows = rows * (norms.quantile(TYPICAL) / norms).nan_to_num(1.0).clamp_max(1)
        known = self._curvatures / (1 + self.beta * self._curvatures)
        old = memory**0.5 * known[:, None] * self._directions
        sizes, axes = _principal(torch.cat([old, ((1 - memory) / len(rows)) ** 0.5 * rows]))
        roots, axes = _principal(self._scaled(sizes.sqrt()[:, None] * axes, 0.5))
        count = min(int((roots.square() > FLAT).sum()), MOST_DIRECTIONS)
        self._curvatures, self._directions = roots[:count].square(), axes[:count] * self._free


def _changes(old: Walkers, new: Walkers) -> Tensor:
    """Of the slopes; 0 for those that have left the support."""
    return (new.slopes - old.slopes) * new.values.isfinite()[:, None]


def _principal(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values and right vectors."""
    return torch.linalg.svd(rows.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)[1:]
