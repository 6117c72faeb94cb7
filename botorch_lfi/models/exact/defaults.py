"""The exact GP with the defaults that suit a log-likelihood, and those that suit a discrepancy."""

from typing import Any

from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ...data import rows_like
from ...prior import Prior
from ...prior.box import Box
from ..building import search_box, support_around, training_set
from ..parts.means import QuadraticMean, Trend
from ..parts.noise import VaryingNoise
from ..transforms.frame import Frame
from ..transforms.lens import Lens
from ..transforms.warps import Power, PowerOrShiftedLog, TailCompression, Warp
from .base import refuse_stock_parts
from .hyperparameters import MAP, Treatment
from .model import ExactGP, compression, with_floor

__all__ = ["DiscrepancyGP", "LogLikelihoodGP"]


class LogLikelihoodGP(ExactGP):
    r"""A GP with a marginalised quadratic mean (Järvenpää et al., 2021, eqs. 5-9).

    .. math:: f \sim \mathcal{GP}\left(h(x)^\top b,\; k(x, x') + h(x)^\top B h(x')\right)

    By default it works in a `Frame` that follows the posterior. Evaluations far from there leave
    the GP, and so do hopeless values; far from there it predicts only that the value is low.
    `posterior` is Gaussian on the scale of `model.warp`, which is the identity wherever the
    posterior of the parameters has mass. A study moves it to the fixed coordinates of the search
    box while it predicts better there, unless it is given `input_transform` or `likelihood`.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x 1` log-likelihoods. -inf and flat penalties are hopeless values, which
            posteriors and acquisitions keep away from. With `warp=None`, a `likelihood` or fixed
            coordinates, the values must be finite, and a penalty is modelled as it is.
        train_Yvar: `n x 1` noise variances, or one for all; 0 is exact. If `None`, one is learned.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Tells the frame and the warp where the posterior is, if a strong prior draws it far
            from the best likelihood, and which parameters are positive.
        warp: Compresses very low values, as strongly as the marginal likelihood favours.
            `None` models the values as they are.
        covar_module: `k`, for transformed inputs and values whose spread is 1. The trend is added.
        likelihood: A Gaussian one, in place of `train_Yvar` or the learned noise. It is then the
            only noise, so no evaluation leaves the GP.
        input_transform: Fixed coordinates, such as `Normalize`, in place of the frame; or `None`.
        mean: The trend. `gp.QuadraticMean(cross_terms=False)` is the paper's.
        mean_module: Only `None`; see `mean`.
        outcome_transform: Only `None`; see `warp`.

    Example:
        >>> import torch
        >>> X = torch.linspace(-3, 3, 12)[:, None]
        >>> model = LogLikelihoodGP(X, -X**2 / 2, 0.01).fit()
        >>> round(model.posterior(torch.tensor([[1.0]])).mean.item(), 2)
        -0.5
    """

    unit = 1.0

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
        covar_module: Kernel | None = None,
        likelihood: Likelihood | None = None,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        mean: Trend = QuadraticMean(),
        mean_module: None = None,
        outcome_transform: None = None,
    ) -> None:
        refuse_stock_parts(mean_module, outcome_transform)
        # Only where it is compressed and leaves the GP does the floor do no harm.
        framed = isinstance(input_transform, _DefaultType | Frame) and likelihood is None
        if floors := framed and isinstance(warp, _DefaultType | TailCompression):
            train_Y = with_floor(rows_like(train_Y, train_X, "train_Y"), "train_Y")
        X, Y, prior = training_set(train_X, train_Y, prior)
        box, support = _limits(X, bounds, prior)
        chooses, own_warp = framed and input_transform is DEFAULT, warp is DEFAULT
        if isinstance(input_transform, _DefaultType):
            input_transform = Frame(box, support)
        if isinstance(warp, _DefaultType):
            warp = compression(input_transform, X.shape[-1])
        parts = warp, mean, covar_module, likelihood, input_transform
        super().__init__(X, Y, train_Yvar, prior, support, parts)
        self.may_change_coordinates, self._own_warp, self._floors = chooses, own_warp, floors


class DiscrepancyGP(ExactGP):
    r"""A GP of the discrepancy, or of its square root or log (Järvenpää et al., 2019, eqs. 3-6).

    .. math:: \text{warp}(\Delta) = f(\theta) + N(0, \sigma_n^2(\theta))

    `f` has a squared-exponential kernel with a lengthscale for each parameter. `posterior` is
    Gaussian on the scale of `model.warp`, at the best hyperparameters; our posteriors and
    acquisitions average over them if they are integrated out.

    Under a vague prior the posterior is too small a part of the search box for one stationary
    kernel. So with the default `warp` and `input_transform`, a fit also tries a `Lens` that follows
    the best evaluations, together with a shifted logarithm of the values.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x 1` finite discrepancies.
        train_Yvar: `n x 1` noise variances, if they are known.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Supplies the search box.
        warp: By default the choices of `gp.Power()` and that shifted logarithm, among which the
            model picks as it fits. `None` models the values as they are.
        covar_module: The kernel, for transformed inputs and values whose spread is 1. The trend
            is added to it.
        likelihood: A Gaussian one, in place of `train_Yvar` or the learned noise.
        input_transform: Fixed coordinates, such as `Normalize`, in place of the search box or the
            lens; or `None`.
        mean: `gp.QuadraticMean()`, `gp.ConstantMean()`, `gp.AverageMean()` or `gp.ZeroMean()`.
        noise: `gp.VaryingNoise()`, or `gp.VaryingNoise(0)` for constant noise. By default the fit
            chooses: the noise varies if the data clearly show that it does, and is nowhere greater
            than at the noisiest of the best 30% of the evaluations.
        hyperparameters: `gp.MAP()`, `gp.LeaveOneOut()`, `gp.CCD()` or `gp.NUTS()`. The last two
            integrate out the kernel's parameters and the level of the noise.
        mean_module: Only `None`; see `mean`.
        outcome_transform: Only `None`; see `warp`.

    Example:
        >>> import torch
        >>> X = torch.linspace(-3, 3, 20)[:, None]
        >>> model = DiscrepancyGP(X, 1 + X**2).fit()
        >>> round(model.warp.inverse(model.posterior(torch.tensor([[1.0]])).mean).item(), 1)
        2.0
    """

    sign = -1.0
    usual_noise = 0.2

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
        covar_module: Kernel | None = None,
        likelihood: Likelihood | None = None,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        mean: Trend = QuadraticMean(),
        noise: VaryingNoise | None = None,
        hyperparameters: Treatment = MAP(),
        mean_module: None = None,
        outcome_transform: None = None,
    ) -> None:
        refuse_stock_parts(mean_module, outcome_transform)
        X, Y, prior = training_set(train_X, train_Y, prior)
        box, support = _limits(X, bounds, prior)
        if input_transform is DEFAULT and warp is DEFAULT:
            input_transform, warp = Lens(box, support), PowerOrShiftedLog()
        input_transform = box if isinstance(input_transform, _DefaultType) else input_transform
        warp = Power() if isinstance(warp, _DefaultType) else warp
        parts = warp, mean, covar_module, likelihood, input_transform
        super().__init__(X, Y, train_Yvar, prior, support, parts, noise, hyperparameters)

    def arguments(self) -> dict[str, Any]:
        noise = None if self._noise.chooses else self._noise.varying
        return super().arguments() | {"noise": noise, "hyperparameters": self.treatment}


def _limits(X: Tensor, bounds: Any, prior: Prior | None) -> tuple[Box, Tensor]:
    """The search box, and the `2 x d` support."""
    box = search_box(X, bounds, prior)
    given = None if bounds is None else box.bounds
    return box, support_around(X, given if prior is None else prior.support)
