"""The density of the data that are not masked, under a joint law of them all."""

from __future__ import annotations

import math

import pyro.distributions
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    TransformedDistribution,
)


def marginal_log_prob(law: Distribution, value: Tensor, present: Tensor) -> Tensor:
    """`law.log_prob(value)`, with the values that are not `present` integrated out.

    Raises:
        NotImplementedError: If its marginals have no known form.
    """
    if not (dims := len(law.event_shape)):
        return law.log_prob(value).where(present, 0.0)
    if isinstance(law, ExpandedDistribution):
        return marginal_log_prob(law.base_dist, value, present).expand(law.batch_shape)
    if isinstance(law, Independent):
        terms = marginal_log_prob(law.base_dist, value, present)
        return _summed(terms, law.reinterpreted_batch_ndims)
    if isinstance(law, MixtureSameFamily):
        padded = value.unsqueeze(-1 - dims), present.unsqueeze(-1 - dims)
        terms = marginal_log_prob(law.component_distribution, *padded)
        return (law.mixture_distribution.logits + terms).logsumexp(-1)
    if isinstance(law, TransformedDistribution) and not any(t.event_dim for t in law.transforms):
        slopes = torch.zeros_like(value)
        for transform in law.transforms[::-1]:
            value, later = transform.inv(value), value
            slopes = slopes + transform.log_abs_det_jacobian(value, later)
        terms = marginal_log_prob(law.base_dist, value, present)
        return terms - _summed(slopes.where(present, 0.0), dims)
    count = present.sum(-1).to(value)
    if isinstance(law, LowRankMultivariateNormal):
        factor, diagonal = law.cov_factor * present[..., None], law.cov_diag.where(present, 1.0)
        cut = LowRankMultivariateNormal(law.loc * present, factor, diagonal, validate_args=False)
        return cut.log_prob(value * present) + (value.shape[-1] - count) / 2 * math.log(2 * math.pi)
    if isinstance(law, MultivariateNormal):
        squares, volume = _whitened(value - law.loc, law._unbroadcasted_scale_tril, present)
        return -(squares + count * math.log(2 * math.pi)) / 2 - volume
    if isinstance(law, pyro.distributions.MultivariateStudentT):
        squares, volume = _whitened(value - law.loc, law._unbroadcasted_scale_tril, present)
        power, df = (law.df + count) / 2, law.df
        scale = power.lgamma() - (df / 2).lgamma() - count / 2 * (math.pi * df).log()
        return scale - volume - power * (squares / df).log1p()
    raise NotImplementedError(type(law).__name__)


def _whitened(gaps: Tensor, root: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The squared Mahalanobis distance of those present, and half their log determinant.

    The others become independent standard normals at 0, so each series may have its own mask.
    """
    rows = root * present[..., None]
    root = torch.linalg.cholesky(rows @ rows.mT + torch.diag_embed(~present))
    gaps = gaps.where(present, 0.0)
    if root.ndim == 2:  # Broadcasting would copy it for each row.
        white = torch.linalg.solve_triangular(root.T, gaps, upper=True, left=False)
    else:
        white = torch.linalg.solve_triangular(root, gaps[..., None], upper=False)[..., 0]
    return white.square().sum(-1), root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _summed(terms: Tensor, dims: int) -> Tensor:
    return terms.flatten(-dims).sum(-1) if dims else terms
