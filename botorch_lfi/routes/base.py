"""What a study needs of a method."""

from __future__ import annotations

import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ..data import Observation
from ..design import Greedy
from ..design.base import Design, Rule
from ..design.rules import check_rule
from ..diagnostics.track import TrackRecord
from ..diagnostics.verdict import Check
from ..inputs import MOST_FITTED, check_size
from ..models.building import build_model, check_options
from ..models.contract import Fit
from ..models.schedule import fitted, restored
from ..posteriors.posterior import Posterior
from ..prior import Prior

logger = logging.getLogger(__name__)


class TrainingData(NamedTuple):
    """What a model is built from."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None

    def rows(self, rows: slice) -> TrainingData:
        """Some of them."""
        return TrainingData(
            self.X[rows], self.Y[rows], None if self.Yvar is None else self.Yvar[rows]
        )


@dataclass(frozen=True)
class Score:
    """What one evaluation tells the model.

    Attributes:
        values: `k` numbers. NaN makes it a failure; for infinities, see `Method.impossible`.
        variance: Of their noise, if known.
    """

    values: Tensor
    variance: float | None = None


class Method(ABC):
    """Scores a simulator's outputs, and names the pieces that learn from the scores.

    Args:
        model: A class or function that takes `train_X`, `train_Y` and, if known, `train_Yvar`.
            It also gets `prior`, `bounds` or `input_transform` if it has such a parameter.
        acquisition: One of our classes, one of BoTorch's, or a function of a `design.State`.
        design: One of `botorch_lfi.design`; by default `Greedy()`.

    Attributes:
        repeats: The simulations in one evaluation.
        least_repeats: How many of them must succeed.
        shape: Of the output of one simulation.
        impossible: The infinity that means "cannot match the data". The other is a failure.
        observation: The observed summaries with their names and mask, if the method has any.
        ragged: Whether outputs may vary in length.
        nuisance: The parameters that the simulator ignores.
        models_outputs: Whether a score has a number for each observed value, and not just one.
        forecasts: Whether its posterior emulates the outputs that have no data.
        most_gaps: The share of the measured outputs that a run may lack at random.
        pieces: The models, rules and designs that suit this route, and not every other.
    """

    repeats = least_repeats = 1
    shape: tuple[int, ...] = ()
    impossible = -torch.inf
    expected = "one number"
    observation: Observation | None = None
    ragged = False
    nuisance: tuple[str, ...] = ()
    models_outputs = forecasts = False
    most_gaps = 0.0
    most_parameters = MOST_FITTED
    pieces: tuple[type, ...] = ()

    def __init__(
        self, model: Callable[..., Model], acquisition: Rule, design: Design | None = None
    ) -> None:
        if not callable(model) or isinstance(model, Model):
            raise TypeError(
                f"model={model!r:.60}. Pass a class such as botorch_lfi.LogLikelihoodGP, or a "
                "function that builds a model from train_X and train_Y."
            )
        check_rule(acquisition)
        if design is not None and not isinstance(design, Design):
            raise TypeError(
                f"design={design!r}. Pass an instance, such as botorch_lfi.design.Greedy()."
            )
        parts = *getattr(design, "designs", ()), *getattr(design, "rules", ())
        for piece in (model, acquisition, design, *parts):
            self._require_own(getattr(piece, "func", piece))
        self.model, self.acquisition, self.design = model, acquisition, design or Greedy()

    @abstractmethod
    def score(self, outputs: Tensor, variance: float | None) -> Score:
        """Reduces the `r x p` outputs of one evaluation, with no NaN but for `most_gaps`.

        The outputs whose observed value is masked have been left out.
        """

    @abstractmethod
    def build_posterior(self, model: Model, prior: Prior) -> Posterior:
        """The posterior of a fitted model."""

    def measured(self, outputs: Tensor, x: np.ndarray, prior: Prior) -> Tensor:
        """The `r x p` outputs at a point, as `score` takes them. Its random numbers are seeded."""
        return outputs

    def targets(self, values: Tensor, X: Tensor) -> Tensor:
        """The `n x m` training values, from the `n x k` scores at `X`, in order of proposal."""
        return values

    def heights(self, Y: Tensor) -> Tensor | None:
        """How good each of `n` training values is in nats, if one can tell without a model."""
        return None

    def whole_design(self) -> Design:
        """Its `design`, with whatever the route puts before that."""
        return self.design

    def output_checks(self, outputs: Sequence[Tensor]) -> list[Check]:
        """Whether it suits the simulator, from the `r x p` repeats of evaluations at the mode."""
        return []

    def initial_size(self, dim: int) -> int:
        """How many points fill the prior before the model takes over."""
        return 4 * dim + 2 if dim > 2 else 10

    def check(self, prior: Prior) -> None:
        """Refuses misspelt options, and more parameters than the models can take."""
        check_size(0, prior.dim, self.most_parameters)
        for piece in (self.model, self.acquisition, *getattr(self.design, "rules", ())):
            check_options(piece)

    def build_model(self, data: TrainingData, prior: Prior) -> Model:
        """The unfitted model, given whatever its factory has a parameter for."""
        return build_model(self.model, *data, getattr(self, "observed", None), prior)

    def refitted(self, posterior: Posterior, data: TrainingData, fit: Fit) -> Posterior | None:
        """A posterior like this one, of other data, from a past `fit` or none; if it can."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Those of the present model are the ones to give.
                if not restored(model := self.build_model(data, posterior.prior), fit):
                    model, _ = fitted(model, len(data.X), fit)
                return self.build_posterior(model.eval(), posterior.prior).replaced(
                    posterior.provenance
                )
        except Exception as error:
            logger.warning("A second model could not be built (%r), so a check is left out.", error)
            return None

    def second_opinion(
        self, posterior: Posterior, data: TrainingData, outputs: Callable[[], Tensor]
    ) -> TrackRecord:
        """Its track record, beside any other posterior that the data or their raw outputs give.

        A model's own error bars take its hyperparameters, its noise law and its distance as right.
        """
        return posterior.provenance.track

    def _require_own(self, piece: Any) -> None:
        """Refuses another route's piece, which would misread the values and raise no error."""
        kind = piece if isinstance(piece, type) else type(piece)
        owners = [route for route in Method.__subclasses__() if issubclass(kind, route.pieces)]
        if self.pieces and owners and not issubclass(kind, self.pieces):
            raise TypeError(
                f"{kind.__name__} is for {owners[0].__name__}, and not for {type(self).__name__}. "
                "Leave it out, or see docs/botorch.md for the choices."
            )

    def _observe(self, observed: Any) -> Tensor:
        """Checks the observed summaries, expects outputs like them, and gives those not masked."""
        self.observation = Observation(observed)
        self.shape = self.observation.shape
        self.expected = f"summaries of shape {self.shape}, like observed"
        device = observed.device if isinstance(observed, Tensor) else "cpu"
        return torch.tensor(self.observation.values, device=device)
