"""Draws of a deep GP's inducing values (Havasi, Hernández-Lobato and Murillo-Fuentes, 2018)."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from botorch.exceptions.errors import ModelFittingError
from torch import Tensor

from ...inputs import as_count
from ..parts.hyperpriors import hyperprior_of
from .bound import Data, log_likelihood, matched_proposal
from .layers import Stack
from .training import ROUND

FRICTION = 0.1  # The share of the momentum that each step renews.
WINDOW, ADAM_RATE = 100, 0.005  # For the hyperparameters, as in Aushev et al. (2022, appendix A).


@dataclass(frozen=True)
class SGHMC:
    r"""Stochastic-gradient Hamiltonian Monte Carlo, for `LatentDeepGP(sampler=...)`.

    .. math:: p \leftarrow (1 - \alpha) p + \epsilon^2 \nabla \log p(u \mid y)
        + N(0, 2 \alpha \epsilon^2), \quad u \leftarrow u + p

    `u` is the inducing values of all the layers, in coordinates that whiten their variational
    distribution; so the chain starts from that fit, and needs hundreds of steps where the paper
    takes 30,000. The gradient is stochastic because the latent variables are integrated out by
    importance sampling. While it warms up, Adam moves the hyperparameters, each time for a random
    one of the latest draws: moving-window Monte Carlo EM.

    Args:
        draws: How many to keep.
        warmup: The steps before the first.
        thinning: The steps from one to the next.
        step_size: `epsilon`. No step is rejected, so a larger one makes the draws too wide.
    """

    draws: int = 32
    warmup: int = 100
    thinning: int = 10
    step_size: float = 0.1

    def __post_init__(self) -> None:
        for name in ("draws", "warmup", "thinning"):
            as_count(getattr(self, name), name)
        if not 0 < self.step_size <= 1:
            raise ValueError(f"step_size={self.step_size}. Pass a number above 0, and at most 1.")

    @torch.enable_grad()
    def run(self, stack: Stack, data: Data, samples: int) -> Tensor:
        """`draws x O x M` whitened inducing values, with `samples` importance samples a datum."""
        fitted = stack.factors()
        values = torch.cat([layer.mean for layer in fitted]).detach()
        root = torch.cat([layer.root for layer in fitted]).detach()
        momentum, kept = torch.zeros_like(values[..., None]), []
        window = deque[Tensor](maxlen=WINDOW)
        adam, log_prior = torch.optim.Adam(stack.parameters(), ADAM_RATE), hyperprior_of(stack)
        for step in range(self.warmup + self.draws * self.thinning):
            if step % ROUND == 0:
                proposal = matched_proposal(stack, data, values)
            point = values.clone().requires_grad_()
            fit = log_likelihood(stack, stack.factors(point), data, proposal, samples)
            force = root.mT @ (torch.autograd.grad(fit, point)[0] - values)[..., None]
            kick = self.step_size * force + math.sqrt(2 * FRICTION) * torch.randn_like(force)
            momentum = (1 - FRICTION) * momentum + self.step_size * kick
            values = values + (root @ momentum)[..., 0]
            if step < self.warmup:
                window.append(values)
                earlier = stack.factors(window[int(torch.randint(len(window), (), device="cpu"))])
                loss = -log_likelihood(stack, earlier, data, proposal, samples) - log_prior()
                if loss.requires_grad:
                    loss.backward()
                    adam.step()
                    stack.zero_grad()
            elif (step + 1 - self.warmup) % self.thinning == 0:
                kept.append(values)
        if not values.isfinite().all():
            raise ModelFittingError(f"SGHMC diverged. Pass a step_size below {self.step_size}.")
        return torch.stack(kept)
