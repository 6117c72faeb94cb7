"""The checks of a deterministic simulator and its error model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special, stats
from torch import Tensor

from ..data import Observation, shown
from ..measurement.laws import KnownError, Measurement
from ..models.multioutput.repeats import Repeats
from .routes import SIGNIFICANCE, SLACK
from .verdict import Check

FAR_OFF = 4.0  # Times its expected value, a chi-square that makes a posterior unreliable.
# Between neighbours, the correlation beyond the stated one that makes a posterior rough. It leaves
# a mean's standard error 1.4 times too small.
CORRELATED = 0.33
REPLICATES = 99  # Of the data, among which the observed ones are ranked.
DRAWS = 64  # Of the posterior, over which a residual's size is averaged.
UNEVEN = 3.0  # The ratio of two parts' errors from which one level misweighs them too much.
GROSS, RARE = 6.0, 0.2  # An outlier is at least so many errors off. More than this share are none.
MAD, EFFICIENCY = 0.6745, 0.37  # Of a Gaussian's median absolute value, as a measure of its sd.


def deterministic(repeats: Repeats, nuisance: Sequence[str], link: Measurement) -> Check:
    """Whether runs that should agree do."""
    names = ", ".join(nuisance)
    # Without the measurement's law, `Summaries` would be too sure.
    noisy = (
        "For a noisy simulator, use Summaries(observed, likelihood=...) with the law of your "
        "errors; the journal's runs serve it too."
    )
    if isinstance(link, KnownError):
        noisy = (
            "For a noisy simulator, use Summaries(observed, noise=...) with the same noise; the "
            "journal's runs serve it too."
        )
    listed = "Take whichever it reads out of nuisance=; the journal's runs still serve."
    if repeats.noisy:
        found = (
            f"The simulator is noisy: two runs at one point are {repeats.exact:.2g} errors apart."
        )
        return Check("repeats", False, found, noisy, grave=True)
    if not repeats.differ:
        return Check("repeats", True, "Repeated runs agree.", noisy)
    gap = f"two runs that differ in nothing else are {repeats.nuisance:.2g} errors apart"
    if repeats.exact is None:
        found = f"The simulator is noisy, or uses a nuisance parameter ({names}): {gap}."
        return Check("repeats", False, found, f"{listed} {noisy}", grave=True)
    found = f"The simulator uses a nuisance parameter ({names}): {gap}."
    return Check("repeats", False, found, listed, grave=True)


def fits(chi_square: float, count: int) -> Check:
    """Whether the best prediction is as near to the `count` data as their error model says."""
    passed = bool(stats.chi2.sf(chi_square / SLACK, count) > SIGNIFICANCE)
    if stats.chi2.cdf(max(chi_square, 0) * SLACK, count) < SIGNIFICANCE:
        found = (
            f"The best prediction fits the data too well: its chi-square is {chi_square:.3g} for "
            f"{count} values."
        )
        advice = "If the errors are smaller than stated, the posterior is too wide."
        return Check("match", True, found, advice, note=True)
    return Check(
        "match",
        passed,
        f"The best prediction {'fits' if passed else 'does not fit'} the data: its chi-square is "
        f"{chi_square:.3g} for {count} values.",
        "The search may be stuck: run on, or pass start=. Otherwise the errors are larger than "
        "stated, or the simulator cannot reproduce the data; plots.predictive shows where.",
        grave=not passed and not chi_square < FAR_OFF * count,
    )


def uncorrelated(observed: Tensor, replicates: Tensor, present: np.ndarray) -> list[Check]:
    """A failed check if neighbouring residuals are more alike than the error model lets them be.

    The statistic is the lag-1 correlation of normal scores, along each axis of the data. The
    replicates give its law, so errors may have any stated shape or correlation.

    Args:
        observed: The `p` data.
        replicates: `r x p` draws of them, about the best prediction.
        present: Where the `p` values lie in the data's own shape.
    """
    rows = np.vstack([observed.cpu().numpy(), replicates.cpu().numpy()])
    Z = np.zeros((len(rows), *present.shape))
    Z[:, present] = special.ndtri(stats.rankdata(rows, axis=0) / (len(rows) + 1))
    sizes = np.square(Z).reshape(len(Z), -1).sum(1).clip(1e-300)
    for axis in range(1, Z.ndim):
        series = np.moveaxis(Z, axis, 1)
        seen, *drawn = (series[:, 1:] * series[:, :-1]).reshape(len(Z), -1).sum(1) / sizes
        beyond_chance = stats.t.isf(SIGNIFICANCE, len(drawn) - 1) * np.std(drawn)
        # The limit is on the share of the way from the stated correlation to 1.
        if seen - (usual := np.mean(drawn)) > max(beyond_chance, CORRELATED * (1 - usual)):
            found = (
                f"Neighbouring residuals have a correlation of {seen:.2f}, where the stated errors "
                f"would give {usual:.2f}, so the posterior is likely to be too narrow."
            )
            remedy = (
                "State the correlation, in noise= or the likelihood; the journal's runs still "
                "serve. Or look at plots.predictive for what the simulator misses."
            )
            return [Check("correlation", False, found, remedy)]
    return []


def impossible() -> Check:
    """That no run gives the data a likelihood above 0."""
    return Check(
        "match",
        False,
        "The likelihood is 0 or NaN at every run, so least squares stands in for it.",
        "Check the likelihood on one of the simulator's outputs; if it is right, run on.",
        grave=True,
    )


def unresponsive(count: int) -> Check:
    """That all `count` runs gave the same outputs."""
    return Check(
        "match",
        False,
        f"All {count} runs gave the same outputs, so they say nothing of the parameters.",
        "Check that the simulator reads them. If it is flat over most of the prior, pass start=.",
        grave=True,
    )


def unchecked() -> Check:
    """A note that there is nothing to compare the best prediction's misfit with."""
    found = "The likelihood cannot draw data, so the fit to them is not checked."
    advice = "Return a distribution that has sample(), or look at plots.predictive."
    return Check("match", True, found, advice, note=True, skipped=True)


def error_level(levels: dict[str, Tensor], guessed: Sequence[str]) -> Check:
    """A note of the errors' inferred standard deviations. It fails if any is only `guessed`."""
    if guessed:
        found = f"The values {shown(guessed)} are too few to tell the size of their errors."
        return Check("error level", False, found, "Give the variances as noise=; the runs serve.")
    parts = []
    for name, draws in list(levels.items())[:4]:
        low, middle, high = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95])).tolist()
        series = f" for {repr(name) if name else 'the rest'}" * (len(levels) > 1)
        parts.append(f"{middle:.3g} (90%: {low:.3g} to {high:.3g}){series}")
    found = f"The error's standard deviation is {', '.join(parts)}."
    return Check("error level", True, found, "error_level() gives draws of it.", note=True)


def of_one_size(
    link: Measurement, best: Tensor, draws: Tensor, varies: Tensor, seen: Observation
) -> list[Check]:
    """A failed check if values that share an error level have outliers, or parts that differ.

    Args:
        link: The error model.
        best: The `p` outputs of the best fit.
        draws: `m x p` outputs over the posterior.
        varies: Which outputs respond to the parameters. Another may be known exactly.
        seen: The data.
    """
    gaps, sizes = (link.observed - best).abs().cpu().numpy(), best.abs().cpu().numpy()
    squares = (link.observed - draws).square().mean(0).cpu().numpy()
    places = np.unravel_index(np.flatnonzero(seen.present), seen.shape or (1,))
    for shared in link.alike():
        least = float(link.sds[shared[0]]) if isinstance(link, KnownError) else 0.0
        exact = ~varies & link.observed.isclose(best, atol=0)
        rows = shared[~exact[shared]].cpu().numpy()
        if len(rows) < 3:
            continue
        errors = gaps[rows] / max(np.median(gaps[rows]) / MAD, least, 1e-300)
        limit = max(GROSS, stats.t.isf(SIGNIFICANCE / 2 / len(rows), EFFICIENCY * len(rows)))
        gross = (errors > limit) & ((errors > limit).mean() <= RARE)
        rest = rows[~gross]  # The largest of two kinds of data are no outliers, so this goes first.
        orders = (rest[np.argsort(key[rest], kind="stable")] for key in (sizes, *places))
        ratio, part = max((_unevenness(squares, order) for order in orders), key=lambda x: x[0])
        if ratio > UNEVEN:
            found = (
                f"Values that share one error level have residuals of very uneven size: those of "
                f"{shown([seen.names[j] for j in np.sort(part)])} are {ratio:.2g} times smaller "
                "than the others, so they count for too little."
            )
            remedy = (
                "Give observed as a dict with an array for each kind of data, or give noise= a "
                "variance for each value."
            )
            return [Check("evenness", False, found, remedy)]
        if gross.any():
            worst = np.argsort(-errors)[: gross.sum()]
            found = (
                f"The values {shown([seen.names[j] for j in rows[worst]])} are up to "
                f"{errors.max():.2g} errors off, and pull the fit."
            )
            remedy = (
                "If they are mistakes, mask them in observed; else pass a likelihood= with heavy "
                "tails. The journal's runs still serve."
            )
            return [Check("outliers", False, found, remedy)]
    return []


def _unevenness(squares: np.ndarray, order: np.ndarray) -> tuple[float, np.ndarray]:
    """The ratio of the errors at the most significant split of an order, and the smaller side."""
    ordered, n = squares[order] + 1e-300, len(order)
    k = np.arange(1, n)
    before, after = ordered.cumsum()[:-1] / k, ordered[::-1].cumsum()[-2::-1] / (n - k)
    with np.errstate(all="ignore"):
        chances = np.minimum(
            stats.f.sf(before / after, k, n - k), stats.f.sf(after / before, n - k, k)
        )
        ratios = np.sqrt(np.maximum(before / after, after / before))
    # Every split of several orders is tried, in both directions.
    if not (sure := chances < SIGNIFICANCE / (4 * n)).any():
        return 1.0, order[:0]
    best = np.lexsort((-ratios, np.where(sure & (ratios > UNEVEN), chances, 1)))[0]
    ratio = float(ratios[best]) if sure[best] else 1.0
    return ratio, order[: best + 1] if before[best] < after[best] else order[best + 1 :]
