"""The GP of a noisy log-likelihood."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, cast

import torch
from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from ..data import rows_like
from ..inputs import as_tensor, require_instance
from ..prior.box import Box
from .adapters.single_task import refuse_stock_parts
from .building.data import search_box, training_set
from .contract import Fit, Focus
from .exact import ExactSurrogate
from .fitting.schedule import present_loss, refine
from .parts.kernels import FrameKernel, SquaredExponential, SurrogateKernel, TrendKernel
from .parts.means import FrameMean, QuadraticMean, Trend, TrendMean
from .regions.modes import Core, floored
from .transforms.frame import LEAST_BEND, MOST_BEND, Frame
from .transforms.warps import CoreCompression, TailCompression, Warp

__all__ = ["LogLikelihoodGP"]

FEW = 60  # With fewer evaluations in the GP, every batch moves the hyperparameters, and cheaply.
_RESTORING = ContextVar("restoring", default=False)


@contextmanager
def restoring() -> Iterator[None]:
    """Models that are built within it keep their values, to which a saved state was fitted."""
    token = _RESTORING.set(True)
    try:
        yield
    finally:
        _RESTORING.reset(token)


class LogLikelihoodGP(ExactSurrogate):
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
        >>> X = torch.linspace(-3, 3, 12)[:, None]
        >>> model = LogLikelihoodGP(X, -X**2 / 2, 0.01).fit()
        >>> round(model.posterior(torch.tensor([[1.0]])).mean.item(), 2)
        -0.5
    """

    _support: Tensor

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
        require_instance(mean, "mean", Trend, "botorch_lfi.gp.QuadraticMean()")
        require_instance(covar_module, "covar_module", Kernel | None, "MaternKernel()")
        # Only where it is compressed and leaves the GP does the floor do no harm.
        framed = isinstance(input_transform, _DefaultType | Frame) and likelihood is None
        floors = framed and isinstance(warp, _DefaultType | TailCompression)
        if floors and not _RESTORING.get():
            train_Y = _with_floor(rows_like(train_Y, train_X, "train_Y"), "train_Y")
        X, Y, prior = training_set(train_X, train_Y, prior)
        d, box = X.shape[-1], search_box(X, bounds, prior)
        given = box.bounds if bounds is not None else None
        support = support_around(X, given if prior is None else prior.support)
        chooses = isinstance(input_transform, _DefaultType) and likelihood is None
        if isinstance(input_transform, _DefaultType):
            input_transform = Frame(box, support)
        parts = _mean_and_kernel(input_transform, covar_module or SquaredExponential(d), mean, d)
        own_warp = isinstance(warp, _DefaultType)
        if isinstance(warp, _DefaultType):
            warp = _compression(input_transform, d)
        super().__init__(X, Y, train_Yvar, prior, warp, mean, (input_transform, *parts, likelihood))
        self.may_change_coordinates, self._own_warp, self._floors = chooses, own_warp, floors
        self.register_buffer("_support", support, persistent=False)
        self._remember_defaults()

    @property
    def frame(self) -> Frame | None:
        """The input transform, if it follows the posterior."""
        return self.transform_or_none if isinstance(self.transform_or_none, Frame) else None

    @property
    def box(self) -> Box:
        """The search box, if the coordinates are a frame or that box."""
        return cast(Box, self.input_transform) if self.frame is None else self.frame.box

    @property
    def heights(self) -> Tensor:
        """The `n` log posterior densities of the evaluations, less their noise's size."""
        heights = self.values + self.log_prior
        return heights if self.variances is None else heights - self.variances.sqrt()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Takes up the hyperparameters, the warp and the coordinates, be they a frame or a box."""
        if self.frame is not None and f"{prefix}input_transform.logarithmic" in state_dict:
            self.use_box()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        if self._floors and targets is not None:
            targets = _with_floor(targets, "targets")
        super().set_train_data(inputs, targets, strict)

    def use_box(self) -> None:
        """Leaves the frame for the fixed coordinates of the search box. Fit it afterwards."""
        self._use(copy.deepcopy(self.box))

    def use_frame(self) -> None:
        """The reverse."""
        self._use(Frame(self.box, self._support))

    def resume(self, last: Fit) -> None:
        if last.boxed and self.may_change_coordinates:
            self.use_box()

    def adapt(self) -> None:
        if self.frame is not None:
            self.train()
            self.frame.follow(self.train_inputs[0], Core.of(self.heights, self.dim))
            if not self.derives_noise:
                self.frame.take_in(self.train_inputs[0])
        super().adapt()

    def update(self, last: Fit) -> Fit:
        n = int(self.kept.sum())
        if self.frame is None:
            return super().update(last)
        if self.core.full:
            return super().update(last.to_refine() if n < FEW else last)
        # On the way up the frame changes with every batch, so losses cannot be compared; and old
        # points leave the GP as fast as new ones come.
        if len(self.values) >= self.search_at * last.searched:
            return Fit({}, n, present_loss(self.fit()), n, len(self.values))
        return replace(last, size=n, loss=refine(self), refined=0)

    def focus(self) -> Focus | None:
        if self.frame is None:
            return None
        return Focus(self.points, self.values, self.heights, self.kept, self.core)

    def starts(self) -> int:
        # Near the mode, uncompressed values would leave a huge variance at the region's edge.
        near = isinstance(self.warp, CoreCompression) and not self.core.far_below
        return 1 if near else super().starts()

    def free_parameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        free, bounds = super().free_parameters()
        if self.frame is not None:
            bounds["input_transform.bends"] = LEAST_BEND, MOST_BEND
            if self.core.far_below:
                free.pop("input_transform.bends", None)
        return free, bounds

    def _use(self, transform: InputTransform) -> None:
        self.train()
        base, categories = self.covar_module.base_kernel, self.covar_module.categories
        self.input_transform = transform
        self.mean_module, self.covar_module = _mean_and_kernel(
            transform, base, self.trend, self.dim
        )
        self.covar_module.categories = categories
        if self._own_warp:
            self.warp = _compression(transform, self.dim)
        self.to(self.values)
        self.defaults = {n: p.detach().clone() for n, p in self.named_parameters()} | self.defaults
        self.adapt()

    def _select(self, U: Tensor) -> Tensor:
        self.core = Core.of(self.heights, self.dim)
        if self.frame is None:
            return super()._select(U)
        self.mean_module.region = self.covar_module.region = self.frame.region
        self.covar_module.log_ratios = self.frame.log_ratios()
        self.mean_module.top = self.values[self.core.indices[0]]
        if not self.derives_noise:
            return super()._select(U)
        inside = (self.frame.region.overshoot(U) == 0) & ~self.core.hopeless
        # A frame that was loaded from a model of other data may hold none of these.
        return inside.index_fill(0, self.core.indices[:1], True)

    def _rescale(self, U: Tensor, targets: Tensor) -> None:
        if self.frame is None:
            return super()._rescale(U, targets)
        mean = self.mean_module
        top, bottom = self.warp(torch.stack([mean.top, mean.top - self.core.depth]))
        # The digits of a huge value may hide a small depth.
        mean.scale = self.covar_module.scale = (top - bottom).clamp_min(1) / 2

    def _log_density(self, X: Tensor) -> Tensor:
        if self.prior is None or self.frame is None:
            return super()._log_density(X)
        # On a log scale, a prior that piles up at 0 does not draw the frame away from the mass.
        box: Box = self.frame.box
        return super()._log_density(X) + box.log_jacobian(box.transform(X))

    def _least_scale(self, targets: Tensor) -> Tensor:
        # A log-likelihood has a natural unit: a change of 1 matters, wherever it is.
        return torch.ones_like(targets[0])


def _with_floor(values: Any, name: str) -> Tensor:
    values = as_tensor(values, name)
    return floored(values.flatten()).reshape(values.shape)


def _mean_and_kernel(
    transform: InputTransform | None, base: Kernel, trend: Trend, dim: int
) -> tuple[Mean, SurrogateKernel]:
    if isinstance(transform, Frame):
        return FrameMean(), FrameKernel(base, TrendKernel(trend.most_terms(dim)), dim)
    return TrendMean(), SurrogateKernel(base, TrendKernel())


def _compression(transform: InputTransform | None, dim: int) -> Warp:
    return (CoreCompression if isinstance(transform, Frame) else TailCompression)(dim)


def support_around(X: Tensor, limits: Tensor | None) -> Tensor:
    """The limits, widened to the points. With none, what is always positive is taken to be."""
    lowest, highest = X.aminmax(dim=0)
    if limits is None:
        return torch.stack([torch.where(lowest > 0, 0.0, -torch.inf), highest + torch.inf])
    return torch.stack([limits[0].minimum(lowest), limits[1].maximum(highest)])
