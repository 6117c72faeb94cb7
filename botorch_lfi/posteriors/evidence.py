"""The integrals behind the evidence: of the prior times the likelihood, and of the prior alone."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..diagnostics import checks
from ..diagnostics.uncertainty import Evidence
from ..prior import Prior
from ..sampling.smc import Target, log_masses

PARTICLES, COORDINATES = 1024, 8192  # The least of each. In few dimensions, more cost little.
RUNS, PRIOR_RUNS = 4, 8  # Their scatter is the sampler's error. A prior's density costs less.
PRIOR_DRAWS = 4096  # They give the share of the prior in its box to within half a per cent.
ANCHORS = 256  # Of those, as the places from which the sampler starts.
LEFT_OUT = 0.1  # The nats that may lie beyond the search box with no warning.


@torch.no_grad()
def evidence(
    target: Target,
    log_likelihood: Callable[[Tensor], Tensor],
    particles: Tensor,
    model_error: float,
) -> Evidence:
    """The log of the prior's average of the likelihood, from torch's generator.

    Args:
        target: The prior's density times the likelihood.
        log_likelihood: `n x d -> n`.
        particles: `n x d` rough draws from the target.
        model_error: The standard error that the model's uncertainty gives it.
    """
    prior = target.prior
    log_mass, error = _log_integral(target, RUNS)
    draws = prior.sample(PRIOR_DRAWS)
    log_prior_mass, prior_error = _log_prior_mass(prior, draws)
    value = log_mass - log_prior_mass
    # The model knows nothing beyond the box, so there the likelihood is taken as on its edge.
    beyond, missed = draws[~prior.in_box(draws)].clamp(*prior.bounds), 0.0
    if len(beyond):
        log_share = log_likelihood(beyond).logsumexp(0) - math.log(len(draws)) - value
        missed = float(torch.nn.functional.softplus(log_share))
    if missed > LEFT_OUT or not checks.inside(particles, prior).passed:
        warnings.warn(
            "The posterior goes on beyond the search box, and the evidence leaves that part out, "
            "so it is too low. Run with a larger budget, since a study grows the box.",
            stacklevel=4,
        )
    return Evidence(value, math.hypot(model_error, error, prior_error, missed), log_prior_mass)


def _log_prior_mass(prior: Prior, draws: Tensor) -> tuple[float, float]:
    """The log of the integral of the prior's density, and its standard error."""
    if all(block.normalised for block in prior.blocks):
        return _log_share(prior.acceptance, prior.surveyed)
    inside = draws[prior.in_box(draws)]
    log_share, share_error = _log_share(len(inside) / len(draws), len(draws))
    U = prior.box.transform(inside)
    gaussian = U.mean(0)[None], torch.atleast_2d(U.T.cov())[None]
    target = Target(prior.log_prob, prior, inside[:ANCHORS], guesses=gaussian)
    log_mass, error = _log_integral(target, PRIOR_RUNS)
    return log_mass - log_share, math.hypot(error, share_error)


def _log_share(share: float, count: int) -> tuple[float, float]:
    """The log of a share of `count` draws, and its standard error."""
    return math.log(share), math.sqrt((1 - share) / (share * count))


def _log_integral(target: Target, runs: int) -> tuple[float, float]:
    """Over the search box, with its standard error."""
    d = target.prior.dim
    masses = log_masses(target, max(PARTICLES, COORDINATES // max(d, 2)), 4 + d, runs)
    return float(masses.logsumexp(0)) - math.log(runs), float(masses.std()) / math.sqrt(runs)
