"""The checks that every route shares, each with a plain finding and a remedy.

docs/benchmarks.md says how their limits were set, and how often they are right.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..data import listed
from ..prior import Prior
from ..sampling.mcmc import R_HAT_LIMIT, Chains
from .track import DRIFT_SHARE, TrackRecord, beyond_chance, root_mean_square
from .verdict import Check, Diagnostics

# The standard error of the moments, in posterior standard deviations, from which a posterior is
# rough, and unreliable.
ROUGH, UNRELIABLE = 0.2, 0.5
OVERCONFIDENT = (
    1.5  # Errors that are surely this many times the predicted ones are the model's fault.
)
HARMLESS = 0.1  # Unless they leave the moments' standard error under this.
WILD = 10.0  # A left-out residual counts as at most this, so that no one value condemns a model.
# The share of the mass beside a cut of the box that fails. A study grows its box well before that,
# or a posterior on the borderline could fail a check that no budget mends.
CUT_OFF = 0.05
UNSUPPORTED = 0.2  # The share of the mass that may be extrapolated.
# Nearby is within this many typical distances of a draw from the mean, or as near as the nearest
# of so many other draws.
NEARBY, PEERS = 1.2, 16
UNEXPLORED = 0.04  # The share of the prior that is worth a note.
# A result contradicts a forecast if it is off by this many standard deviations, and by more than
# is harmless: so many nats, or measurement errors.
CONTRADICTS, SLIGHT = 4.0, 1.0
# Mass presses on a limit if its nearest quarter is spread right up to it, as a flat density's is,
# whose nearest tenth of that lies within 0.1 of the way; and if the prior has half as much there.
NEAREST, RIGHT_UP_TO = 0.25, 0.14
MORE = "Run with a larger budget."


def overconfidence(residuals: Tensor) -> float:
    """The factor, at least 1, by which `n x h` standardised residuals are too large."""
    return beyond_chance(root_mean_square(residuals.clamp(-WILD, WILD)), len(residuals))


def calibrated(residuals: Tensor, error: float) -> Check:
    """Whether `n x h` leave-one-out residuals have about unit variance, or else do no harm.

    `error` is the standard error of the moments that the model claims.
    """
    size = root_mean_square(residuals.clamp(-WILD, WILD))
    return _as_predicted(
        "residuals",
        f"Near the posterior, left-out evaluations miss by {size:.1f} times the predicted error",
        overconfidence(residuals),
        overconfidence(residuals) * error,
        "If you report noise variances, check them, or leave them out to have them learned; else "
        "run with a larger budget.",
    )


def foreseen(track: TrackRecord, error: float) -> Check:
    """The same, for the forecasts of evaluations that were yet to be run."""
    found = (
        f"Forecasts of {track.forecasts} recent evaluations missed by {track.miss:.2g} nats, where "
        f"the model expected {track.claimed:.2g}"
    )
    widened = track.inflation(error) * error
    return _as_predicted("forecasts", found, track.overconfidence, widened, MORE)


def _as_predicted(name: str, found: str, factor: float, error: float, remedy: str) -> Check:
    if factor < OVERCONFIDENT:
        return Check(name, True, f"{found}.", remedy)
    if error < HARMLESS:
        return Check(name, True, f"{found}, which is too little to move the posterior.", remedy)
    found = f"{found}, so the error bars are widened, and may still not hold."
    return Check(name, False, found, remedy, grave=error >= UNRELIABLE)


def stable(track: TrackRecord) -> Check:
    """Whether the latest evaluations left the posterior where it was."""
    found = (
        f"The last {track.held_out} evaluations moved the moments by up to {track.drift:.2g} "
        "standard deviations."
    )
    return _graded("stability", DRIFT_SHARE * track.drift, found)


def precise(relative: float) -> Check:
    """Whether the uncertainty leaves the posterior's moments where they are."""
    found = f"More evaluations could move the moments by about {relative:.2g} standard deviations."
    return _graded("precision", relative, found)


def _graded(name: str, error: float, found: str) -> Check:
    return Check(name, error < ROUGH, found, MORE, grave=not error < UNRELIABLE)


def climbed(rise: float, recent: int, margin: float, track: TrackRecord) -> Check:
    """Whether the `recent` last evaluations raised the best value by no more than `margin` nats."""
    if rise <= margin:
        return Check("climb", True, "The best value has stopped rising.", MORE)
    found = f"The best value is still rising: by {rise:.3g} nats in the last {recent} evaluations."
    return Check("climb", False, found, MORE, grave=track.least_error >= UNRELIABLE)


def confirmed(needed: int, plateaus: Mapping[str, float]) -> Check:
    """Whether the search has looked for a higher mode along every parameter.

    A search from a plateau's edge slides back more often than not, so it confirms nothing.
    """
    if plateaus:
        edges = {name: float(f"{edge:.3g}") for name, edge in plateaus.items()}
        return Check(
            "search",
            False,
            f"The posterior lies on a plateau, where {listed([*edges])} no longer matters. A "
            "higher mode may lie where it does.",
            f"Run a new study whose prior leaves the plateau out, from about {edges} on, and "
            "compare the evidences. If the simulator predicts data, Predictions searches better.",
        )
    found = "Searches along every parameter have found no higher mode."
    if needed:
        found = "The search has yet to look for a higher mode along every parameter."
    remedy = f"Run on with the default design; that search needs about {needed} evaluations."
    return Check("search", not needed, found, remedy)


def supported(draws: Tensor, evaluated: Tensor) -> Check:
    """Whether the `n x d` draws have evaluations near them, on the posterior's own scale."""
    spread = draws.std(0).clamp_min(1e-300) * draws.shape[-1] ** 0.5
    U, V = (draws - draws[0]) / spread, (evaluated - draws[0]) / spread
    # With many parameters, even evaluations that were drawn from the posterior are far apart.
    apart = torch.cdist(U[PEERS:], U[:PEERS]).amin(-1).quantile(1 - UNSUPPORTED / 2)
    share = float((~(torch.cdist(U, V).amin(-1) <= apart.clamp_min(NEARBY))).double().mean())
    found = f"{share:.0%} of the posterior has no evaluation nearby."
    return Check("support", share < UNSUPPORTED, found, MORE)


def inside(draws: Tensor, prior: Prior) -> Check:
    """Whether the draws keep clear of the places where the search box cuts the prior."""
    pressing = prior.at_box_edge(draws, CUT_OFF).any(0)
    names = [name for name, hit in zip(prior.names, pressing, strict=True) if hit]
    verdict = "The search box does not cut the posterior."
    if names:
        verdict = f"The posterior of {listed(names)} presses on the search box."
    remedy = "Run with a larger budget: a study grows the box."
    return Check("box", not names, verdict, remedy, grave=bool(names))


def clear_of_limits(draws: Tensor, prior_draws: Tensor, prior: Prior) -> list[Check]:
    """A note of the limits of the prior against which the likelihood piles the `n x d` draws."""
    cubes = map(prior.box.transform, (draws, prior_draws))
    gaps, usual = (torch.stack([U, 1 - U], 1) for U in cubes)
    closest, near = gaps.quantile(gaps.new_tensor([NEAREST / 10, NEAREST]), dim=0)
    piled = (closest <= RIGHT_UP_TO * near) & ((usual <= near).double().mean(0) < NEAREST / 2)
    limits = [
        f"the {('lower', 'upper')[side]} limit of {prior.names[j]}"
        for j, side in (piled & (prior.bounds == prior.support)).T.nonzero().tolist()
        if prior.names[j] not in (*prior.periodic, *prior.discrete)
    ]
    found = f"The posterior presses on its prior's range, at {listed(limits, ' and ')}."
    remedy = (
        "If the range is not meant to decide the answer, widen it. Check for a wrong sign too: a "
        "misfit in place of a log-likelihood drives the mass to the limits."
    )
    return [Check("limits", True, found, remedy, note=True)] if limits else []


def changed(before: int, after: int) -> Check:
    """That the results after the first `before` are not those of the same simulator."""
    return Check(
        "change",
        False,
        f"The last {after} results or so contradict the {before} before them, as if the simulator, "
        "the likelihood or its data had changed.",
        "More evaluations cannot mend that. Start a study with a new path.",
        grave=True,
    )


def unfitted(ever: bool) -> Check:
    """That the last fit failed. The other checks can pass a model that has learned nothing."""
    kept = "is an earlier fit's" if ever else "was never fitted"
    return Check(
        "fit",
        False,
        f"The model's fit failed, so it {kept}.",
        "Mend the cause that the warning names, or look for extreme values in study.Y.",
        grave=not ever,
    )


def in_order(checks: Sequence[Check]) -> Diagnostics:
    """A change of simulator is the cause of all else, so it leads, and no other remedy applies."""
    for cause in (check for check in checks if check.name == "change"):
        rest = (replace(c, remedy=cause.remedy, note=False) for c in checks if c is not cause)
        return Diagnostics([cause, *rest])
    return Diagnostics(checks)


def mixed(chains: Chains) -> Check:
    """Whether the chains agree."""
    worst = float(chains.r_hat.max())
    passed = worst < R_HAT_LIMIT
    return Check(
        "chains",
        passed,
        f"The chains {'agree' if passed else 'disagree'} (R-hat {worst:.2f}).",
        "Run them for longer, with mcmc(sampler=sampling.Population(thinning=300)); or for "
        "Predictions with many parameters, sampling.Hamiltonian(thinning=10).",
    )


def explored(prior_draws: Tensor, evaluated: Tensor, remedy: str) -> Check:
    """Whether the evaluations look all over the prior, judged on its quantiles.

    A GP can be sure of a wrong mode, and nothing in it says so. But a better mode needs room: a
    part of the prior that is far from every evaluation. Around a tiny posterior there always is
    some, so this is a note.
    """
    ordered, (n, d) = prior_draws.T.sort().values.contiguous(), prior_draws.shape
    U, V = (
        torch.searchsorted(ordered, x.T.contiguous()).T.to(x) / n for x in (prior_draws, evaluated)
    )
    # Evaluations scattered at random would leave next to nothing this far from all of them.
    radius = torch.cdist(U, U[: min(14 + 4 * d, n // 4)]).amin(-1).quantile(0.8)
    share = float((torch.cdist(U, V).amin(-1) > radius).double().mean())
    return Check(
        "exploration",
        True,
        f"{share:.0%} of the prior is far from every evaluation.",
        f"Another mode could hide there. {remedy}",
        note=share >= UNEXPLORED,
    )


def failing(checks: Sequence[Check]) -> tuple[str, ...]:
    """The verdicts and remedies of those that failed."""
    return tuple(str(check) for check in checks if not check.passed)
