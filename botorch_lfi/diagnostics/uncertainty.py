"""How far the posterior could move with more evaluations (Järvenpää et al., 2021, eq. 10)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..sampling.smc import Target, temper

LEVEL = 0.9
CUTS, PAIR_CUTS = (0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97), (0.25, 0.5, 0.75)
REINED_IN = 0.02  # The share of a small sample whose uncertainty counts as that of the next.
UNKNOWN = 50.0  # Standard deviations. Any larger error says only that the posterior is elsewhere.


@dataclass(frozen=True)
class DensityDraws:
    """The posteriors of `k` functions drawn from the model, on `m` shared points.

    Attributes:
        X: `m x d` points.
        log_estimate: `m` log-weights of the estimate; their sum is its evidence.
        log_draws: `k x m`, the same under each function.
        inflation: How many times the model's errors have exceeded its claims.
        least_error: Of any moment, in standard deviations, whatever the model claims.
    """

    X: Tensor
    log_estimate: Tensor
    log_draws: Tensor
    inflation: float = 1.0
    least_error: float = 0.0

    @classmethod
    def of(
        cls,
        targets: Sequence[Target],
        size: int,
        log_prob: Callable[[Tensor], Tensor],
        log_draws: Callable[[Tensor], Tensor],
    ) -> DensityDraws:
        """On `size` points from each target, weighted as draws from their mixture."""
        parts = [temper(target, size, steps=2 + target.prior.dim // 3) for target in targets]
        X = torch.cat([part.X for part in parts])
        shares = [t.log_density(X) - p.log_mass for t, p in zip(targets, parts, strict=True)]
        log_cell = -torch.stack(shares).logsumexp(0) - math.log(size)
        return cls(X, log_prob(X) + log_cell, log_draws(X) + log_cell)

    @classmethod
    def on_sample(cls, X: Tensor, log_ratios: Tensor) -> DensityDraws:
        """From a small `m x d` sample of the estimate, and `k x m` log ratios to its density.

        One stray draw would stand for a whole tail, so the least certain are reined in.
        """
        log_ratios = log_ratios - (levels := log_ratios.median(-1, keepdim=True).values)
        sizes = log_ratios.abs().median(0).values.clamp_min(1e-300)
        factors = (sizes.quantile(1 - REINED_IN) / sizes).nan_to_num(1.0).clamp(1e-300, 1)
        return cls(X, torch.zeros_like(X[:, 0]), levels + log_ratios * factors)

    @cached_property
    def shifts(self) -> Tensor:
        """`2 x k x d`: each function's means and standard deviations, less the estimate's.

        Most of the error of having few points cancels in the difference.
        """
        weights = torch.cat([self.log_estimate[None], self.log_draws]).softmax(-1)
        centred = self.X - weights[0] @ self.X
        mean = weights @ centred
        moments = torch.stack([mean, (weights @ centred.square() - mean.square()).relu().sqrt()])
        return moments[:, 1:] - moments[:, :1]

    def distances(self) -> tuple[Tensor, Tensor]:
        """Each function's total variation from the estimate: of the marginals, and the worst pair.

        The first is their average. The cells are cut at the estimate's quantiles.
        """
        weights, order = self.log_estimate.softmax(0), self.X.argsort(0)
        shares = torch.empty_like(self.X).scatter(0, order, weights[order].cumsum(0))
        gaps = self.log_draws.softmax(-1) - weights

        def cells(cuts: Sequence[float]) -> Tensor:
            index = torch.bucketize(shares, shares.new_tensor(cuts))
            return torch.nn.functional.one_hot(index, len(cuts) + 1).to(shares)

        marginals = torch.einsum("km,mia->kia", gaps, cells(CUTS)).abs().sum(-1).mean(-1)
        coarse = cells(PAIR_CUTS).flatten(1)
        pairs = ((gaps[:, None] * coarse.T) @ coarse).abs().unflatten(1, (self.X.shape[1], -1))
        pairs = pairs.unflatten(-1, (self.X.shape[1], -1)).sum((2, 4))
        return marginals / 2, pairs.flatten(1).amax(-1) / 2

    def moments(self) -> tuple[Tensor, Tensor]:
        """The estimate's `d` means and standard deviations."""
        weights = self.log_estimate.softmax(0)
        mean = weights @ self.X
        return mean, (weights @ (self.X - mean).square()).sqrt()

    @cached_property
    def claimed(self) -> float:
        """The model's largest standard error of a mean or standard deviation, in the latter."""
        return in_sds(_standard_error(self.shifts, dim=1), self.moments()[1])

    @property
    def relative(self) -> float:
        """The same, in the light of how the model has fared."""
        return min(max(self.inflation * self.claimed, self.least_error), UNKNOWN)

    def evidence_error(self) -> Tensor:
        """The standard error of the log evidence."""
        shifts = self.log_draws.logsumexp(-1) - self.log_estimate.logsumexp(0)
        return self.inflation * _standard_error(shifts, dim=0)


@dataclass(frozen=True)
class Uncertainty:
    """90% intervals for what unlimited evaluations would give.

    They are the model's, widened as far as its predictions have failed and the posterior has
    lately moved, and by the sampler's own error.

    Attributes:
        mean: `2 x d` lower and upper limits of each posterior mean.
        sd: `2 x d` limits of each posterior standard deviation.
        relative: The largest standard error among them, the sampler's aside, in posterior standard
            deviations. This is what `tolerance=` bounds.
    """

    mean: Tensor
    sd: Tensor
    relative: float
    _cloud: DensityDraws = field(repr=False)
    _draws: Tensor = field(repr=False)

    @classmethod
    def of(cls, densities: DensityDraws, draws: Tensor, ess: Tensor) -> Uncertainty:
        """Around the moments of `n x d` draws from the estimate, with `d` effective sizes."""
        sd, mean = torch.std_mean(draws, 0)
        shifts = densities.inflation * densities.shifts
        kurtosis = ((draws - mean) / sd).pow(4).mean(0)
        sampling = torch.stack([1 / ess, (kurtosis - 1) / (4 * ess)]).nan_to_num(0, 0)
        unclaimed = densities.least_error**2 - (_standard_error(shifts, dim=1) / sd).square()
        errors = sd * (sampling + unclaimed.nan_to_num().relu()).sqrt()
        # The functions come in random order, so a Gaussian's quantiles serve as its draws.
        ranks = torch.arange(shifts.shape[1], dtype=sd.dtype, device=sd.device)
        normals = torch.special.ndtri((ranks + 0.5) / len(ranks))[:, None]
        by_mean, by_sd = map(_interval, shifts + normals * errors[:, None])
        return cls(mean + by_mean, (sd + by_sd).relu(), densities.relative, densities, draws)

    @property
    def draws(self) -> Tensor:
        """The `n x d` draws of the estimate that the intervals are about."""
        return self._draws

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Uncertainty:
        """The same, but its `draws` and `marginal` are of an elementwise function of them."""
        cloud = replace(self._cloud, X=function(self._cloud.X))
        return replace(self, _cloud=cloud, _draws=function(self._draws))

    def marginal(self, index: int, size: int = 200) -> tuple[Tensor, Tensor, Tensor]:
        """A parameter's marginal density: `size` values of it, the estimate, and `2 x size` limits.

        The density is smoothed by a Gaussian kernel, reflected at the ends of the draws.
        """
        x, densities = self._draws[:, index], self._cloud
        low, high = x.quantile(x.new_tensor([0.001, 0.999]))
        grid = low + (high - low) * torch.linspace(0, 1, size, dtype=x.dtype, device=x.device)
        # The width follows the gaps between quantiles, which suits separate modes too.
        quantiles = x.quantile(torch.linspace(0.05, 0.95, 10, dtype=x.dtype, device=x.device))
        width = (0.7 * quantiles.diff().median()).maximum((high - low) / size)

        def kernel(points: Tensor) -> Tensor:
            images = torch.stack([points, 2 * x.min() - points, 2 * x.max() - points])
            bumps = (-((images[..., None] - grid) / width).square().clamp_max(400) / 2).exp()
            return bumps.sum(0) / (width * math.sqrt(2 * math.pi))

        estimate, bumps = kernel(x).mean(0), kernel(densities.X[:, index])
        ratios = (densities.log_draws.softmax(-1) @ bumps) / (
            densities.log_estimate.softmax(0) @ bumps + 1e-300
        )
        return grid, estimate, estimate * (1 + densities.inflation * (_interval(ratios) - 1)).relu()


@dataclass(frozen=True)
class Evidence:
    """The log of the prior's average of the likelihood. `float()` of it is `value`.

    Attributes:
        value: The estimate.
        error: Its standard error, from the model's uncertainty and the sampler's together.
        log_prior_mass: The log of the integral of the prior's density. The posterior's
            `log_prob`, less this and `value`, is its normalised log density.
    """

    value: float
    error: float
    log_prior_mass: float = 0.0

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec or '.2f'}} ± {self.error:{spec or '.2f'}}"

    def __str__(self) -> str:
        return format(self)


def in_sds(changes: Tensor, sd: Tensor) -> float:
    """The largest size of `... x d` changes of the moments, as a share of the `d` values `sd`."""
    return float((changes.abs() / sd).nan_to_num(UNKNOWN).max().clamp_max(UNKNOWN))


def _interval(values: Tensor) -> Tensor:
    return values.quantile(values.new_tensor([1 - LEVEL, 1 + LEVEL]) / 2, dim=0)


def _standard_error(shifts: Tensor, dim: int) -> Tensor:
    """From the 90% quantile of their sizes, so that one wild function does not set it."""
    return shifts.abs().quantile(LEVEL, dim=dim) / 1.645
