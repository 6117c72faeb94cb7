"""The checks of whether a route suits the simulator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..data import in_full, shown
from ..models.predictor import Prediction
from ..models.summaries.transform import informative
from ..synthetic import ROUNDING, same_but_for_rounding
from ..thresholds import Gaussian
from .checks import MORE
from .verdict import Check

# `Discrepancy` takes no `noise=`, and without that error would be too sure.
DEEP = (
    "Use Discrepancy(observed, model=LatentDeepGP), which allows several modes. If you pass "
    "noise=, make the simulator add that error instead, and use a new path."
)
NO_MATCH = "Check the simulator, the summaries, the prior's range, and any noise=."
SIGNIFICANCE = 1e-4  # Of every test here. A user should not meet a false alarm in a lifetime.
SLACK = 1.5  # Divides a squared distance from the data, since real tails are heavier than Gaussian.
FEWEST_FOR_SHAPE = 12
# Shapiro and Wilk's W, for the summaries of a synthetic likelihood, which bears mild skew well. An
# exponential scores 0.86, two modes 8 standard deviations apart 0.83, and a log-normal 0.74.
LEAST_W_OF_REPEATS = 0.85
FEW = 0.25  # Under this share of odd summaries is only a note: the others mostly set the posterior.
# How many times wider than at a low threshold a posterior may be: rough, and unreliable.
WIDER, MUCH_WIDER = 1.3, 2.0
# The total variations that pass: of the marginals from halves' and from a rival route's, and of the
# worst pair from either. Halves show chance but not bias, so they get less than the aim of 0.1.
HALVES_APART, RIVAL_APART, PAIRS_APART = 0.075, 0.1, 0.25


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
    W, rejected = _least_gaussian(Z, least)
    bend = _bend(residuals.cpu().numpy())
    passed = not rejected and bend < 0.5
    shape = "close to" if passed else "far from"
    detail = f"W = {W:.2f}" + (
        f"; {bend:.0%} of one is a curve in the others" if bend >= 0.5 else ""
    )
    return Check(
        "shape", passed, f"Near the posterior, the residuals are {shape} Gaussian ({detail}).", DEEP
    )


def _least_gaussian(Z: np.ndarray, least: float) -> tuple[float, bool]:
    """The lowest W of the columns, outliers aside, and whether it is significantly low."""
    columns = [z.clip(*np.quantile(z, [0.02, 0.98])) for z in Z.T if len(z) >= FEWEST_FOR_SHAPE]
    tests = [stats.shapiro(z[:5000]) for z in columns if np.ptp(z[:5000]) > 0]
    W, p = min(((t.statistic, t.pvalue) for t in tests), default=(1.0, 1.0))
    return float(W), bool(least > W and p * len(tests) < SIGNIFICANCE)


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


def reproducible(prediction: Prediction, unmatched: Tensor, names: Sequence[str] = ()) -> Check:
    """Whether some posterior draw predicts the observed summaries, to within the noise.

    Args:
        prediction: Of the whitened gaps to the observed summaries.
        unmatched: Which summaries never vary, and differ from the observed ones.
        names: Of the summaries, if they have any.
    """
    gap = float((prediction.mean.square() / (1 + prediction.variance)).sum(0).min())
    passed = stats.chi2.sf(gap / SLACK, len(prediction.mean)) > SIGNIFICANCE
    verdict = f"the best is {gap**0.5:.1f} noise standard deviations away"
    if unmatched.any():
        j = int(unmatched.nonzero()[0])
        passed = False
        verdict = f"{repr(names[j]) if names else f'summary {j}'} is always another value"
    return _match(bool(passed), verdict)


def gaussian_repeats(outputs: Sequence[Tensor], names: Sequence[str]) -> Check:
    """Whether the summaries are near Gaussian, in `r x p` outputs of evaluations at the mode."""
    scores = [(rows - rows.mean(0)) / rows.std(0).clamp_min(1e-300) for rows in outputs]
    columns = torch.cat(scores).T.cpu().numpy()
    tests = [_least_gaussian(column[:, None], LEAST_W_OF_REPEATS) for column in columns]
    odd = sorted((W, name) for (W, rejected), name in zip(tests, names, strict=True) if rejected)
    found = "At the mode, the summaries are near enough to Gaussian."
    if odd:
        found = (
            f"At the mode, {len(odd)} of {len(names)} summaries are far from Gaussian; the worst "
            f"is {odd[0][1]!r} (W = {odd[0][0]:.2f})."
        )
    passed = len(odd) < FEW * len(names)
    remedy = (
        "In a study with a new path, transform it in both the simulator and observed, as by a "
        "logarithm; or use Summaries(observed)."
    )
    return Check("shape", passed, found, remedy, note=passed and bool(odd))


def redundant(rows: Tensor, names: Sequence[str]) -> list[Check]:
    """A note of any of `p` summaries that, in `n x p` outputs, follow from those before them."""
    steps = (rows - rows[0]).sign()
    # Each column's first step goes up, so that a falling function of another becomes a rising one.
    signs = steps.take_along_dim(steps.abs().argmax(0)[None], 0)[0]
    idle = ((signs != 0) & ~informative(rows * signs)).tolist()
    if not (found := [name for name, hit in zip(names, idle, strict=True) if hit]):
        return []
    return [
        Check(
            "redundancy",
            True,
            f"The other summaries determine {shown(found)}, so the summaries have no joint "
            "density, and the evidence is wrong.",
            "Mask the redundant ones in observed; the journal's runs still serve.",
            note=True,
        )
    ]


def reproduced_by_repeats(
    outputs: Sequence[Tensor], observed: Tensor, names: Sequence[str]
) -> Check:
    """Whether the `p` observed summaries could be one more row of any of the `r x p` outputs."""
    rows = torch.cat(list(outputs))
    unmatched = (rows == rows[0]).all(0) & ~same_but_for_rounding(rows[0], observed)
    for j in unmatched.nonzero()[:1, 0].tolist():
        always, seen = in_full(float(rows[0, j])), in_full(float(observed[j]))
        return _match(False, f"{names[j]!r} is always {always}, and was observed as {seen}")
    chance, gap = max(_prediction_test(rows, observed) for rows in outputs)
    return _match(chance > SIGNIFICANCE, f"the best is {gap:.1f} standard deviations away")


def _prediction_test(rows: Tensor, observed: Tensor) -> tuple[float, float]:
    """Hotelling's p-value and the Mahalanobis distance; with few rows, of the worst summary."""
    sd, mean = torch.std_mean(rows, 0)
    varies = sd > ROUNDING * mean.abs()
    if not same_but_for_rounding(mean, observed)[~varies].all():
        return 0.0, np.inf
    Z, gaps = (((x - mean) / sd)[..., varies] for x in (rows, observed))
    n, p = Z.shape
    if p == 0:
        return 1.0, 0.0
    if n > 2 * p:
        squared = float(gaps @ torch.linalg.pinv(Z.T @ Z / (n - 1), rtol=1e-10) @ gaps)
        chance = stats.f.sf(squared / SLACK * n * (n - p) / ((n**2 - 1) * p), p, n - p)
    else:
        squared = float(gaps.square().max())
        chance = p * stats.f.sf(squared / SLACK * n / (n + 1), 1, n - 1)
    return float(chance), squared**0.5


def _match(passed: bool, detail: str) -> Check:
    found = (
        f"{'A' if passed else 'No'} parameter value reproduces the observed summaries: {detail}."
    )
    return Check("match", passed, found, NO_MATCH, grave=not passed)


def halves_agree(marginals: float, pair: float) -> Check:
    """Whether the posteriors of two halves of the runs are near the whole's, in total variation."""
    found = f"A fit to half of the runs moves the posterior {_apart(marginals, pair)}."
    return Check("halves", marginals < HALVES_APART and pair < PAIRS_APART, found, MORE)


def rival_agrees(marginals: float, pair: float) -> Check:
    """Whether a discrepancy's posterior is near that which its runs' summaries give."""
    return Check(
        "rival",
        marginals < RIVAL_APART and pair < PAIRS_APART,
        f"Modelling the summaries themselves moves the posterior {_apart(marginals, pair)}.",
        "The distance may lose information. If the simulator draws the summaries as they were "
        "measured, errors included, use Summaries(observed); the journal's runs serve it.",
    )


def no_rival() -> Check:
    """A note that there is nothing to compare a discrepancy's posterior with."""
    found = "A model of the summaries does not suit these runs, so it gives no second opinion."
    return Check(
        "rival", True, found, "What the distance loses is not checked.", note=True, skipped=True
    )


def _apart(marginals: float, pair: float) -> str:
    return f"by a total variation of {marginals:.2f} ({pair:.2f} for the worst pair)"


def abc_at(threshold: float | Gaussian) -> Check:
    """What a discrepancy's posterior is."""
    given = f"{threshold:.3g}" if isinstance(threshold, float) else str(threshold)
    return Check("ABC", True, f"This is ABC's posterior at the threshold {given}.", "", caveat=True)


def threshold_matters(
    sd: Tensor, lowered_sd: Tensor, names: Sequence[str], shown_harmless: bool
) -> Check:
    """Whether the `d` standard deviations are much less at a lower threshold.

    That only extrapolates the model, whose Gaussian noise is no guide to a distance's tail at 0. So
    to pass, the runs themselves must have `shown_harmless` the threshold.
    """
    ratio, index = (sd / lowered_sd.clamp_min(1e-3 * sd)).nan_to_num(1.0).max(0)
    found = (
        f"The posterior of {names[int(index)]} is {ratio:.1f} times as wide as at a low threshold."
    )
    if ratio < WIDER and not shown_harmless:
        found = "Nothing in the runs shows that the threshold no longer matters."
    return Check(
        "threshold",
        bool(ratio < WIDER) and shown_harmless,
        found,
        "Pass a lower threshold, or run with a larger budget. If the simulator draws summaries as "
        "they were measured, errors included, Summaries(observed) needs no threshold.",
        grave=bool(ratio >= MUCH_WIDER),
    )
