"""MCMC through pyro, started from tempered particles. All chains run in this process."""

import logging
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import pyro.infer
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..data import shown
from ..inputs import as_count, optional
from .hamiltonian import MOST_LEAPS, Leapfrog
from .moves import CYCLE, LogDensity, Moves, accepts
from .smc import WALKERS, Particles, Target, temper

logger = logging.getLogger(__name__)

LEAST_DRAWS = 16  # Of each chain, for R-hat and the effective sample size to mean something.
EM_ITERATIONS = 12  # One mixture serves all the chains' steps, so it repays a close fit.
# The most steps between draws. The more parameters, the fewer steps are accepted.
THINNING, THINNING_PER_PARAMETER = 8, 2
TRIAL_CHAINS = 512  # So many show a correlation to within 0.05.
FORGOTTEN = 0.1  # The correlation with their starts at which chains have made a new draw.
R_HAT_LIMIT = 1.1
MOST_PATHS = 3  # From one draw to the next, unless the user asks for more.
MOVED = 0.75  # The same after one Hamiltonian path.
ACCEPTED = 0.85  # The share of paths. With the usual 0.7, chains stick in tight corners.


@dataclass(frozen=True)
class Chains:
    """Draws and their diagnostics.

    Attributes:
        draws: `chains x n x d`, in the user's units.
        r_hat: `d` rank-normalised split R-hat values; near 1 if the chains agree.
        ess: `d` effective sample sizes, of all the chains together.
        names: The parameters.
        arrays: Where each array's elements lie among them.
    """

    draws: Tensor
    r_hat: Tensor
    ess: Tensor
    names: tuple[str, ...]
    arrays: Mapping[str, slice] = field(default_factory=dict)

    def to_arviz(self, *, rename: Mapping[str, str] | None = None) -> Any:
        """ArviZ's container, with a `chain x draw` variable for each parameter or array.

        Args:
            rename: New names for any of the parameters, such as one that ArviZ cannot hold.
        """
        arviz, rename = optional("arviz", "export"), rename or {}
        newer = int(arviz.__version__.split(".")[0]) >= 1
        places: dict[str, int | slice] = {name: j for j, name in enumerate(self.names)}
        for name in (name for rows in self.arrays.values() for name in self.names[rows]):
            del places[name]
        places |= self.arrays
        names = [rename.get(name, name) for name in places]
        if len(set(names)) < len(names) or not set(rename) <= set(places):
            raise ValueError(
                f"rename={rename}. Give different names to some of {shown([*places])}."
            )
        for old, name in zip(places, names, strict=True):
            # Its axes would silently take the variable's place; and in its trees, "/" is a path.
            if name in ("chain", "draw") or (newer and "/" in name):
                remedy = {**rename, old: name.replace("/", "_") + "_" * ("/" not in name)}
                raise ValueError(
                    f"ArviZ cannot hold a parameter named {name!r}. Pass rename={remedy}."
                )
        draws = self.draws.cpu().numpy()
        variables = {name: draws[..., j] for name, j in zip(names, places.values(), strict=True)}
        with warnings.catch_warnings():
            # It takes many short chains, which is what a population is, for swapped axes.
            warnings.filterwarnings("ignore", "(More chains|Found chain dimension)")
            return arviz.from_dict({"posterior": variables} if newer else variables)


class Sampler(Protocol):
    """Turns tempered particles into chains."""

    @property
    def chains(self) -> int:
        """How many chains it runs."""

    def run(self, target: Target, particles: Particles, length: int) -> Tensor:
        """`chains x length x d` points of the unit cube."""


def sample(target: Target, n: int, sampler: Sampler | None = None) -> Chains:
    """At least `n` draws over all the chains. The default's run for longer if they disagree."""
    if target.is_hamiltonian:
        return run_chains(sampler or Hamiltonian(), target, temper(target, WALKERS, CYCLE), n)
    d = target.prior.dim
    particles = temper(target, 2048 if d <= 3 else 4096, steps=4 + d // 2)
    chains = run_chains(sampler or Population(), target, particles, n)
    if sampler is None and not chains.r_hat.max() < R_HAT_LIMIT:
        logger.info("The chains disagree, so they run again for longer.")
        chains = run_chains(Population(thinning=40 + 8 * d), target, particles, n)
    return chains


def run_chains(sampler: Sampler, target: Target, particles: Particles, n: int) -> Chains:
    """The same from these particles, once."""
    U = sampler.run(target, particles, max(math.ceil(n / sampler.chains), LEAST_DRAWS))
    prior, arrays = target.prior, {}
    for name, size in prior.arrays.items():
        arrays[name] = slice(first := prior.names.index(f"{name}[0]"), first + size)
    return Chains(target.cube.untransform(U), *convergence(U), prior.names, arrays)


def convergence(U: Tensor) -> tuple[Tensor, Tensor]:
    """The `d` values of R-hat and of the effective sample size, from `chains x n x d` draws.

    They are of normal scores (Vehtari et al., 2021), so that no far draw decides them.
    """
    rows = U.flatten(0, 1).T.contiguous()
    ordered = rows.sort().values
    ranks = torch.searchsorted(ordered, rows) + torch.searchsorted(ordered, rows, right=True)
    scores = torch.special.ndtri(ranks.to(U) / (2 * rows.shape[-1])).T.reshape(U.shape)
    varies = ordered[:, 0] < ordered[:, -1]
    # Pyro would spread a constant's NaN to all the others.
    scores = scores.where(varies, torch.arange(U.shape[1]).to(U)[:, None])
    r_hat, ess = split_gelman_rubin(scores), effective_sample_size(scores)
    return r_hat.where(varies, 1.0), ess.where(varies, rows.shape[-1])


@dataclass(frozen=True)
class Population:
    """Many Metropolis chains that move together as one batch, and hop between modes.

    Args:
        chains: The number of chains.
        warmup: Draws to discard from each chain.
        thinning: Metropolis steps from one draw to the next. By default, as many as the chains
            take to forget their starts, and at most `8 + 2 d`.
    """

    chains: int = 256
    warmup: int = 2
    thinning: int | None = None

    def __post_init__(self) -> None:
        as_count(self.chains, "chains", 2)
        as_count(self.warmup, "warmup", 0)
        if self.thinning is not None:
            as_count(self.thinning, "thinning")

    def run(self, target: Target, particles: Particles, length: int) -> Tensor:
        U, moves = particles.U, Moves(particles.U, EM_ITERATIONS)
        with torch.no_grad():
            kernel = PopulationKernel(target, moves, self.thinning or _thinning(target, moves, U))
            start = U[torch.arange(self.chains, device=U.device) % len(U)]
            return drive(kernel, start, length, self.warmup).transpose(0, 1)


def _thinning(target: Target, moves: Moves, U: Tensor) -> int:
    """The steps after which trial chains have forgotten every parameter, and their density."""

    def scores(U: Tensor) -> Tensor:
        values = torch.cat([U, target(U)[:, None]], -1)
        spread, centre = torch.std_mean(values, 0)
        return (values - centre) / spread

    most, state = THINNING + THINNING_PER_PARAMETER * U.shape[-1], {"U": U[:TRIAL_CHAINS]}
    first, kernel = scores(state["U"]), PopulationKernel(target, moves, CYCLE)
    for steps in range(CYCLE, most, CYCLE):
        state = kernel.sample(state)
        if ((first * scores(state["U"])).mean(0) < FORGOTTEN).all():
            return steps
    return most


class PopulationKernel(MCMCKernel):
    """A pyro kernel whose state, `{"U": chains x d}`, is all the chains at once."""

    initial_params: dict[str, Tensor] | None = None

    def __init__(self, log_density: LogDensity, moves: Moves, thinning: int) -> None:
        self.log_density, self.moves, self.thinning = log_density, moves, thinning
        self._steps = 0

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        U = params["U"]
        log_p = self.log_density(U)
        for _ in range(self.thinning):
            new, log_ratio = self.moves.propose(U, self._steps)
            new_p = self.log_density(new)
            moved = accepts(log_ratio + new_p - log_p)
            U, log_p = torch.where(moved[:, None], new, U), torch.where(moved, new_p, log_p)
            self._steps += 1
        return {"U": U}


@dataclass(frozen=True)
class Hamiltonian:
    """Hamiltonian chains that move together as one batch, for `Predictions` with many parameters.

    Each stays in the mode of its start. Metropolis moves between the paths change any discrete
    parameters. On another route, or for a density with no gradient, it is `Population`.

    Args:
        chains: The number of chains.
        warmup: Paths that tune the step and the mass matrix, and are discarded.
        thinning: Paths from one draw to the next. By default the chains run on until they agree,
            for up to three.
    """

    chains: int = 24
    warmup: int = 10
    thinning: int | None = None

    def __post_init__(self) -> None:
        Population(self.chains, self.warmup, self.thinning)

    @torch.no_grad()
    def run(self, target: Target, particles: Particles, length: int) -> Tensor:
        if not target.smooth:
            return Population(self.chains).run(target, particles, length)
        whitening, leapfrog = target.prior.whitening, Leapfrog(target.log_density, target.prior)
        W = whitening.whitened(particles.X)
        kernel = HamiltonianKernel(leapfrog, W, self.thinning or 1)
        W = kernel.tuned(W[: max(WALKERS, self.chains)], self.warmup)
        start, parts = W[torch.arange(self.chains, device=W.device) % len(W)], []
        for paths in range(1, 2 if self.thinning else MOST_PATHS + 1):
            start = (W := drive(kernel, start, length, 0))[-1]
            parts.append(whitening.points(W.flatten(0, 1))[0].view(W.shape))
            U = target.cube.transform(torch.cat(parts)[paths - 1 :: paths]).transpose(0, 1)
            if convergence(U)[0].max() < R_HAT_LIMIT:
                break
        return U


class HamiltonianKernel(MCMCKernel):
    """A pyro kernel whose state, `{"U": chains x d}`, is all the chains in whitened coordinates.

    Args:
        leapfrog: Its moves.
        population: `n x d` approximate draws, for the moves of discrete parameters.
        thinning: Paths from one draw to the next.
    """

    initial_params: Any = None

    def __init__(self, leapfrog: Leapfrog, population: Tensor, thinning: int) -> None:
        self.leapfrog, self.population, self.thinning = leapfrog, population, thinning

    def tuned(self, W: Tensor, paths: int) -> Tensor:
        """Tunes the moves on `m x d` approximate draws, and gives where they end.

        The mass matrix comes first, then the step, and then the length that moves every parameter.
        """
        leapfrog, seen = self.leapfrog, [W]
        leapfrog.probe(walkers := leapfrog.at(W))
        for _ in range(paths // 2):
            seen.append((walkers := leapfrog.move(walkers)).W)
            leapfrog.learn()
        leapfrog.balance(torch.cat(seen))
        for _ in range(paths - paths // 2):
            walkers = leapfrog.move(walkers)
            leapfrog.tune_step(ACCEPTED)
        while leapfrog.leaps < MOST_LEAPS:
            before, walkers = walkers, leapfrog.move(walkers)
            if leapfrog.correlation(before, walkers) < MOVED:
                break
            leapfrog.length *= 2
        return walkers.W

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._walkers = self.leapfrog.at(self.initial_params["U"])

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        for _ in range(self.thinning):
            self._walkers = self.leapfrog.hop(self.leapfrog.move(self._walkers), self.population)
        return {"U": self._walkers.W}


@dataclass(frozen=True)
class NUTS:
    """pyro's No-U-Turn sampler, one chain after another. A chain stays in the mode of its start.

    Args:
        chains: The number of chains.
        warmup: Steps of adaptation in each chain.
    """

    chains: int = 4
    warmup: int = 200

    def __post_init__(self) -> None:
        as_count(self.chains, "chains", 2)
        as_count(self.warmup, "warmup", 0)

    def run(self, target: Target, particles: Particles, length: int) -> Tensor:
        logits = particles.U.logit()
        spread, centre = torch.std_mean(logits, 0)

        def potential(params: dict[str, Tensor]) -> Tensor:
            z = centre + spread * params["U"]
            return -(target(z.sigmoid()[None])[0] + (logsigmoid(z) + logsigmoid(-z)).sum())

        with torch.enable_grad():
            chains = [
                drive(pyro.infer.NUTS(potential_fn=potential), start, length, self.warmup)
                for start in (logits[: self.chains] - centre) / spread
            ]
        return (centre + spread * torch.stack(chains).detach()).sigmoid()


def drive(kernel: MCMCKernel, start: Tensor, length: int, warmup: int) -> Tensor:
    """`length` draws of the kernel's one site, "U"."""
    mcmc = pyro.infer.MCMC(
        kernel, length, warmup, initial_params={"U": start}, disable_progbar=True, transforms={}
    )
    mcmc.run()
    return mcmc.get_samples()["U"]
