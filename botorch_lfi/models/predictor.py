"""A frozen view of a fitted GP, for the many small predictions of a design or a sampler.

`model.posterior` forms the joint covariance of all that it is asked about. Here the training
factor is kept, a set of points is whitened against it once, and covariances come block by block.

Results have a leading dimension `h` over settings of the hyperparameters; it is 1 for a MAP fit.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..numerics.objectives import factorise, held_out, psd_root
from ..prior import Prior
from ..sampling.smc import Target
from .parts.hyperpriors import Hyperprior
from .parts.kernels import Features, SurrogateKernel
from .transforms.frame import Frame
from .transforms.warps import Warp

# Elements of one intermediate matrix: few enough for a processor's cache, or enough to fill a GPU.
CHUNK, GPU_CHUNK = 2**19, 2**24
TINY = 1e-100


@dataclass(frozen=True)
class Prediction:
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
        return self.predictor.noise_of(self).expand_as(self.mean)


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
    frame: Frame | None = None

    @property
    def size(self) -> int:
        """How many evaluations it is conditioned on."""
        return len(self.train_X)

    @property
    def room(self) -> int:
        """The elements that an intermediate matrix may have on its device."""
        return CHUNK if self.train_X.device.type == "cpu" else GPU_CHUNK

    def target(self, log_density: Callable[[Tensor], Tensor], prior: Prior) -> Target:
        """A density for the samplers, with what the model knows of where its mass is."""
        if self.frame is None:
            return Target(log_density, prior, self.train_X)
        cube = self.frame.cube(prior.bounds)
        return Target(log_density, prior, self.train_X, cube, self.frame.gaussians(cube))

    @abstractmethod
    def at(self, X: Tensor) -> Prediction:
        """The prediction about `m x d` points."""

    @abstractmethod
    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        """`h x m_a x m_b`."""

    @abstractmethod
    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        """The covariance within each run of `q` points, `h x (m / q) x q x q`."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The variance of a new evaluation, `m x d -> h x m`; `h` may be 1."""

    def noise_of(self, prediction: Prediction) -> Tensor:
        """The same, for a predictor that can take it from a prediction."""
        return self.noise(prediction.X)

    def joined(self, a: Prediction, b: Prediction) -> Prediction:
        """One prediction about the points of both."""
        return self.at(torch.cat([a.X, b.X]))

    def mean(self, X: Tensor) -> Tensor:
        """`m x d -> h x m`, cheaper than `at`."""
        return self.at(X).mean

    def signal_variance(self) -> Tensor:
        """The variance of the GP before it saw any data, a trend aside."""
        return self.targets.var()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `m` means and variances of the mixture over `h`."""
        prediction, weights = self.at(X), self.log_weights.exp()
        mean = weights @ prediction.mean
        return mean, weights @ (prediction.variance + (prediction.mean - mean).square())

    def average(self, log_values: Tensor) -> Tensor:
        """The log of the weighted mean over `h`, `... x h x m -> ... x m`."""
        if log_values.shape[-2] == 1:
            return log_values[..., 0, :]
        return (log_values.clamp_min(-1e300) + self.log_weights[:, None]).logsumexp(-2)

    def paths(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Joint draws of the function at `m` points, `count x k x m`, and the noise with each.

        `k` is 1, unless the model's function has several outputs or a latent variable.
        """
        prediction = self.at(X)
        settings = torch.multinomial(self.log_weights.exp(), count, replacement=True)
        draws = self._joint_draws(prediction, count)[settings, torch.arange(count, device=X.device)]
        return draws[:, None], prediction.noise[settings, None]

    def residuals(self) -> Tensor:
        """Each value less its prediction from the others, in standard deviations: `n x k`."""
        prediction = self.at(self.train_X)
        noise = prediction.noise if self.known_noise is None else self.known_noise
        # An exact identity of GP regression, which loses its digits if there is no noise.
        scores = (self.targets - prediction.mean) / (noise - prediction.variance).maximum(
            1e-3 * noise
        ).sqrt()
        return (self.log_weights.exp() @ scores)[:, None]

    def tested(self) -> tuple[Tensor, Tensor]:
        """The evaluations that can test the model, and their `residuals`."""
        return self.train_X, self.residuals()

    def quantile(self, X: Tensor, z: float) -> Tensor:
        """For a plot: `m` values in the user's units, `z` standard deviations above the mean."""
        mean, variance = self.moments(X)
        return self.warp.inverse(mean + z * variance.sqrt())

    def _joint_draws(self, prediction: Prediction, count: int) -> Tensor:
        """`h x count x m`."""
        normals = torch.randn_like(prediction.mean[:, None].expand(-1, count, -1))
        return (
            prediction.mean[:, None]
            + normals @ psd_root(self.covariance(prediction, prediction)).mT
        )

    def _rows(self) -> int:
        return self.room // (self.size * len(self.log_weights))

    def map(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """Applies an `m x d -> m` function to `... x d` points, in bounded memory."""
        rows = max(self._rows(), 64)
        flat = X.reshape(-1, X.shape[-1])
        return in_chunks(function, flat, rows).reshape(X.shape[:-1])


@dataclass
class ExactPredictor(Predictor):
    """An exact GP, ours or BoTorch's (Rasmussen and Williams, 2006, algorithm 2.1).

    Attributes:
        model: A frozen copy, which transforms the inputs.
        kernel: The model's, in the units of the predictions.
        prior_mean: The same, from `m x d` transformed points to `m` values.
        noise_at: From those points to `... x m` variances of a new evaluation.
        train_noise: `... x n` variances.
        kept: `n` booleans: the evaluations that it is conditioned on.
    """

    model: Any
    kernel: SurrogateKernel
    prior_mean: Callable[[Tensor], Tensor]
    noise_at: Callable[[Tensor], Tensor]
    train_noise: Tensor
    targets: Tensor
    kept: Tensor
    warp: Warp
    log_weights: Tensor
    known_noise: Tensor | None = None

    def __post_init__(self) -> None:
        self.train_X, self.frame = training_inputs(self.model), getattr(self.model, "frame", None)
        U = self.model.transform_inputs(self.train_X[self.kept])
        self._train, h = self.kernel.features(U), len(self.log_weights)
        noise = self.train_noise.expand(h, len(self.kept))[:, self.kept]
        root = factorise(self.kernel.between(self._train, self._train) + torch.diag_embed(noise))
        self._centred = self.targets[self.kept] - self.prior_mean(U)
        self._alpha, self._upper = torch.cholesky_solve(self._centred[:, None], root), root.mT

    @property
    def size(self) -> int:
        return len(self._centred)

    def residuals(self) -> Tensor:
        error, variance = held_out(self._upper.mT, self._centred)
        scores = self.log_weights.exp() @ (error / variance.sqrt())
        return torch.zeros_like(self.targets).masked_scatter(self.kept, scores)[:, None]

    def signal_variance(self) -> Tensor:
        variance = self.kernel.signal_variance(self._train).expand(len(self._upper), -1)
        return self.log_weights.exp() @ variance.mean(-1)

    def noise(self, X: Tensor) -> Tensor:
        return self.noise_at(self.model.transform_inputs(X)).reshape(-1, len(X))

    def mean(self, X: Tensor) -> Tensor:
        U = self.model.transform_inputs(X)
        return self.prior_mean(U) + self.kernel.times(
            self.kernel.features(U), self._train, self._alpha
        )

    def at(self, X: Tensor) -> Prediction:
        U = self.model.transform_inputs(X)
        points = self.kernel.features(U)
        cross, prior = (
            self.kernel.between(points, self._train),
            self.kernel.diagonal(points, points),
        )
        whitened = torch.linalg.solve_triangular(self._upper, cross, upper=True, left=False)
        variance = (prior - whitened.square().sum(-1)).clamp_min(1e-15 * prior.detach() + TINY)
        mean = self.prior_mean(U) + (cross @ self._alpha)[..., 0]
        return Prediction(self, X, mean, variance, (points, whitened))

    def joined(self, a: Prediction, b: Prediction) -> Prediction:
        pairs = zip(a.factors[0], b.factors[0], strict=True)
        points = Features(*(torch.cat(pair, -2) for pair in pairs))
        whitened = torch.cat([a.factors[1], b.factors[1]], -2)
        mean, variance = torch.cat([a.mean, b.mean], -1), torch.cat([a.variance, b.variance], -1)
        return Prediction(self, torch.cat([a.X, b.X]), mean, variance, (points, whitened))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        prior = self.kernel.between(a.factors[0], b.factors[0])
        return torch.baddbmm(prior, a.factors[1], b.factors[1].mT, alpha=-1)

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        runs, whitened = (
            prediction.factors[0].in_runs(q),
            prediction.factors[1].unflatten(-2, (-1, q)),
        )
        return self.kernel.between(runs, runs).transpose(0, 1) - whitened @ whitened.mT


def in_chunks(function: Callable[[Tensor], Tensor], X: Tensor, rows: int) -> Tensor:
    """`function(X)`, from at most so many rows at a time."""
    return function(X) if len(X) <= rows else torch.cat([function(x) for x in X.split(rows)])


def frozen_copy(model: Any) -> Any:
    """A float64 copy in eval mode that takes no gradients, which later fits leave as it is."""
    # GPyTorch's caches may hold a graph, which cannot be copied.
    caches: dict[int, Any] = {id(getattr(model, "prediction_strategy", None)): None}
    caches |= {id(m._memoize_cache): {} for m in model.modules() if hasattr(m, "_memoize_cache")}
    # The prior over the parameters may be the user's code, and nothing changes it.
    caches |= {id(prior): prior for prior in vars(model).values() if isinstance(prior, Prior)}
    caches |= {id(m): m for m in model.modules() if isinstance(m, Hyperprior)}  # Constants too.
    with torch.no_grad():
        twin = copy.deepcopy(model, caches)
    if getattr(twin, "_has_transformed_inputs", False):
        twin._original_train_inputs = training_inputs(twin)
    return twin.train().double().requires_grad_(False).eval()


def training_inputs(model: Any) -> Tensor:
    """The `n x d` points that a BoTorch model was trained on, in the user's units."""
    if getattr(model, "_has_transformed_inputs", False):
        # BoTorch leaves these behind when a model moves.
        return model._original_train_inputs.to(model.train_inputs[0].device)
    if hasattr(model, "train_inputs"):
        return model.train_inputs[0]
    # A variational GP keeps them in an inner model, already transformed.
    inner = model.model.train_inputs[0]
    return model.input_transform.untransform(inner) if hasattr(model, "input_transform") else inner
