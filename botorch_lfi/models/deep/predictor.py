"""The deep GP as a mixture of Gaussians, one for each of some values of its latent variable."""

import copy
import math
from dataclasses import replace

import torch
from botorch.utils.probability.utils import ndtr
from torch import Tensor

from ...numerics.seeding import seeded
from ...prior.box import Box
from ..predictor import TINY, Prediction, Predictor
from ..transforms.warps import Warp
from .bound import latent_nodes
from .layers import Factors, Stack

NODES, STRIDE = 32, 13  # Values of the latent variable; a step that visits each once.


class DeepPredictor(Predictor):
    """`h` runs over the latent variable, each value with its own fixed draw of the inner layers.

    Covariances are the last layer's, between points that share a value. With `S x O x M` `draws`
    of the inducing values, each value of the latent variable is paired with one of them.
    """

    @torch.no_grad()
    def __init__(
        self,
        stack: Stack,
        box: Box,
        warp: Warp,
        units: Tensor,
        train_X: Tensor,
        targets: Tensor,
        draws: Tensor | None = None,
    ) -> None:
        self.stack, self.box, self.warp = copy.deepcopy((stack, box, warp))
        self.train_X, self.targets = train_X, targets
        self._shift, self._scale = units.clone()
        mixture = stack.latent or stack.inner or draws is not None
        self._nodes = latent_nodes(NODES if mixture else 1, targets)
        self._draws = None if draws is None else draws.clone()
        # Neighbouring values of the latent variable get draws that are far apart in the chain.
        turns = torch.arange(NODES, device=targets.device) * STRIDE % NODES
        paired = None if draws is None else draws[turns * len(draws) // NODES]
        self._factors = self.stack.requires_grad_(False).factors(paired)
        self.log_weights = torch.full_like(self._nodes, -math.log(len(self._nodes)))
        with seeded(0):  # On the host, so that a saved posterior is the same on any device.
            shape = len(stack.inner), len(self._nodes), 1, stack.width
            self._base = torch.randn(shape, dtype=targets.dtype, device="cpu").to(targets)

    def at(self, X: Tensor) -> Prediction:
        return self._through(self._factors, X)

    def _through(self, factors: list[Factors], X: Tensor) -> Prediction:
        H = self._inputs(X)
        for layer, normals in zip(factors[:-1], self._base, strict=True):
            g = layer(H)
            H = H + g.mean.movedim(0, -1) + g.variance().movedim(0, -1).sqrt() * normals
        f = factors[-1](H)
        variance = (self._scale.square() * f.variance()[0]).clamp_min(TINY)
        return Prediction(self, X, self._shift + self._scale * f.mean[0], variance, (f, H))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        return self._scale.square() * a.factors[0].covariance(b.factors[0])[0]

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        last = self._factors[-1]
        runs = replace(last, mean=last.mean[..., None, :, :])(
            prediction.factors[1].unflatten(1, (-1, q))
        )
        covariance = self._scale.square() * runs.covariance(runs)[0]
        variance = prediction.variance.unflatten(1, (-1, q))
        return covariance.diagonal_scatter(variance, dim1=-2, dim2=-1)

    def noise(self, X: Tensor) -> Tensor:
        return (self._scale.square() * self.stack.noise).expand(1, len(X))

    def paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """By the `draws`; or else by the last layer's inducing values, with the rest fixed."""
        prediction = self.at(X)
        if self._draws is not None:
            means = [self._through(self.stack.factors(v), X).mean for v in self._draws[:count]]
            turns = torch.arange(count, device=X.device) % len(means)
            return torch.stack(means)[turns], prediction.noise
        spread = prediction.factors[0].spread[0]
        normals = torch.randn_like(spread[0, :1].expand(count, -1))
        return prediction.mean + self._scale * (spread @ normals.T).movedim(-1, 0), prediction.noise

    def residuals(self) -> Tensor:
        """Normal scores under the predictive distribution. Nothing is left out."""
        prediction = self.at(self.train_X)
        levels = ndtr(
            (self.targets - prediction.mean) / (prediction.variance + prediction.noise).sqrt()
        )
        return torch.special.ndtri(levels.mean(0).clamp(1e-12, 1 - 1e-12))[:, None]

    def _rows(self) -> int:
        return self.room // (4 * len(self._nodes) * len(self.stack.last.inducing))

    def _inputs(self, X: Tensor) -> Tensor:
        return self.stack.inputs(self.box.transform(X), self._nodes[:, None].expand(-1, len(X)))
