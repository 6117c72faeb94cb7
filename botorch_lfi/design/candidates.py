"""Points worth scoring: starts for the optimiser, and points that fill gaps."""

import math

import torch
from torch import Tensor

from ..prior.box import Box, ScaledBox
from ..prior.prior import SURPLUS, Prior
from .base import State, share_of

INSET = 1e-7  # Points keep this far inside the unit cube: many simulators fail on its faces.
NEARBY_TRIES = 64  # For a point near a centre. They come as one batch, so many cost little.
SCALES = 30.0  # The ratio of the longest step about a node to the shortest.
STRAYS = 16  # For so many candidates near the nodes, one is from the prior and one is uniform.
SPREAD_TRIES = 6  # Draws for each point that fills a gap. More would crowd the box's faces.
FULL_EXPLORATION = 20  # Evaluations for each parameter, after which exploration fades.
UNIFORM_TRIES, PRIOR_TRIES = 512, 128  # The candidates that exploration chooses among.
LIKELY = 0.3  # The share of them that could best hold mass.
FARTHEST = 96  # So many of them are tried as the point that best covers the rest.
MOST_LOG_RATIO = 10.0  # By which a step as long as the box changes a small distance from a limit.


def from_unit(prior: Prior, U: Tensor) -> Tensor:
    """Points of the unit cube, or beyond it, as parameters strictly inside the box."""
    return off_faces(prior, prior.box.untransform(U.clamp(INSET, 1 - INSET)))


def off_faces(prior: Prior, X: Tensor) -> Tensor:
    """Points of the box, strictly inside it. Far from zero, `INSET` is lost to rounding."""
    return prior.snap(X.clamp(*prior.bounds.nextafter(prior.bounds.flip(0))))


def prior_draws(prior: Prior, n: int) -> Tensor:
    """`n x d` prior draws from inside the box."""
    X = prior.sample(_enough(n))
    return X[preferred(prior.in_box(X), n)]


def uniform_draws(prior: Prior, n: int) -> Tensor:
    """`n x d` points, uniform on the part of the box that the prior allows if that is not tiny."""
    X, allowed = _allowed_first(prior, n)
    X = X[allowed]
    return X if len(X) == n else torch.cat([X, prior_draws(prior, n - len(X))])


def _allowed_first(prior: Prior, n: int) -> tuple[Tensor, Tensor]:
    """`n` of `4 n` uniform points, those that the prior allows first; and which those are."""
    X = from_unit(prior, torch.rand_like(prior.support[0].expand(4 * n, -1)))
    allowed = prior.log_prob(X) > -math.inf
    rows = preferred(allowed, n)
    return X[rows], allowed[rows]


def around(prior: Prior, cube: Box | ScaledBox, nodes: Tensor, n: int) -> Tensor:
    """About `n` points: most among and around `nodes`, at several scales, and some in the box."""
    U = cube.transform(nodes)
    a, b, c = U[torch.randint(len(U), (3, n), device=U.device)]
    near = cube.untransform(
        (a + SCALES ** -torch.rand_like(a[:, :1]) * (b - c)).clamp(INSET, 1 - INSET)
    )
    return torch.cat([near, _strays(prior, n // STRAYS), _allowed_first(prior, n // STRAYS)[0]])


def _strays(prior: Prior, n: int) -> Tensor:
    """As `prior_draws`, with no wait for a GPU. So, rarely, the prior forbids some of them."""
    X, allowed = prior.propose(math.ceil(SURPLUS * _enough(n) / prior.acceptance))
    return X[preferred(allowed & prior.in_box(X), n)]


def _enough(n: int) -> int:
    """So many prior draws all but surely have `n` in the box."""
    return 2 * n + 8


def preferred(good: Tensor, n: int) -> Tensor:
    """The indices of `n` rows, the good ones first."""
    return (~good).to(torch.uint8).argsort(stable=True)[:n]


def promising(prior: Prior, X: Tensor, typical: Tensor) -> Tensor:
    """Which `... x d` points are allowed, and at least half as likely to succeed as `typical`."""
    allowed = prior.log_prob(X) > -math.inf
    if prior.log_weight is None:
        return allowed
    return allowed & (prior.log_weight(X) >= prior.log_weight(typical).median() - math.log(2))


def farthest(prior: Prior, X: Tensor, occupied: Tensor) -> Tensor:
    """The `1 x d` point among `X` that is farthest from all of `occupied`, in the unit cube."""
    if len(occupied) == 0:
        return X[:1]
    gaps = torch.cdist(prior.box.transform(X), prior.box.transform(occupied)).amin(-1)
    return X[gaps.argmax()[None]]


def spread(prior: Prior, occupied: Tensor, q: int) -> Tensor:
    """`q x d` prior draws that avoid each other and `occupied` (Mitchell, 1991)."""
    for X in prior_draws(prior, SPREAD_TRIES * q).unflatten(0, (q, -1)):
        occupied = torch.cat([occupied, farthest(prior, X, occupied)])
    return occupied[-q:]


@torch.no_grad()
def explore(state: State, q: int, share: float) -> Tensor:
    """A share of `q` points, in the widest gaps between the evaluations.

    Three in five go to the 30% of the box that could best hold mass, and the rest anywhere. It uses
    only the model's ranking, since it is there for when the model is wrongly sure.
    """
    prior, posterior = state.prior, state.posterior
    q = share_of(q, share * min(1.0, FULL_EXPLORATION * prior.dim / len(state.X_tried)))
    if q == 0:
        return state.X_tried[:0]
    X = torch.cat([uniform_draws(prior, UNIFORM_TRIES), prior_draws(prior, PRIOR_TRIES)])
    keep = promising(prior, X, posterior.predictor.train_X)
    X = X[keep] if keep.any() else X
    upper = posterior.log_upper_bound(X) + prior.log_prob(X)
    likely, occupied = X[upper.topk(math.ceil(LIKELY * len(X))).indices], state.occupied
    for turn in range(q):
        anywhere = (state.step + turn) % 5 < 2
        new = _most_covering(prior, X, occupied) if anywhere else farthest(prior, likely, occupied)
        occupied = torch.cat([occupied, new])
    return occupied[-q:]


def _most_covering(prior: Prior, X: Tensor, occupied: Tensor) -> Tensor:
    """The point of `X` that best closes the gaps around the others. The farthest is in a corner."""
    U = prior.box.transform(X)
    gaps = torch.cdist(U, prior.box.transform(occupied)).amin(-1)
    far = gaps.topk(min(FARTHEST, len(X))).indices
    return X[far[torch.cdist(U[far], U).minimum(gaps).pow(6).sum(-1).argmin()[None]]]


def nearby(prior: Prior, centres: Tensor, radii: Tensor) -> Tensor:
    """A point that the prior allows near each of `n x d` centres.

    The `n` radii are in the box's unit cube. The distance from a lower limit changes by a modest
    factor at most, however small it is beside the box.
    """
    box, (n, d) = prior.box, centres.shape
    normals = torch.randn_like(centres.expand(NEARBY_TRIES, n, d))
    # Later tries are shorter, so that a centre beside a constraint finds room too.
    shrink = torch.logspace(0, -2, NEARBY_TRIES, dtype=centres.dtype, device=centres.device)
    steps = normals * (shrink[:, None] * radii / math.sqrt(d))[..., None]
    X = box.untransform(box.transform(centres) + steps)
    heights = centres - prior.support[0]
    ratios = centres + heights * (MOST_LOG_RATIO * steps).expm1()
    small = (heights > 0) & ((ratios - centres).abs() < (X - centres).abs())
    X = torch.where(small & ~box.logarithmic, ratios, X)
    # A step that leaves the support is taken the other way, as it must be from an edge.
    X = torch.where((prior.support[0] >= X) | (prior.support[1] <= X), 2 * centres - X, X)
    allowed = prior.log_prob(X) > -math.inf
    first = X.take_along_dim(allowed.int().argmax(0)[None, :, None], 0)[0]
    return torch.where(allowed.any(0)[:, None], first, prior_draws(prior, n))
