"""The method that models the summaries themselves."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from ..acquisition.summaries import SummaryVariance
from ..data import Observation
from ..design.base import Design, Rule
from ..diagnostics.routes import halves_agree
from ..diagnostics.track import TrackRecord, root_mean_square
from ..diagnostics.uncertainty import UNKNOWN
from ..inputs import check_length
from ..models.contract import Fit
from ..models.multioutput.inputs import as_error_of
from ..models.multioutput.predictions import PredictionGP
from ..models.summaries.model import SummaryGP
from ..posteriors.base import Posterior
from ..posteriors.predictions import PredictionPosterior
from ..posteriors.summaries import SummaryPosterior
from ..prior import Prior
from . import known_error
from .base import Method, Score, TrainingData

__all__ = ["Summaries"]

MOST_INITIAL = 16  # Each summary adds two points to the initial design, up to this many summaries.


class Summaries(Method):
    """For one simulation a point. It learns the summaries' mean, and the law of their noise.

    Args:
        observed: The `p` observed summaries, or a raw output of up to 100,000 numbers.
        noise: For a simulator that leaves out the measurement error of `observed`, the variance of
            that error: one number, one for each summary, or a `p x p` covariance. If the runs
            show no noise, the default model and acquisition give way to those of `Predictions`.
        model: `SummaryGP`, or a function that builds one. It gets `observed` if it asks for it.
        acquisition: `SummaryVariance`, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Greedy()`.
    """

    reads = "summaries"
    impossible = math.inf
    observation: Observation

    def __init__(
        self,
        observed: Any,
        *,
        noise: Any = None,
        model: Callable[..., Model] = SummaryGP,
        acquisition: Rule = SummaryVariance,
        design: Design | None = None,
    ) -> None:
        super().__init__(model, acquisition, design)
        self.observed = self._observe(observed)
        check_length(len(self.observed))
        if noise is None:
            return
        error = as_error_of(noise, self.observation, self.observed)
        self.model = partial(model, noise=error)
        # A portfolio's rules were chosen for a `SummaryGP`.
        portfolio = getattr(design, "rules", ())
        if model is SummaryGP and acquisition is SummaryVariance and not portfolio:
            self.model = partial(known_error.emulator, seen=self.observation, noise=error)
            self.acquisition = known_error.acquisition
            self.design = known_error.ByModel(self.design) if design is None else design

    def score(self, outputs: Tensor, variance: float | None) -> Score:
        return Score(torch.where(outputs[0].isinf(), math.inf, outputs[0]))

    def build_posterior(self, model: Any, prior: Prior) -> SummaryPosterior | PredictionPosterior:
        if isinstance(model, PredictionGP):
            return PredictionPosterior(model, prior)
        unaware = getattr(model, "observed", None) is None
        return SummaryPosterior(
            model, prior, self.observed if unaware else None, names=self.observation.names
        )

    def initial_size(self, dim: int) -> int:
        return super().initial_size(dim) + 2 * min(len(self.observed), MOST_INITIAL) + 10

    def second_opinion(
        self, posterior: Posterior, data: TrainingData, outputs: Callable[[], Tensor]
    ) -> TrackRecord:
        """A half's estimate differs from the whole's by as much as that does from the truth."""
        track, exact = posterior.provenance.track, isinstance(posterior, PredictionPosterior)
        if exact or len(data.X) < 2 * self.initial_size(posterior.prior.dim):
            return track
        fits = [self.refitted(posterior, data.rows(slice(k, None, 2)), Fit({})) for k in (0, 1)]
        if len(halves := [half for half in fits if half is not None]) < 2:
            return track
        densities = posterior.beside(halves)
        shifts = (densities.shifts[0] / densities.moments()[1]).nan_to_num(UNKNOWN)
        check = halves_agree(*(float(each.mean()) for each in densities.distances()))
        return replace(track, scatter=root_mean_square(shifts), checks=(*track.checks, check))
