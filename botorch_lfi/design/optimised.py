"""Designs that maximise the acquisition through BoTorch's `optimize_acqf`."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.exceptions.errors import OptimizationGradientError
from botorch.optim import optimize_acqf
from torch import Tensor

from ..acquisition.lookahead import Integrated
from ..acquisition.scipy_notice import GRADIENT_TOLERANCE
from ..inputs import require_share
from .base import Design, Memory, Rule, State
from .candidates import INSET, around, explore, from_unit, promising
from .rules import acquisition_for, believing

FIRST_CANDIDATES, MORE_CANDIDATES = 32, 128
FLAT = 0.3


@dataclass(frozen=True)
class _Optimised(Design):
    exploration: float = 0.2

    def __post_init__(self) -> None:
        require_share(self.exploration, "exploration")

    def _choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        explored = explore(state, q, self.exploration)
        if len(explored) == q:
            return explored, memory
        best = self._maximise(_Search(state._awaiting(explored), rule), q - len(explored))
        return torch.cat([best, explored]), memory

    @abstractmethod
    def _maximise(self, search: _Search, q: int) -> Tensor: ...


@dataclass(frozen=True)
class Greedy(_Optimised):
    """One point at a time, each with those before it pending (Järvenpää et al., 2021, eq. 32).

    Args:
        exploration: The share of points that fill gaps instead, in case the model is sure of a
            wrong mode. After `20 d` evaluations it fades in inverse proportion to their number.
    """

    def _maximise(self, search: _Search, q: int) -> Tensor:
        X = search.hot[:0]
        for _ in range(q):
            search.set_pending(X)
            X = torch.cat([X, search.next_point()])
        return X


@dataclass(frozen=True)
class Joint(_Optimised):
    """All the points of a batch together (Järvenpää et al., 2021, eq. 31).

    Args:
        exploration: As for `Greedy`.
    """

    def _maximise(self, search: _Search, q: int) -> Tensor:
        starts = search.hot.new_zeros(3, 0, search.hot.shape[-1])
        for _ in range(q):
            search.set_pending(starts[0])
            best = search.best_starts(16, *search.candidates(FIRST_CANDIDATES))
            others = torch.randint(len(best), (2,), device=best.device)
            starts = torch.cat([starts, torch.cat([best[:1], best[others]])], 1)
        if q > 1 and search.believes:
            raise ValueError(
                f"{type(search.acquisition).__name__} scores one point at a time, so Joint() "
                "cannot use it. Use design=Greedy(), or the q-version of the class."
            )
        search.set_pending(starts[0, :0])
        return search.polish(starts, steps=30)


class _Search(AcquisitionFunction):
    """An acquisition in coordinates in which the region of interest has unit size.

    L-BFGS-B's first step and its stopping rules are absolute, so it needs such coordinates.
    """

    def __init__(self, state: State, rule: Rule) -> None:
        super().__init__(state.model)
        self.state, self.rule, self.believes = state, rule, False
        self.acquisition = acquisition_for(rule, state)
        self.integrated = isinstance(self.acquisition, Integrated)
        source: Any = self.acquisition
        self.hot: Tensor = source.points if self.integrated else state.posterior._particles.X
        self.unit = state.prior.box.transform(self.hot).std(0).nan_to_num(1).clamp(1e-6, 0.3) / 2
        self.occupied, self.height, self.depth = state._occupied, 0.0, 1.0

    def forward(self, X: Tensor) -> Tensor:
        value = self.acquisition(self.state.prior.box.untransform(X * self.unit))
        return (value - self.height) / self.depth

    def set_pending(self, X: Tensor) -> None:
        state = self.state._awaiting(X)
        self.occupied = state._occupied
        if not self.believes:
            try:
                self.acquisition.set_X_pending(state.X_pending)
            except UnsupportedError:
                self.believes = True
        if self.believes and state.X_pending is not None:
            self.acquisition = acquisition_for(self.rule, believing(state))

    def next_point(self) -> Tensor:
        """The best `1 x d` point, with no more search than the acquisition's shape repays."""
        X, values = self.candidates(FIRST_CANDIDATES)
        if self.integrated and _tied(values):
            return X[values.argmax()]
        start = self.best_starts(1, X, values)
        # If sixteen candidates gain nearly as much as the best, gradients have little to add.
        if self.integrated and self.depth < 4 * FLAT:
            return self.nudge(start[0])
        return self.polish(start, steps=2)

    @torch.no_grad()
    def candidates(self, count: int) -> tuple[Tensor, Tensor]:
        """About `count x 1 x d` new points that may be evaluated, and their values."""
        X = around(self.state.prior, self.hot, count)[:, None]
        X = X[self._usable(X)]
        values = self.acquisition(X) if len(X) else X.new_zeros(0)
        return X, values.nan_to_num(-math.inf, neginf=-math.inf)

    def best_starts(self, count: int, X: Tensor, values: Tensor) -> Tensor:
        """The best `count x 1 x d` among these candidates and more, which set the value's scale."""
        more, more_values = self.candidates(MORE_CANDIDATES)
        X, values = torch.cat([X, more]), torch.cat([values, more_values])
        top = values.topk(min(max(count, 16), len(X)))
        self.height = float(top.values[0].nan_to_num(neginf=0))
        self.depth = float((top.values[0] - top.values[-1]).nan_to_num(1, 1)) * 4 or 1.0
        return X[top.indices[:count]]

    @torch.no_grad()
    def nudge(self, start: Tensor) -> Tensor:
        """The best of a `1 x d` point and some close by, at a fifth of the cost of `polish`."""
        U = self.state.prior.box.transform(start).expand(32, -1)
        steps = self.unit * torch.randn_like(U) * 10 ** -torch.rand_like(U[:, :1])
        X = from_unit(self.state.prior, U + steps)[:, None]
        X = torch.cat([start[None], X[self._usable(X)]])
        return X[self.acquisition(X).nan_to_num(-math.inf).argmax()]

    @torch.enable_grad()
    def polish(self, starts: Tensor, steps: int) -> Tensor:
        """The best `q x d` batch that a few gradient steps find from `k x q x d` starts."""
        prior = self.state.prior
        bounds = torch.stack([INSET / self.unit, (1 - INSET) / self.unit])
        try:
            with warnings.catch_warnings():
                # A line search that gives up still leaves a point no worse than its start.
                warnings.simplefilter("ignore", OptimizationWarning)
                warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)
                V, values = optimize_acqf(
                    self,
                    bounds,
                    q=starts.shape[1],
                    num_restarts=len(starts),
                    batch_initial_conditions=(prior.box.transform(starts) / self.unit).clamp(
                        *bounds
                    ),
                    options={"maxiter": steps, "maxls": 4, GRADIENT_TOLERANCE: 1e-2},
                    return_best_only=False,
                    retry_on_optimization_warning=False,
                )
        except OptimizationGradientError:
            name = type(self.acquisition).__name__
            warnings.warn(f"{name} has a NaN gradient; taking its best candidate.", stacklevel=2)
            return starts[0]
        assert values is not None
        X = from_unit(prior, V.detach() * self.unit)
        values = torch.where(self._usable(X), values.nan_to_num(-math.inf), -math.inf)
        return X[values.argmax()] if values.max() > -1e300 else starts[0]

    def _usable(self, X: Tensor) -> Tensor:
        """Which of `k x q x d` batches may be evaluated, and repeat no other point."""
        prior = self.state.prior
        V, occupied = (prior.box.transform(x) / self.unit for x in (X, self.occupied))
        gaps = torch.cdist(V.flatten(0, 1), occupied).amin(-1).view(V.shape[:-1])
        distinct = (gaps > 1e-3) & (((V[:, :, None] - V[:, None]).norm(dim=-1) < 1e-3).sum(-1) == 1)
        return (promising(prior, X, self.hot) & distinct).all(-1)


def _tied(log_gains: Tensor) -> bool:
    """Whether four candidates gain within a tenth of the best, so that more would hardly beat it.

    What even the worst gains is due to the pending points, and does not count.
    """
    gains = log_gains.softmax(0).sort(descending=True).values
    return len(gains) >= 16 and bool(gains[3] - gains[-1] > 0.9 * (gains[0] - gains[-1]))
