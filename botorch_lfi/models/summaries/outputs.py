"""From the whitened directions back to the user's summaries, as a BoTorch posterior."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from .predictor import SummaryPredictor


@dataclass(frozen=True)
class Outputs:
    """Each of `p` warped summaries as a linear function of the `h` directions.

    Attributes:
        loadings: `h x p`.
        offset: `p`.
        shares: `h` variances of the simulator's own noise in each direction.
        rest: `p` variances of the noise that no direction carries.
    """

    predictor: SummaryPredictor
    loadings: Tensor
    offset: Tensor
    shares: Tensor
    rest: Tensor

    @classmethod
    def of(cls, predictor: SummaryPredictor, warped: Tensor, shares: Tensor) -> Outputs:
        """By least squares on the `n x p` warped summaries, in which far rows count for less."""
        H = torch.cat([predictor.gaps, torch.ones_like(warped[:, :1])], -1)
        weights = 1 / H.norm(dim=-1, keepdim=True)
        solution = torch.linalg.pinv(H * weights) @ (warped * weights)
        rest = ((warped - H @ solution) * weights).square().sum(0) / weights.square().sum()
        return cls(predictor, solution[:-1], solution[-1], shares, rest)

    def noise_covariance(self) -> Tensor:
        """`p x p`."""
        return self.loadings.T @ (self.loadings * self.shares[:, None]) + torch.diag(self.rest)

    def posterior(
        self, X: Tensor, indices: list[int] | None, observation_noise: bool | Tensor
    ) -> GPyTorchPosterior:
        """The joint Gaussian of the summaries with these indices, at `... x q x d` points."""
        prediction, q = self.predictor.at(X.reshape(-1, X.shape[-1])), X.shape[-2]
        loadings, offset, rest = (
            values[..., indices or slice(None)]
            for values in (self.loadings, self.offset, self.rest)
        )
        blocks = self.predictor.blocks(prediction, q)
        if observation_noise is True:
            noise = self.shares[:, None] * prediction.noise
            blocks = blocks + torch.diag_embed(noise.unflatten(-1, (-1, q)))
        mean = (offset + prediction.mean.T @ loadings).reshape(*X.shape[:-1], -1)
        size = q * len(offset)
        covariance = torch.einsum("hbqr,hi,hj->bqirj", blocks, loadings, loadings)
        covariance = covariance.reshape(*X.shape[:-2], size, size)
        # The summaries that were set aside would make it singular.
        extra = 1e-9 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-30
        if observation_noise is True:
            extra = extra + rest.repeat(q)
        elif isinstance(observation_noise, Tensor):
            extra = extra + observation_noise.expand_as(mean).flatten(-2)
        covariance = covariance + torch.diag_embed(extra)
        return GPyTorchPosterior(
            MultitaskMultivariateNormal(mean, covariance)
            if len(offset) > 1
            else MultivariateNormal(mean[..., 0], covariance)
        )
