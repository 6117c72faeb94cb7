"""The deep GP's predictive distribution, in the form that BoTorch's samplers take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from torch import Tensor
from torch.quasirandom import SobolEngine


@dataclass
class DeepPosterior(Posterior):
    """A differentiable function of standard normals; it is not Gaussian.

    Attributes:
        X: The `... x q x d` points.
        depth: How many normals a point needs.
        function: From `s x ... x q x depth` normals to `s x ... x q x 1` draws.
    """

    X: Tensor
    depth: int
    function: Callable[[Tensor], Tensor]

    @property
    def device(self) -> torch.device:
        return self.X.device

    @property
    def dtype(self) -> torch.dtype:
        return self.X.dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.X.shape[:-1], self.depth])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    @property
    def mean(self) -> Tensor:
        """`... x q x 1`, from 128 fixed draws."""
        return self._draws.mean(0)

    @property
    def variance(self) -> Tensor:
        """`... x q x 1`, from the same draws."""
        return self._draws.var(0)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normals)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        rows = base_samples.reshape(-1, *self.base_sample_shape)
        draws = [self.function(c) for c in rows.split(max(2**14 // self.X[..., 0].numel(), 1))]
        return torch.cat(draws).reshape(self._extended_shape(sample_shape))

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:
        return torch.Size([*sample_shape, *self.X.shape[:-1], 1])

    @cached_property
    def _draws(self) -> Tensor:
        return _sampler(self, torch.Size([128]), seed=0)(self)


@GetSampler.register(DeepPosterior)
def _sampler(posterior: DeepPosterior, sample_shape: torch.Size, **options: Any) -> MCSampler:
    few = posterior.base_sample_shape[-2:].numel() <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if few else IIDNormalSampler)(sample_shape, options.get("seed"))
