"""Checks the shape of what a simulator returned, or a user told, and turns it into events."""

import math

import numpy as np

from ..methods.base import Method
from ..storage.ledger import Event


def as_rows(
    output: np.ndarray, leading: tuple[int, ...], method: Method, source: str
) -> np.ndarray:
    """Outputs of shape `leading x method.shape`, flattened to `leading x p`.

    Axes of length 1 may come and go, and a lone NaN or infinity stands for a whole output.
    """
    p = math.prod(method.shape)
    if output.size == 1 and not np.isfinite(output).any() and leading in ((), (1,)):
        return np.full((*leading, p), output.item())
    allowed = [_squeezed((*leading, *shape)) for shape in (method.shape, (p,))]
    if _squeezed(output.shape) not in allowed:
        each = f"{' x '.join(map(str, leading))} outputs, each " if leading else ""
        raise ValueError(
            f"{source} has shape {output.shape}, but {type(method).__name__} needs {each}"
            f"{method.expected}."
        )
    return output.reshape(*leading, p)


def as_variances(
    variance: np.ndarray | None, n: int, method: Method, source: str
) -> list[float | None]:
    """A variance, or `None`, for each of `n` outputs."""
    if variance is None:
        return [None] * n
    if method.shape != () or method.repeats > 1:
        raise ValueError(f"{source} has a variance, which {type(method).__name__} does not take.")
    if variance.ndim > 0 and _squeezed(variance.shape) != _squeezed((n,)):
        raise ValueError(
            f"{source} has variances of shape {variance.shape}. Give {n}, or one for all."
        )
    if (variance < 0).any():
        raise ValueError(
            f"{source} has the negative variance {np.nanmin(variance):g}. Give 0 or more, where 0 "
            "means an exact value."
        )
    return np.broadcast_to(variance.reshape(-1), n).tolist()


def result(i: int, repeat: int, rows: np.ndarray, variance: float | None) -> Event:
    """The event for `r x p` outputs of evaluation `i`, from `repeat` on."""
    event = {"event": "result", "id": i, "repeat": repeat, "output": rows}
    return event if variance is None else event | {"variance": variance}


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
