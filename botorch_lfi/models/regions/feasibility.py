"""Where in the parameter space evaluations go wrong: a GP classifier for each way they can."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from botorch.utils.probability.utils import log_ndtr, log_phi
from torch import Tensor

from ...prior.box import Box
from ..building import spread_out
from ..parts.features import squared_distances

# Standard deviations of the latent function's linear and curved parts, and the lengthscale of the
# latter: a sharp flat edge, two sharp curved ones, and a chance that changes gradually.
SHAPES = ((30.0, 0.1, 2.0), (30.0, 30.0, 3.0), (10.0, 30.0, 1.0), (1.0, 1.5, 2.0))
CENTRES = 48  # Of the basis, half among the failures: enough for an edge, and quick.
ROUNDS, DAMPING = 50, 0.3  # Of expectation propagation, whose parallel updates would oscillate.
MARGIN = 2.0  # The nats of evidence by which a region must beat pure chance.


class FailureRegion:
    r"""The region that one kind of failure claims.

    .. math:: P(\text{success} \mid x) = (1 - \rho)\, \Phi(f(x))

    `rho` is the rate of failures that strike anywhere, and `f` is a GP on a finite basis, inferred
    by expectation propagation (Minka, 2001). The best of `SHAPES` is chosen by its evidence.

    Args:
        U: `n x d` points of the unit cube.
        failing: `n` booleans.

    Attributes:
        gain: Its log evidence, less the log-likelihood of the best constant rate.
    """

    def __init__(self, U: Tensor, failing: Tensor) -> None:
        self.data = U, failing
        self._centre = U.median(0).values
        self._spread = (U - self._centre).abs().quantile(0.6, dim=0) + 1e-9
        Z = (U - self._centre) / self._spread
        self._centres = torch.cat(
            [spread_out(Z[side].asinh(), CENTRES // 2).sinh() for side in (failing, ~failing)]
        )
        self._shapes = U.new_tensor(SHAPES)[..., None, None]
        # A run that has closed in leaves some centres millions of spreads from the rest, and only
        # plain differences keep the digits of their distances.
        gram = self._correlation((self._centres[:, None] - self._centres).square().sum(-1))
        identity = torch.eye(gram.shape[-1], dtype=U.dtype, device=U.device)
        root = torch.linalg.cholesky(gram + 1e-6 * identity)
        self._whiten = torch.linalg.solve_triangular(root, identity, upper=False).mT
        mean, covariance, scores = _propagate(self._features(U), failing)
        best = scores.nan_to_num(-math.inf).argmax()[None]
        self._shapes, self._whiten = self._shapes[best], self._whiten[best]
        self._mean, self._covariance = mean[best], covariance[best]
        alike = torch.where(failing, failing.sum(), (~failing).sum()).to(U)
        self.gain = float(scores[best] - (alike / len(U)).log().sum())

    def latent(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of `f` at `m x d` points."""
        features = self._features(U)
        variance = ((features @ self._covariance) * features).sum(-1).clamp_min(1e-12)
        return (features @ self._mean)[0, :, 0], variance[0]

    def _correlation(self, squared: Tensor) -> Tensor:
        # The rational quadratic has a long reach, for points spread over several scales.
        return (1 + squared / self._shapes[:, 2].square()).rsqrt()

    def _features(self, U: Tensor) -> Tensor:
        Z = (U - self._centre) / self._spread
        linear = torch.cat([torch.full_like(Z[:, :1], 2.0), Z], -1) * self._shapes[:, 0]
        curved = self._correlation(squared_distances(Z, self._centres)) @ self._whiten
        return torch.cat([linear, curved * self._shapes[:, 1]], -1)


class Feasibility:
    """The chance of escaping every one of some regions. Failures at random do not lower it."""

    def __init__(self, box: Box, regions: Sequence[FailureRegion]) -> None:
        self.box, self.regions = box, regions

    def log_chance(self, X: Tensor) -> Tensor:
        """`... x d -> ...`."""
        total = torch.zeros_like(X[..., 0])
        for mean, variance in self._latents(X):
            # A GP of the likelihood may extrapolate to any height where it has no data, so the
            # chance must vanish, not just dwindle, where even an upper bound on f is negative.
            upper = mean + 1.5 * variance.sqrt() + 3
            total = total + log_ndtr(mean / (1 + variance).sqrt()) + log_ndtr(upper)
        return total

    def doubt(self, X: Tensor) -> Tensor:
        """The part of the chance of a failure that evaluations could settle, `... x d -> ...`."""
        total = torch.zeros_like(X[..., 0])
        for mean, variance in self._latents(X):
            total = total + log_ndtr(-mean / (1 + variance).sqrt()).exp() * variance / (
                1 + variance
            )
        return total

    def _latents(self, X: Tensor) -> list[list[Tensor]]:
        U = self.box.transform(X.reshape(-1, X.shape[-1]))
        return [[m.reshape(X.shape[:-1]) for m in region.latent(U)] for region in self.regions]


def find_region(U: Tensor, failing: Tensor) -> FailureRegion | None:
    """The region of a kind of failure, or `None` if chance explains it as well."""
    if failing.sum() < 2 or failing.all():
        return None
    region = FailureRegion(U, failing)
    return region if region.gain > MARGIN else None


def _propagate(features: Tensor, failing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Damped parallel EP for standard normal weights of `k x n x m` features, with EM for `rho`.

    Returns:
        The weights' means, `k x m x 1`, their covariances, and `k` log evidences.
    """
    sign = 1 - 2 * failing.to(features)
    precision, shift = torch.zeros_like(features[..., 0]), torch.zeros_like(features[..., 0])
    rho = torch.full_like(precision[:, :1], 0.02)
    identity = torch.eye(features.shape[-1], dtype=features.dtype, device=features.device)
    for turns_left in reversed(range(ROUNDS)):
        root = torch.linalg.cholesky_ex(
            identity + features.mT @ (precision[..., None] * features)
        ).L
        covariance = torch.cholesky_inverse(root)
        mean = covariance @ (features.mT @ shift[..., None])
        marginal = ((features @ covariance) * features).sum(-1).clamp_min(1e-12)
        v = marginal / (1 - precision * marginal).clamp_min(1e-6)
        m = v * ((features @ mean)[..., 0] / marginal - shift)
        width = (1 + v).sqrt()
        z = m / width
        log_tilted = ((-rho).log1p() + torch.special.log_ndtr(sign * z)).logaddexp(
            (rho * failing).log()
        )
        if not turns_left:
            break
        slope = sign * ((-rho).log1p() + log_phi(z) - log_tilted).exp() / width
        # A failure that may be random can have negative curvature, which no Gaussian site has.
        curvature = (slope * (slope + z / width)).clamp_min(0)
        kept = (1 - v * curvature).clamp_min(1e-6)
        precision = precision.lerp(curvature / kept, DAMPING)
        shift = shift.lerp((slope + m * curvature) / kept, DAMPING)
        by_chance = (rho.log() + torch.special.log_ndtr(z) - log_tilted).clamp_max(
            0
        ).exp() * failing
        count = by_chance.sum(-1, keepdim=True)
        rho = (count + 0.05) / (count + (~failing).sum() + 5)
    # Rasmussen and Williams (2006), eq. 3.65, in the sites' natural parameters.
    growth = 1 + precision * v
    sites = growth.log() + (precision * m.square() - 2 * shift * m - shift.square() * v) / growth
    fit = (log_tilted + sites / 2 + shift * (features @ mean)[..., 0] / 2).sum(-1)
    return mean, covariance, fit - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
