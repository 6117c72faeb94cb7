"""Checks of a posterior, each with a plain verdict and a remedy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..models.predictor import Prediction
from ..prior import Prior
from ..sampling.mcmc import Chains

R_HAT_LIMIT = 1.1
MORE = "Run with a larger budget."
DEEP = "Use Discrepancy(observed, model=LatentDeepGP), which allows several modes."


@dataclass(frozen=True)
class Check:
    """One diagnostic.

    Attributes:
        name: What it looks at.
        passed: Whether all is well.
        verdict: What it found.
        remedy: What to do if it failed.
    """

    name: str
    passed: bool
    verdict: str
    remedy: str

    def __str__(self) -> str:
        return self.verdict if self.passed else f"{self.verdict} {self.remedy}"


class Diagnostics(tuple[Check, ...]):
    """A tuple of checks; printing it gives a report."""

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self)

    def __repr__(self) -> str:
        return "\n".join(f"{'ok  ' if c.passed else 'FAIL'}  {c.name}: {c}" for c in self)


def calibrated(residuals: Tensor) -> Check:
    """Whether `n x h` leave-one-out residuals near the posterior have about unit variance."""
    size, n = float(residuals.square().mean().sqrt()), len(residuals)
    return Check(
        "residuals",
        not (size > 1.5 and stats.chi2.sf(n * size**2, n) < 1e-3),
        f"Near the posterior, left-out evaluations miss by {size:.1f} times the predicted error.",
        "If you report noise variances, check them, or leave them out to have them learned; else "
        "run with a larger budget.",
    )


def bell_shape(X: Tensor, residuals: Tensor, least: float) -> Check:
    """Whether `n x h` residuals are near enough to Gaussian, along their least Gaussian direction.

    The measure is Shapiro and Wilk's W, which must be under `least`, and significant, to fail.
    Residuals that lie along a curve fail too. `X` holds their `n x d` points.
    """
    residuals = residuals[:, residuals.std(0) > 0.2]  # The rest have no noise to speak of.
    Z = residuals.cpu().numpy()
    if Z.shape[1] > 1 and len(Z) > 4 * Z.shape[1]:
        # The eigenvectors of the fourth moments point along independent sources (Cardoso, 1989).
        white = np.linalg.svd(Z - Z.mean(0), full_matrices=False)[0]
        Z = np.hstack([Z, white @ np.linalg.eigh((white.T * (white**2).sum(1)) @ white)[1]])
    Z = np.hstack([Z, _in_local_units(X, residuals).cpu().numpy()])
    columns = [z.clip(*np.quantile(z, [0.02, 0.98])) for z in Z.T if len(z) >= 12]
    tests = [stats.shapiro(z) for z in columns if np.ptp(z) > 0]
    W, p = min(((t.statistic, t.pvalue) for t in tests), default=(1.0, 1.0))
    bend = _bend(residuals.cpu().numpy())
    passed = not (least > W and p * len(tests) < 1e-4) and bend < 0.5
    shape = "close to" if passed else "far from"
    detail = f"W = {W:.2f}" + (
        f"; {bend:.0%} of one is a curve in the others" if bend >= 0.5 else ""
    )
    return Check(
        "shape", passed, f"Near the posterior, the residuals are {shape} Gaussian ({detail}).", DEEP
    )


def _in_local_units(X: Tensor, residuals: Tensor) -> Tensor:
    """Each residual over the size of those near it: pooled, branches that cross look like one."""
    U = X / X.std(0).clamp_min(1e-300)
    neighbours = torch.cdist(U - U[0], U - U[0]).topk(min(11, len(U)), largest=False).indices
    return residuals / residuals[neighbours].square().mean(1).sqrt().clamp_min(1e-300)


def _bend(Z: np.ndarray) -> float:
    """The most, beyond chance, that squares and products of the columns explain of one of them."""
    n, h = Z.shape
    if not (h > 1 and n > 2 * (h + 1) * (h + 2)):
        return 0.0
    white = np.linalg.svd(Z - Z.mean(0), full_matrices=False)[0]
    products = np.column_stack([white[:, i] * white[:, j] for i in range(h) for j in range(i + 1)])
    basis = np.linalg.qr(products - products.mean(0))[0]
    return float(np.linalg.norm(basis.T @ white, 2) ** 2 - 4 * (basis.shape[1] + h) / n)


def reproducible(prediction: Prediction, unmatched: Tensor) -> Check:
    """Whether some posterior draw predicts the observed summaries, to within the noise.

    Args:
        prediction: Of the whitened gaps to the observed summaries.
        unmatched: Which summaries never vary, and differ from the observed ones.
    """
    gap = float((prediction.mean.square() / (1 + prediction.variance)).sum(0).min())
    passed = stats.chi2.sf(gap / 1.5, len(prediction.mean)) > 1e-4
    verdict = f"the best is {gap**0.5:.1f} noise standard deviations away"
    if unmatched.any():
        passed, verdict = False, f"summary {int(unmatched.nonzero()[0])} is always another value"
    return Check(
        "match",
        bool(passed),
        f"{'A' if passed else 'No'} parameter value reproduces the observed summaries: {verdict}.",
        "Check the simulator, the summaries and the prior's range. To find the nearest parameters "
        "all the same, use Discrepancy(observed).",
    )


def supported(draws: Tensor, evaluated: Tensor) -> Check:
    """Whether the `n x d` draws have evaluations near them, on the posterior's own scale."""
    spread = draws.std(0).clamp_min(1e-300) * draws.shape[-1] ** 0.5
    gaps = torch.cdist((draws - draws[0]) / spread, (evaluated - draws[0]) / spread).amin(-1)
    share = float((gaps > 1.2).double().mean())
    verdict = f"{share:.0%} of the posterior has no evaluation nearby."
    return Check("support", share < 0.15, verdict, MORE)


def inside(draws: Tensor, prior: Prior) -> Check:
    """Whether the draws keep clear of the places where the search box cuts the prior."""
    names = [n for n, hit in zip(prior.names, prior.at_box_edge(draws).any(0), strict=True) if hit]
    verdict = "The search box does not cut the posterior."
    if names:
        verdict = f"The posterior of {', '.join(names)} presses on the search box."
    return Check("box", not names, verdict, "Run with a larger budget: a study grows the box.")


def mixed(chains: Chains) -> Check:
    """Whether the chains agree."""
    worst = float(chains.r_hat.max())
    passed = worst < R_HAT_LIMIT
    return Check(
        "chains",
        passed,
        f"The chains {'agree' if passed else 'disagree'} (R-hat {worst:.2f}).",
        "Run them for longer, with mcmc(sampler=sampling.Population(thinning=300)).",
    )


def precise(relative: float) -> Check:
    """Whether the model's uncertainty leaves the posterior's moments where they are."""
    verdict = (
        f"More evaluations could move the moments by about {relative:.2g} standard deviations."
    )
    return Check("precision", relative < 0.4, verdict, MORE)


def explored(prior_draws: Tensor, evaluated: Tensor) -> Check:
    """Whether the evaluations look all over the prior, judged on its quantiles.

    A GP can be sure of a wrong mode, and nothing in it says so. But a better mode needs room: a
    part of the prior that is far from every evaluation.
    """
    ordered, (n, d) = prior_draws.T.sort().values.contiguous(), prior_draws.shape
    U, V = (
        torch.searchsorted(ordered, x.T.contiguous()).T.to(x) / n for x in (prior_draws, evaluated)
    )
    # Evaluations scattered at random would leave next to nothing this far from all of them.
    radius = torch.cdist(U, U[: 14 + 4 * d]).amin(-1).quantile(0.8)
    share = float((torch.cdist(U, V).amin(-1) > radius).double().mean())
    return Check(
        "exploration",
        share < 0.04,
        f"{share:.0%} of the prior is far from every evaluation.",
        "Another mode could hide there. Run on with design=Greedy(exploration=0.5).",
    )


def failing(checks: Sequence[Check]) -> tuple[str, ...]:
    """The verdicts and remedies of those that failed."""
    return tuple(str(check) for check in checks if not check.passed)
