"""Arguments as float64 tensors and checked numbers, and the limits of what we take on."""

import importlib
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .data import Layout, is_labelled, to_array

Device = torch.device | str | None

# Beyond these, a GP would take hours, or tens of gigabytes.
MOST_POINTS, MOST_PARAMETERS, MOST_OUTPUTS = 10_000, 1000, 100_000
MOST_FITTED = 50  # Parameters, for a GP that fits a lengthscale to each: all but `PredictionGP`.
MOST_INFORMED = 50  # Directions. More parameters than these call for no more runs of any kind.


def as_tensor(value: Any, name: str, device: Device = None) -> Tensor:
    """A float64 tensor, on `device` or else where `value` is. What is masked becomes NaN."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value.to(device=device or value.device, dtype=torch.float64)
    return torch.tensor(to_array(value, name), device=device or "cpu")


def by_name(value: Any, names: Sequence[str], name: str) -> Any:
    """`... x d` numbers in the order of `names` if `value` carries labels, and else `value`."""
    if isinstance(value, Tensor) or not is_labelled(value):
        return value
    return Layout.of_names(names).arrange(value, name)


def as_points(X: Any, dim: int | None, name: str = "X", device: Device = None) -> Tensor:
    """`... x n x d` points. A flat array is one point, or `n` points if `d` is 1 or unknown."""
    X = as_tensor(X, name, device)
    given = tuple(X.shape)
    if X.ndim < 2:
        X = X.reshape(-1, 1) if dim in (None, 1) else X.reshape(1, -1)
    if dim is not None and X.shape[-1] != dim:
        raise ValueError(f"{name} has shape {given}. Pass n x {dim}: a column for each parameter.")
    return X


def as_matrix(X: Any, dim: int | None, name: str = "X", device: Device = None) -> Tensor:
    """`n x d` finite points."""
    X = as_points(X, dim, name, device)
    if X.ndim != 2:
        raise ValueError(f"{name} has shape {tuple(X.shape)}. Pass n x d: a row for each point.")
    return require_finite(X, name)


def as_column(Y: Any, n: int, name: str, device: Device = None) -> Tensor:
    """`n` finite values, from `n` or `n x 1`."""
    Y = as_tensor(Y, name, device)
    if Y.numel() != n or Y.shape not in ((), (n,), (n, 1)):
        raise ValueError(f"{name} has shape {tuple(Y.shape)}. Pass {n} x 1: a value a point.")
    return require_finite(Y.reshape(n), name)


def as_variances(Yvar: Any, n: int, name: str, device: Device = None) -> Tensor:
    """`n` variances, from one number, `n` or `n x 1`."""
    Yvar = as_tensor(Yvar, name, device)
    Yvar = as_column(Yvar.expand(n) if Yvar.ndim == 0 else Yvar, n, name)
    if (Yvar < 0).any():
        raise ValueError(
            f"{name} holds the negative variance {Yvar.min().item():g}. Pass variances of 0 or "
            "more, where 0 means an exact value."
        )
    return Yvar


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if not (isinstance(value, Real) and value % 1 == 0 and float(value) >= least):
        raise ValueError(f"{name}={value!r}. Pass a whole number of at least {least}.")
    return int(value)  # type: ignore[call-overload]


def as_device(device: torch.device | str) -> torch.device:
    """A device that exists."""
    if torch.device(device).type == "cuda" and not torch.cuda.is_available():
        raise ValueError(
            f"device={device!r}, but torch finds no CUDA device. Install a CUDA build of torch on "
            "a machine with a GPU, or leave out device=."
        )
    return torch.empty(0, device=device).device


def as_file(path: str | os.PathLike[str]) -> Path:
    """The path of a file, which need not exist yet."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{os.fspath(path)!r} is a folder. Add the name of a file.")
    return file


def require_finite(values: Tensor, name: str) -> Tensor:
    """`values`, if none is NaN or infinite."""
    if (bad := ~values.isfinite()).any():
        raise ValueError(
            f"{name}{bad.nonzero()[0].tolist()} is {values[bad][0].item()}. Remove it, or give a "
            "finite number."
        )
    return values


def require_instance(value: Any, name: str, kind: Any, example: str) -> Any:
    """`value`, if it is an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name}={value!r:.60}. Pass an instance such as {example}.")
    return value


def require_share(value: float, name: str) -> None:
    """Refuses what is not between 0 and 1."""
    if not 0 <= value <= 1:
        raise ValueError(f"{name}={value}. Pass a share between 0 and 1.")


def check_size(evaluations: int, dim: int = 0, most: int = MOST_FITTED) -> None:
    """Refuses more evaluations or parameters than a posterior can use."""
    if evaluations > MOST_POINTS:
        raise ValueError(
            f"{evaluations:,} evaluations are more than the limit of {MOST_POINTS:,}. Use fewer; "
            "if simulations are this cheap, a neural method such as sbi's suits them better."
        )
    if dim > most:
        other = f" Predictions takes {MOST_PARAMETERS:,}, of a deterministic simulator."
        other = other if most < MOST_PARAMETERS else ""
        raise ValueError(
            f"{dim:,} parameters are more than the limit of {most:,}. Fix some, by giving them a "
            f"number as their prior; and check that bounds are 2 x d and points n x d.{other}"
        )


def check_length(p: int) -> None:
    """Refuses outputs that would exhaust the memory."""
    if p > MOST_OUTPUTS:
        raise ValueError(
            f"An output of {p:,} numbers is more than the limit of {MOST_OUTPUTS:,}. Thin or "
            "average it in the simulator."
        )


def optional(module: str, extra: str) -> Any:
    """Imports `module`, or names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, of the '{extra}' extra. Run pip install {package}, or in a "
            f"clone of botorch_lfi, pip install '.[{extra}]'."
        ) from error
