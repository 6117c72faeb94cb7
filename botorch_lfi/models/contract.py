"""What a study needs of a model, and what one fit hands to the next."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

from botorch.models import ModelListGP
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from .predictor import Predictor
from .regions.modes import Core


@dataclass(frozen=True)
class Pace:
    """How often a model's hyperparameters must move. `schedule.py` acts on it.

    Attributes:
        size: The number of evaluations that its loss is of.
        refine_at: The growth of that at which they are refined; with 0, at every batch.
        search_at: The growth at which they are searched for afresh.
        setback: The nats by which new data may raise the refined loss, beyond their share, before
            that search comes early.
        runs: The number whose growth calls for a search, if that is not `size`.
    """

    size: int
    refine_at: float = 1.2
    search_at: float = 2.0
    setback: float = 20.0
    runs: int = 0


@dataclass(frozen=True)
class Fit:
    """The record of a fit; it is journalled.

    Attributes:
        hyperparameters: The model's parameters, as nested lists.
        size: The number of evaluations that it had.
        loss: Its loss, if it reports one.
        refined: The number of evaluations when the hyperparameters last moved.
        searched: The number when they last started from their defaults too.
        estimates: What else it has estimated, in shapes that may change, as nested lists.
        boxed: Whether it had left its frame for the search box.
        compared: The number of evaluations when it last compared the two.
        failed: Whether the latest attempt did, so that the rest is of an earlier one, if any.
    """

    hyperparameters: dict[str, Any]
    size: int = 0
    loss: float = 0.0
    refined: int = 0
    searched: int = 0
    estimates: dict[str, Any] = field(default_factory=dict)
    boxed: bool = False
    compared: int = 0
    failed: bool = False

    def to_refine(self) -> Fit:
        """The same, for a fit that must move the hyperparameters."""
        return replace(self, refined=0)

    def to_search(self) -> Fit:
        """The same, for a fit that must try the defaults too."""
        return replace(self, searched=0)


@dataclass(frozen=True)
class Focus:
    """Where a model that follows the posterior has put its frame. A study climbs from there.

    Attributes:
        points: The `n x d` training points.
        values: Their `n` log-likelihoods.
        heights: Their `n` log posterior densities, as the model ranks them.
        kept: `n` booleans: those that it is conditioned on.
        core: The highest of them.
    """

    points: Tensor
    values: Tensor
    heights: Tensor
    kept: Tensor
    core: Core

    @property
    def best(self) -> Tensor:
        """The highest point, `1 x d`."""
        return self.points[self.core.indices[:1]]


class Surrogate(ABC):
    """A BoTorch model that fits itself. `stock.py` does the same for any other.

    Attributes:
        sign: 1 if its high values are the likely ones, and -1 if its low ones are.
        multimodal: Whether its value at one point can have several modes.
        implies_log_likelihood: Whether its predictor is of the one that its outputs imply.
        options: Those of its `arguments` that a function which builds it must be given again.
        extra_initial_points: How many more prior draws it needs than a plain GP.
    """

    sign = 1.0
    multimodal = implies_log_likelihood = False
    extra_initial_points = 0
    options: tuple[str, ...] = ()

    @abstractmethod
    def fit(self) -> Self:
        """Fits from scratch."""

    @abstractmethod
    def refine(self, growth: float) -> float:
        """Fits on from its hyperparameters, which are of data `growth` times fewer: its loss."""

    @abstractmethod
    def pace(self) -> Pace:
        """How often a study should refine it, and search."""

    @abstractmethod
    def adapt(self) -> None:
        """Brings all that follows from the data and the hyperparameters up to date."""

    @abstractmethod
    def predictor(self) -> Predictor:
        """A frozen view of the model, with its factors cached."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What rebuilds the model, up to its `state_dict`; a saved posterior records both."""

    def search(self) -> float:
        """`fit`, as a study does it: its loss."""
        return self.fit().present_loss() or 0.0

    def present_loss(self) -> float | None:
        """The loss of its data under the hyperparameters that it has; `None` if that is dear."""
        return None

    def resume(self, last: Fit) -> None:  # noqa: B027
        """Takes the form that it had at the `last` fit, so that those hyperparameters suit it."""

    def restore(self, estimates: dict[str, Any]) -> bool:
        """Takes up what else that fit estimated, and says whether it can go on from there."""
        return True

    def concluded(self, fit: Fit) -> Fit:
        """The record of a fit that has just ended, with its own entries filled in."""
        return fit

    def focus(self) -> Focus | None:
        """`None`, unless it follows the posterior; its predictor must then have a `frame`."""
        return None

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """BoTorch's hook, by which `fit_gpytorch_mll` reaches `fit`."""
        if ignored := [name for name, value in options.items() if value]:
            name = type(self).__name__
            warnings.warn(f"{name} fits itself, and ignores {', '.join(ignored)}.", stacklevel=3)
        self.fit()
        return mll.eval()


def unwrapped(model: Any) -> Any:
    """The one model in a `ModelListGP` of one; any other model as it is."""
    while isinstance(model, ModelListGP) and len(model.models) == 1:
        model = model.models[0]
    return model


def focus_of(model: Any) -> Focus | None:
    """That of any BoTorch model."""
    model = unwrapped(model)
    return model.focus() if isinstance(model, Surrogate) else None


def is_climbing(model: Any) -> bool:
    """Whether it follows a posterior that is yet to be found. A climb may leave the search box."""
    focus = focus_of(model)
    return focus is not None and not focus.core.full
