"""Tests a study's posterior against its own history. Nothing here chooses a point.

An earlier model is rebuilt from the results as the present method scores them. So the evidence is
never that of another observation, and a resumed run finds what an unbroken one does.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design.base import Memory
from ..design.search.local import Confirmation
from ..diagnostics.checks import changed, climbed, confirmed, unfitted
from ..diagnostics.track import TrackRecord, root_mean_square
from ..diagnostics.uncertainty import DensityDraws, in_sds
from ..diagnostics.verdict import Check
from ..inputs import MOST_INFORMED
from ..models.contract import Fit, focus_of
from ..models.regions.modes import least_core
from ..numerics.seeding import derive, seeded
from ..posteriors.posterior import Posterior
from ..routes.base import Method
from ..storage.ledger import Ledger
from .results import Results

# The share of the evaluations in the posterior that is held out. Those elsewhere, such as a
# restart's, neither test the model nor move the posterior, so they do not count.
HELD_OUT = 0.2
FEWEST = 5  # Results that test a model, or contradict it.
FAR_DRIFT = 0.4  # From here on, the earlier posterior may reach beyond the present one's sample.
AT_THE_MODE = 10  # The evaluations whose raw outputs a method gets to check.
SHARES = 0.85, 0.6, 0.4, 0.25  # Of the results: what the models that look for a change had seen.
ODDS = 4  # A result that bears a model out outweighs this many that contradict it.
NEIGHBOURS, BORNE_OUT = 3, 3.0  # The nearest results, and the most standard deviations they missed.


def reviewed(posterior: Posterior, results: Results, ledger: Ledger, method: Method) -> Posterior:
    """The posterior, with the track record of its model."""
    results = results.seen_by(posterior.prior)
    with seeded(derive(posterior.provenance.seed, 0, 5)):
        heights = posterior.log_prob(results.train.X)
        track = _tested(posterior, heights, results, ledger, method)
    found = _search(posterior, results, ledger, method, track)
    if method.repeats > 1:
        best = heights.topk(min(AT_THE_MODE, len(heights))).indices.tolist()
        found += method.output_checks([results.outputs(row) for row in best])
    return posterior.with_track(replace(track, checks=tuple(found)))


def examined(
    posterior: Posterior, fit: Fit, results: Results, ledger: Ledger, method: Method
) -> Posterior:
    """The same, with the tests that need new fits, and so cost too much to monitor a run by."""
    posterior = reviewed(posterior, results := results.seen_by(posterior.prior), ledger, method)

    def outputs() -> Tensor:
        return torch.cat([results.outputs(row) for row in range(len(results.train_ids))])

    with seeded(derive(posterior.provenance.seed, 0, 8)):
        found = _change(posterior, results, ledger, method)
        track = method.second_opinion(posterior, results.training(), outputs)
    failure = [unfitted(ever=bool(fit.hyperparameters))] if fit.failed else []
    return posterior.with_track(replace(track, checks=(*failure, *track.checks, *found)))


def _state_before(row: int, results: Results, ledger: Ledger) -> tuple[int, Fit | None]:
    """The number of results, and the fit, when a row was chosen; or else at the first fit."""
    size, fit = 0, None
    for batch in ledger.batches:
        if (first := batch["proposals"][0]["id"]) > results.train_ids[row] and fit is not None:
            break
        size = int(np.searchsorted(results.train_ids, first))
        fit = Fit(**batch["fit"]) if "fit" in batch else fit
    return size, fit


def _tested(
    posterior: Posterior, heights: Tensor, results: Results, ledger: Ledger, method: Method
) -> TrackRecord:
    """How the model from before the latest evaluations in the posterior did on those since."""
    least = least_core(min(posterior.prior.dim, MOST_INFORMED))
    inside = posterior.nearest(heights, least).sort().values.tolist()
    size, fit = _state_before(
        inside[-max(int(HELD_OUT * len(inside)), FEWEST) :][0], results, ledger
    )
    if fit is None or size < 2 or len(heights) - size < FEWEST:
        return TrackRecord()
    data = results.training()
    if (earlier := method.refitted(posterior, data.rows(slice(size)), fit)) is None:
        return TrackRecord()
    with torch.no_grad():
        new = data.rows(slice(size, None))
        errors, sds = posterior.link.forecast_errors(posterior, earlier, *new)
        track = TrackRecord(len(heights) - size, _drift(posterior, earlier.cautious()))
    if len(errors) == 0:
        return track
    miss, claimed = root_mean_square(errors), root_mean_square(sds)
    return replace(track, miss=miss, claimed=claimed, forecasts=len(errors))


def _drift(posterior: Posterior, earlier: Posterior) -> float:
    """A small one is found by reweighting one sample, so that the sample's own error cancels."""
    X = posterior.particles.X
    log_ratios = earlier.log_prob(X) - posterior.log_prob(X)
    drift = in_sds(DensityDraws(X, torch.zeros_like(X[:, 0]), log_ratios[None]).shifts, X.std(0))
    if drift < FAR_DRIFT:
        return drift
    now, then = (torch.stack(torch.std_mean(p.particles.X, 0)) for p in (posterior, earlier))
    return max(drift, in_sds(now - then, X.std(0)))


def _search(
    posterior: Posterior, results: Results, ledger: Ledger, method: Method, track: TrackRecord
) -> list[Check]:
    """Whether the search for a log-likelihood's top has arrived, and has been confirmed."""
    (X, Y, _), dim = results.train, posterior.prior.dim
    runs, values = results.runs(method, ledger, posterior.prior, math.inf), method.heights(Y)
    if runs is None or values is None:
        return []
    heights, recent = values + posterior.prior.log_prob(X), min(2 * dim + 5, len(X) // 2)
    noise = float(posterior.predictor.noise(X[heights.argmax()[None]]).max().sqrt())
    # Draws lie d / 2 below the mode, so one that was already in the posterior leaves that to gain.
    margin, rise = 2 + dim / 2 + 3 * noise, float(heights.max() - heights[:-recent].max())
    found = [climbed(rise, recent, margin, track)] if track.held_out else []
    memory: Memory = next(
        (batch["design"] for batch in ledger.batches[::-1] if "design" in batch), {}
    )
    search = Confirmation.of(runs if runs.noise is not None else replace(runs, noise=noise), memory)
    return found if search is None else [*found, confirmed(*search)]


def _change(posterior: Posterior, results: Results, ledger: Ledger, method: Method) -> list[Check]:
    """A failed check if the results from some point on are not those of the same simulator.

    A model of the earlier ones must be contradicted by the later ones, and a model of the later
    ones by the earlier. Either alone is common in a search, whose first models are sure and wrong.
    """
    data, n = results.training(), len(results.train_ids)

    def votes(seen: slice, fit: Fit, unseen: slice) -> Tensor:
        if (other := method.refitted(posterior, data.rows(seen), fit)) is None:
            return torch.zeros_like(data.X[unseen, 0])
        with torch.no_grad():
            against, sure = other.link.contradicted_by(other.predictor, *data.rows(unseen))
            return sure * torch.where(against, _proven(other, data.X[unseen]).to(data.X), -ODDS)

    tried, least = set(), method.initial_size(posterior.prior.dim)
    for size, fit in dict(
        _state_before(int(share * n), results, ledger) for share in SHARES
    ).items():
        if fit is None or not least <= size <= n - least:
            continue
        later = votes(slice(size), fit, slice(size, None))
        total, back = later.flip(0).cumsum(0).max(0)
        first = n - 1 - int(back)
        # A model that was already being contradicted before then is merely poor.
        sudden = (later[: first - size] > 0).sum() < FEWEST
        if total >= FEWEST and sudden and first <= n - least and first not in tried:
            tried.add(first)
            if votes(slice(first, None), Fit({}), slice(first)).sum() >= FEWEST:
                return [changed(first, n - first)]
    return []


def _proven(posterior: Posterior, X: Tensor) -> Tensor:
    """At which of `n x d` points its model has forecast the results nearby, across as wide a gap.

    Elsewhere a contradiction shows only that the model is poor.
    """
    predictor = posterior.predictor
    seen, new = map(posterior.prior.box.transform, (predictor.train_X, X))
    spread, centre = torch.std_mean(seen, 0)
    seen, new = ((U - centre) / spread.clamp_min(1e-300) for U in (seen, new))
    gaps, nearest = torch.cdist(new, seen).topk(min(NEIGHBOURS, len(seen)), largest=False)
    bridged = torch.cdist(seen, seen).kthvalue(min(NEIGHBOURS, len(seen))).values
    foreseen = predictor.residuals().square().mean(-1) < BORNE_OUT**2
    proven = foreseen[nearest].all(-1) & (gaps[:, 0] <= bridged[nearest[:, 0]])
    if (frame := predictor.frame) is not None and focus_of(posterior.model):
        # Beyond its region, such a model says only that the value is low. That is no forecast.
        proven &= frame.region.overshoot(frame.transform(X)) == 0
    return proven
