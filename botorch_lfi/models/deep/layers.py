"""Sparse GP layers, and their stack."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.variational import CholeskyVariationalDistribution, NaturalVariationalDistribution
from torch import Tensor, nn

from ..kernel import Embedder, Embedding, TrendKernel

JITTER = 1e-6  # Relative to a layer's outputscale.
SPAN = math.sqrt(3)  # Inputs are uniform on +-SPAN under a flat prior, so have unit variance.


@dataclass(frozen=True)
class Conditional:
    """A layer's `o` outputs at `... x k` points, with the inducing values integrated out.

    Attributes:
        mean: `o x ... x k`.
        whitened: `... x k x M` covariances with the whitened inducing values.
        spread: `o x ... x k x M`, the same times the root of their variational covariance.
    """

    embed: Embedder
    points: Embedding
    mean: Tensor
    whitened: Tensor
    spread: Tensor

    def variance(self) -> Tensor:
        """`o x ... x k`."""
        prior = self.embed.outputscale * (1 + JITTER)
        return prior - self.whitened.square().sum(-1) + self.spread.square().sum(-1)

    def covariance(self, other: Conditional) -> Tensor:
        """`o x ... x k x k_other`."""
        residual = self.points.covariance(other.points) - self.whitened @ other.whitened.mT
        return residual + self.spread @ other.spread.mT

    def draw(self, base: Tensor) -> Tensor:
        """A joint draw over the `k` points, from `... x k x o` standard normals to that shape."""
        covariance = self.covariance(self)
        covariance.diagonal(dim1=-2, dim2=-1).add_(JITTER * self.embed.outputscale)
        noise = torch.linalg.cholesky_ex(covariance).L @ base.movedim(-1, 0)[..., None]
        return (self.mean + noise[..., 0]).movedim(0, -1)


@dataclass(frozen=True)
class Factors:
    """A layer at fixed parameters. Calling it on `... x k x d` points gives a `Conditional`."""

    embed: Embedder
    inducing: Embedding
    whiten: Tensor
    mean: Tensor
    root: Tensor

    def __call__(self, H: Tensor) -> Conditional:
        points = self.embed(H)
        whitened = points.covariance(self.inducing) @ self.whiten
        spread = whitened.flatten(0, -2) @ self.root
        mean = (whitened @ self.mean.T).movedim(-1, 0)
        return Conditional(self.embed, points, mean, whitened, spread.view(*mean.shape, -1))

    def divergence(self) -> Tensor:
        """KL(q(v) || N(0, I)), summed over the outputs."""
        log_det = self.root.diagonal(dim1=-2, dim2=-1).abs().log().sum()
        return (
            self.mean.square().sum() + self.root.square().sum() - self.mean.numel()
        ) / 2 - log_det


class Layer(nn.Module):
    """GPs that share a kernel and `M x d` inducing points, with whitened inducing values."""

    def __init__(self, size: int, dim: int, distribution: nn.Module) -> None:
        super().__init__()
        self.kernel, self.distribution = TrendKernel(dim), distribution
        self.kernel.terms = 0
        self.inducing = nn.Parameter(torch.zeros(size, dim, device="cpu"))

    def factors(self) -> Factors:
        """What every point needs, computed once."""
        embed = self.kernel.embedder(self.kernel.raw_lengthscale, self.kernel.log_amplitude)
        inducing, q = embed(self.inducing), self.distribution()
        identity = torch.diag(torch.ones_like(self.inducing[:, 0]))
        gram = inducing.covariance(inducing) + JITTER * embed.outputscale * identity
        whiten = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False)
        return Factors(embed, inducing, whiten.T, q.loc, q.lazy_covariance_matrix.root.to_dense())


class Stack(nn.Module):
    r"""Inner layers :math:`h \leftarrow h + g(h)`, a last layer `f(h)`, and Gaussian noise.

    The latent variable `w` joins the inputs as `2 Phi(w) - 1`. Being bounded, it has no tails that
    the data never visit, where the model could imagine any discrepancy.
    """

    def __init__(self, dim: int, latent: bool, layers: int, size: int) -> None:
        super().__init__()
        self.latent, self.width = latent, dim + latent
        outputs = torch.Size([self.width])
        self.inner = nn.ModuleList(
            Layer(size, self.width, CholeskyVariationalDistribution(size, outputs))
            for _ in range(layers - 1)
        )
        self.last = Layer(size, self.width, NaturalVariationalDistribution(size, torch.Size([1])))
        in_logs = Positive(transform=torch.exp, inv_transform=torch.log)
        self.likelihood = GaussianLikelihood(noise_constraint=in_logs)

    @property
    def noise(self) -> Tensor:
        """The variance of the noise; the floor keeps the bound finite on exact data."""
        return self.likelihood.noise[0] + 1e-6

    def factors(self) -> list[Factors]:
        """Of each layer, the last one last."""
        return [layer.factors() for layer in (*self.inner, self.last)]

    def inputs(self, U: Tensor, w: Tensor) -> Tensor:
        """The first layer's inputs, from `... x d` points of the unit cube and `...` latents."""
        Z = (2 * U - 1).expand(*w.shape, -1)
        return SPAN * (
            torch.cat([Z, (w / math.sqrt(2)).erf()[..., None]], -1) if self.latent else Z
        )

    @torch.no_grad()
    def reset(self, inducing: Tensor) -> None:
        """Starts from inner layers that do nothing, and from the last layer's prior."""
        identity = torch.diag(torch.ones_like(inducing[:, 0]))
        layer: Any
        for layer in (*self.inner, self.last):
            layer.inducing.copy_(inducing)
            layer.kernel.raw_lengthscale.fill_(0.5 * math.log(self.width / 5))
            layer.kernel.log_amplitude.fill_(0.0 if layer is self.last else math.log(0.3))
        for layer in self.inner:
            layer.distribution.variational_mean.zero_()
            layer.distribution.chol_variational_covar.copy_(0.01 * identity)
        layer = self.last
        layer.kernel.raw_lengthscale[:, : self.width - self.latent] -= 0.8 / self.width**0.5
        layer.distribution.natural_vec.zero_()
        layer.distribution.natural_mat.copy_(-identity / 2)
        self.likelihood.raw_noise.fill_(math.log(0.03))


def propagate(factors: list[Factors], H: Tensor, base: Tensor) -> Conditional:
    """The last layer, after joint draws over the `k` points through the inner ones.

    Args:
        factors: Of the `L` layers.
        H: `... x k x d` inputs.
        base: `(L - 1) x ... x k x d` standard normals.
    """
    for layer, normals in zip(factors[:-1], base, strict=True):
        H = H + layer(H).draw(normals)
    return factors[-1](H)
