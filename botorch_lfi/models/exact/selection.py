"""The choice between a GP in a frame, which is local, and a GP of the whole search box.

A frame straightens a tilted posterior but not a curved one, and drops the far evaluations. Where
the log-likelihood is smooth over the whole box, those fix the curve at little cost.
"""

from __future__ import annotations

import copy
import logging
from abc import abstractmethod
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ...prior.box import Box
from ..contract import Fit
from ..regions.modes import CLIFF
from ..transforms.frame import Frame
from .fitting import Fittable, finish, search
from .scopes import scope_of

logger = logging.getLogger(__name__)

COMPARE_AT = 1.5  # The growth of the data at which the two are compared again.
MOST_IN_A_TRIAL = 200  # Evaluations that the other GP is fitted to, until it has won.
NARROWEST = 0.01  # Of the box: one kernel cannot hold both it and a core with a smaller spread.
HARMLESS = 0.1  # Nats. A smaller error in the log-likelihood hardly moves a posterior.
MARGIN = 0.25  # Nats a point by which the other GP must predict the core better.
DEGREES = 4.0  # Of the Student's t that scores an error, so that no one point decides.


class Selecting(Fittable):
    """A GP that a study may move between the two.

    Attributes:
        may_change_coordinates: Whether it may: they are its own defaults.
    """

    may_change_coordinates = False

    @property
    def frame(self) -> Frame | None:
        """The input transform, while it follows the best evaluations."""
        return scope_of(self).frame

    @property
    def box(self) -> Box:
        """The search box, if the coordinates are a frame or that box."""
        own = self.input_transform
        return own.box if isinstance(own, Frame) else cast(Box, own)

    @abstractmethod
    def use_box(self) -> None:
        """Leaves the frame for the fixed coordinates of the search box. Fit it afterwards."""

    @abstractmethod
    def use_frame(self) -> None:
        """The reverse."""

    def resume(self, last: Fit) -> None:
        if last.boxed and self.may_change_coordinates and _suits_box(self):
            self.use_box()

    def concluded(self, fit: Fit) -> Fit:
        if not self.may_change_coordinates:
            return fit
        return _reconsidered(self, replace(fit, boxed=self.frame is None))


def _suits_box(model: Selecting) -> bool:
    """Whether a GP of the whole box could show its posterior."""
    core, d = model.core, model.dim
    # It needs twice as many points as its quadratic trend has terms.
    if len(model.values) < (d + 1) * (d + 2) or core.far_below:
        return False
    if model.values.max() - model.values.min() > CLIFF * core.depth:
        return False
    return bool(model.box.transform(model.points[core.indices]).std(0).min() > NARROWEST)


def _reconsidered(model: Selecting, fit: Fit) -> Fit:
    """Moves a fitted model to the other coordinates, if it predicts its core better in them."""
    n, boxed = len(model.values), model.frame is None
    if not _suits_box(model) or n < COMPARE_AT * fit.compared:
        return fit
    own = _misfits(model)
    if own.nanmean() < MARGIN:
        return fit
    rival = copy.deepcopy(model)
    rival.use_frame() if boxed else rival.use_box()
    search(rival, MOST_IN_A_TRIAL)
    if not (own - _misfits(rival)).nanmean() > MARGIN:
        return replace(fit, compared=n)
    logger.info("At %d evaluations, the GP moves to the %s.", n, "frame" if boxed else "search box")
    finish(rival, MOST_IN_A_TRIAL)
    model.use_frame() if boxed else model.use_box()
    model.load_state_dict(rival.state_dict())
    kept = int(model.kept.sum())
    return Fit({}, kept, model.present_loss(), kept, kept, boxed=not boxed, compared=n)


@torch.no_grad()
def _misfits(model: Selecting) -> Tensor:
    """For each point of the core, how much worse it is predicted from the rest than noise allows.

    They are in nats, and NaN for a point that the GP leaves out.
    """
    marginal = model.train().marginal()
    (error, variance), log_slope = marginal.held_out(), marginal.log_slope
    error, variance = error / log_slope.exp(), variance / (2 * log_slope).exp() + HARMLESS**2
    noise = model.noise_variance(model.points[model.kept]) + HARMLESS**2
    surprise = (DEGREES + 1) * (error.square() / (DEGREES * variance)).log1p()
    misfits = ((variance / noise).log() + surprise - 1) / 2
    every = torch.full_like(model.values, torch.nan).masked_scatter(model.kept, misfits)
    return every[model.core.indices]
