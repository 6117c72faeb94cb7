"""The emulator of the outputs that nobody measured."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from ...measurement.laws import KnownError, Measurement
from .implied import ImpliedPredictor
from .incumbent import HELD_OUT, Incumbent
from .predictions import PredictionGP
from .transforms import Arcsinh

LINEAR = 5.0  # In its spreads near the posterior, how far a forecast moves before it is compressed.
FEWEST = 3  # Runs that must have given a forecast.


class ForecastGP(PredictionGP):
    """A `PredictionGP` of other outputs of the same runs, which it ranks by their fit to the data.

    A forecast may depend on directions that the data do not, so it gets a metric of its own. Its
    spread near the posterior takes the place of a measurement's error.

    Args:
        calibrated: The emulator of the measured outputs.
        rows: The indices of `m` of its runs.
        Y: Their `m x f` forecasts, with NaN for any gaps.
    """

    def __init__(self, calibrated: PredictionGP, rows: Tensor, Y: Tensor) -> None:
        ranks, by_run = calibrated.incumbent, ("X", "log_likelihoods", "heights", "excess")
        self._ranks = replace(ranks, **{name: getattr(ranks, name)[rows] for name in by_run})
        super().__init__(
            calibrated.train_X[rows],
            Y,
            torch.zeros_like(Y[0]),
            calibrated.prior,
            likelihood=_no_data,
            nuisance=calibrated.nuisance,
            covar_module=calibrated.arguments()["covar_module"],
        )
        self.doubt.zero_()

    def _incumbent(self, link: Measurement) -> tuple[Incumbent, Measurement]:
        ranks, Y = self._ranks, self.train_Y
        near = Y[ranks.log_likelihoods.topk(max(math.ceil(HELD_OUT * len(Y)), FEWEST)).indices]
        centre = near.median(0).values
        spread = (near - centre).abs().median(0).values
        spread = spread.where(spread > 0, Y.std(0)).maximum(1e-12 * centre.abs()).clamp_min(1e-100)
        # A flux or a count that was never negative is not forecast to be.
        least = torch.zeros_like(centre).where((Y >= 0).all(0), -math.inf)
        warp = Arcsinh(centre, LINEAR * spread, least, torch.full_like(centre, math.inf))
        positive = torch.zeros_like(centre, dtype=torch.bool)
        found = replace(ranks, outputs=centre, errors=spread, positive=positive, warp=warp)
        return found, KnownError(centre, spread.square())


def _no_data(prediction: Tensor) -> Distribution:
    return Normal(prediction, 1.0)


def emulators(calibrated: PredictionGP, Y: Tensor) -> list[tuple[Tensor, ImpliedPredictor]]:
    """For `n x f` forecasts: sets of their columns, each with a fitted predictor.

    One serves all that most runs gave. Those that a simulator gained later have only its later
    runs. Any that too few gave are in no set.
    """
    given, found = ~Y.isnan(), []
    counts = given.sum(0)
    rarity = (len(Y) / counts).log2().floor().where(counts >= FEWEST, math.inf)
    for level in rarity[rarity < math.inf].unique():
        columns = (rarity == level).nonzero()[:, 0]
        rows = given[:, columns].any(-1).nonzero()[:, 0]
        with torch.enable_grad():
            model = ForecastGP(calibrated, rows, Y[rows][:, columns]).fit()
        found.append((columns, model.predictor()))
    return found
