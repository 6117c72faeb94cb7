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
        usable = self._usable(X[:, None])[:, 0] & ~twins
        return X[preferred(usable, max(int(usable.sum()), least))]

    @torch.no_grad()
    def initial_conditions(self, num_restarts: int, raw_samples: int, **_: Any) -> Tensor:
        """BoTorch's `ic_generator` for one point: the best `num_restarts x 1 x d` candidates.

        It masks where it could select or branch, since either would make the host wait for a GPU.
        """
        X = around(self.state.prior, self.cube, self.nodes, raw_samples)[:, None]
        usable = self._usable(X)[:, 0]
        rows = _ranked(self.acquisition(X), usable | ~usable.any()).topk(num_restarts).indices
        return self.whitened(X[rows])

    def ascend(
        self, starts: Tensor, acquisition: Whitened, **options: Any
    ) -> tuple[Tensor, Tensor]:
        """BoTorch's `gen_candidates_torch` by Rprop, which needs no scale for the values.

        A point that ends where none may go returns to its start, as does a batch that ends lower.
        """

        def watch(_step: int, _loss: Tensor, gradient: Tensor) -> Any:
            self.broken |= gradient.isnan().any()

        starts = starts.detach().clamp(*self.bounds)
        V, _ = gen_candidates_torch(
            starts.clone(), acquisition, optimizer=torch.optim.Rprop, callback=watch, **options
        )
        with torch.no_grad():
            both = torch.cat([starts, V.where(self._usable(self.points(V))[..., None], starts)])
            values = _ranked(self(both), self._usable(self.points(both)).all(-1))
        (before, after), V = values.chunk(2), both[len(starts) :]
        return V.where((after > before)[:, None, None], starts), after.maximum(before)

    def _usable(self, X: Tensor) -> Tensor:
        """Which points of `k x q x d` batches may be evaluated, and repeat no other point."""
        V = self.whitened(X)
        gaps = torch.cdist(V.flatten(0, 1) - V[0, 0], self.occupied - V[0, 0]).amin(-1)
        twins = ((V[:, :, None] - V[:, None]).norm(dim=-1) < DISTINCT).sum(-1)
        distinct = (gaps.view(V.shape[:-1]) > DISTINCT) & (twins == 1)
        return promising(self.state.prior, X, self.nodes) & distinct


def _ranked(values: Tensor, usable: Tensor) -> Tensor:
    """Finite values where they are usable, and -inf elsewhere."""
    return values.nan_to_num(WORST, neginf=WORST).where(usable, -math.inf)
