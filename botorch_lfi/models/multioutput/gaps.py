"""Outputs that some runs lack.

A GP that is given its own prediction at a point predicts as if it had never seen that point. So the
outputs can still share one factorisation, once each gap holds its mean given its column.
"""

from __future__ import annotations

import torch
from torch import Tensor

ROOM = 2**23  # Numbers in the matrices of the columns that are solved at once.


def first_filled(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """`n x p` outputs at `n x d` points with no NaN, and which of them are still only a guess.

    A gap takes the value of a repeat of its run, if there is one, and else its column's median.
    """
    same = X.unique(dim=0, return_inverse=True)[1]
    sums, counts = (torch.zeros_like(Y).index_add(0, same, each)[same] for each in _known(Y))
    gaps = counts == 0
    return Y.where(~Y.isnan(), (sums / counts).where(~gaps, Y.nanmedian(0).values)), gaps


def _known(Y: Tensor) -> tuple[Tensor, Tensor]:
    return Y.nan_to_num(0.0), (~Y.isnan()).to(Y)


def conditional_means(precision: Tensor, Z: Tensor, gaps: Tensor) -> Tensor:
    r"""`n x p` values of zero-mean GPs, with :math:`z_g = -P_{gg}^{-1} P_{go} z_o` in the `gaps`.

    Args:
        precision: `P`, the inverse of the values' `n x n` covariance.
        Z: The values; those in the gaps are not read.
        gaps: `n x p` booleans.
    """
    Z, most = Z.masked_fill(gaps, 0), int(gaps.sum(0).max())
    pulls = (precision @ Z).T
    for columns in gaps.any(0).nonzero()[:, 0].split(max(ROOM // most**2, 1)):
        # Each column's gaps come first. The rows after them pad its system with an identity.
        real, rows = (part[:, :most] for part in gaps.T[columns].int().sort(descending=True))
        blocks = precision[rows[..., None], rows[:, None]] * real[..., None] * real[:, None]
        blocks = blocks + torch.diag_embed(1 - real)
        means = torch.linalg.solve(blocks, -pulls[columns].gather(1, rows) * real)
        Z.index_put_((rows, columns[:, None]), means, accumulate=True)
    return Z
