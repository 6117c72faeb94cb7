"""The emulator's belief about the outputs, in the user's units."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import operators, to_linear_operator
from torch import Tensor

from ...inputs import as_points
from ...numerics.objectives import factorise
from .implied import ImpliedPredictor
from .transforms import Arcsinh

JITTER = 1e-9
EXACT = "The simulator is exact, so its outputs have no noise to give."


class Fantasy(Model, FantasizeMixin):
    """An emulator that has also seen some real or imagined runs, with all else as it was.

    Args:
        predictor: The emulator's.
        X: `... x k x d` points; `k` may be 0.
        Y: Their `... x k x p` outputs, in the user's units. The two batch shapes broadcast.
    """

    likelihood = None  # BoTorch's `fantasize` looks there for fixed noise.

    def __init__(self, predictor: ImpliedPredictor, X: Tensor, Y: Tensor) -> None:
        super().__init__()
        self.predictor, self.X, self.Y = predictor, X, Y

    @property
    def num_outputs(self) -> int:
        return self.Y.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.X.shape[:-2], self.Y.shape[:-2])

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Fantasy:
        """The same with more runs."""
        for name, value in kwargs.items():
            if value is not None:
                raise ValueError(f"{name}={value!r:.60}. {EXACT} Pass only X and Y.")
        X = as_points(X, self.X.shape[-1], device=self.X.device)
        Y = as_points(Y, self.num_outputs, "Y", self.X.device)
        if X.shape[-2] != Y.shape[-2]:
            raise ValueError(f"X has {X.shape[-2]} points and Y {Y.shape[-2]}. Pass a row of each.")
        return Fantasy(self.predictor, _joined(self.X, X), _joined(self.Y, Y))

    def posterior(  # type: ignore[override]  # BoTorch's two bases differ.
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The outputs at `... x q x d` points. They are jointly Gaussian on the warped scale."""
        if isinstance(observation_noise, Tensor):
            raise ValueError(f"observation_noise is a tensor. {EXACT} Pass a bool.")
        X, emulator = as_points(X, self.X.shape[-1], device=self.X.device), self.predictor
        outputs, both, k = output_indices or slice(None), _joined(self.X, X), self.X.shape[-2]
        mean, _, points = emulator.outputs.at(both.reshape(-1, X.shape[-1]))
        mean, root = mean[:, outputs].view(*both.shape[:-1], -1), emulator.root[:, outputs]
        v = emulator.outputs.blocks(points, both.shape[-2]).view(*both.shape[:-1], -1)
        identity = torch.eye(both.shape[-2], dtype=v.dtype, device=v.device)
        if k:
            seen = factorise(v[..., :k, :k] + emulator.nugget * identity[:k, :k])
            gains = torch.cholesky_solve(v[..., :k, k:], seen).mT
            surprises = emulator.output_warp(self.Y)[..., outputs] - mean[..., :k, :]
            mean, v = mean[..., k:, :] + gains @ surprises, v[..., k:, k:] - gains @ v[..., :k, k:]
        v = v + (emulator.nugget if observation_noise else JITTER) * identity[k:, k:]
        # With fewer runs than outputs, `B` is singular.
        rest = operators.DiagLinearOperator(JITTER * root.square().sum(0) + 1e-30)
        B = operators.LowRankRootLinearOperator(root.T) + rest
        v = v.expand(*mean.shape[:-1], -1)
        posterior = OutputPosterior(mean, v, B, emulator.output_warp[outputs])
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


class OutputPosterior(TransformedPosterior):
    """`p` outputs at `q` points, which are jointly Gaussian on the scale of a warp.

    Args:
        mean: `... x q x p`, on that scale.
        between_points: `... x q x q`. The covariance is its Kronecker product with the next.
        between_outputs: `p x p`.
        warp: Its inverse gives the user's units.

    Attributes:
        warped: The Gaussian.
    """

    def __init__(
        self,
        mean: Tensor,
        between_points: Tensor,
        between_outputs: operators.LinearOperator,
        warp: Arcsinh,
    ) -> None:
        points = to_linear_operator(between_points)
        outputs = between_outputs.expand(*mean.shape[:-2], -1, -1)
        self._covariance = (
            operators.KroneckerProductLinearOperator(points, outputs)
            if mean.shape[-1] > 1
            else to_linear_operator(between_points * outputs.to_dense())
        )
        # GPyTorch's own variances have a floor, which an emulator's are often far below.
        self._moments = mean, points.diagonal()[..., None] * between_outputs.diagonal()
        self.warped, self._warp = GPyTorchPosterior(_gaussian(mean, self._covariance)), warp
        super().__init__(self.warped, warp.inverse)

    @property
    def mean(self) -> Tensor:
        return self._warp.mean(*self._moments)

    @property
    def variance(self) -> Tensor:
        return self._warp.variance(*self._moments)

    def quantile(self, value: Tensor) -> Tensor:
        """Of each output; with `k` levels, `k x ... x q x p`."""
        mean, variance = self._moments
        scores = torch.special.ndtri(value.to(mean)).view(-1, *[1] * mean.ndim)
        quantiles = self._warp.inverse(mean + scores * variance.sqrt())
        return quantiles if value.numel() > 1 else quantiles[0]

    @property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with its means and variances, and the warped outputs' correlations."""
        sizes = operators.DiagLinearOperator((self.variance / self._moments[1]).sqrt().flatten(-2))
        left = operators.MatmulLinearOperator(sizes, self._covariance)
        return _gaussian(self.mean, operators.MatmulLinearOperator(left, sizes))


def _joined(a: Tensor, b: Tensor) -> Tensor:
    """The rows of both, under one batch shape."""
    shape = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return torch.cat([a.expand(*shape, -1, -1), b.expand(*shape, -1, -1)], -2)


def _gaussian(mean: Tensor, covariance: operators.LinearOperator) -> MultivariateNormal:
    if mean.shape[-1] > 1:
        return MultitaskMultivariateNormal(mean, covariance)
    return MultivariateNormal(mean[..., 0], covariance)
