"""The GP of a noisy log-likelihood."""

from typing import Any

import torch
from botorch.utils.types import DEFAULT, _DefaultType
from torch import Tensor

from ..inputs import as_matrix
from .exact import ExactSurrogate
from .trends import QuadraticMean
from .warps import TailCompression, Warp

__all__ = ["LogLikelihoodGP"]


class LogLikelihoodGP(ExactSurrogate):
    r"""A GP with a marginalised quadratic mean (Järvenpää et al., 2021, eqs. 5-9).

    .. math:: f \sim \mathcal{GP}\left(h(x)^\top b,\; k(x, x') + h(x)^\top B h(x')\right)

    `posterior` is Gaussian on the scale of `model.warp`, which is the identity wherever the
    posterior of the parameters has mass.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x 1` finite log-likelihoods.
        train_Yvar: `n x 1` noise variances, or one for all; 0 is exact. If `None`, one is learned.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Tells the warp where the posterior is, if a strong prior draws it far from the
            best likelihood.
        warp: Compresses very low values, as strongly as the marginal likelihood favours.
            `None` models the values as they are.

    Example:
        >>> X = torch.linspace(-3, 3, 12)[:, None]
        >>> model = LogLikelihoodGP(X, -X**2 / 2, 0.01).fit()
        >>> round(model.posterior(torch.tensor([[1.0]])).mean.item(), 2)
        -0.5
    """

    _reads = "a log-likelihood"

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
    ) -> None:
        if isinstance(warp, _DefaultType):
            warp = TailCompression(as_matrix(train_X, None, "train_X").shape[-1])
        super().__init__(train_X, train_Y, train_Yvar, bounds, prior, warp, QuadraticMean())
        self._start_afresh(0)

    def _least_scale(self, targets: Tensor) -> Tensor:
        # A log-likelihood has a natural unit: a change of 1 matters, wherever it is.
        return torch.ones_like(targets[0])
