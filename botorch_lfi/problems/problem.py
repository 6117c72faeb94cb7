"""What every benchmark problem offers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ..routes.base import Method

Array = NDArray[Any]
Rng = np.random.Generator

REFERENCES = Path(__file__).parent / "references"


@dataclass(frozen=True)
class Problem:
    """A simulator with its prior, its data and the right answer.

    Attributes:
        name: The name that the demo knows it by.
        prior: What `Study` takes as a prior.
        simulator: `simulator(theta, rng)`, for one parameter vector or for `n x d`.
        method: Builds the method that suits the simulator's output.
        budget: A number of evaluations that gives a good posterior.
        build_reference: Draws from the reference posterior, without any surrogate.
        observed: The observed summaries, if the simulator returns summaries.
        stored: Whether the reference is costly, and so ships with the package.
    """

    name: str
    prior: Any
    simulator: Callable[[Array, Rng], Any]
    method: Callable[[], Method]
    budget: int
    build_reference: Callable[[Rng], Array]
    observed: Array | None = None
    stored: bool = False

    def reference(self) -> Array:
        """Draws from the reference posterior, `n x d`."""
        if self.stored:
            return np.load(REFERENCES / f"{self.name}.npy").astype(float)
        return self.build_reference(np.random.default_rng(0))


Box = dict[str, tuple[float, float]]


def corners(box: Box) -> Array:
    """The `2 x d` bounds of a uniform prior."""
    return np.array(list(box.values()), dtype=float).T


def row_by_row(simulator: Callable[[Array, Rng], Array]) -> Callable[[Array, Rng], Array]:
    """Lets a simulator of one parameter vector take `n x d` too."""

    def either(theta: Array, rng: Rng) -> Array:
        theta = np.asarray(theta, dtype=float)
        return (
            simulator(theta, rng)
            if theta.ndim == 1
            else np.array([simulator(x, rng) for x in theta])
        )

    return either
