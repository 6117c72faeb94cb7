"""The density of the summaries' noise at each point, widened by the model's own uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .mixtures import Lines, Parts
from .shape import Shape
from .variation import Variation

SIGMAS = 2.0  # By which the model errs, in the upper bound of a likelihood.


@dataclass(frozen=True)
class NoiseLaw:
    r"""The law of a residual `e` in the `h` whitened directions of a `SummaryPredictor`.

    .. math:: p(e \mid \theta) = |A| \sum_k w_k\, N(A e \mid \mu_k,\; C_k + V / r^2)

    `A` is the `variation`'s map at `theta`, `r` is `|A|` to the power `-1 / h`, and the mixture is
    the `shape`. The model's diagonal variance `V` enters exactly if the noise keeps its
    correlations and its parts are round, and otherwise through its size along each part's axes.

    Attributes:
        variation: How the noise varies, in terms of each summary over its standard deviation.
        shape: The mixture, in terms of those times `whiten`.
        whiten: `h x h`, the inverse symmetric root of the noise's correlation matrix.
        rotation: `h x h`, from those terms to the whitened directions.
    """

    variation: Variation
    shape: Shape
    whiten: Tensor
    rotation: Tensor

    @cached_property
    def parts(self) -> Parts | Lines:
        """The mixture, in the whitened directions."""
        return self.shape.parts(self.rotation[0]).rotated(self.rotation)

    @cached_property
    def sharpness(self) -> Tensor:
        """`h`: how many times more a residual says of the mean than a Gaussian one would."""
        if self.shape.information.numel() == 0:
            return torch.ones_like(self.rotation[0])
        return (self.rotation * (self.shape.information @ self.rotation)).sum(0).clamp_min(1)

    @cached_property
    def _to_summaries(self) -> Tensor:
        return torch.linalg.inv(self.whiten @ self.rotation)

    def by_summary(self, residuals: Tensor) -> Tensor:
        """`... x h` residuals as those of each summary, in its standard deviations."""
        return residuals @ self._to_summaries

    def standardised(self, X: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """`A e` for `... x m x h` residuals at `m x d` points, and the `m` logs of `r`."""
        if not self.variation.varies:
            return residuals, torch.zeros_like(X[:, 0])
        Z, log_size = self.variation.standardise(X, self.by_summary(residuals), self.whiten)
        return Z @ self.rotation, log_size

    def log_prob(self, X: Tensor, residuals: Tensor, variance: Tensor) -> Tensor:
        """At `m x d` points, of `m x h` residuals from a mean with `m x h` variances."""
        Z, log_size, blur = self._terms(X, residuals, variance)
        return self.parts.log_prob(Z, blur) - Z.shape[-1] * log_size

    def log_upper_bound(self, X: Tensor, residuals: Tensor, variance: Tensor) -> Tensor:
        """The same, if the mean's error has all gone against the residuals."""
        Z, log_size, blur = self._terms(X, residuals, variance)
        return self.parts.log_upper_bound(Z, SIGMAS**2 * blur) - Z.shape[-1] * log_size

    @torch.enable_grad()
    def score(self, X: Tensor, residuals: Tensor, variance: Tensor) -> Tensor:
        """The `m x h` gradient of `log_prob` in the mean."""
        residuals = residuals.detach().requires_grad_()
        return -torch.autograd.grad(self.log_prob(X, residuals, variance).sum(), residuals)[0]

    def normal_scores(self, X: Tensor, residuals: Tensor, variance: Tensor) -> Tensor:
        """`m x h` values that are independent standard normals if the law is right."""
        Z, _, blur = self._terms(X, residuals, variance)
        return self.parts.normal_scores(Z, blur)

    def _terms(self, X: Tensor, residuals: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        Z, log_size = self.standardised(X, residuals)
        return Z, log_size, variance * (-2 * log_size[:, None]).exp()
