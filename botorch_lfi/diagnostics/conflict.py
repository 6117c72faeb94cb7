"""Whether the data put a parameter where its prior said that it would hardly be."""

from __future__ import annotations

import torch
from scipy import stats
from torch import Tensor

from ..data import listed
from ..prior import Prior
from .verdict import Check

PRIOR_DRAWS, OUTERMOST = 4000, 2  # The posterior's median must lie beyond all but so many.
CHANCE = 1e-3  # Of a false alarm on any parameter, under a normal prior.
SHOULDER, TAIL = 0.84, 0.99  # The quantiles from which a tail's normal scores are extrapolated.
# A prior thins out towards a limit if its outermost part is so many times as sparse as the next.
# Otherwise a posterior beside that limit only shows that the prior was vague.
THINNING = 2.0


def conflict(draws: Tensor, prior: Prior) -> list[Check]:
    """A note of the parameters whose `n x d` posterior draws lie far out in the prior's tail.

    It looks at each by itself, and given those before it, which finds a rough field under a smooth
    prior.
    """
    prior = prior.unturned()
    draws, usual, whitened = (
        prior.wrap(draws),
        prior.sample(PRIOR_DRAWS, seed=0),
        prior.whitening.whitened,
    )
    levels, scores = draws.new_tensor([SHOULDER, TAIL]), []
    z = torch.special.ndtri(levels)
    for sign, limit in zip((-1, 1), prior.support, strict=True):
        shoulder, tail = (sign * usual).quantile(levels, dim=0)
        thins = (sign * limit - tail) / (1 - TAIL) > THINNING * (tail - shoulder) / (
            TAIL - SHOULDER
        )
        for own, theirs in (draws, usual), (whitened(draws), whitened(usual)):
            middle, theirs = sign * own.median(0).values, sign * theirs
            shoulder, tail = theirs.quantile(levels, dim=0)
            beyond = thins & ((theirs >= middle).sum(0) <= OUTERMOST)
            scores.append(
                (z[1] + z.diff() * (middle - tail) / (tail - shoulder)).where(beyond, 0.0)
            )
    worst, sides = torch.stack(scores).max(0)
    found = [
        f"{prior.names[j]} ({('below', 'above')[int(sides[j]) // 2]} it)"
        for j in worst.argsort(descending=True)[
            : int((worst > stats.norm.isf(CHANCE / 2 / prior.dim)).sum())
        ].tolist()
        if prior.names[j] not in (*prior.periodic, *prior.discrete)
    ]
    verdict = (
        f"The data conflict with the prior of {listed(found)}, and the posterior is a compromise."
    )
    remedy = (
        "Check the units and the simulator. If the prior was too sure, widen it; the journal's "
        "runs still serve."
    )
    return [Check("conflict", True, verdict, remedy, note=True)] if found else []
