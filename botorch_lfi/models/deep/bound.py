"""The importance-weighted bound (Salimbeni, Dutordoir, Hensman and Deisenroth, 2019)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from .layers import Factors, Stack, propagate

GRID = 32  # Values of a latent variable on which its posterior is matched.
WIDENING = 1.15  # Of a proposal beyond that posterior, so that importance weights stay tame.
# A first proposal ranks a value among this many times the root of `n` neighbours, or the least.
NEIGHBOURS, LEAST_NEIGHBOURS = 1.2, 8
FIRST_SD = 0.15  # Its standard deviation: small, so that the branches stay apart.


@dataclass(frozen=True)
class Proposal:
    """A Gaussian `q(w_n)` for each of `n` latent variables."""

    mean: Tensor
    sd: Tensor


class Data(NamedTuple):
    """`n x d` points of the unit cube, and their `n` standardised values."""

    U: Tensor
    y: Tensor


def bound(
    stack: Stack, data: Data, proposal: Proposal, samples: int, weight: float = 1.0
) -> Tensor:
    r"""One unbiased draw of the bound on log p(y).

    .. math:: \sum_n \log \frac{1}{K} \sum_k e^{\mathbb{E}_f \log N(y_n \mid f(h_{nk}), \sigma^2)}
        \frac{p(w_{nk})}{q(w_{nk})} - \sum_\ell \mathrm{KL}_\ell

    A datum's `K` samples share one draw of each inner layer, as the derivation requires. They are
    stratified, which lowers the variance and leaves it a bound. `weight` multiplies the sum over
    `n`, for a minibatch.
    """
    factors = stack.factors()
    fit = log_likelihood(stack, factors, data, proposal, samples)
    return weight * fit - sum(layer.divergence() for layer in factors)


def log_likelihood(
    stack: Stack, factors: list[Factors], data: Data, proposal: Proposal, samples: int
) -> Tensor:
    """One draw of the bound's sum over `n`."""
    (U, y), noise, K = data, stack.noise, samples if stack.latent else 1
    strata = torch.arange(K, device=y.device) + torch.rand_like(y[:, None].expand(-1, K))
    z = ndtri((strata / K).clamp(1e-12, 1 - 1e-12))
    w = proposal.mean[:, None] + proposal.sd[:, None] * z
    H = stack.inputs(U[:, None], w)
    last = propagate(factors, H, torch.randn_like(H.expand(len(stack.inner), *H.shape)))
    squares = (y[:, None] - last.mean[0]).square() + last.variance()[0]
    terms = -0.5 * (squares / noise + (2 * math.pi * noise).log())
    if stack.latent:
        terms = terms + (z.square() - w.square()) / 2 + proposal.sd.log()[:, None]
    return (terms.logsumexp(-1) - math.log(K)).sum()


def latent_nodes(count: int, like: Tensor) -> Tensor:
    """Equally likely values of a standard normal."""
    return ndtri((torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count)


@torch.no_grad()
def matched_proposal(stack: Stack, data: Data, values: Tensor | None = None) -> Proposal:
    """The moments of each latent variable's posterior on a grid, widened a little.

    So there is no encoder to train, and a new datum has a good proposal at once. `values` are as
    for `Stack.factors`.
    """
    U, y = data
    if not stack.latent:
        return Proposal(torch.zeros_like(y), torch.ones_like(y))
    *inner, last = stack.factors(values)
    nodes = latent_nodes(GRID, y)
    H = stack.inputs(U[:, None], nodes.expand(len(y), -1))
    for layer in inner:
        H = H + layer(H).mean.movedim(0, -1)
    f = last(H)
    # A steep stretch may pass through y between two nodes.
    stride = torch.gradient(f.mean[0], dim=-1)[0]
    variance = f.variance()[0] + stack.noise + stride.square() / 8
    weights = (-0.5 * ((y[:, None] - f.mean[0]).square() / variance + variance.log())).softmax(-1)
    mean = weights @ nodes
    cell = torch.gradient(nodes)[0].square() / 4
    return Proposal(
        mean, WIDENING * (weights * ((nodes - mean[:, None]).square() + cell)).sum(-1).sqrt()
    )


def ranked_proposal(data: Data) -> Proposal:
    """Each value's normal score among its neighbours: a start that tells branches apart.

    From here the model learns the conditional quantile function. From the prior it tends to call
    the gap between branches noise.
    """
    U, y = data
    count = min(len(y), max(round(NEIGHBOURS * math.sqrt(len(y))), LEAST_NEIGHBOURS))
    others = y[torch.cdist(U, U).topk(count, largest=False).indices]
    rank = ((others < y[:, None]).to(y) + (others == y[:, None]).to(y) / 2).mean(-1)
    return Proposal(ndtri(rank), torch.full_like(y, FIRST_SD))
