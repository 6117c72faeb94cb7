"""The GP of a discrepancy."""

import copy
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.utils.types import DEFAULT, _DefaultType
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from ..inputs import require_instance
from ..prior.box import Box
from .adapters.single_task import refuse_stock_parts
from .building.data import search_box, training_set
from .exact import ExactSurrogate
from .fitting.hyperparameters import MAP, Treatment
from .fitting.schedule import present_loss
from .log_likelihood import support_around
from .parts.hyperpriors import free_parameters, register_hyperparameter
from .parts.kernels import SquaredExponential, SurrogateKernel, TrendKernel
from .parts.means import QuadraticMean, Trend, TrendMean
from .parts.noise import VaryingNoise
from .transforms.frame import LEAST_BEND, MOST_BEND
from .transforms.lens import Lens, lowest
from .transforms.warps import Power, PowerOrShiftedLog, Warp

__all__ = ["DiscrepancyGP"]

SMALL_POSTERIOR = 0.5  # Of the search box's volume. For a smaller one, a fit tries the lens too.
LEAST_SPREAD = 1e-6  # The kernel's least scale, as a share of the values' size.


class DiscrepancyGP(ExactSurrogate):
    r"""A GP of the discrepancy, or of its square root or log (Järvenpää et al., 2019, eqs. 3-6).

    .. math:: \text{warp}(\Delta) = f(\theta) + N(0, \sigma_n^2(\theta))

    `f` has a squared-exponential kernel with a lengthscale for each parameter. `posterior` is
    Gaussian on the scale of `model.warp`, at the best hyperparameters; our posteriors and
    acquisitions average over them if they are integrated out.

    Under a vague prior the posterior is too small a part of the search box for one stationary
    kernel. So with the default `warp` and `input_transform`, a fit also tries a `Lens` that follows
    the best evaluations, together with a shifted logarithm of the values.

    Args:
        train_X: `n x d` parameters.
        train_Y: `n x 1` finite discrepancies.
        train_Yvar: `n x 1` noise variances, if they are known.
        bounds: The `2 x d` search box; by default the prior's, or else the range of `train_X`.
        prior: Supplies the search box.
        warp: By default the choices of `gp.Power()` and that shifted logarithm, among which the
            model picks as it fits. `None` models the values as they are.
        covar_module: The kernel, for transformed inputs and values whose spread is 1. The trend
            is added to it.
        likelihood: A Gaussian one, in place of `train_Yvar` or the learned noise.
        input_transform: Fixed coordinates, such as `Normalize`, in place of the search box or the
            lens; or `None`.
        mean: `gp.QuadraticMean()`, `gp.ConstantMean()`, `gp.AverageMean()` or `gp.ZeroMean()`.
        noise: `gp.VaryingNoise()`, or `gp.VaryingNoise(0)` for constant noise. By default the fit
            chooses: the noise varies if the data clearly show that it does, and is nowhere greater
            than at the noisiest of the best 30% of the evaluations.
        hyperparameters: `gp.MAP()`, `gp.LeaveOneOut()`, `gp.CCD()` or `gp.NUTS()`. The last two
            integrate out the kernel's parameters and the level of the noise.
        mean_module: Only `None`; see `mean`.
        outcome_transform: Only `None`; see `warp`.

    Example:
        >>> X = torch.linspace(-3, 3, 20)[:, None]
        >>> model = DiscrepancyGP(X, 1 + X**2).fit()
        >>> round(model.warp.inverse(model.posterior(torch.tensor([[1.0]])).mean).item(), 1)
        2.0
    """

    sign = -1.0
    usual_noise = 0.2
    noise_weights: Tensor
    noise_varies: Tensor
    _best_features: Tensor  # `varying_noise`'s, at the best evaluations.

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        bounds: Any = None,
        prior: Any = None,
        warp: Warp | _DefaultType | None = DEFAULT,
        covar_module: Kernel | None = None,
        likelihood: Likelihood | None = None,
        input_transform: InputTransform | _DefaultType | None = DEFAULT,
        *,
        mean: Trend = QuadraticMean(),
        noise: VaryingNoise | None = None,
        hyperparameters: Treatment = MAP(),
        mean_module: None = None,
        outcome_transform: None = None,
    ) -> None:
        refuse_stock_parts(mean_module, outcome_transform)
        require_instance(mean, "mean", Trend, "botorch_lfi.gp.QuadraticMean()")
        require_instance(noise, "noise", VaryingNoise | None, "botorch_lfi.gp.VaryingNoise()")
        require_instance(hyperparameters, "hyperparameters", Treatment, "botorch_lfi.gp.CCD()")
        require_instance(covar_module, "covar_module", Kernel | None, "MaternKernel()")
        if noise is not None and likelihood is not None:
            raise ValueError(f"noise={noise} and likelihood= both set the noise. Pass only one.")
        X, Y, prior = training_set(train_X, train_Y, prior)
        if isinstance(input_transform, _DefaultType):
            input_transform = box = search_box(X, bounds, prior)
            if isinstance(warp, _DefaultType):
                given = box.bounds if bounds is not None else None
                support = support_around(X, given if prior is None else prior.support)
                input_transform, warp = Lens(box, support), PowerOrShiftedLog()
        warp = Power() if isinstance(warp, _DefaultType) else warp
        kernel = SurrogateKernel(covar_module or SquaredExponential(X.shape[-1]), TrendKernel())
        modules = input_transform, TrendMean(), kernel, likelihood
        super().__init__(X, Y, train_Yvar, prior, warp, mean, modules)
        self.chooses_noise = noise is None and train_Yvar is None and likelihood is None
        self.varying_noise = VaryingNoise() if self.chooses_noise else noise
        if train_Yvar is not None:
            self.varying_noise = None
        self.treatment = hyperparameters
        if self.chooses_noise:
            # A parameter, so that whatever stores the hyperparameters stores this too.
            self.noise_varies = nn.Parameter(Y.new_zeros(()), requires_grad=False)
            self.register_buffer("_best_features", None, persistent=False)
        if self.varying_noise:
            weights = torch.zeros_like(self.varying_noise.features(self._transformed(X))[0])
            register_hyperparameter(self, "noise_weights", weights.detach(), 1.0)
        self._integrated: tuple[Tensor, Tensor, Tensor] | None = None
        self._remember_defaults()

    @property
    def frame(self) -> Lens | None:
        """The lens, if the fit has chosen it."""
        return self._lens if self._lens is not None and self._lens.magnifies else None

    @property
    def _lens(self) -> Lens | None:
        return self.transform_or_none if isinstance(self.transform_or_none, Lens) else None

    def fit(self) -> Self:
        """Finds the best warp, noise and hyperparameters. `fit_gpytorch_mll` calls this.

        It maximises the marginal likelihood times every registered prior, within the constraints,
        and leaves frozen parameters alone. Varying noise must earn its extra parameters.
        """
        free = self.chooses_noise and self.log_noise.requires_grad
        if not (free and self.varying_noise and self.noise_weights.requires_grad):
            return super().fit()
        varied = bool(self.noise_varies)
        self._let_noise_vary(False)
        super().fit()
        if self.frame is not None:
            return self  # A lens has its own law of how the noise varies.
        if not varied and self.varying_noise.gain(self.U, self._left_out_scores()) < 0:
            return self
        constant, state = present_loss(self), copy.deepcopy(self.state_dict())
        self._let_noise_vary(True)
        if present_loss(super().fit()) + self.varying_noise.cost(self.U) > constant:
            self.load_state_dict(state)
        return self.eval()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Takes up the hyperparameters, the warp and the coordinates, be they a lens or a box."""
        self.train()
        own = self.transform_or_none
        edges = state_dict.get(f"{prefix}input_transform.edges")
        if isinstance(own, Box) and edges is not None:
            self.input_transform = Lens(own, edges.to(own.bounds))
            self.warp = PowerOrShiftedLog().to(self.values)
        elif isinstance(own, Lens) and f"{prefix}input_transform.logarithmic" in state_dict:
            self.input_transform, self.warp = own.box, Power().to(self.values)
        if self.chooses_noise and f"{prefix}noise_weights" not in state_dict:  # Constant noise.
            for name in ("noise_weights", "noise_varies"):
                state_dict.setdefault(prefix + name, 0 * getattr(self, name).detach())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def adapt(self) -> None:
        if self._lens is not None and self._wants_lens():
            self.train()
            self._lens.aim(self.points, self.values)
        super().adapt()

    def starts(self) -> int:
        if self._lens is None:
            return super().starts()
        self._lens.aim(self.points, self.values)
        varies = self.chooses_noise and bool(self.noise_varies)
        return super().starts() - (varies or self._lens.volume() > SMALL_POSTERIOR)

    def arguments(self) -> dict[str, Any]:
        noise = None if self.chooses_noise else self.varying_noise
        arguments = super().arguments() | {"noise": noise, "hyperparameters": self.treatment}
        if self._lens is None:
            return arguments
        # The state turns these back into the lens and its warp.
        return arguments | {"input_transform": self._lens.box, "warp": Power()}

    def _wants_lens(self) -> bool:
        return isinstance(self.warp, PowerOrShiftedLog) and self.warp.shifted

    def _prepare(self) -> None:
        if self._lens is not None:
            self._lens.magnifies = self._wants_lens()
        super()._prepare()
        if self.chooses_noise and self.varying_noise:
            best = self.U[lowest(self.values, self.dim)].detach()
            self._best_features = self.varying_noise.features(best)

    @torch.no_grad()
    def _let_noise_vary(self, varies: bool) -> None:
        self.noise_varies.fill_(varies)
        self.noise_weights.zero_()

    @torch.no_grad()
    def _left_out_scores(self) -> Tensor:
        error, variance = self.marginal().held_out()
        return error / variance.sqrt()

    def free_parameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        free, bounds = super().free_parameters()
        if self.frame is not None:
            bounds["input_transform.bends"] = LEAST_BEND, MOST_BEND
        elif self._lens is not None:
            free = {
                n: p for n, p in free.items() if not n.startswith(("input_transform.", "warp."))
            }
        if self.chooses_noise and not self.noise_varies:
            free.pop("noise_weights", None)
        return free, bounds

    def _least_scale(self, targets: Tensor) -> Tensor:
        size = LEAST_SPREAD * targets.abs().max()
        return torch.where(size > 0, size, 1.0)

    def learned_noise(self, U: Tensor) -> Tensor:
        variance = super().learned_noise(U) * self.covar_module.scale.square()
        if self.frame is not None:
            variance = variance * self.frame.noise_factor(U)
        if self.varying_noise is None or (self.chooses_noise and not self.noise_varies):
            return variance
        log_factor = self.varying_noise.features(U) @ self.noise_weights
        if self.chooses_noise:
            # A cliff that the kernel cannot follow passes for huge noise, whose lower tail would
            # then seem to reach the threshold where no simulation has come near it.
            log_factor = log_factor.minimum((self._best_features @ self.noise_weights).max())
        return variance * (2 * log_factor).exp()

    def _objective(self, K: Tensor, residuals: Tensor) -> Tensor:
        return self.treatment.objective(K, residuals)

    def _ensemble(self) -> tuple[Self, Tensor]:
        model, log_weights = super()._ensemble()
        fixed = "noise_weights", "input_transform.", "warp.", "covar_module.categories."
        free = {n: p for n, p in free_parameters(self)[0].items() if not n.startswith(fixed)}
        if not (self.treatment.integrates and free):
            return model, log_weights

        def put(vector: Tensor) -> None:
            pieces = vector.split([parameter.numel() for parameter in free.values()], -1)
            for (name, parameter), piece in zip(free.items(), pieces, strict=True):
                # As a plain tensor, it passes gradients on to `vector`.
                path, _, key = name.rpartition(".")
                owner = model.get_submodule(path)
                delattr(owner, key)
                setattr(owner, key, piece.reshape((*vector.shape[:-1], *parameter.shape)))

        def loss(vector: Tensor) -> Tensor:
            put(vector)
            return model.loss()

        peak = torch.cat([parameter.detach().flatten() for parameter in free.values()])
        key = torch.cat([*(p.detach().flatten() for p in self.parameters()), self.train_targets])
        if self._integrated is None or not torch.equal(key, self._integrated[0]):
            self._integrated = key, *self.treatment.settings(loss, peak)
        _, settings, log_weights = self._integrated
        put(settings)
        for kernel in model.covar_module.base_kernel.modules():
            if isinstance(kernel, Kernel):
                kernel.batch_shape = log_weights.shape
        return model, log_weights
