"""What a study records of its posterior as it runs."""

from __future__ import annotations

import zlib
from dataclasses import asdict

import numpy as np

from ..diagnostics.uncertainty import DensityDraws
from ..methods.base import Method
from ..posteriors.base import Posterior
from ..storage.ledger import Event

# The growth of the results at which the posterior is measured anew, and the fewest new ones. Until
# the posterior is found, its uncertainty is costly and says little.
LAG, CLIMBING_LAG, FEWEST_NEW = 0.1, 1.0, 4


def subject(method: Method) -> Event:
    """What a measurement is of. One of another method, or of other data, says nothing."""
    seen = method.observation
    observed = None if seen is None else zlib.crc32(np.asarray(seen.values, "<f8").tobytes())
    return {"method": type(method).__name__, "observed": observed}


def is_about(monitor: Event, method: Method) -> bool:
    """Whether the measurement is of this method and its observed data."""
    return all(monitor.get(key) == value for key, value in subject(method).items())


def is_due(last: Event, size: int, climbing: bool) -> bool:
    """Whether there are enough new results to move the `last` measurement."""
    lag = CLIMBING_LAG if climbing else LAG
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
