"""The GPyTorch model that `SummaryGP` and `PredictionGP` share."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import Mean
from gpytorch.models import GP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...numerics.objectives import factorise
from ..parts.categories import Categories
from ..parts.hyperpriors import register_hyperparameter
from ..parts.kernels import MixedKernel, evaluate, require_inputs
from ..predictor import Predictor
from ..standalone import StandaloneModel


class WeightedMean(Mean):
    """A constant for each of `h` outputs, which is estimated in closed form.

    Attributes:
        constant: The `h` values.
    """

    constant: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("constant", like.new_zeros(0))

    def forward(self, x: Tensor) -> Tensor:
        """`m x d -> h x m`."""
        return self.constant[:, None].expand(-1, x.shape[-2])

    def fit(self, values: Tensor, weights: Tensor) -> None:
        """To the mean of `n x h` values, under `n` weights."""
        self.constant = (weights @ values / weights.sum()).detach()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (stored := state_dict.get(f"{prefix}constant")) is not None:
            self.constant = self.constant.new_zeros(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)


# The least share of its prior variance that is a run's noise. A linear simulator's kernel is nearly
# singular, and so large that a nugget would be lost to rounding.
ROUNDING = 1e-13


class MisfitNoise(Module):
    r"""Excuses the GP's errors at the runs that land far from the data.

    .. math:: \operatorname{sd}_i = \sqrt{s_i^2 + (\text{slack}\; e_i)^2}

    `s` is a run's own noise, and `e` how much too far it lands.

    Args:
        mean: Of the hyperprior of the slack's logarithm.
        sd: The same.
    """

    log_slack: Tensor

    def __init__(self, mean: float, sd: float) -> None:
        super().__init__()
        register_hyperparameter(self, "log_slack", mean, sd)

    def misfit(self, excess: Tensor) -> Tensor:
        """The `n` standard deviations that it adds."""
        return self.log_slack.exp() * excess

    def sd(self, own: Tensor, excess: Tensor) -> Tensor:
        """The `n` standard deviations in all."""
        return torch.hypot(own, self.misfit(excess))

    def forward(self, own: Tensor, excess: Tensor, **kwargs: Any) -> DiagLinearOperator:
        return DiagLinearOperator(self.sd(own, excess).square())


class MisfitLikelihood(_GaussianLikelihoodBase):
    """A Gaussian likelihood with `MisfitNoise`: call it as `likelihood(f, own, excess)`."""

    noise_covar: MisfitNoise


class MultiOutputGP(StandaloneModel, GP):
    r"""GPs of many outputs that share a kernel, and so one factorisation.

    .. math:: \operatorname{cov}(f(\theta), f(\theta')) = k(u(\theta), u(\theta'))\, B

    Only the kernel and the coordinates `u` are searched for. The means and the covariance `B`
    between outputs follow in closed form (Conti and O'Hagan, 2010).

    Args:
        X: `n x d` parameters.
        Y: `n x p` outputs.
        covar_module: `k`. Its amplitude has no effect, since `B` carries that.
        noise: For the runs that land far from the data.
        dim: The number of the kernel's inputs.
        categorical: Those among them whose levels have no order.
    """

    train_Y: Tensor

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        covar_module: Kernel,
        noise: MisfitNoise,
        dim: int,
        categorical: Sequence[int] = (),
    ) -> None:
        super().__init__()
        # GPyTorch's hook for other shapes holds the model in a cycle, so old ones would pile up.
        vars(self)["_load_state_dict_pre_hooks"].clear()
        _check_kernel(covar_module, dim)
        self.register_buffer("train_X", X, persistent=False)
        self.register_buffer("train_Y", Y, persistent=False)
        if categorical:
            covar_module = MixedKernel(covar_module, Categories(categorical, dim))
        # A copy, since a study builds a model for each batch from the one kernel that it was given.
        self.covar_module = copy.deepcopy(covar_module).to(X)
        self.mean_module, self.likelihood = WeightedMean(X), MisfitLikelihood(noise).to(X)
        self.cached: Any = None

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[-1]

    @abstractmethod
    def coordinates(self, X: Tensor) -> Tensor:
        """`u`: the kernel's inputs at `... x d` parameters."""

    @abstractmethod
    def _condition(self) -> Predictor:
        """On all the data, at the present hyperparameters."""

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior at `m x d` points: a batch with a GP for each output, of amplitude 1."""
        U = self.coordinates(X)
        mean = self.mean_module(U)
        return MultivariateNormal(mean, self.covar_module(U).expand(*mean.shape, len(U)))

    def keep_defaults(self) -> None:
        """Takes the hyperparameters that it has now as those from which a fit starts."""
        self.defaults = {name: p.detach().clone() for name, p in self.named_parameters()}

    @torch.no_grad()
    def restore_defaults(self) -> None:
        """Goes back to them."""
        for name, value in self.defaults.items():
            self.get_parameter(name).copy_(value)

    def adapt(self) -> None:
        self.cached = None

    def _moved(self, device: torch.device) -> None:
        self.defaults = {name: value.to(device) for name, value in self.defaults.items()}
        self.adapt()

    @torch.no_grad()
    def predictor(self) -> Any:
        if self.cached is None or self.cached.train_X is not self.train_X:
            self.cached = self._condition()
        return self.cached

    def kernel_matrix(self, X: Tensor) -> Tensor:
        """`n x d -> n x n`."""
        U = self.coordinates(X)
        return evaluate(self.covar_module, U, U)

    def noisy_root(self, X: Tensor, sds: Tensor, amplitude: Tensor | float = 1.0) -> Tensor:
        """The Cholesky factor of the covariance of `n` runs, whose noise has these `sds`."""
        K = amplitude * self.kernel_matrix(X)
        return factorise(K + torch.diag(sds.square().maximum(ROUNDING * K.diagonal())))

    def frozen_kernel(self) -> Kernel:
        """A copy that later fits leave as it is."""
        return copy.deepcopy(self.covar_module).requires_grad_(False).eval()


def _check_kernel(kernel: Any, dim: int) -> None:
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise TypeError(
            f"covar_module={kernel!r:.60}. Pass one GPyTorch kernel with no batch shape, such as "
            f"MaternKernel(ard_num_dims={dim}): all the outputs share it."
        )
    require_inputs(kernel, dim)
