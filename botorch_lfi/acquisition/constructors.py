"""BoTorch's input constructors, by which Ax and the like build our acquisitions."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor

from .lookahead import Noise


def construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    prior: Any = None,
    noise: Noise = None,
    posterior_transform: Any = None,
) -> dict[str, Any]:
    """The arguments of a look-ahead acquisition. The prior is uniform on `bounds` by default."""
    if prior is None and bounds is None:
        raise ValueError("Neither prior nor bounds was given. Pass one of them.")
    if posterior_transform is not None:
        weights = getattr(posterior_transform, "weights", None)
        if weights is None or not torch.equal(weights, weights.new_ones(1)):
            raise ValueError(
                "These acquisitions read the model's output as it is, and cannot apply "
                f"{posterior_transform!r}. Declare a single objective, as one to maximise."
            )
    if prior is None and bounds is not None:
        prior = [(float(lower), float(upper)) for lower, upper in bounds]
    return {"model": model, "prior": prior, "X_pending": X_pending, "noise": noise}


def register(*classes: Any, constructor: Any = construct_inputs) -> None:
    """BoTorch looks a constructor up by the exact class."""
    acqf_input_constructor(*classes)(constructor)
