"""The points that look for a log-likelihood's modes: a climb, and restarts of it elsewhere.

A restart is a climb with a model of its own evaluations alone, so that the modes that are known
do not draw it back. It ends at a mode, or on reaching ground that is known to be higher.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..design.base import State, share_of
from ..design.candidates import nearby
from ..design.climb import TrustRegion, climb, noise_at_best, rising
from ..methods.base import Method
from ..models.contract import Fit
from ..models.log_likelihood import LogLikelihoodGP
from ..storage.ledger import Event, Ledger
from .fitting import fitted, hyperparameters_of
from .results import Results

RISING_SHARE = 0.4  # Of a batch, that climbs while the best still rises above a full core.
# The posterior's uncertainty at which restarts begin to get points, and at which they get most.
UNSETTLED, SETTLED = 0.1, 0.04
RESTART_SHARE = 4.0  # Times the design's share of exploration, once the posterior has settled.
EAGER_RESTARTS = 2  # So many get that share at once; later ones get less until then.
NEVER = 10**9  # A number of evaluations that no run reaches.
FIRST_RADIUS = 0.3  # Of a restart's first points, in the distance to the nearest higher evaluation.
OVERLAP = 0.15  # In a restart's frame, the distance within which a higher evaluation ends it.


@dataclass
class Search:
    """Chooses these points for one batch.

    Attributes:
        record: For the batch's event, once `points` has run.
    """

    ledger: Ledger
    method: Method
    results: Results
    state: State
    record: Event = field(default_factory=dict)

    def __post_init__(self) -> None:
        assert isinstance(self.state.model, LogLikelihoodGP)
        self.model = self.state.model
        self._earlier = [batch["search"] for batch in self.ledger.batches if "search" in batch]
        self._last = self._earlier[-1] if self._earlier else {}
        self._failed = self.results.X[~self.results.having(None)]
        self._none = self._failed[:0]

    def points(self, q: int, uncertainty: float, first_id: int) -> Tensor:
        """Up to `q x d` points, whose ids will count up from `first_id`."""
        model, restart = self.model, self._last.get("restart")
        trust = TrustRegion(**self._last.get("trust", {}))
        # A restart that has risen above all else has the only model that can finish its climb.
        leads = restart is not None and self._highest_id() in self._ids_of(restart["origin"])
        if leads and not model.core.full:
            climbs, restarts = 0, q
        elif not model.core.full:
            climbs, restarts = q, 0
        elif rising(model, self._recent(q)) and not leads:
            climbs, restarts = share_of(q, RISING_SHARE), 0
        else:
            climbs, restarts = 0, share_of(q, self._spare(uncertainty, leads))
        X = self._none
        if climbs:
            trust = trust.updated(model)
            X = climb(model, self.state.prior, self._pending(), self._failed, trust.factor, climbs)
        elif restarts:
            X, restart = self._restart(restart, restarts, self._recent(q))
        self.record = {
            "trust": asdict(trust),
            "restart": restart,
            "ids": list(range(first_id, first_id + len(X))),
            "by": restart["origin"] if restart and not climbs else None,
        }
        return X

    def _spare(self, uncertainty: float, leads: bool) -> float:
        """The share of the points that restarts get."""
        settled = min(max((UNSETTLED - uncertainty) / (UNSETTLED - SETTLED), 0), 1)
        # A side mode can be too irregular ever to settle, so the first restarts do not wait for
        # that. They give way to noise, under which every point counts.
        begun = len({search["by"] for search in self._earlier} - {None})
        doubt = min(EAGER_RESTARTS / max(begun, 1), 1) / (1 + noise_at_best(self.model) ** 2) ** 2
        most = min(RESTART_SHARE * getattr(self.method.design, "exploration", 0), 0.9)
        return max(settled, doubt, 0.5 * leads) * most

    def _restart(self, restart: Event | None, q: int, recent: int) -> tuple[Tensor, Event | None]:
        """The next points of the present restart, or the first of a new one."""
        if restart is not None and (step := self._carry_on(restart, q, recent)):
            return step
        restart = self._new_restart()
        return (restart and self._carry_on(restart, q, recent)) or (self._none, None)

    def _carry_on(self, restart: Event, q: int, recent: int) -> tuple[Tensor, Event] | None:
        """`None` if it has ended."""
        ids, prior = self._ids_of(restart["origin"]), self.state.prior
        own = self._among(ids)
        if not own.any():
            return None
        if own.sum() < prior.dim + 3:
            if len(ids & self.ledger.finished().keys()) > 4 * (prior.dim + 3):
                return None  # Nearly all around it fail.
            centres = self.model.points[own][:1].expand(q, -1)
            return nearby(
                prior, centres, torch.full_like(centres[:, 0], restart["radius"])
            ), restart
        # What the whole run has learned of the values' structure spares it searches of its own.
        first = Fit(hyperparameters_of(self.model), size=1, searched=NEVER)
        last = Fit(**restart["fit"]) if "fit" in restart else first
        model: Any
        model, fit = fitted(
            self.method, self.results.training(own), self.state.posterior.prior, last
        )
        # One that trails must gain more than a typical draw lies below its mode, to be worth it.
        gain = 1 if self._highest_id() in ids else max(prior.dim / 2, 1)
        if self._overtaken(model, own) or (model.core.full and not rising(model, recent, gain)):
            return None
        trust = TrustRegion(**restart.get("trust", {})).updated(model)
        X = climb(model, prior, self._pending(), self._failed, trust.factor, q)
        return X, restart | {"fit": asdict(fit), "trust": asdict(trust)}

    def _overtaken(self, model: LogLikelihoodGP, own: Tensor) -> bool:
        """Whether another climb has been higher, right beside the best of this one."""
        assert model.frame is not None
        heights = self.model.heights
        with torch.no_grad():
            higher = model.frame.transform(self.model.points[heights > heights[own].max()])
            best = model.frame.transform(model.points[model.core.indices[:1]])
        return bool(((higher - best).norm(dim=-1) < OVERLAP).any())

    @torch.no_grad()
    def _new_restart(self) -> Event | None:
        """From a high evaluation that is far from any higher one (Rinnooy Kan and Timmer, 1987)."""
        model, frame = self.model, self.model.frame
        assert frame is not None
        climbed = {i for search in self._earlier for i in (*search["ids"], search["by"])}
        # A broad side mode's region can hold the whole initial design, which still deserves a turn.
        first = {p["id"] for b in self.ledger.batches if "step" not in b for p in b["proposals"]}
        untried = self._among(first).index_fill(0, model.core.indices, False)
        known = (frame.region.overshoot(frame.transform(model.points)) == 0) & ~untried
        free = (~self._among(climbed) & ~known & (model.values > -1e100)).nonzero()[:, 0]
        if len(free) == 0:
            return None
        free = free[model.heights[free].argsort(descending=True, stable=True)]
        U = self.state.prior.box.transform(model.points)
        higher = model.heights > model.heights[free, None]
        room = torch.where(higher, torch.cdist(U[free], U), 1e3).amin(-1).clamp_max(1)
        ranks = torch.arange(len(free), device=free.device)
        best = (room / (model.dim + ranks).sqrt()).argmax()
        origin = self.results.train_ids[int(free[best])]
        return {"origin": origin, "radius": FIRST_RADIUS * float(room[best])}

    def _ids_of(self, origin: int) -> set[int]:
        return {origin, *(i for s in self._earlier if s["by"] == origin for i in s["ids"])}

    def _among(self, ids: set[int]) -> Tensor:
        """Which of the model's evaluations have these ids."""
        return self._none.new_tensor([i in ids for i in self.results.train_ids], dtype=torch.bool)

    def _highest_id(self) -> int:
        return self.results.train_ids[int(self.model.core.indices[0])]

    def _pending(self) -> Tensor:
        return self._none if self.state.X_pending is None else self.state.X_pending

    def _recent(self, q: int) -> int:
        """How many evaluations it takes to tell that the best has stopped rising."""
        return max(2 * self.model.dim + 5, q)
