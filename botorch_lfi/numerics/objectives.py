"""How well a GP with covariance `K` explains the residuals `r` from its prior mean."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor


def marginal_likelihood(K: Tensor, r: Tensor) -> Tensor:
    """log N(r | 0, K), for `n x n` and `n`."""
    return _GaussianLogDensity.apply(K, r)


def leave_one_out(K: Tensor, r: Tensor) -> Tensor:
    """The `n` values log p(r_i | the others) (Rasmussen and Williams, 2006, eqs. 5.10-5.12)."""
    error, variance = held_out(factorise(K), r)
    return -0.5 * (error.square() / variance + (2 * math.pi * variance).log())


def held_out(root: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
    """Each residual less its prediction from the others, and that prediction's variance."""
    precision = torch.cholesky_inverse(root)
    variance = 1 / precision.diagonal(dim1=-2, dim2=-1)
    return (precision @ r[..., None])[..., 0] * variance, variance


def factorise(K: Tensor) -> Tensor:
    """The Cholesky factor of `... x n x n`; any jitter is relative to the diagonal."""
    root, failed = torch.linalg.cholesky_ex(K)
    if not failed.any():
        return root
    scale = K.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    return scale * psd_safe_cholesky(K / (scale * scale.mT), jitter=1e-10, max_tries=8)


def psd_root(K: Tensor) -> Tensor:
    """`R` with `R R'` close to `K`, even if rounding has left `K` indefinite."""
    diagonal = K.diagonal(dim1=-2, dim2=-1).abs()
    jitter = 1e-6 * diagonal + 1e-9 * diagonal.amax(-1, keepdim=True)
    root, failed = torch.linalg.cholesky_ex(K + torch.diag_embed(jitter))
    if not failed.any():
        return root
    values, vectors = torch.linalg.eigh(K)
    return vectors * values.relu().sqrt()[..., None, :]


@torch.enable_grad()
def has_gradient(function: Callable[[Tensor], Tensor], X: Tensor) -> bool:
    """Whether torch can differentiate the user's function at `n x d` points, or has no need to."""
    try:
        values = function(free := X.detach().requires_grad_())
        if values.requires_grad:  # Many of torch's special functions have no derivative.
            torch.autograd.grad(values.sum(), free, allow_unused=True)
    except Exception:  # It may hand its tensor to NumPy.
        return False
    return values.requires_grad or bool((values == values[0]).all())


@torch.enable_grad()
def descend(
    loss: Callable[[], Tensor],
    free: dict[str, Any],
    bounds: dict[str, Any],
    steps: int,
    tolerance: float = 1e-5,
) -> None:
    """Up to `steps` steps of L-BFGS-B on the parameters `free`, for a loss of order 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # At trial points of a line search.
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": tolerance, "gtol": 1e-3}
        scipy_minimize(ForwardBackwardClosure(loss, free), free, bounds=bounds, options=options)


class _GaussianLogDensity(torch.autograd.Function):
    """The gradient in closed form costs a third of differentiating the factorisation."""

    @staticmethod
    def forward(ctx: Any, K: Tensor, r: Tensor) -> Tensor:
        root = factorise(K)
        alpha = torch.cholesky_solve(r[:, None], root)[:, 0]
        ctx.save_for_backward(root, alpha)
        return -0.5 * (r @ alpha + len(r) * math.log(2 * math.pi)) - root.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor]:
        root, alpha = ctx.saved_tensors
        by_K = torch.cholesky_inverse(root).mT.addr_(alpha, alpha, beta=-0.5, alpha=0.5)
        return by_K.mul_(grads[0]), -grads[0] * alpha
