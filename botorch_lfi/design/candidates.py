"""Points worth scoring: starts for the optimiser, and points that fill gaps."""

import math

import torch
from torch import Tensor

from ..prior import Prior
from .base import State, share_of

INSET = 1e-7  # Points keep this far inside the unit cube: many simulators fail on its faces.


def from_unit(prior: Prior, U: Tensor) -> Tensor:
    """Points of the unit cube, or beyond it, as parameters strictly inside the box."""
    return prior.box.untransform(U.clamp(INSET, 1 - INSET))


def prior_draws(prior: Prior, n: int) -> Tensor:
    """`n x d` prior draws from inside the box."""
    X = prior.sample(2 * n + 8)
    return X[(~prior._in_box(X)).to(torch.uint8).argsort(stable=True)[:n]]


def uniform_draws(prior: Prior, n: int) -> Tensor:
    """`n x d` points, uniform on the part of the box that the prior allows if that is not tiny."""
    X = from_unit(prior, torch.rand_like(prior.support[0].expand(4 * n, -1)))
    X = X[prior.log_prob(X) > -math.inf][:n]
    return X if len(X) == n else torch.cat([X, prior_draws(prior, n - len(X))])


def around(prior: Prior, hot: Tensor, n: int) -> Tensor:
    """About `n` points: most among and around `hot`, at several scales, and some anywhere."""
    U = prior.box.transform(hot)
    a, b, c = U[torch.randint(len(U), (3, n), device=U.device)]
    near = from_unit(prior, a + 30 ** -torch.rand_like(a[:, :1]) * (b - c))
    return torch.cat([near, prior_draws(prior, n // 16), uniform_draws(prior, n // 16)])


def promising(prior: Prior, X: Tensor, typical: Tensor) -> Tensor:
    """Which `... x d` points are allowed, and at least half as likely to succeed as `typical`."""
    allowed = prior.log_prob(X) > -math.inf
    if prior._log_weight is None:
        return allowed
    return allowed & (prior._log_weight(X) >= prior._log_weight(typical).median() - math.log(2))


def farthest(prior: Prior, X: Tensor, occupied: Tensor) -> Tensor:
    """The `1 x d` point among `X` that is farthest from all of `occupied`, in the unit cube."""
    if len(occupied) == 0:
        return X[:1]
    gaps = torch.cdist(prior.box.transform(X), prior.box.transform(occupied)).amin(-1)
    return X[gaps.argmax()[None]]


def spread(prior: Prior, occupied: Tensor, q: int) -> Tensor:
    """`q x d` prior draws that avoid each other and `occupied` (Mitchell, 1991)."""
    for X in prior_draws(prior, 6 * q).unflatten(0, (q, -1)):
        occupied = torch.cat([occupied, farthest(prior, X, occupied)])
    return occupied[-q:]


@torch.no_grad()
def explore(state: State, q: int, share: float) -> Tensor:
    """A share of `q` points, in the widest gaps between the evaluations.

    Three in five go to the 30% of the box that could best hold mass, and the rest anywhere. It uses
    only the model's ranking, since it is there for when the model is wrongly sure.
    """
    prior, posterior = state.prior, state.posterior
    q = share_of(q, share * min(1.0, 20 * prior.dim / len(state.X_tried)))
    if q == 0:
        return state.X_tried[:0]
    X = torch.cat([uniform_draws(prior, 512), prior_draws(prior, 128)])
    keep = promising(prior, X, posterior.predictor.train_X)
    X = X[keep] if keep.any() else X
    hope = posterior.predictor.map(posterior._log_hope, X) + prior.log_prob(X)
    likely, occupied = X[hope.topk(math.ceil(0.3 * len(X))).indices], state._occupied
    for turn in range(q):
        anywhere = (state.step + turn) % 5 < 2
        new = _most_covering(prior, X, occupied) if anywhere else farthest(prior, likely, occupied)
        occupied = torch.cat([occupied, new])
    return occupied[-q:]


def _most_covering(prior: Prior, X: Tensor, occupied: Tensor) -> Tensor:
    """The point of `X` that best closes the gaps around the others. The farthest is in a corner."""
    U = prior.box.transform(X)
    gaps = torch.cdist(U, prior.box.transform(occupied)).amin(-1)
    far = gaps.topk(min(96, len(X))).indices
    return X[far[torch.cdist(U[far], U).minimum(gaps).pow(6).sum(-1).argmin()[None]]]
