"""Tempered sequential Monte Carlo on the search box (Del Moral, Doucet and Jasra, 2006)."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..prior import Prior
from ..prior.box import Box, ScaledBox
from .hamiltonian import Leapfrog
from .mixture import NEGLIGIBLE, Mixture
from .moves import CYCLE, LogDensity, Moves, accepts

MAX_STAGES = 100  # Each narrows the particles by a fair factor, so more would pass float64's reach.
EFFECTIVE = 0.4  # The share that a stage keeps. The usual half costs more stages, each with moves.
# The rises that are tried: 12 decades, as a log density can be that steep, in steps of 1.4 times.
RISE_DECADES, RISES = 12, 80
EM_ITERATIONS = 2  # A stage's mixture is used for a few steps only, so a rough one will do.

# The start. Its shares only have to leave no mode without particles; tempering does the rest.
UNIFORM = 0.25  # The share of the uniform, which bounds the weights wherever the mass is.
ANCHORS = 24  # Evaluations that get a Gaussian: three for each of the most modes that a frame has.
EXTRA_NEIGHBOURS = 3  # Beyond `d`, that set the width of each: the fewest that span all directions.
MOST_ELONGATION = 30  # Of such a Gaussian, whose neighbours may share a coordinate.
LEAST_WIDTH, MOST_WIDTH = 1e-7, 0.2  # For repeated points; and so that most stays inside the cube.
PRIOR_DRAWS = 256  # They give the prior's spread to within 5%.
# Weights beside all the anchors': the prior is a fallback, and a frame's modes the best guess.
PRIOR_WEIGHT, GUESS_WEIGHT = 1 / 4, 3

# A start from the evaluations: the share of them that is effective, the moves that bring them to
# the target at a higher temperature, and the stages that cool it.
BEST_SHARE, SETTLING, COOLING = 0.15, 3, 3
# Along a ridge they make up to so many, until no parameter has this correlation with its start.
MOST_SETTLING, FORGOTTEN = 12, 0.6
GENTLE, GENTLE_STAGES = 0.8, 500  # The same share, and the most stages, for an integral.
WALKERS = 128  # Their later moves give any more particles.
# With up to so many parameters, a few hundred particles can support a mixture of Gaussians. Its
# moves need no gradient and hop between modes, so they are quicker and surer than Hamiltonian ones.
MOST_MIXED = 13


@dataclass(frozen=True)
class Target:
    """An unnormalised density on a prior's box.

    Attributes:
        log_density: `n x d -> n`, in the user's units, the prior included.
        prior: Supplies the box.
        anchors: `m x d` points near which the mass may be: the evaluations.
        scaled: The box on the scales of a model's frame, if it has one.
        guesses: The `k x d` means and `k x d x d` covariances of that frame's modes, in `cube`.
        smooth: Whether it has a gradient, and its anchors are draws from densities much like it.
    """

    log_density: LogDensity
    prior: Prior
    anchors: Tensor
    scaled: ScaledBox | None = None
    guesses: tuple[Tensor, Tensor] | None = None
    smooth: bool = False

    @property
    def cube(self) -> Box | ScaledBox:
        """The map from the box to the unit cube in which samplers move."""
        return self.scaled or self.prior.box

    @property
    def is_hamiltonian(self) -> bool:
        """Whether particles start from its anchors, and move along its gradient."""
        return self.smooth and self.prior.dim > MOST_MIXED

    def __call__(self, U: Tensor) -> Tensor:
        """The log density of `n x d` points of the unit cube; -inf outside it."""
        inside, box = U.clamp(0, 1), self.cube
        X = box.untransform(inside)
        value = self.log_density(X) + box.log_jacobian(inside) - self.prior.grid.log_volume(X)
        return torch.where(((U > 0) & (U < 1)).all(-1) & ~value.isnan(), value, -math.inf)


@dataclass(frozen=True)
class Particles:
    """Equally weighted draws in random order.

    Attributes:
        U: `n x d`, in the unit cube.
        X: The same in the user's units.
        log_mass: An estimate of the log of the target's integral.
    """

    U: Tensor
    X: Tensor
    log_mass: Tensor


@torch.no_grad()
def temper(target: Target, size: int, steps: int) -> Particles:
    """Carries `size` particles from a broad start `q` to the target `p`, along q^(1-b) p^b.

    Args:
        target: The density `p`.
        size: The number of particles.
        steps: Metropolis steps after each resampling.
    """
    if target.is_hamiltonian:
        return _from_anchors(target, size)
    return _carry(target, _Start(target), size, steps, [])


@torch.no_grad()
def log_masses(target: Target, size: int, steps: int, runs: int) -> Tensor:
    """The logs of `runs` unbiased estimates of the target's integral.

    Moves that are fitted to the particles that they move make `temper`'s own estimate too low, by
    0.1 nats at 20 parameters. So these runs repeat the stages of a first one, with new particles.
    Hamiltonian runs learn too little from their particles to need that.
    """
    if target.is_hamiltonian:
        return torch.stack([_annealed(target) for _ in range(runs)])
    start, stages = _Start(target), list[tuple[float, Moves]]()
    _carry(target, start, size, steps, stages)
    return torch.stack([_carry(target, start, size, steps, stages).log_mass for _ in range(runs)])


def _carry(
    target: Target, start: "_Start", size: int, steps: int, stages: list[tuple[float, Moves]]
) -> Particles:
    """One run. It follows `stages`, each a rise and its moves, and adds those that it lacks."""
    U = start.sample(size)
    log_q, log_p = start.log_prob(U), target(U)
    if not (log_p > -math.inf).any():
        raise RuntimeError(
            "The density is zero at every point tried. Check the prior's constraint, and that "
            "some evaluations succeeded."
        )
    log_mass, left = U.new_zeros(()), 1.0
    for stage in range(MAX_STAGES):
        if stage < len(stages):
            rise = stages[stage][0]
        else:
            rise = _next_rise(log_p - log_q, left) if stage < MAX_STAGES - 1 else left
        log_weights, left = rise * (log_p - log_q), left - rise
        log_mass = log_mass + log_weights.logsumexp(0) - math.log(size)
        kept = resample(log_weights, size)
        U, log_q, log_p = U[kept], log_q[kept], log_p[kept]
        if stage == len(stages):
            stages.append((rise, Moves(U, EM_ITERATIONS)))
        moves = stages[stage][1]
        for step in range(steps):
            new, log_ratio = moves.propose(U, step)
            new_q, new_p = start.log_prob(new), target(new)
            moved = accepts(log_ratio + left * (new_q - log_q) + (1 - left) * (new_p - log_p))
            U = torch.where(moved[:, None], new, U)
            log_q, log_p = torch.where(moved, new_q, log_q), torch.where(moved, new_p, log_p)
        if left == 0:
            break
    if stage == MAX_STAGES - 1:
        warnings.warn("The density is too sharp to temper; the draws may be poor.", stacklevel=3)
    return Particles(U, target.cube.untransform(U), log_mass)


def _from_anchors(target: Target, size: int) -> Particles:
    """Hamiltonian moves from the best anchors, along N(0, I)^(1-b) p^b in whitened coordinates.

    Only the last few stages are needed. Their weights remove the particles in modes that lie low.
    """
    prior, leapfrog = target.prior, Leapfrog(target.log_density, target.prior)
    count, W = min(size, WALKERS), prior.whitening.whitened(prior.grid.dithered(target.anchors))
    if not (values := leapfrog.values(W)).isfinite().any():
        return _carry(target, _Start(target), size, CYCLE, [])
    walkers = leapfrog.at(W[resample(_next_rise(values, 1.0, BEST_SHARE) * values, count)])
    leapfrog.probe(walkers)
    # The log density's sd is root(k / 2) / b in k directions, so each stage keeps about 3 / 4.
    factor, start, found = 1 + math.sqrt(0.5 / max(leapfrog.informed, 0.5)), walkers, []
    leapfrog.beta = factor**-COOLING
    for moves in range(1, MOST_SETTLING + 1):
        walkers = leapfrog.adapting(walkers)
        if moves >= SETTLING and leapfrog.correlation(start, walkers) < FORGOTTEN:
            break
    for stage in range(1, COOLING + 1):
        beta = factor ** (stage - COOLING)
        walkers = walkers[resample((beta - leapfrog.beta) * walkers.values, count)]
        leapfrog.beta = beta
        walkers = leapfrog.adapting(walkers)
    for _ in range(math.ceil(size / count)):
        found.append((walkers := leapfrog.adapting(walkers)).W)
    X = prior.whitening.points(torch.cat(found[::-1])[:size])[0]
    return Particles(target.cube.transform(X), X, leapfrog.log_mass(walkers))


def _annealed(target: Target) -> Tensor:
    """The log of the target's integral, by all the stages from N(0, I) in whitened coordinates."""
    leapfrog, normals = Leapfrog(target.log_density, target.prior), target.anchors[:1]
    walkers = leapfrog.at(torch.randn_like(normals.expand(WALKERS, -1)))
    log_mass, left = normals.new_tensor(target.prior.dim / 2 * math.log(2 * math.pi)), 1.0
    leapfrog.beta = 0.0
    leapfrog.probe(walkers)
    for stage in range(1, GENTLE_STAGES + 1):
        rise = _next_rise(walkers.values, left, GENTLE) if stage < GENTLE_STAGES else left
        log_weights, left = rise * walkers.values, left - rise
        log_mass = log_mass + log_weights.logsumexp(0) - math.log(WALKERS)
        if left == 0:
            break
        walkers, leapfrog.beta = walkers[resample(log_weights, WALKERS)], 1 - left
        for _ in range(SETTLING):
            walkers = leapfrog.adapting(walkers)
    return log_mass


def resample(log_weights: Tensor, n: int) -> Tensor:
    """`n` indices by systematic resampling, in random order."""
    cumulative = log_weights.softmax(0).cumsum(0)
    ranks = torch.randperm(n, device=log_weights.device) + torch.rand_like(cumulative[0])
    return torch.searchsorted(cumulative, ranks / n * cumulative[-1]).clamp_max(len(cumulative) - 1)


def _next_rise(log_ratio: Tensor, left: float, share: float = EFFECTIVE) -> float:
    """The largest rise in temperature that leaves enough of the live particles effective."""
    rises = left * torch.logspace(
        -RISE_DECADES, 0, RISES, dtype=log_ratio.dtype, device=log_ratio.device
    )
    weights = (rises[:, None] * (log_ratio - log_ratio.max())).clamp_min(NEGLIGIBLE).exp()
    effective = weights.sum(1).square() / weights.square().sum(1)
    enough = effective >= share * effective[0]
    return float((rises * enough).max())


class _Start:
    """The uniform on the cube, a Gaussian like the prior, and Gaussians on good evaluations."""

    def __init__(self, target: Target) -> None:
        box, d = target.cube, target.prior.dim
        evaluated = box.transform(target.anchors).clamp(1e-9, 1 - 1e-9)
        heights = target(evaluated)
        # A random choice that favours the highest, so that lesser modes have anchors too. Heights
        # within one mode differ by some `d` nats, which sets how gently it does so.
        gumbel = -(-torch.rand_like(heights).log()).log()
        centres = evaluated[(heights / (2 + d) + gumbel).topk(min(ANCHORS, len(heights))).indices]
        count = min(d + EXTRA_NEIGHBOURS, len(evaluated))
        neighbours = evaluated[torch.cdist(centres, evaluated).topk(count, largest=False).indices]
        widths = (neighbours - centres[:, None]).square().mean(1).sqrt()
        widths = widths.maximum(widths.mean(-1, keepdim=True) / MOST_ELONGATION)
        widths = widths.clamp(LEAST_WIDTH, MOST_WIDTH)
        prior_sd, prior_mean = torch.std_mean(
            box.transform(target.prior.sample(PRIOR_DRAWS)).clamp(0, 1), 0
        )
        log_weights = heights.new_zeros(len(centres) + 1)
        log_weights[-1] = math.log(PRIOR_WEIGHT * len(centres))
        means = torch.cat([centres, prior_mean[None]])
        roots = torch.diag_embed(torch.cat([widths, prior_sd[None] + 1e-9]))
        if target.guesses is not None:
            guessed, covariances = target.guesses
            share = math.log(GUESS_WEIGHT * len(centres) / len(guessed))
            log_weights = torch.cat([log_weights, torch.full_like(guessed[:, 0], share)])
            jitter = torch.diag_embed(1e-12 * covariances.diagonal(dim1=-2, dim2=-1))
            means = torch.cat([means, guessed])
            roots = torch.cat([roots, torch.linalg.cholesky(covariances + jitter)])
        self.mixture = Mixture(log_weights, means, roots)

    def sample(self, n: int) -> Tensor:
        U = self.mixture.sample(n)
        return torch.where(torch.rand_like(U[:, :1]) < UNIFORM, torch.rand_like(U), U)

    def log_prob(self, U: Tensor) -> Tensor:
        """Right inside the cube, which is all that matters: the target is zero outside."""
        gaussians = self.mixture.log_prob(U) + math.log(1 - UNIFORM)
        return gaussians.logaddexp(torch.full_like(gaussians, math.log(UNIFORM)))
