"""Random features of our kernels, by which BoTorch's `draw_matheron_paths` draws functions."""

from __future__ import annotations

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import gen_kernel_features
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from ..parts.kernels import SquaredExponential, SurrogateKernel


class SurrogateFeatures(FeatureMap):
    """The base kernel's random features times each mode's amplitude, and the trend's exact ones."""

    def __init__(self, kernel: SurrogateKernel, num_inputs: int, num_outputs: int) -> None:
        if kernel.categories is not None:
            raise UnsupportedError(
                "Paths cannot be drawn over categories. Use model.posterior(X).rsample()."
            )
        super().__init__()
        self.kernel, self.input_transform, self.output_transform = kernel, None, None
        self.base = gen_kernel_features(_stock(kernel.base_kernel), num_inputs, num_outputs)
        self.num_outputs = self.forward(kernel.scale.new_zeros(1, num_inputs)).shape[-1]
        self.batch_shape = torch.Size()

    def forward(self, x: Tensor) -> Tensor:
        U, amplitude, trend = self.kernel.features(x)
        waves = amplitude[..., None] * self.base(U)[..., None, :]
        return torch.cat([waves.flatten(-2), trend], -1)


def _stock(kernel: Any) -> Any:
    """GPyTorch's form of the default kernel, whose features BoTorch knows."""
    if type(kernel) is not SquaredExponential:
        return kernel
    twin = ScaleKernel(RBFKernel(ard_num_dims=kernel.ard_num_dims)).to(kernel.log_amplitude)
    twin.base_kernel.lengthscale = kernel.lengthscale.detach()
    twin.outputscale = (2 * kernel.log_amplitude.detach()).exp()
    return twin.requires_grad_(False)


def register_features() -> None:
    """BoTorch looks them up by the kernel's class."""
    GenKernelFeatures.register(SurrogateKernel)(SurrogateFeatures)
