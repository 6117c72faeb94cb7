"""What the exact GPs share: a warp, a trend, scale-free hyperpriors, and the fit."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import gpytorch
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor, nn

from ..box import Box
from ..inputs import as_points, as_variances
from .data import search_box, training_set
from .kernel import Embedder, TrendKernel, TrendMean
from .objectives import descend, leave_one_out, marginal_likelihood
from .stock import training_inputs
from .trend_predictor import Noise, TrendPredictor, interpolated_noise
from .trends import Trend
from .warps import Warp, own_warp

Setting = dict[str, Tensor]  # Values of the free parameters, by name.
MISFIT_MARGIN = 4.0


class _Candidate(NamedTuple):
    loss: float
    misfit: float
    state: dict[str, Tensor]


class ExactSurrogate(SingleTaskGP):
    """An exact GP of `warp(Y)` with no outcome transform, so noise is on the scale of `posterior`.

    The trend's coefficients have a wide Gaussian prior around their least-squares values, and
    the hyperpriors are relative to the residuals' standard deviation, `covar_module.scale`.
    Centring so keeps the trend's variance small enough to fold into the kernel without losing
    digits, whatever the range of the data.
    """

    covar_module: TrendKernel
    mean_module: TrendMean
    input_transform: Box
    _Y: Tensor
    _Yvar: Tensor | None
    _log_prior: Tensor
    _U: Tensor
    _residuals: Tensor
    _known_noise: Tensor
    _slack: Tensor
    _log_jacobian: Tensor
    _sign = 1.0  # -1 if low values are the good ones.

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any,
        bounds: Any,
        prior: Any,
        warp: Warp | None,
        trend: Trend,
    ) -> None:
        X, Y, prior = training_set(train_X, train_Y, prior)
        super().__init__(
            X,
            Y[:, None],
            likelihood=FixedNoiseGaussianLikelihood(torch.ones_like(Y)),
            covar_module=TrendKernel(X.shape[-1]),
            mean_module=TrendMean(),
            outcome_transform=None,
            input_transform=search_box(X, bounds, prior),
        )
        self.warp, self.trend = own_warp(warp, X), trend
        known = train_Yvar is not None
        self.log_noise = nn.Parameter(Y.new_zeros(()), requires_grad=not known)
        Yvar = as_variances(train_Yvar, len(X), "train_Yvar", X.device).detach() if known else None
        log_prior = torch.zeros_like(Y) if prior is None else prior.log_prob(X).clamp_min(-1e100)
        for name, values in (("_Y", Y), ("_Yvar", Yvar), ("_log_prior", log_prior)):
            self.register_buffer(name, values, persistent=False)

    def fit(self) -> Self:
        """Finds the best warp and hyperparameters, from the present values and from the defaults.

        `fit_gpytorch_mll` calls this.
        """
        self._prepare()
        fits: dict[float, _Candidate] = {}
        for index in (None, *range(len(self.warp.choices))):
            if index is not None:
                self._start_afresh(index)
            loss, key = self._climb(steps=20 if index is None else 40), self.warp.setting
            if math.isfinite(loss) and (key not in fits or loss < fits[key].loss):
                fits[key] = _Candidate(loss, self._misfit_at_best(), self._snapshot())
        if not fits:
            raise ModelFittingError("No hyperparameters gave the data a finite likelihood.")
        # The likelihood counts every value alike, so a warp may win on those that do not matter.
        bar = min(fit.misfit for fit in fits.values()) + MISFIT_MARGIN
        self.load_state_dict(min(fits.values(), key=lambda f: (f.misfit > bar, f.loss)).state)
        return self.eval()

    def _refine(self, steps: int) -> float:
        """Takes up to `steps` steps from the present hyperparameters, and returns the loss."""
        loss = self._climb(steps)
        self.eval()
        return loss

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """BoTorch's hook, by which `fit_gpytorch_mll` reaches `fit`."""
        if ignored := [name for name, value in options.items() if value]:
            name = type(self).__name__
            warnings.warn(f"{name} fits itself, and ignores {', '.join(ignored)}.", stacklevel=3)
        self.fit()
        return mll.eval()

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of a new evaluation on the model's scale, `... x d -> ...`.

        Known variances are interpolated in logs, by inverse distance in lengthscales.
        """
        U = self.input_transform.transform(X.reshape(-1, X.shape[-1]))
        return self._noise_model(self._setting())(U).reshape(X.shape[:-1])

    def posterior(  # type: ignore[override]
        self, X: Tensor, output_indices: Any = None, observation_noise: Any = False, **kwargs: Any
    ) -> Any:
        """BoTorch's `posterior`, of `warp(f)`. Observation noise is `noise_variance(X)`."""
        X = as_points(X, self._U.shape[-1])
        if observation_noise is True:
            observation_noise = self.noise_variance(X)[..., None]
        return super().posterior(X, output_indices, observation_noise, **kwargs)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Any = None, **kwargs: Any
    ) -> Self:
        """BoTorch's method; `Y` and `noise` are on the scale of `posterior`, so pass `warp(Y)`."""
        X, Y = as_points(X, self._U.shape[-1]), as_points(Y, 1, "Y")
        noise = self.noise_variance(X)[..., None] if noise is None else as_points(noise, 1, "noise")
        if self.prediction_strategy is None:
            self.posterior(X.detach())
        nugget = self._embedder(self._setting()).nugget.detach()
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            model: Any = super().condition_on_observations(
                X, Y, noise=noise.maximum(nugget), **kwargs
            )
        if model.train_targets.ndim == 1:
            model._append(X.detach(), Y[:, 0].detach(), noise[:, 0].detach())
        return model

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Any = None, **kwargs: Any
    ) -> Self:
        """BoTorch's method, with `noise_variance(X)` in place of the average training noise."""
        if observation_noise is None:
            observation_noise = self.noise_variance(X)[..., None]
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, **kwargs: Any
    ) -> None:
        """Takes up the hyperparameters and the warp. The data, and their scale, stay."""
        super().load_state_dict(state_dict, strict, **kwargs | {"keep_transforms": False})
        self._prepare()

    # What a subclass may change.

    def _arguments(self) -> dict[str, Any]:
        """What rebuilds the model, up to its `state_dict`."""
        data = {"train_X": training_inputs(self), "train_Y": self._Y, "train_Yvar": self._Yvar}
        return data | {"warp": self.warp, "log_prior": self._log_prior}

    def _least_scale(self, targets: Tensor) -> Tensor:
        """A floor for `covar_module.scale`, for data that the trend fits exactly."""
        raise NotImplementedError

    def _learned_noise(self, setting: Setting) -> Noise:
        """The noise, if it is not known."""
        variance = (2 * setting["log_noise"]).exp()[..., None]
        return lambda U: variance.expand(*variance.shape[:-1], len(U))

    def _ensemble(self) -> tuple[Setting, Tensor]:
        """`h` settings of the hyperparameters, stacked, and their log-weights."""
        setting = {name: value.detach().clone()[None] for name, value in self._setting().items()}
        return setting, self._Y.new_zeros(1)

    def _hyperpriors(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation of the Gaussian prior of each free parameter."""
        priors = {
            "covar_module.raw_lengthscale": (math.log(0.3), 1.5),
            "covar_module.log_amplitude": (0.0, 2.0),
        }
        return priors | ({"log_noise": (0.0, 2.0)} if self._Yvar is None else {})

    def _log_likelihood(self, K: Tensor, residuals: Tensor) -> Tensor:
        return marginal_likelihood(K, residuals)

    # The fit.

    def _start_afresh(self, index: int) -> None:
        with torch.no_grad():
            self.warp.index.fill_(index)
            for name, (mean, _) in self._hyperpriors().items():
                self.get_parameter(name).fill_(mean)
        self._prepare()

    @torch.no_grad()
    def _prepare(self) -> None:
        """Derives the targets, the trend and the noise from the data and the hyperparameters."""
        self.train()
        Yvar = torch.zeros_like(self._Y) if self._Yvar is None else self._Yvar
        self.warp._adapt(self._Y, Yvar, self._log_prior)
        targets, log_slope = self.warp(self._Y), self.warp.log_slope(self._Y)
        U = self.input_transform.transform(self.train_inputs[0])
        self.mean_module.coefficients, self.covar_module.terms = self.trend._fit(U, targets)
        residuals = targets - self.mean_module(U)
        spread = residuals.norm() / math.sqrt(max(len(U) - self.covar_module.terms, 1))
        self.covar_module.scale = spread.maximum(self._least_scale(targets))
        self.covar_module.centre = U.median(0).values
        self.train_targets = targets
        derived = {
            "_U": U,
            "_residuals": residuals,
            "_known_noise": Yvar * (2 * log_slope).exp(),
            "_slack": self.warp._slack(self._Y),
            "_log_jacobian": log_slope.sum(),
        }
        for name, values in derived.items():
            self.register_buffer(name, values, persistent=False)
        self._sync_noise()

    def _append(self, X: Tensor, targets: Tensor, noise: Tensor) -> None:
        """Keeps conditioned-on points among the data, for a later fit."""
        Y = self.warp.inverse(targets)
        self._Y = torch.cat([self._Y, Y])
        self._U = torch.cat([self._U, self.input_transform.transform(X)])
        self._log_prior = torch.cat([self._log_prior, self._log_prior.median().expand(len(Y))])
        self._known_noise = torch.cat([self._known_noise, noise])
        self._residuals = self.train_targets.detach() - self.mean_module(self._U)
        # Whatever the noise model says of these points, they keep the noise that they were given.
        setting, self._slack = self._setting(), torch.cat([self._slack, torch.zeros_like(noise)])
        with torch.no_grad():
            self._slack += self.likelihood.noise - self._training_noise(
                setting, self._embedder(setting)
            )
        if self._Yvar is not None:
            self._Yvar = torch.cat([self._Yvar, noise * (-2 * self.warp.log_slope(Y)).exp()])

    def _setting(self) -> Setting:
        return {name: self.get_parameter(name) for name in self._hyperpriors()}

    def _embedder(self, setting: Setting) -> Embedder:
        names = "covar_module.raw_lengthscale", "covar_module.log_amplitude"
        return self.covar_module.embedder(*(setting[name] for name in names))

    def _noise_model(self, setting: Setting) -> Noise:
        embed = self._embedder(setting)
        if self._Yvar is None:
            learned = self._learned_noise(setting)
            return lambda U: learned(U) + embed.nugget
        # The warp shrinks the noise of low values, but it is the high ones that we look for.
        known = self._known_noise.maximum(self._Yvar.min())
        return interpolated_noise(self._U, known + embed.nugget, embed.lengthscale)

    def _training_noise(self, setting: Setting, embed: Embedder) -> Tensor:
        noise = self._learned_noise(setting)(self._U) if self._Yvar is None else self._known_noise
        return noise + self._slack + embed.nugget

    @torch.no_grad()
    def _sync_noise(self) -> None:
        setting = self._setting()
        self.likelihood.noise_covar.noise = self._training_noise(setting, self._embedder(setting))

    def _predictor(self) -> TrendPredictor:
        settings, log_weights = self._ensemble()
        embed = self._embedder(settings)
        return TrendPredictor(
            embed=embed,
            box=Box(self.input_transform.bounds, self.input_transform.logarithmic),
            warp=copy.deepcopy(self.warp),
            coefficients=self.mean_module.coefficients,
            train_X=training_inputs(self),
            targets=self.train_targets,
            train_noise=self._training_noise(settings, embed),
            noise_model=self._noise_model(settings),
            log_weights=log_weights,
        )

    def _covariance(self, setting: Setting) -> Tensor:
        """Of the `n` training values, noise included."""
        embed = self._embedder(setting)
        points = embed(self._U)
        K = points.covariance(points)
        K.diagonal().add_(self._training_noise(setting, embed))
        return K

    def _loss(self, setting: Setting) -> Tensor:
        """Minus the log posterior of the hyperparameters, with the data in the user's units."""
        K = self._covariance(setting)
        penalty = sum(
            ((setting[name] - mean) / sd).square().sum() / 2
            for name, (mean, sd) in self._hyperpriors().items()
        )
        return penalty - self._log_likelihood(K, self._residuals) - self._log_jacobian

    def _climb(self, steps: int) -> float:
        self.train()
        priors = self._hyperpriors()
        free = self._setting()
        if steps:
            bounds = {name: (m - 4.5 * sd, m + 4.5 * sd) for name, (m, sd) in priors.items()}
            descend(lambda: self._loss(free) / len(self._Y), free, bounds, steps)
        self.zero_grad()
        self._sync_noise()
        with torch.no_grad():
            return float(self._loss(free).nan_to_num(math.inf, math.inf))

    @torch.no_grad()
    def _misfit_at_best(self) -> float:
        """Minus the leave-one-out log density of the better half of the values, in user units."""
        terms = leave_one_out(self._covariance(self._setting()), self._residuals)
        best = (self._sign * self._Y).topk((len(self._Y) + 1) // 2).indices
        return -float((terms + self.warp.log_slope(self._Y))[best].sum())

    def _snapshot(self) -> dict[str, Tensor]:
        return copy.deepcopy(self.state_dict())
