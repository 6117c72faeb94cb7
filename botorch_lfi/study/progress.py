"""What a study measures of its posterior as it runs, and what those measurements say."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..diagnostics.uncertainty import DensityDraws
from ..diagnostics.verdict import Check
from ..inputs import MOST_INFORMED
from ..models.contract import is_climbing
from ..posteriors.posterior import Posterior
from ..routes.base import Method
from ..storage.ledger import TASKS, Event, Ledger

# The share of the results that are new when the posterior is measured anew, and their least number.
# Until the posterior is found, its uncertainty is costly and says little. With Hamiltonian moves,
# it costs more than choosing a batch.
LAG, COSTLY_LAG, CLIMBING_LAG, FEWEST_NEW = 0.1, 1 / 3, 1.0, 4
PATIENCE = "climb", "search", "box"  # A run must pass these to stop, however sure its model is.
TRIAL = 5  # Evaluations for each parameter that a model must have chosen before it is believed.
# An outlook needs this many measurements, over which the uncertainty falls at least as fast as
# this power of the evaluations. Noise alone gives 1/2; a faster fall than the last seldom lasts.
FEWEST_MEASURED, SLOWEST, FASTEST = 3, 0.2, 3.0
FURTHEST = 10  # Times the evaluations so far, beyond which no count is given.


@dataclass(frozen=True)
class Batch:
    """One batch of points, and the state of the study when it was chosen.

    Attributes:
        evaluations: How many had finished.
        size: The number of points.
        uncertainty: As `posterior.uncertainty().relative`, from fewer points. It is `None` until
            there is a model, as are `mean` and `sd`. All three are renewed whenever the results
            have grown by 10%, or by half for `Predictions` with many parameters.
        mean: Rough posterior means.
        sd: Rough posterior standard deviations.
        simulating: The seconds of all its simulator calls, added up.
        fitting: Seconds.
        designing: Seconds.
        monitoring: Seconds spent on `uncertainty`.
        probabilities: Of each of a portfolio's rules, by name.
    """

    evaluations: int
    size: int
    uncertainty: float | None
    mean: list[float] | None
    sd: list[float] | None
    simulating: float
    fitting: float
    designing: float
    monitoring: float
    probabilities: dict[str, float]

    @classmethod
    def of(cls, event: Event, ledger: Ledger) -> Batch:
        ids = [proposal["id"] for proposal in event["proposals"]]
        return cls(
            evaluations=event.get("finished", ids[0]),
            size=len(ids),
            simulating=sum(ledger.evaluations[i].seconds for i in ids if i in ledger.evaluations),
            probabilities=dict(event.get("design", {}).get("probabilities", {})),
            **{key: event.get("monitor", {}).get(key) for key in ("uncertainty", "mean", "sd")},
            **{task: event.get("seconds", {}).get(task, 0.0) for task in TASKS},
        )


def subject(method: Method) -> Event:
    """What a measurement is of. One of another method, or of other data, says nothing."""
    seen = method.observation
    observed = None if seen is None else zlib.crc32(np.asarray(seen.values, "<f8").tobytes())
    return {"method": type(method).__name__, "observed": observed}


def is_about(monitor: Event, method: Method) -> bool:
    """Whether the measurement is of this method and its observed data."""
    return all(monitor.get(key) == value for key, value in subject(method).items())


def is_due(last: Event, posterior: Posterior) -> bool:
    """Whether there are enough new results to move the `last` measurement."""
    size, lag = (
        len(posterior.predictor.train_X),
        COSTLY_LAG if posterior.target.is_hamiltonian else LAG,
    )
    lag = CLIMBING_LAG if is_climbing(posterior.model) else lag
    return not 0 <= size - last["size"] < max(FEWEST_NEW, lag * size)


def measured(posterior: Posterior, densities: DensityDraws, method: Method) -> Event:
    """The moments, their uncertainty, the best evaluation and the verdict, for the journal."""
    X, (mean, sd) = posterior.predictor.train_X, densities.moments()
    return subject(method) | {
        "size": len(X),
        "uncertainty": densities.relative,
        "mean": mean,
        "sd": sd,
        "best": X[posterior.log_prob(X).argmax()],
        "verdict": asdict(posterior.checks_on(densities).verdict),
    }


def settled(
    ledger: Ledger, method: Method, size: int, latest: Callable[[], Posterior], tolerance: float
) -> bool:
    """Whether a fresh rough measurement met the tolerance, and then the `latest` posterior does.

    The first is only a cue, which spares most batches the cost of the second.
    """
    before, last = [None, None, *(batch.get("monitor") for batch in ledger.batches[-2:])][-2:]
    fresh = [ledger.verdict] if ledger.verdict and ledger.verdict["size"] == size else []
    fresh += [last] if last and (last != before or _is_overdue(ledger)) else []
    cue = next((float(m["uncertainty"]) for m in fresh if is_about(m, method)), math.inf)
    chosen = sum(len(batch["proposals"]) for batch in ledger.batches if "step" in batch)
    if not cue < tolerance or chosen < TRIAL * min(ledger.dim, MOST_INFORMED):
        return False
    densities = (posterior := latest()).density_draws
    if not (posterior.provenance.track.held_out and densities.relative < tolerance):
        return False
    return all(check.passed for check in posterior.checks_on(densities) if check.name in PATIENCE)


def _is_overdue(ledger: Ledger) -> bool:
    """Whether a search that needs no model has kept the measurement from being renewed.

    It is true each time that the results grow by `LAG`, so the old one serves as a cue again.
    """
    counts = ledger.batches[-1]["finished"], len(ledger.finished())
    then, now = (int(math.log(max(count, 1), 1 + LAG)) for count in counts)
    return "fit" not in ledger.batches[-1] and now > then


def with_outlook(posterior: Posterior, past: list[Event], tolerance: float) -> Posterior:
    """The posterior, with a note on what the tolerance needs if it has not been met."""
    densities, track = posterior.density_draws, posterior.provenance.track
    if (relative := densities.relative) < tolerance:
        return posterior
    found = f"The budget ended at an uncertainty of {relative:.2g}, for tolerance={tolerance:g}."
    more = still_needed(past, len(posterior.predictor.train_X), relative / tolerance)
    if more is None or posterior.checks_on(densities).verdict.grade == "unreliable":
        advice = "It is too early to tell how many more evaluations that needs."
    elif more == math.inf:
        advice = f"At this rate, {FURTHEST} times the evaluations would not meet it."
    else:
        advice = f"At this rate, it needs about {float(f'{more:.2g}'):.0f} more evaluations."
    note = Check("tolerance", True, found, advice, note=True)
    return posterior.with_track(replace(track, checks=(*track.checks, note)))


def still_needed(past: list[Event], size: int, factor: float) -> float | None:
    """How many more than `size` results would divide the uncertainty by `factor`, if one can tell.

    It fits a power law to the measurements since there were a third as many.
    """
    points = {m["size"]: float(m["uncertainty"]) for m in past if 3 * m["size"] >= size}
    points = {n: error for n, error in points.items() if 0 < error < 1}
    if len(points) < FEWEST_MEASURED:
        return None
    if (rate := -np.polyfit(np.log(list(points)), np.log(list(points.values())), 1)[0]) < SLOWEST:
        return None
    log_growth = math.log(factor) / min(rate, FASTEST)
    return math.inf if log_growth > math.log(FURTHEST) else math.ceil(size * math.expm1(log_growth))
