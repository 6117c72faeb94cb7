"""The multi-output models' arguments, checked."""

from typing import Any

import torch
from torch import Tensor

from ...data import Layout, Observation, column_names, is_labelled
from ...inputs import as_tensor, check_length, require_finite


def as_outputs(train_Y: Any, observed: Any, X: Tensor) -> tuple[Tensor, Layout]:
    """`n x p` finite summaries that go with the `n x d` points, and the layout of one row."""
    names = column_names(train_Y)
    layout = Layout.like(observed, "observed") if is_labelled(observed) else None
    Y = as_tensor(
        layout.arrange(train_Y, "train_Y") if layout and is_labelled(train_Y) else train_Y,
        "train_Y",
        X.device,
    )
    if Y.ndim == 0 or len(Y) != len(X):
        raise ValueError(f"train_Y has shape {tuple(Y.shape)}. Pass {len(X)} x p: a row a point.")
    check_length(p := Y[0].numel())
    layout = layout or (Layout.of_names(names) if names else Layout.of_shape([p]))
    return require_finite(Y, "train_Y").detach().reshape(len(X), p), layout


def as_predictions(train_Y: Any, seen: Observation, X: Tensor) -> tuple[Tensor, Tensor]:
    """At `n x d` points, the `n x p` measured outputs, with NaN for gaps; and any masked ones."""
    if is_labelled(train_Y):
        train_Y = seen.layout.arrange(train_Y, "train_Y")
    Y, p = as_tensor(train_Y, "train_Y", X.device).detach(), len(seen.present)
    if Y.ndim == 0 or len(Y) != len(X) or Y[0].numel() not in (p, len(seen.values)):
        raise ValueError(
            f"train_Y has shape {tuple(Y.shape)}. Pass {(len(X), *seen.shape)}: for each point, a "
            "prediction of the observed data."
        )
    check_length(Y[0].numel())
    Y = Y.reshape(len(X), -1)
    present = torch.as_tensor(seen.present | (Y.shape[-1] < p), device=Y.device)[: Y.shape[-1]]
    Y, masked = Y[:, present], Y[:, ~present]
    gaps = Y.isnan()
    require_finite(Y.masked_fill(gaps & ~gaps.all(0) & ~gaps.all(-1, keepdim=True), 0), "train_Y")
    return Y, masked


def as_observed(observed: Any, Y: Tensor, layout: Layout) -> Tensor:
    """`p` finite summaries that go with the `n x p` simulated ones."""
    if is_labelled(observed):
        observed = (layout if layout.names else Layout.like(observed, "observed")).arrange(
            observed, "observed"
        )
    observed = require_finite(as_tensor(observed, "observed", Y.device), "observed").detach()
    if observed.numel() != Y.shape[-1]:
        raise ValueError(
            f"observed has shape {tuple(observed.shape)}, and each simulation {Y.shape[-1]} "
            "summaries. Pass the same summaries of the observed data."
        )
    return observed.reshape(-1)


def as_error(noise: Any, like: Tensor, layout: Layout, present: Any = slice(None)) -> Tensor:
    """The error of the `p` values that are `present`: `p` variances, or a `p x p` covariance."""
    p, whole = len(like), layout.places.size
    if is_labelled(noise):
        square = whole > 1 and getattr(noise, "shape", None) == (whole, whole)
        noise = (layout.matrix if square else layout.each)(noise, "noise")
    error = as_tensor(noise, "noise", like.device).detach()
    if error.numel() == whole:
        error = error.reshape(-1)[present]
    elif error.shape == (whole, whole):
        error = error[present][:, present]
    if require_finite(error, "noise").numel() in (1, p):
        if (least := float(error.min())) <= 0:
            raise ValueError(f"noise has the variance {least:g}. Pass positive variances.")
        return error.reshape(-1).expand(p).clone()
    if error.shape != (p, p):
        raise ValueError(
            f"noise has shape {tuple(error.shape)}, and there are {p} summaries. Pass one "
            f"variance, {p} of them, a dict with one for each name, or a {p} x {p} covariance."
        )
    scale = error.diagonal().abs().sqrt()
    symmetric = ((error - error.T).abs() <= 1e-6 * scale.outer(scale)).all()
    if not symmetric or torch.linalg.cholesky_ex(error).info:
        raise ValueError(
            "noise is not symmetric and positive definite. Pass the covariance itself, and not "
            "its root or its standard deviations."
        )
    return error


def as_error_of(noise: Any, seen: Observation, like: Tensor) -> Tensor:
    """The same for the observed data."""
    return as_error(noise, like, seen.layout, torch.as_tensor(seen.present, device=like.device))
