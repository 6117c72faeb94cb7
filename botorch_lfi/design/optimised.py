"""Designs that maximise the acquisition with BoTorch's optimisers."""

from __future__ import annotations

import warnings
from abc import abstractmethod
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
FEW_STEPS = 2  # An ascent of so many steps gains next to nothing over a pool's best candidate.
FIRST_STEP = 0.2  # Of an ascent, in whitened coordinates. Rprop adapts it from there.


@dataclass(frozen=True)
class _Optimised(Design):
    exploration: float = 0.2
    num_restarts: int = 1
    steps: int = 2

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

    @abstractmethod
    def _maximise(self, whitened: Whitened, q: int) -> Tensor: ...

    @torch.enable_grad()
    def _ascend(self, whitened: Whitened, q: int, *, sequential: bool) -> Tensor:
        V, _ = optimize_acqf(
            whitened,
            whitened.bounds,
            q=q,
            num_restarts=self.num_restarts,
            raw_samples=CANDIDATES * self.num_restarts,
            options={
                "optimizer_options": {"lr": FIRST_STEP},  # type: ignore[dict-item]
                # With so long a window it takes every step, and never waits for a GPU to decide.
                "stopping_criterion_options": {"maxiter": self.steps, "n_window": self.steps + 1},  # type: ignore[dict-item]
            },
            gen_candidates=whitened.ascend,  # type: ignore[arg-type]
            sequential=sequential,
            ic_generator=whitened.initial_conditions,  # type: ignore[arg-type]
            retry_on_optimization_warning=False,
        )
        if whitened.broken:  # It is said here, since `optimize_acqf` swallows warnings.
            name = type(whitened.acquisition).__name__
            warnings.warn(f"{name} has a NaN gradient; taking its best candidate.", stacklevel=2)
        return whitened.points(V.detach())


@dataclass(frozen=True)
class Greedy(_Optimised):
    """One point at a time, each with those before it pending (Järvenpää et al., 2021, eq. 32).

    By default `optimize_acqf_discrete` takes the points from a pool of candidates near the
    posterior. With more restarts or steps, or an acquisition that has no `on_pool`, each point is
    an ascent by `optimize_acqf(sequential=True)`.

    Args:
        exploration: The share of points that fill gaps instead, in case the model is sure of a
            wrong mode. After `20 d` evaluations it fades in inverse proportion to their number.
            On a log-likelihood it is also that of the `LocalSearch` that goes before it.
        num_restarts: The ascents for each point. Each brings 96 more candidates.
        steps: Those of an ascent. Raise both if a simulation costs far more than a design.
    """

    def _maximise(self, whitened: Whitened, q: int) -> Tensor:
        pools = getattr(whitened.acquisition, "can_pool", False)
        if not pools or self.num_restarts > 1 or self.steps > FEW_STEPS:
            return self._ascend(whitened, q, sequential=True)
        X = whitened.state.X_tried[:0]
        while size := min(q - len(X), ROUND):
            whitened.set_pending_points(X)
            pool = whitened.pool(POOL * X.shape[-1] + POOL_FOR_EACH * size, size)
            X = torch.cat([X, best_of(pool, whitened.acquisition, size)])
        return X


@dataclass(frozen=True)
class Joint(_Optimised):
    """All the points of a batch together (Järvenpää et al., 2021, eq. 31).

    It calls `optimize_acqf(sequential=False)`, from greedy batches of candidates.

    Args:
        exploration: As for `Greedy`.
        num_restarts: The ascents for the batch.
        steps: Those of an ascent.
    """

    num_restarts: int = 3
    steps: int = 30

    def _maximise(self, whitened: Whitened, q: int) -> Tensor:
        return self._ascend(whitened, q, sequential=False)


def best_of(candidates: Tensor, acquisition: AcquisitionFunction, q: int) -> Tensor:
    """`q` of `c x d` candidates, each the best given those before it."""
    if not getattr(acquisition, "can_pool", False):
        return optimize_acqf_discrete(acquisition, q, candidates)[0]
    by_index = acquisition.on_pool(candidates)  # type: ignore[operator]
    rows, _ = optimize_acqf_discrete(by_index, q, by_index.choices, unique=False)
    return candidates[rows[:, 0].long()]
