"""The predictor of any BoTorch model, be it a `Surrogate` or one of BoTorch's own."""

import warnings
from functools import partial
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.posteriors import GPyTorchPosterior
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from .contract import Surrogate, unwrapped
from .parts.kernels import SurrogateKernel
from .predictor import TINY, ExactPredictor, Prediction, Predictor, frozen_copy, training_inputs
from .transforms.warps import Warp


@torch.no_grad()
def predictor_of(model: Model, sign: float = 0.0) -> Predictor:
    """The fastest predictor that is exact for `model`. It warns if that has the opposite `sign`."""
    if not isinstance(model, Model):
        raise TypeError(f"model={model!r:.60}. Pass a fitted BoTorch model, such as SingleTaskGP.")
    model = unwrapped(model)
    implied = isinstance(model, Surrogate) and model.implies_log_likelihood
    if model.num_outputs != 1 and not implied:
        raise ValueError(f"The model has {model.num_outputs} outputs. Pass a model with one.")
    if len(model.batch_shape) > 0:
        raise ValueError(f"The model has the batch shape {model.batch_shape}. Pass a single GP.")
    if isinstance(model, Surrogate):
        if sign * model.sign < 0:
            likely = "low" if model.sign < 0 else "high"
            warnings.warn(
                f"The {likely} values of a {type(model).__name__} are the likely ones, and here "
                "they are read the other way. See docs/botorch.md for the choices.",
                stacklevel=4,
            )
        return model.predictor()
    plain = (
        isinstance(model, SingleTaskGP)
        and (type(model).forward, type(model).posterior)
        == (SingleTaskGP.forward, SingleTaskGP.posterior)
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and type(getattr(model, "outcome_transform", None)) in (type(None), Standardize)
    )
    return _single_task(model) if plain else JointPredictor(model)


@torch.no_grad()
def _single_task(original: Model) -> ExactPredictor:
    """For any kernel, mean and input transform, standardised or not."""
    model = frozen_copy(original)
    targets, kernel = model.train_targets, SurrogateKernel(model.covar_module)
    shift, kernel.scale = targets.new_zeros(()), targets.new_ones(())
    if hasattr(model, "outcome_transform"):
        shift = model.outcome_transform.means.squeeze()
        kernel.scale = model.outcome_transform.stdvs.squeeze()
    noise = model.likelihood.noise.expand_as(targets) * kernel.scale.square()
    return ExactPredictor(
        model=model,
        kernel=kernel,
        prior_mean=partial(_unstandardised, model.mean_module, shift, kernel.scale),
        noise_at=partial(_constant, noise.mean()),
        train_noise=noise,
        targets=shift + kernel.scale * targets,
        kept=torch.ones_like(targets, dtype=torch.bool),
        warp=Warp(),
        log_weights=targets.new_zeros(1),
        known_noise=noise if isinstance(model.likelihood, FixedNoiseGaussianLikelihood) else None,
    )


def _unstandardised(mean: Mean, shift: Tensor, scale: Tensor, U: Tensor) -> Tensor:
    return shift + scale * mean(U)


def _constant(value: Tensor, U: Tensor) -> Tensor:
    return value.expand(len(U))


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

    def at(self, X: Tensor) -> Prediction:
        posterior = self.model.posterior(X[:, None])
        return Prediction(self, X, posterior.mean.reshape(1, -1), posterior.variance.reshape(1, -1))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        joint = self.model.posterior(torch.cat([a.X, b.X])).distribution.covariance_matrix
        return joint[None, : len(a.X), len(a.X) :]

    def blocks(self, prediction: Prediction, q: int) -> Tensor:
        return self.model.posterior(
            prediction.X.unflatten(0, (-1, q))
        ).distribution.covariance_matrix[None]

    def noise(self, X: Tensor) -> Tensor:
        noisy = self.model.posterior(X[:, None], observation_noise=True).variance.reshape(1, -1)
        return (noisy - self.at(X).variance).clamp_min(TINY)


def is_multimodal(model: Any) -> bool:
    """Whether a model allows several modes at one point."""
    model = unwrapped(model)
    return isinstance(model, Surrogate) and model.multimodal
