"""How far evaluations that are not yet made will shrink the GP's variance.

The reduction does not depend on their values (Järvenpää et al., 2021, Lemma 5.1), and can be
taken one point at a time (Lemma 5.2, iv).
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from ..inputs import as_matrix, as_points, as_tensor, as_variances, by_name
from ..models.contract import focus_of
from ..models.predictor import Prediction, Predictor, in_chunks
from ..models.regions.hopeless import fence_of
from ..models.stock import predictor_of
from ..numerics.seeding import seeded
from ..prior import prior_for
from ..sampling.smc import Particles, temper
from .nodes import as_quadrature
from .pending import Pending, root_of
from .pool import OnPool, Pool

# Integration points, up to three parameters and beyond. A ranking of candidates needs few.
NODES, MORE_NODES = 256, 320
SMC_STEPS = 2  # After each resampling; the points need only be spread roughly like the risk.
PROBES = 128  # Prior draws that, with the evaluations, show the range of a pointwise rule.
# A point with no prior mass lies this far below a pointwise rule's worst; and has this value for an
# integrated rule, below the log of `LEAST_SHARE`. Both are finite, since BoTorch cannot rank -inf.
PENALTY, FORBIDDEN = 100.0, -25.0
LEAST_SHARE = 1e-9  # Of the loss, that any batch is taken to remove, so that its log is finite.
# Shares of a point's variance: the least noise, so that repeating an exact evaluation is no 0 / 0;
# and the least that is left after conditioning, which is its rounding error.
LEAST_NOISE, ROUNDING = 1e-10, 1e-14

Noise = float | Callable[[Tensor], Tensor] | None


class LookAhead(AcquisitionFunction):
    """An acquisition on the variance that a batch and the pending points remove.

    It holds the model as it was when it was built, or moved to another device, and keeps away from
    its hopeless values.

    Args:
        model: A fitted single-output GP.
        prior: Whatever `Prior` accepts.
        X_pending: `m x d` points that are being evaluated.
        noise: The variance of a future evaluation: a number, or a function from `n x d` points
            to `n` variances. By default the model's own.
    """

    prior_power = 1
    model_sign = 0.0  # 1 if it takes high values for the likely ones; -1 for low; 0 for either.
    X_pending: Any
    _like: Tensor
    _pending: Pending | None = None

    def __init__(
        self, model: Model, prior: Any, X_pending: Any = None, *, noise: Noise = None
    ) -> None:
        super().__init__(model)
        if noise is not None and not callable(noise):
            noise = as_variances(noise, 1, "noise").item()
        self._future_noise = noise
        self._derive(prior)
        self.register_buffer("_like", self.predictor.train_X[:0], persistent=False)
        self.set_X_pending(X_pending)

    @property
    def can_pool(self) -> bool:
        """Whether it has an `on_pool` that gives its values; a new `forward` would not be in it."""
        return hasattr(self, "on_pool") and type(self).forward is LookAhead.forward

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        home = self._like.device
        super()._apply(fn, recurse)
        if self._like.device != home:
            pending, self._pending = self.X_pending, None
            self._derive(self._given_prior)
            self.set_X_pending(pending)
        return self

    def _derive(self, prior: Any) -> None:
        """Makes all that follows from the model, on its device."""
        with torch.no_grad():
            self.predictor = self._predictor(self.model)
        self._given_prior = prior = prior_for(prior, self.predictor.train_X)
        self._fence = fence_of(focus_of(self.model), self.predictor, prior)
        self.prior = prior if self._fence is None else prior.weighted(self._fence.log_chance)
        self._prepare()

    def _predictor(self, model: Model) -> Predictor:
        return predictor_of(model, self.model_sign)

    def _prepare(self) -> None:
        """Derives whatever `log_risk` needs from the predictor and the prior."""

    @abstractmethod
    def log_risk(self, belief: Prediction, reduction: Tensor) -> Tensor:
        """The log of the uncertainty that is left in the likelihood at `m` points.

        A new rule overrides this. `belief` has the `m x d` points `X`, and the GP's `h x m`
        `mean`, `variance` and `noise`; `h` runs over settings of the hyperparameters. `reduction`
        is the variance that new evaluations remove; it and the result are `... x h x m`. The
        prior multiplies the result `prior_power` times.
        """

    @abstractmethod
    def _value(self, X: Tensor) -> Tensor:
        """`b x q x d -> b`."""

    def forward(self, X: Tensor) -> Tensor:
        """The value of each batch, `... x q x d -> ...`; larger is better."""
        return self._in_chunks(self._value, X)

    @torch.no_grad()
    def set_X_pending(self, X_pending: Any = None) -> None:
        """Conditions on `m x d` pending points. Given the last ones and more, only those cost."""
        X = by_name(X_pending, self.prior.names, "X_pending")
        if X is None or len(X) == 0:
            self.X_pending, self._pending = None, None
            return
        X = as_matrix(X, self.prior.dim, "X_pending", self.prior.device).detach()
        known = X[:0] if self._pending is None else self._pending.prediction.X
        if not (len(known) and torch.equal(X[: len(known)], known)):
            self._pending, known = None, X[:0]
        if len(X) > len(known):
            self._add_pending(self.predictor.at(X[len(known) :].clone()))
        self.X_pending = X.clone()

    def _add_pending(self, new: Prediction) -> None:
        last, noise = self._pending, self._noise(new)
        self._pending = Pending.of(new, noise) if last is None else last.extended(new, noise)

    def draw_from_risk(self, size: int, seed: int) -> Particles:
        """Points in proportion to the present uncertainty."""
        target = self.predictor.target(self.log_risk_now, self.prior)
        with seeded(seed):
            return temper(target, size, SMC_STEPS)

    def log_risk_now(self, X: Tensor) -> Tensor:
        return self.predictor.map(lambda chunk: self._log_risk_of(self.predictor.at(chunk)), X)

    def _log_risk_of(self, prediction: Prediction) -> Tensor:
        """The `m` present risks, times the prior."""
        log_risk = self.predictor.average(
            self.log_risk(prediction, torch.zeros_like(prediction.mean))
        )
        return log_risk + self.prior_power * self.prior.log_prob(prediction.X)

    def _noise(self, prediction: Prediction) -> Tensor:
        if self._future_noise is None:
            noise = prediction.noise
        elif callable(self._future_noise):
            given = as_tensor(self._future_noise(prediction.X), "noise(X)", prediction.X.device)
            noise = self._to_model_scale(given.reshape(-1), prediction)
        else:
            noise = self._to_model_scale(prediction.X.new_tensor(self._future_noise), prediction)
        return torch.add(noise, prediction.variance, alpha=LEAST_NOISE)

    def _to_model_scale(self, noise: Tensor, prediction: Prediction) -> Tensor:
        """By the warp's slope at the GP's mean, or at the nearest training value."""
        warp, targets = self.predictor.warp, self.predictor.targets
        level = warp.inverse(prediction.mean.clamp(targets.min(), targets.max()))
        return noise * (2 * warp.log_slope(level)).exp()

    def _explained(self, prediction: Prediction) -> Tensor:
        """`h x m x p` factors whose products are the covariance that pending points remove."""
        if self._pending is None:
            return prediction.mean.new_zeros(*prediction.mean.shape, 0)
        return self._pending.explained(prediction)

    def _observe(
        self, batch: Prediction, explained: Tensor, q: int, cross: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Conditions on the `q` points of each of `b` batches.

        Args:
            batch: The prediction about the `b q` points.
            explained: `_explained(batch)`.
            q: The size of a batch.
            cross: `h x bq x m` covariances with `m` other points, given the pending ones.

        Returns:
            Each point's variance given those before it, `h x bq`, and the variance that each
            batch removes at the other points, `h x b x m`.
        """
        noise, floor = self._noise(batch), ROUNDING * batch.variance
        rows = batch.mean.new_zeros(*batch.mean.shape, 0) if cross is None else cross
        if q == 1:
            left = (batch.variance - explained.square().sum(-1)).maximum(floor)
            return left, rows.square() / (left + noise)[..., None]
        explained, rows, noise, floor = (
            x.unflatten(1, (-1, q)) for x in (explained, rows, noise, floor)
        )
        own = self.predictor.blocks(batch, q) - explained @ explained.mT
        root = root_of(own + noise.diag_embed(), noise)
        left = own.diagonal(dim1=-2, dim2=-1) - root.tril(-1).square().sum(-1)
        removed = torch.linalg.solve_triangular(root, rows, upper=False).square().sum(-2)
        return left.maximum(floor).flatten(1), removed

    def _pool(self, candidates: Prediction, nodes: Prediction | None = None) -> Pool:
        """Their covariances, given the pending points."""
        parts = [candidates] if nodes is None else [candidates, nodes]
        explained = torch.cat([self._explained(part) for part in parts], -2)
        covariance = torch.cat([self.predictor.covariance(candidates, x) for x in parts], -1)
        covariance.baddbmm_(explained[:, : len(candidates.X)], explained.mT, alpha=-1)
        variance = torch.cat([part.variance for part in parts], -1)
        left = (variance - explained.square().sum(-1)).maximum(ROUNDING * variance)
        taken = torch.zeros_like(candidates.X[:, 0], dtype=torch.bool)
        return Pool(covariance, left, self._noise(candidates), taken)

    def _candidates(self, X: Any) -> Prediction:
        X = by_name(X, self.prior.names, "candidates")
        return self.predictor.at(as_matrix(X, self.prior.dim, "candidates", self.prior.device))

    def _fenced(self, X: Tensor, values: Tensor, lowest: Tensor | float) -> Tensor:
        """The values of `... x q x d` batches; below `lowest` for those among hopeless values."""
        if self._fence is None:
            return values
        trespass = self._fence.trespass(X.flatten(0, -2)).view(X.shape[:-1]).sum(-1)
        return torch.where(trespass > 0, lowest - trespass, values)

    def _width(self) -> int:
        """The elements that one candidate point needs in an intermediate matrix."""
        return len(self.predictor.log_weights) * self.predictor.size

    def _room(self) -> int:
        """The elements that an intermediate matrix may have."""
        return self.predictor.room

    def _in_chunks(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        X = as_points(by_name(X, self.prior.names, "X"), self.prior.dim, device=self.prior.device)
        batches = X.reshape(-1, *X.shape[-2:])
        rows = max(self._room() // (X.shape[-2] * self._width()), 1)
        return in_chunks(function, batches, rows).reshape(X.shape[:-2] or (1,))


class Pointwise(LookAhead):
    """The sum of each point's log risk, given the pending points and the points before it.

    Each term is relative to the best among the evaluated points and some prior draws.
    """

    _best: Tensor
    _worst: Tensor

    def __init__(
        self, model: Model, prior: Any, X_pending: Any = None, *, noise: Noise = None
    ) -> None:
        super().__init__(model, prior, None, noise=noise)
        with torch.no_grad():
            probes = torch.cat([self.predictor.train_X, self.prior.sample(PROBES, seed=0)])
            terms = self._terms(probes[:, None])
            terms = terms[terms.isfinite()]
        self.register_buffer("_best", terms.max(), persistent=False)
        self.register_buffer("_worst", terms.min(), persistent=False)
        self.set_X_pending(X_pending)

    @torch.no_grad()
    def on_pool(self, candidates: Any) -> OnPool:
        """The same rule on `c x d` candidates, given the pending points, by their indices."""
        belief = self._candidates(candidates)
        ceiling, toll = self._ceiling(belief.X), self._toll_among(belief.X)
        offset = self._log_prior_factor(belief.X) - self._best

        def value(pool: Pool, rows: Tensor) -> Tensor:
            terms = self._term(belief, (belief.variance - pool.left).clamp_min(0))
            return self._bounded(terms + offset - toll(pool.taken), ceiling)[rows]

        return OnPool(self.model, self._pool(belief), value)

    def _value(self, X: Tensor) -> Tensor:
        return self._bounded(self._terms(X) - self._best, self._ceiling(X)).sum(-1)

    def _bounded(self, terms: Tensor, ceiling: Tensor) -> Tensor:
        terms = terms.where(terms > -math.inf, self._worst - self._best - PENALTY)
        return terms.where(ceiling == math.inf, ceiling)

    def _ceiling(self, X: Tensor) -> Tensor:
        """The values of those of `... x d` points that are among hopeless values; else inf."""
        free = torch.full_like(X[..., 0], math.inf)
        return self._fenced(X[..., None, :], free, self._worst - self._best - PENALTY)

    def _terms(self, X: Tensor) -> Tensor:
        batch = self.predictor.at(X.flatten(0, 1))
        left, _ = self._observe(batch, self._explained(batch), X.shape[-2])
        terms = self._term(batch, (batch.variance - left).clamp_min(0)).reshape(X.shape[:-1])
        factor = self._log_prior_factor(X)
        return torch.where(factor > -math.inf, terms + factor, -math.inf)

    def _log_prior_factor(self, X: Tensor) -> Tensor:
        log_prior = self.prior.log_prob(X)
        return torch.where(log_prior > -math.inf, self.prior_power * log_prior, -math.inf)

    def _toll_among(self, X: Tensor) -> Callable[[Tensor], Tensor | float]:
        """From which of `c x d` candidates are taken, to what else each loses by pending points."""
        return lambda taken: 0.0

    def _term(self, prediction: Prediction, reduction: Tensor) -> Tensor:
        """The value of each of `m` points, from `h x m` reductions."""
        return self.predictor.average(self.log_risk(prediction, reduction))


class Integrated(LookAhead):
    """Minimises the risk that will be left after the batch, integrated over the parameters.

    Args:
        model: A fitted single-output GP.
        prior: Whatever `Prior` accepts.
        X_pending: `m x d` points that are being evaluated.
        noise: The variance of a future evaluation: a number, or a function from `n x d` points
            to `n` variances. By default the model's own.
        points: `s x d` integration points, such as those of `quadrature.grid`. By default they
            are drawn in proportion to the present risk (Järvenpää et al., 2021, eq. 37).
        log_weights: `s` log-weights of `points`; by default equal, and summing to 1.
        seed: For drawing the points.
    """

    points: Tensor
    log_weights: Tensor
    _log_node_weights: Tensor
    _log_loss_now: Tensor

    def __init__(
        self,
        model: Model,
        prior: Any,
        X_pending: Any = None,
        *,
        noise: Noise = None,
        points: Any = None,
        log_weights: Any = None,
        seed: int = 0,
    ) -> None:
        self._nodes: Prediction | None = None
        super().__init__(model, prior, None, noise=noise)
        with torch.no_grad():
            if points is None:
                self._nodes, log_weights, log_risk = self._drawn_nodes(log_weights, seed)
            else:
                points, log_weights = as_quadrature(points, log_weights, self.prior)
                self._nodes = self.predictor.at(points)
                log_risk = self._log_risk_of(self._nodes)
            self._note_explained(self._explained(self._nodes))
            self.register_buffer("points", self._nodes.X)
            self.register_buffer("log_weights", log_weights)
            node_weights = log_weights + self.prior_power * self.prior.log_prob(self.points)
            self.register_buffer("_log_node_weights", node_weights, persistent=False)
            loss_now = (log_risk + log_weights).logsumexp(0)
            self.register_buffer("_log_loss_now", loss_now, persistent=False)
        if not self._log_loss_now.isfinite():
            raise ValueError("No integration point has prior mass. Pass points in the support.")
        self.set_X_pending(X_pending)

    def loss(self, X: Tensor) -> Tensor:
        """The expected loss after each batch and the pending points, `... x q x d -> ...`."""
        return self.log_loss(X).exp()

    def log_loss(self, X: Tensor) -> Tensor:
        """The log of `loss`, which does not underflow."""
        return self._in_chunks(self._log_loss, X)

    @torch.no_grad()
    def set_X_pending(self, X_pending: Any = None) -> None:
        super().set_X_pending(X_pending)
        if self._nodes is not None and self._pending is None:
            self._note_explained(self._explained(self._nodes))

    @torch.no_grad()
    def _derive(self, prior: Any) -> None:
        super()._derive(prior)
        if self._nodes is not None:
            self._nodes = self.predictor.at(self.points)
            self._note_explained(self._explained(self._nodes))

    def _add_pending(self, new: Prediction) -> None:
        known = self._nodes_explained[..., : 0 if self._pending is None else None]
        super()._add_pending(new)
        assert self._nodes is not None and self._pending is not None
        self._note_explained(self._pending.continued(self._nodes, new, known))

    def _note_explained(self, explained: Tensor) -> None:
        self._nodes_explained, self._pending_reduction = explained, explained.square().sum(-1)

    @torch.no_grad()
    def on_pool(self, candidates: Any) -> OnPool:
        """The same rule on `c x d` candidates, given the pending points, by their indices."""
        assert self._nodes is not None
        belief, variance = self._candidates(candidates), self._nodes.variance
        ceiling, chunk = self._ceiling(belief.X[:, None]), self.predictor.room // self._risk_width()

        def value(pool: Pool, rows: Tensor) -> Tensor:
            before = variance - pool.left[:, len(belief.X) :]
            log_loss = in_chunks(
                lambda some: self._log_loss_after(pool.removed_at_nodes(some).add_(before)),
                rows,
                max(chunk, 1),
            )
            return self._log_odds(log_loss).minimum(ceiling[rows])

        return OnPool(self.model, self._pool(belief, self._nodes), value)

    def _value(self, X: Tensor) -> Tensor:
        return self._log_odds(self._log_loss(X)).minimum(self._ceiling(X))

    def _log_odds(self, log_loss: Tensor) -> Tensor:
        # Those of the share removed have a useful gradient both early in a run, when one point
        # removes nearly all, and late, when it removes a thousandth.
        log_left = (log_loss - self._log_loss_now).clamp_max(0)
        return (LEAST_SHARE - log_left.expm1()).log() - log_left

    def _ceiling(self, X: Tensor) -> Tensor:
        """The values of those of `b x q x d` batches that may not be evaluated; else inf."""
        allowed = self.prior.allows(X.flatten(0, 1)).view(X.shape[:-1]).all(-1)
        ceiling = torch.full_like(X[:, 0, 0], FORBIDDEN).masked_fill(allowed, math.inf)
        return self._fenced(X, ceiling, FORBIDDEN)

    def _log_loss(self, X: Tensor) -> Tensor:
        assert self._nodes is not None
        batch = self.predictor.at(X.flatten(0, 1))
        explained = self._explained(batch)
        cross = self.predictor.covariance(batch, self._nodes)
        cross = torch.baddbmm(cross, explained, self._nodes_explained.mT, alpha=-1)
        _, removed = self._observe(batch, explained, X.shape[-2], cross)
        return self._log_loss_after(removed.transpose(0, 1) + self._pending_reduction)

    def _log_loss_after(self, reduction: Tensor) -> Tensor:
        """From the `b x h x s` variances that are removed at the nodes."""
        assert self._nodes is not None
        log_risk = self.log_risk(self._nodes, reduction)
        return (self.predictor.average(log_risk) + self._log_node_weights).logsumexp(-1)

    def _width(self) -> int:
        return super()._width() + self._risk_width()

    def _risk_width(self) -> int:
        # The risk makes about four matrices with a column for each node.
        return 4 * len(self.predictor.log_weights) * len(self.points)

    def _room(self) -> int:
        # Each chunk reads the nodes' whole `s x n` factor, so a fixed room would cost s squared.
        return max(self.predictor.room, len(self.points) * self.predictor.size // 4)

    def _drawn_nodes(self, log_weights: Any, seed: int) -> tuple[Prediction, Tensor, Tensor]:
        """Importance samples, their log-weights, and the present risk at them."""
        if log_weights is not None:
            raise ValueError("log_weights were given without points. Pass both, or neither.")
        particles = self.draw_from_risk(NODES if self.prior.dim <= 3 else MORE_NODES, seed)
        nodes = self.predictor.at(particles.X)
        log_risk = self._log_risk_of(nodes)
        return nodes, particles.log_mass - math.log(len(nodes.X)) - log_risk, log_risk
