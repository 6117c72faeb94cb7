"""Predictors for BoTorch's own models, and the choice of a predictor for any model."""

import copy
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.posteriors import GPyTorchPosterior
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator import to_dense
from torch import Tensor

from .predictor import TINY, Belief, CachedPredictor, Predictor
from .warps import Warp


def predictor_of(model: Model) -> Predictor:
    """The fastest predictor that is exact for `model`."""
    if not isinstance(model, Model):
        raise TypeError(f"model={model!r:.60}. Pass a fitted BoTorch model, such as SingleTaskGP.")
    if model.num_outputs != 1:
        raise ValueError(f"The model has {model.num_outputs} outputs. Pass a model with one.")
    if len(model.batch_shape) > 0:
        raise ValueError(f"The model has the batch shape {model.batch_shape}. Pass a single GP.")
    if hasattr(model, "_predictor"):
        return model._predictor()  # type: ignore[operator]
    plain = (
        isinstance(model, SingleTaskGP)
        and (type(model).forward, type(model).posterior)
        == (SingleTaskGP.forward, SingleTaskGP.posterior)
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and type(getattr(model, "outcome_transform", None)) in (type(None), Standardize)
    )
    return SingleTaskPredictor(model) if plain else JointPredictor(model)


class SingleTaskPredictor(CachedPredictor):
    """For a `SingleTaskGP` with any kernel, mean and input transform, standardised or not."""

    @torch.no_grad()
    def __init__(self, model: Any) -> None:
        self.model = model = frozen_copy(model)
        self.warp, self.train_X = Warp(), training_inputs(model)
        self.log_weights = self.train_X.new_zeros(1)
        self._shift, self._scale = self.train_X.new_zeros(()), self.train_X.new_ones(())
        if hasattr(model, "outcome_transform"):
            self._shift = model.outcome_transform.means.squeeze()
            self._scale = model.outcome_transform.stdvs.squeeze()
        self._noise = model.likelihood.noise.expand(1, len(self.train_X)) * self._scale.square()
        if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            self.known_noise = self._noise[0]
        self.targets = self._shift + self._scale * model.train_targets
        self._condition(self._embed(self.train_X), self.targets, self._noise)

    def noise(self, X: Tensor) -> Tensor:
        return self._noise.mean().expand(1, len(X))

    def _embed(self, X: Tensor) -> Tensor:
        return self.model.transform_inputs(X)

    def _prior_mean(self, embedded: Tensor) -> Tensor:
        return self._shift + self._scale * self.model.mean_module(embedded)

    def _prior_variance(self, embedded: Tensor) -> Tensor:
        return self._kernel(embedded, embedded, diag=True)

    def _prior_blocks(self, embedded: Tensor, q: int) -> Tensor:
        runs = embedded.unflatten(-2, (-1, q))
        return self._kernel(runs, runs)

    def _kernel(self, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
        kernel = self.model.covar_module
        # `forward` skips GPyTorch's lazy wrappers, and with them the choice of columns.
        if kernel.active_dims is not None:
            a, b = a[..., kernel.active_dims], b[..., kernel.active_dims]
        return to_dense(kernel.forward(a, b, diag=diag))[None] * self._scale.square()


class JointPredictor(Predictor):
    """For any other model whose `posterior` is Gaussian. It is exact, and many times slower."""

    @torch.no_grad()
    def __init__(self, model: Any) -> None:
        self.model = model = frozen_copy(model)
        self.warp = Warp()
        self.train_X = training_inputs(model)
        self.log_weights = self.train_X.new_zeros(1)
        posterior = model.posterior(self.train_X[:1])
        if not isinstance(posterior, GPyTorchPosterior):
            raise TypeError(
                f"The model's posterior is a {type(posterior).__name__}, and this needs a Gaussian "
                "one. Use no outcome transform but Standardize."
            )
        self.targets = (model if hasattr(model, "train_targets") else model.model).train_targets
        if hasattr(model, "outcome_transform"):
            self.targets = model.outcome_transform.untransform(self.targets[:, None])[0][:, 0]

    def at(self, X: Tensor) -> Belief:
        posterior = self.model.posterior(X[:, None])
        return Belief(self, X, posterior.mean.reshape(1, -1), posterior.variance.reshape(1, -1))

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        joint = self.model.posterior(torch.cat([a.X, b.X])).distribution.covariance_matrix
        return joint[None, : len(a.X), len(a.X) :]

    def blocks(self, belief: Belief, q: int) -> Tensor:
        return self.model.posterior(belief.X.unflatten(0, (-1, q))).distribution.covariance_matrix[
            None
        ]

    def noise(self, X: Tensor) -> Tensor:
        noisy = self.model.posterior(X[:, None], observation_noise=True).variance.reshape(1, -1)
        return (noisy - self.at(X).variance).clamp_min(TINY)


def frozen_copy(model: Any) -> Any:
    """A float64 copy in eval mode that takes no gradients, which later fits leave as it is."""
    # GPyTorch's caches may hold a graph, which cannot be copied.
    caches: dict[int, Any] = {id(getattr(model, "prediction_strategy", None)): None}
    caches |= {id(m._memoize_cache): {} for m in model.modules() if hasattr(m, "_memoize_cache")}
    with torch.no_grad():
        twin = copy.deepcopy(model, caches)
    return twin.train().double().requires_grad_(False).eval()


def training_inputs(model: Any) -> Tensor:
    """The `n x d` points that a BoTorch model was trained on, in the user's units."""
    if getattr(model, "_has_transformed_inputs", False):
        return model._original_train_inputs
    if hasattr(model, "train_inputs"):
        return model.train_inputs[0]
    # A variational GP keeps them in an inner model, already transformed.
    inner = model.model.train_inputs[0]
    return model.input_transform.untransform(inner) if hasattr(model, "input_transform") else inner


def is_multimodal(model: Any) -> bool:
    """Whether a model, or its class, allows several modes at one point. Its defaults differ."""
    return getattr(getattr(model, "func", model), "_multimodal", False)
