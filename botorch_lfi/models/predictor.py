"""A frozen view of a fitted GP, for the many small predictions of a design or a sampler.

`model.posterior` forms the joint covariance of all that it is asked about. Here the training
factor is kept, a set of points is whitened against it once, and covariances come block by block.

Results have a leading dimension `h` over settings of the hyperparameters; it is 1 for a MAP fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .objectives import factorise, held_out, loose_root
from .warps import Warp

CHUNK = 2**19  # Elements of one intermediate matrix: small enough to stay in the cache.
TINY = 1e-100


@dataclass(frozen=True)
class Belief:
    """What the GP says of `m` points, on the model's scale.

    Attributes:
        X: The `m x d` points.
        mean: `h x m`.
        variance: `h x m`, of the latent function.
        factors: Whatever the predictor needs for covariances with other points.
    """

    predictor: Predictor
    X: Tensor
    mean: Tensor
    variance: Tensor
    factors: tuple[Any, ...] = ()

    @cached_property
    def noise(self) -> Tensor:
        """`h x m` variances of an evaluation at each point."""
        return self.predictor.noise(self.X).expand_as(self.mean)


class Predictor(ABC):
    """Means, variances and covariance blocks of a single-output GP.

    Attributes:
        train_X: The `n x d` evaluated points.
        targets: Their `n` values, on the scale of the predictions.
        log_weights: `h` normalised weights of the settings of the hyperparameters.
        warp: From the user's units to the scale of the predictions.
        known_noise: The `n` variances that a model of BoTorch's was given, if it was.
    """

    train_X: Tensor
    targets: Tensor
    log_weights: Tensor
    warp: Warp
    known_noise: Tensor | None = None

    @abstractmethod
    def at(self, X: Tensor) -> Belief:
        """The belief about `m x d` points."""

    @abstractmethod
    def covariance(self, a: Belief, b: Belief) -> Tensor:
        """`h x m_a x m_b`."""

    @abstractmethod
    def blocks(self, belief: Belief, q: int) -> Tensor:
        """The covariance within each run of `q` points, `h x (m / q) x q x q`."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The variance of a new evaluation, `m x d -> h x m`; `h` may be 1."""

    def mean(self, X: Tensor) -> Tensor:
        """`m x d -> h x m`, cheaper than `at`."""
        return self.at(X).mean

    def signal_variance(self) -> Tensor:
        """The variance of the GP before it saw any data, a trend aside."""
        return self.targets.var()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `m` means and variances of the mixture over `h`."""
        belief, weights = self.at(X), self.log_weights.exp()
        mean = weights @ belief.mean
        return mean, weights @ (belief.variance + (belief.mean - mean).square())

    def average(self, log_values: Tensor) -> Tensor:
        """The log of the weighted mean over `h`, `... x h x m -> ... x m`."""
        if log_values.shape[-2] == 1:
            return log_values[..., 0, :]
        return (log_values.clamp_min(-1e300) + self.log_weights[:, None]).logsumexp(-2)

    def paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Joint draws of the function at `m` points, `count x k x m`, and the noise with each.

        `k` is 1, unless the model's function has several outputs or a latent variable.
        """
        belief = self.at(X)
        settings = torch.multinomial(self.log_weights.exp(), count, replacement=True)
        draws = self._joint_draws(belief, count)[settings, torch.arange(count, device=X.device)]
        return draws[:, None], belief.noise[settings, None]

    def residuals(self) -> Tensor:
        """Each value less its prediction from the others, in standard deviations: `n x k`."""
        belief = self.at(self.train_X)
        noise = belief.noise if self.known_noise is None else self.known_noise
        # An exact identity of GP regression, which loses its digits if there is no noise.
        scores = (self.targets - belief.mean) / (noise - belief.variance).maximum(
            1e-3 * noise
        ).sqrt()
        return (self.log_weights.exp() @ scores)[:, None]

    def _joint_draws(self, belief: Belief, count: int) -> Tensor:
        """`h x count x m`."""
        normals = torch.randn_like(belief.mean[:, None].expand(-1, count, -1))
        return belief.mean[:, None] + normals @ loose_root(self.covariance(belief, belief)).mT

    def _rows(self) -> int:
        return CHUNK // (len(self.train_X) * len(self.log_weights))

    def map(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """Applies an `m x d -> m` function to `... x d` points, in bounded memory."""
        rows = max(self._rows(), 64)
        flat = X.reshape(-1, X.shape[-1])
        return torch.cat([function(chunk) for chunk in flat.split(rows)]).reshape(X.shape[:-1])


class CachedPredictor(Predictor):
    """An exact GP (Rasmussen and Williams, 2006, algorithm 2.1). Subclasses give its prior."""

    def _condition(self, embedded: Any, targets: Tensor, noise: Tensor) -> None:
        """Factorises the covariance of the training points, with their `h x n` noise."""
        self._train = embedded
        root = factorise(self._kernel(embedded, embedded) + torch.diag_embed(noise))
        residuals = targets - self._prior_mean(embedded)
        self._centred = residuals
        self._alpha, self._upper = torch.cholesky_solve(residuals[..., None], root), root.mT

    @abstractmethod
    def _embed(self, X: Tensor) -> Any:
        """`m x d` points in whatever form the next four methods take."""

    @abstractmethod
    def _prior_mean(self, embedded: Any) -> Tensor:
        """`m`."""

    @abstractmethod
    def _prior_variance(self, embedded: Any) -> Tensor:
        """`h x m`."""

    @abstractmethod
    def _kernel(self, a: Any, b: Any) -> Tensor:
        """`h x m_a x m_b`."""

    @abstractmethod
    def _prior_blocks(self, embedded: Any, q: int) -> Tensor:
        """`h x (m / q) x q x q`."""

    def residuals(self) -> Tensor:
        error, variance = held_out(self._upper.mT, self._centred)
        return (self.log_weights.exp() @ (error / variance.sqrt()))[:, None]

    def signal_variance(self) -> Tensor:
        return self._prior_variance(self._train).mean()

    def mean(self, X: Tensor) -> Tensor:
        embedded = self._embed(X)
        return self._mean(embedded, self._kernel(embedded, self._train))

    def at(self, X: Tensor) -> Belief:
        embedded = self._embed(X)
        cross = self._kernel(embedded, self._train)
        whitened = torch.linalg.solve_triangular(self._upper, cross, upper=True, left=False)
        prior = self._prior_variance(embedded)
        variance = (prior - whitened.square().sum(-1)).clamp_min(1e-15 * prior.detach() + TINY)
        return Belief(self, X, self._mean(embedded, cross), variance, (embedded, whitened))

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        prior = self._kernel(a.factors[0], b.factors[0])
        return torch.baddbmm(prior, a.factors[1], b.factors[1].mT, alpha=-1)

    def blocks(self, belief: Belief, q: int) -> Tensor:
        whitened = belief.factors[1].unflatten(-2, (-1, q))
        return self._prior_blocks(belief.factors[0], q) - whitened @ whitened.mT

    def _mean(self, embedded: Any, cross: Tensor) -> Tensor:
        return self._prior_mean(embedded) + (cross @ self._alpha)[..., 0]
