"""Sparse additive regression: many targets, each a sum of curves in single parameters.

It is fitted by backfitting (Hastie and Tibshirani, 1990). For each parameter the marginal
likelihood chooses how smooth and how large its curves are, and what share of the targets have one.
"""

import math

import torch
from torch import Tensor

COSINES = 12  # Enough for a few bends across the range; the evidence decides how many are felt.
DECAYS = (math.inf, 2.0, 1.0)  # Of the cosines' sizes with frequency: a line, smooth, and rough.
AMPLITUDES = (0.02, 0.05, 0.1, 0.25, 0.6, 1.5)  # Prior sds of a curve's first coefficient.
SHARES = (0.02, 0.06, 0.15, 0.3, 0.6, 0.99)  # Of the targets that depend on one parameter.
EVIDENCE = 6.0  # In nats, for a parameter to count. By chance, about one in 200 does.
OVERHANG = 0.1  # A line goes on for this share of the range beyond each end, and is then level.
OFFSET = 0.02  # Of a positive parameter's median, added before its log so that 0 is not too far.


def ranges(X: Tensor, positive: Tensor) -> Tensor:
    """`3 x d` offsets, lower and upper ends for `n x d` points. An offset of 0 means no log."""
    offsets = positive * OFFSET * X.median(0).values.abs()
    lower, upper = _scaled(X, offsets).quantile(X.new_tensor([0.01, 0.99]), dim=0)
    return torch.stack([offsets, lower, torch.where(upper > lower, upper, lower.abs() + upper + 1)])


def features(X: Tensor, limits: Tensor) -> Tensor:
    """A constant, and then a line and the cosines of each parameter: `m x d -> m x F`."""
    offsets, lower, upper = limits
    T = ((_scaled(X, offsets) - lower) / (upper - lower))[..., None]
    frequencies = math.pi * torch.arange(1, COSINES + 1, dtype=X.dtype, device=X.device)
    line = 2 * T.clamp(-OVERHANG, 1 + OVERHANG) - 1
    curves = torch.cat([line, (T.clamp(0, 1) * frequencies).cos()], -1)
    return torch.cat([torch.ones_like(X[:, :1]), curves.flatten(1)], -1)


class Backfitting:
    """Regressions on one `n x F` matrix of `features`."""

    def __init__(self, features: Tensor) -> None:
        self.features = features
        curves = features[:, 1:].unflatten(1, (-1, COSINES + 1)).transpose(0, 1)
        self._means = curves.mean(1)
        self._curves = curves - self._means[:, None]
        sds = [[1.0] + [(k + 1) ** -decay for k in range(1, COSINES + 1)] for decay in DECAYS]
        scales = features.new_tensor(sds)[..., None]
        gram = (self._curves.mT @ self._curves)[:, None] * scales * scales.mT
        spectra, vectors = torch.linalg.eigh(gram)
        self._spectra, self._axes = spectra.clamp_min(0), scales * vectors

    def sweep(self, residuals: Tensor, coefficients: Tensor) -> Tensor:
        """Better `F x t` coefficients, given the `n x t` residuals from the present ones."""
        slopes = list(coefficients[1:].unflatten(0, (-1, COSINES + 1)))
        level = (self.features @ coefficients + residuals).mean(0)
        residuals = residuals - residuals.mean(0)
        noise, d = residuals.var(0).clamp_min(1e-12), len(slopes)
        bar = (EVIDENCE + math.log(d)) * _redundancy(residuals)

        def refitted(j: int) -> tuple[Tensor, Tensor]:
            return self._curves_of(j, residuals + self._curves[j] @ slopes[j], noise)

        # The strongest goes first, so that a parameter correlated with it takes no share.
        evidence = torch.stack([refitted(j)[1] for j in range(d)])
        for j in evidence.argsort(descending=True).tolist():
            new, gain = refitted(j)
            new = new * (gain > bar)
            residuals, slopes[j] = residuals - self._curves[j] @ (new - slopes[j]), new
        found = torch.cat(slopes)
        return torch.cat([(level - self._means.flatten() @ found)[None], found])

    def _curves_of(self, j: int, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of parameter `j`'s coefficients, and the log Bayes factor for them."""
        scores = self._axes[j].mT @ (self._curves[j].T @ targets) / noise
        prior = targets.new_tensor(AMPLITUDES).square()[:, None, None, None]
        signal = prior * self._spectra[j, ..., None] / noise
        means = prior * scores / (1 + signal)
        log_factors = ((means * scores - signal.log1p()).sum(-2) / 2).flatten(0, 1)
        shares = targets.new_tensor(SHARES)[:, None, None]
        with_curve = shares.log() + log_factors
        either = with_curve.logaddexp((-shares).log1p())
        evidence, best = either.sum(-1).flatten().max(0, keepdim=True)
        chance = (with_curve - either).exp().flatten(0, 1)[best][0]
        return (self._axes[j] @ means).flatten(0, 1)[best % len(log_factors)][0] * chance, evidence[
            0
        ]


def _redundancy(residuals: Tensor) -> Tensor:
    """How many times over `t` correlated targets count the same chance pattern."""
    (n, t), unit = residuals.shape, residuals / residuals.norm(dim=0).clamp_min(1e-100)
    return ((unit.T @ unit).square().sum() / t - (t - 1) / n).clamp_min(1)


def _scaled(X: Tensor, offsets: Tensor) -> Tensor:
    logarithmic = offsets > 0
    return torch.where(logarithmic, torch.where(logarithmic, X.relu() + offsets, 1.0).log(), X)
