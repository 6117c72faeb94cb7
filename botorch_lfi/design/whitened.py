"""An acquisition as BoTorch's optimisers get it: with good starts, in coordinates that suit it."""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.generation import gen_candidates_torch
from torch import Tensor

from ..acquisition.lookahead import Integrated
from ..numerics.objectives import factorise
from ..prior.box import Box, ScaledBox
from .base import Rule, State
from .candidates import INSET, around, preferred, promising
from .rules import acquisition_for, believing

LEADERS = 12  # The restarts of a joint ascent take their points among so many best candidates.
WORST = -1e300  # The value of a point that may be evaluated, but that the acquisition cannot rank.
DISTINCT = 1e-3  # In whitened coordinates, the distance within which a point repeats another.


class Whitened(AcquisitionFunction):
    """An acquisition in coordinates in which the region of interest has unit size."""

    X_pending: Any

    def __init__(self, state: State, rule: Rule) -> None:
        super().__init__(state.model)
        self.state, self.rule, self.believes = state, rule, False
        self.acquisition = source = acquisition_for(rule, state)
        self.nodes = (
            source.points if isinstance(source, Integrated) else state.posterior.particles.X
        )
        frame = state.posterior.predictor.frame
        self.cube: Box | ScaledBox
        if frame is None:
            self.cube = state.prior.box
            spread = self.cube.transform(self.nodes).std(0).nan_to_num(1).clamp(1e-6, 0.3)
            self.root = torch.diag(spread / 2)
        else:
            self.cube = frame.cube(state.prior.bounds)
            self.root = factorise(frame.gaussians(self.cube)[1][0]).T / 2
        self.whiten = torch.linalg.inv(self.root)
        faces = torch.stack([INSET * self.whiten, (1 - INSET) * self.whiten])
        self.bounds = torch.stack(faces.aminmax(dim=0)).sum(1)
        self.broken = self.root.new_zeros((), dtype=torch.bool)  # Whether a gradient was NaN.
        self.set_X_pending(None)

    def whitened(self, X: Tensor) -> Tensor:
        return self.cube.transform(X) @ self.whiten

    def points(self, V: Tensor) -> Tensor:
        return self.cube.untransform((V @ self.root).clamp(INSET, 1 - INSET))

    def forward(self, X: Tensor) -> Tensor:
        return self.acquisition(self.points(X))

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending = X_pending
        V = self.bounds[:0] if X_pending is None else X_pending.detach()
        self.set_pending_points(self.points(V))

    def set_pending_points(self, X: Tensor) -> None:
        """Adds `m x d` points, in the user's units, to those that the study has in flight."""
        state = self.state.with_pending(X)
        self.occupied = self.whitened(state.occupied)
        if not self.believes:
            try:
                self.acquisition.set_X_pending(state.X_pending)
            except UnsupportedError:
                self.believes = True
        if self.believes and state.X_pending is not None:
            self.acquisition = acquisition_for(self.rule, believing(state))

    @torch.no_grad()
    def pool(self, count: int, least: int) -> Tensor:
        """About `count` distinct new candidates; unusable ones only to make up the `least`."""
        X = around(self.state.prior, self.cube, self.nodes, count)
        V = self.whitened(X)
        twins = (torch.cdist(V - V[0], V - V[0]) < DISTINCT).tril(-1).any(-1)
        usable = self._usable(X[:, None]) & ~twins
        return X[preferred(usable, max(int(usable.sum()), least))]

    def initial_conditions(self, q: int, num_restarts: int, raw_samples: int, **_: Any) -> Tensor:
        """BoTorch's `ic_generator`: `num_restarts x q x d` starts, the first of them greedy."""
        if q == 1:
            return self._best_candidates(raw_samples, num_restarts)
        if self.believes:
            raise ValueError(
                f"{type(self.acquisition).__name__} scores one point at a time, so Joint() "
                "cannot use it. Use design=Greedy(), or the q-version of the class."
            )
        starts = self.bounds.new_zeros(num_restarts, 0, self.bounds.shape[-1])
        for _turn in range(q):
            self.set_X_pending(starts[0])
            best = self._best_candidates(raw_samples, LEADERS)
            others = torch.randint(len(best), (num_restarts - 1,), device=best.device)
            starts = torch.cat([starts, torch.cat([best[:1], best[others]])], 1)
        self.set_X_pending(None)
        return starts

    def ascend(
        self, starts: Tensor, acquisition: Whitened, **options: Any
    ) -> tuple[Tensor, Tensor]:
        """BoTorch's `gen_candidates_torch` by Rprop, which needs no scale for the values.

        A start is kept if its ascent ends lower, or where none may go.
        """

        def watch(_step: int, _loss: Tensor, gradient: Tensor) -> Any:
            self.broken |= gradient.isnan().any()

        V, values = gen_candidates_torch(
            starts.clone(), acquisition, optimizer=torch.optim.Rprop, callback=watch, **options
        )
        with torch.no_grad():
            before = _ranked(self(starts), self._usable(self.points(starts)))
            better = _ranked(values, self._usable(self.points(V))) > before
        return V.where(better[:, None, None], starts), values.where(better, before)

    @torch.no_grad()
    def _best_candidates(self, count: int, kept: int) -> Tensor:
        """The best `kept x 1 x d` of about `count` new points.

        It masks where it could select or branch, since either would make the host wait for a GPU.
        """
        X = around(self.state.prior, self.cube, self.nodes, count)[:, None]
        usable = self._usable(X)
        rows = _ranked(self.acquisition(X), usable | ~usable.any()).topk(kept).indices
        return self.whitened(X[rows]).clamp(*self.bounds)

    def _usable(self, X: Tensor) -> Tensor:
        """Which of `k x q x d` batches may be evaluated, and repeat no other point."""
        V = self.whitened(X)
        gaps = torch.cdist(V.flatten(0, 1) - V[0, 0], self.occupied - V[0, 0]).amin(-1)
        twins = ((V[:, :, None] - V[:, None]).norm(dim=-1) < DISTINCT).sum(-1)
        distinct = (gaps.view(V.shape[:-1]) > DISTINCT) & (twins == 1)
        return (promising(self.state.prior, X, self.nodes) & distinct).all(-1)


def _ranked(values: Tensor, usable: Tensor) -> Tensor:
    """Finite values where they are usable, and -inf elsewhere."""
    return values.nan_to_num(WORST, neginf=WORST).where(usable, -math.inf)
