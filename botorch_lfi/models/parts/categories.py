"""Kernels and inputs for parameters whose levels have no order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...prior.box import Box
from .hyperpriors import register_hyperparameter

# Of the log of a lengthscale. Two levels then have a correlation from 0.02 to 0.998, or so.
LOG_LENGTHSCALE, LOG_LENGTHSCALE_SD = 2.0, 2.0
SAME = 1e-10  # The gap within which two transformed values are one level.
MIDDLE = 0.5  # Of the unit cube, where a trend's monomials vanish.


class Categories(Kernel):
    r"""The correlation between levels, as in BoTorch's `CategoricalKernel`.

    .. math:: c(x, x') = \exp\left(-\sum_j [x_j \ne x'_j] / \ell_j\right)

    Unlike BoTorch's, it allows for the rounding of an input transform. It multiplies a kernel of
    the `blank` points, so each level has a function of its own, which is more or less like the
    others'.

    Args:
        columns: The categorical ones among the inputs.
        dim: The number of inputs.
    """

    log_lengthscales: Tensor
    mask: Tensor

    def __init__(self, columns: Sequence[int], dim: int) -> None:
        super().__init__()
        self.columns, shape = tuple(columns), (len(columns),)
        mask = torch.tensor([j in columns for j in range(dim)], device="cpu")
        self.register_buffer("mask", mask, persistent=False)
        register_hyperparameter(
            self, "log_lengthscales", LOG_LENGTHSCALE, LOG_LENGTHSCALE_SD, shape
        )

    def blank(self, x: Tensor) -> Tensor:
        """`... x d` points, with all the categories made one."""
        return x.masked_fill(self.mask, MIDDLE)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = (x1, x2) if diag else (x1[..., None, :], x2[..., None, :, :])
        rates = zip(self.columns, (-self.log_lengthscales).exp(), strict=True)
        terms = [rate * ((a[..., j] - b[..., j]).abs() > SAME) for j, rate in rates]
        return (-sum(terms[1:], terms[0])).exp()


class OneHotBox(Box):
    """A box with an input for each category, for layers whose inputs do not keep their meaning."""

    def transform(self, X: Tensor) -> Tensor:
        """`... x d` parameters to the ordered ones in the unit cube, and then the indicators."""
        U, X = super().transform(X), self.grid.snap(X)
        if not (categorical := self.grid.categorical):
            return U
        parts = [U[..., [j for j in range(X.shape[-1]) if j not in categorical]]]
        for j, levels in enumerate(self.grid.levels):
            if levels and not levels.ordered:
                parts.append((X[..., j, None] == X.new_tensor(levels.between(*levels.span))).to(U))
        return torch.cat(parts, -1)
