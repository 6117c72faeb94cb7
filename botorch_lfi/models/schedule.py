"""How hard the hyperparameters of an exact GP are searched for, and when."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

from botorch.exceptions.errors import ModelFittingError
from torch import Tensor

from .contract import REFINE_AT, Fit

COLD_STEPS, WARM_STEPS = 40, 12  # Of L-BFGS-B, from the defaults and from an earlier fit.
# The gain in nats below which a fit stops: a refinement, which the next one carries on; a start of
# a search, which need only be ranked; and the best of those starts.
ROUGH, FAIR, THOROUGH = 1e-2, 1e-3, 1e-5
MISFIT_MARGIN = 4.0  # Nats by which a warp may predict the best values worse than another does.
USUAL_COST = 2.0  # Nats that a new point may add to the loss, beyond the average of the others.
# Nats by which new data may raise the loss, beyond their share, before the hyperparameters are
# refined; and what may be left of that afterwards, before they are searched for afresh.
SURPRISE, LASTING_SURPRISE = 5.0, 20.0


class _Candidate(NamedTuple):
    loss: float
    misfit: float
    state: dict[str, Tensor]


def search(model: Any) -> None:
    """Leaves an `ExactSurrogate` at the best fit from its present values, or from its defaults."""
    fits: dict[float, _Candidate] = {}
    for index in (*([] if model.at_defaults() else [None]), *range(model.starts())):
        if index is not None:
            model.restart(index)
        steps = WARM_STEPS if index is None else COLD_STEPS
        loss, key = model.refine(steps, FAIR), model.warp.key
        if math.isfinite(loss) and (key not in fits or loss < fits[key].loss):
            fits[key] = _Candidate(loss, model.misfit_at_best(), copy.deepcopy(model.state_dict()))
    if not fits:
        raise ModelFittingError("No hyperparameters gave the data a finite likelihood.")
    # The likelihood counts every value alike, so a warp may win on those that do not matter.
    bar = min(fit.misfit for fit in fits.values()) + MISFIT_MARGIN
    model.load_state_dict(min(fits.values(), key=lambda fit: (fit.misfit > bar, fit.loss)).state)
    model.refine(2 * WARM_STEPS, THOROUGH)


def keep_up(model: Any, last: Fit) -> Fit:
    """Keeps, refines or searches for its hyperparameters, as the data since `last` call for."""
    n = int(model.kept.sum())
    if last.searched / model.search_at < n < last.searched * model.search_at:
        loss = model.refine(0)
        share = (n - last.size) * (max(last.loss / last.size, 0) + USUAL_COST)
        surprise = loss - last.loss - share
        if surprise < SURPRISE and n < REFINE_AT * last.refined:
            return replace(last, size=n, loss=loss)
        refined = model.refine(WARM_STEPS)
        if math.isfinite(refined) and surprise - (loss - refined) < LASTING_SURPRISE:
            return replace(last, size=n, loss=refined, refined=n)
    return Fit({}, n, model.fit().refine(0), n, n)
