"""Designs that maximise the acquisition with BoTorch's optimisers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from torch import Tensor

from ..inputs import as_count, require_share
from .base import Design, Memory, Rule, State
from .candidates import explore, off_faces
from .whitened import Whitened

CANDIDATES = 96  # Scored for each point and restart of an ascent; more hardly improve the best.
# A pool has so many candidates for each parameter, and so many more for each point that it gives.
# It gives at most `ROUND` points, since its covariance grows with the square of its size.
POOL, POOL_FOR_EACH, ROUND = 32, 12, 32
FIRST_STEP = 0.2  # Of an ascent, in whitened coordinates. Rprop adapts it from there.


@dataclass(frozen=True)
class Greedy(Design):
    """One point at a time, each with those before it pending (Järvenpää et al., 2021, eq. 32).

    `optimize_acqf_discrete` takes them from a pool of candidates near the posterior, and then
    `optimize_acqf` polishes the whole batch at once, which takes as many operations whatever its
    size. For an acquisition that has no `on_pool`, it is `optimize_acqf(sequential=True)`.

    Args:
        exploration: The share of points that fill gaps instead, in case the model is sure of a
            wrong mode. After `20 d` evaluations it fades in inverse proportion to their number.
            On a log-likelihood it is also that of the `LocalSearch` that goes before it.
        num_restarts: The ascents, each from candidates of its own. The best is kept.
        steps: Those of an ascent. Raise both if a simulation costs far more than a design.
    """

    exploration: float = 0.2
    num_restarts: int = 1
    steps: int = 12

    def __post_init__(self) -> None:
        require_share(self.exploration, "exploration")
        as_count(self.num_restarts, "num_restarts")
        as_count(self.steps, "steps")

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        explored = explore(state, q, self.exploration)
        if len(explored) == q:
            return explored, memory
        X = self._maximise(Whitened(state.with_pending(explored), rule), q - len(explored))
        return torch.cat([off_faces(state.prior, X), explored]), memory

    def _maximise(self, whitened: Whitened, q: int) -> Tensor:
        pools = getattr(whitened.acquisition, "can_pool", False)
        return self._ascend(whitened, q, self._starts(whitened, q) if pools else None)

    def _starts(self, whitened: Whitened, q: int) -> Tensor:
        """`num_restarts x q x d` greedy batches, in whitened coordinates."""
        batches = []
        for _ in range(self.num_restarts):
            X = whitened.state.X_tried[:0]
            while size := min(q - len(X), ROUND):
                whitened.set_pending_points(X)
                pool = whitened.pool(POOL * X.shape[-1] + POOL_FOR_EACH * size, size)
                X = torch.cat([X, best_of(pool, whitened.acquisition, size)])
            batches.append(whitened.whitened(X))
        whitened.set_X_pending(None)
        return torch.stack(batches)

    @torch.enable_grad()
    def _ascend(self, whitened: Whitened, q: int, starts: Tensor | None) -> Tensor:
        """Jointly from the `starts`; or with none, one point after another."""
        V, _ = optimize_acqf(
            whitened,
            whitened.bounds,
            q=q,
            num_restarts=self.num_restarts,
            raw_samples=CANDIDATES * self.num_restarts if starts is None else None,
            options={
                "optimizer_options": {"lr": FIRST_STEP},  # type: ignore[dict-item]
                # With so long a window it takes every step, and never waits for a GPU to decide.
                "stopping_criterion_options": {"maxiter": self.steps, "n_window": self.steps + 1},  # type: ignore[dict-item]
            },
            gen_candidates=whitened.ascend,  # type: ignore[arg-type]
            batch_initial_conditions=starts,
            sequential=starts is None,
            ic_generator=whitened.initial_conditions,  # type: ignore[arg-type]
            retry_on_optimization_warning=False,
        )
        if whitened.broken:  # It is said here, since `optimize_acqf` swallows warnings.
            name = type(whitened.acquisition).__name__
            warnings.warn(f"{name} has a NaN gradient; taking its best candidate.", stacklevel=2)
        return whitened.points(V.detach())


@dataclass(frozen=True)
class Joint(Greedy):
    """All the points of a batch together (Järvenpää et al., 2021, eq. 31).

    It is a long ascent by `optimize_acqf(sequential=False)`, from several greedy batches, for any
    acquisition that scores a batch.

    Args:
        exploration: As for `Greedy`.
        num_restarts: The ascents for the batch.
        steps: Those of an ascent.
    """

    num_restarts: int = 3
    steps: int = 30

    def _maximise(self, whitened: Whitened, q: int) -> Tensor:
        if whitened.believes and q > 1:
            raise ValueError(
                f"{type(whitened.acquisition).__name__} scores one point at a time, so Joint() "
                "cannot use it. Use design=Greedy(), or the q-version of the class."
            )
        return self._ascend(whitened, q, self._starts(whitened, q))


def best_of(candidates: Tensor, acquisition: AcquisitionFunction, q: int) -> Tensor:
    """`q` of `c x d` candidates, each the best given those before it."""
    if not getattr(acquisition, "can_pool", False):
        return optimize_acqf_discrete(acquisition, q, candidates)[0]
    by_index = acquisition.on_pool(candidates)  # type: ignore[operator]
    rows, _ = optimize_acqf_discrete(by_index, q, by_index.choices, unique=False)
    return candidates[rows[:, 0].long()]
