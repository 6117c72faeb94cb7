"""The search for a log-likelihood's modes: a climb on the GP, and restarts on a local model."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inputs import require_share
from ...models.contract import focus_of
from ...models.regions.modes import FLOOR, Core, bulk_depth, floored
from ..base import Design, Memory, Rule, State, share_of
from ..candidates import spread
from ..runs import Runs
from .climb import TrustRegion, climb, rising
from .restart import Restart, stalled
from .sweep import LEAST_DIM, Sweep
from .terrain import Terrain

RISING_SHARE = 0.4  # Of a batch, that climbs while the best still rises above a full core.
MOST_RISING = 20  # Points of that share. More crowd one trust region, and each is its own search.
RECENT = 5  # The best still rises if it rose within so many evaluations, and two a parameter.
NOISE_MARGIN = 3.0  # Standard deviations of noise, beyond a nat, within which heights are equal.
# A climb on the GP or a leader that has not arrived after so many evaluations a parameter, and as
# many batches, is crawling. The other then takes over from the best point.
CRAWLING = 12
MANY = 8  # From so many parameters on the leader goes first: the GP needs `d^2 / 2` points.
LEADER_SHARE = 0.9  # Of a batch, for a restart from the best point. The GP may yet overtake it.
# The posterior's uncertainty at which other restarts begin to get points, and get most.
UNSETTLED, SETTLED = 0.1, 0.04
RESTART_SHARE = 4.0  # Times the share of exploration, once the posterior has settled.
MOST_SHARE = 0.9  # The acquisition always keeps some, to refine the posterior that is found.
# So many need not wait for that, and later ones get less until then. They wait only until the bulk
# has more evaluations than so many quadratics have terms.
EAGER_RESTARTS, LEARNT = 2, 2
QUIET = 0.5  # With noise of a larger standard deviation, only the GP can tell where the top is.
# With more noise than this, evaluations in the posterior never cease to sharpen it. So restarts
# wait until it has settled, and then get only the share of exploration. Nor is there a sweep.
EXACT = 0.1
STEPS_TO_TOP = 10  # About so many evaluations for each parameter end a restart from a shoulder.
WIDTH = 5  # The most points that a restart takes from a batch, or `d + 1`. More get a second one.


@dataclass(frozen=True)
class LocalSearch(Design):
    """Finds the modes of a log-likelihood, and leaves the rest of a batch to the next in a `Chain`.

    Until the posterior is found, it climbs on the GP from the best evaluation, within a trust
    region. If that is slow, it goes on with a local quadratic, which follows narrow ridges. Once a
    mode is learnt, it sweeps along each parameter, and restarts from the shoulders that this shows,
    and then from other evaluations that the mode does not explain.

    Args:
        exploration: The share of a batch that restarts get, or with exact values a quarter of that.
            With 0 it only climbs on the GP.
    """

    exploration: float = 0.2

    def __post_init__(self) -> None:
        require_share(self.exploration, "exploration")

    def before_fit(self, runs: Runs, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        record = Record.read(memory, runs)
        if self.exploration == 0 or len(runs.prior.grid.categorical) == runs.prior.dim:
            return runs.X[:0], record.written()
        restarts = _Restarts(runs, record, min(RESTART_SHARE * self.exploration, MOST_SHARE))
        return restarts.points(q), record.written()

    def choose(self, state: State, rule: Rule, q: int, memory: Memory) -> tuple[Tensor, Memory]:
        if (runs := state.runs) is None:
            raise TypeError(
                "LocalSearch needs log-likelihoods. Use it with LogLikelihood or "
                "SyntheticLikelihood, or build the state with State.of(model, prior, X, Y)."
            )
        record, X, focus = Record.read(memory, runs), runs.X[:0], focus_of(state.model)
        record.climbing = False
        if focus is None:  # The GP sees the whole box, and has no frame to climb in.
            if record.noise is None:
                record.noise = _noise_at(runs.X[runs.values.argmax()[None]], state)
            return X, record.written()
        record.noise, full = _noise_at(focus.best, state), focus.core.full
        recent = max(2 * runs.prior.dim + RECENT, q)
        record.climbing = not full or (
            rising(focus, recent, record.noise) and not _Restarts(runs, record, 0).summit_is_known()
        )
        if count := record.climbing * (min(share_of(q, RISING_SHARE), MOST_RISING) if full else q):
            record.trust = record.trust.updated(focus)
            X = climb(state, focus, runs.X[runs.values.isinf()], record.trust.factor, count)
        return X, record.written()


@dataclass
class Record:
    """What the search keeps from one batch to the next; it is journalled.

    Attributes:
        first: The id of its first point.
        seams: The lower limits of the parameters. Where a periodic one turns, restarts are void.
        climbing: Whether the posterior is yet to be found.
        noise: The standard deviation at the best evaluation, once a GP has told it.
        trust: Of the climb on the GP.
        leader: The restart that goes on from the best evaluation, whoever found that.
        restarts: The others that are under way.
        ended: For each that has ended, the ids of its first and of its best evaluation.
        sweep: The latest, through the best evaluation of that time.
    """

    first: int
    seams: list[float]
    climbing: bool = True
    noise: float | None = None
    trust: TrustRegion = field(default_factory=TrustRegion)
    leader: Restart | None = None
    restarts: list[Restart] = field(default_factory=list)
    ended: list[tuple[int, int]] = field(default_factory=list)
    sweep: Sweep | None = None

    @classmethod
    def read(cls, memory: Memory, runs: Runs) -> Record:
        """From a design's memory; a new one if that has none."""
        seams = runs.prior.support[0].clamp_min(FLOOR).tolist()
        if (stored := memory.get("search")) is None:
            return cls(runs.next_id, seams)

        def restart(fields: dict[str, Any]) -> Restart:
            axes, centre = (runs.X.new_tensor(fields[name]) for name in ("axes", "centre"))
            return Restart(fields["ids"], axes, centre, fields["size"])

        record = cls(**stored | {"trust": TrustRegion(**stored["trust"])})
        record.sweep = stored.get("sweep") and Sweep(**stored["sweep"])
        record.ended = [*record.ended]  # It grows, and the journal's own list must not.
        if record.seams != seams:
            return replace(record, seams=seams, leader=None, restarts=[])
        leader = stored["leader"] and restart(stored["leader"])
        return replace(record, leader=leader, restarts=[*map(restart, stored["restarts"])])

    def written(self) -> Memory:
        """As a design's memory."""

        def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: v.tolist() if isinstance(v, Tensor) else v for k, v in fields}

        return {"search": asdict(self, dict_factory=plain)}


class _Restarts:
    """Advances the restarts by one batch, and keeps `record` up to date."""

    def __init__(self, runs: Runs, record: Record, share: float) -> None:
        self.runs, self.record, self.share, self.dim = runs, record, share, runs.prior.dim
        self.terrain = Terrain(runs.prior, runs.X, floored(runs.values))
        self.heights = self.terrain.heights.clamp_min(FLOOR)
        self.core, self.X = Core.of(self.heights, self.dim), runs.X[:0]
        self.bulk = self.heights >= self.heights.max() - bulk_depth(self.dim)
        self.noise = record.noise if runs.noise is None else runs.noise
        self.quiet = self.noise is not None and self.noise <= QUIET
        self.exact = self.noise is not None and self.noise <= EXACT
        self.sweeps = self.exact and len(self.terrain.ordered) >= LEAST_DIM

    def points(self, q: int) -> Tensor:
        """Up to `q x d`."""
        record, width = self.record, min(q, max(WIDTH, self.dim + 1))
        if record.leader is not None and self._has_crawled(record.leader, q):
            record.leader = None
        if record.leader is None and self._is_slow(q) and not self.summit_is_known():
            axes = self.terrain.axes_around(self.core.indices)
            record.leader = self._begin(int(self.core.indices[0]), axes)
        if record.leader is not None:
            if count := share_of(q, LEADER_SHARE) if q > width else q * share_of(1, LEADER_SHARE):
                record.leader = self._advance(record.leader, self.heights > -math.inf, count)
        elif (self.core.full and not record.climbing) or self._a_restart_leads():
            self._others(width * share_of(q // width, self._spare()), width)
        return self.X

    def summit_is_known(self) -> bool:
        """Whether a restart has ended about as high as any evaluation."""
        summits = self.heights[self.runs.among([best for _, best in self.record.ended])]
        margin = 1 + NOISE_MARGIN * (self.noise or 0)
        return bool((summits > self.heights.max() - margin).any())

    def unsearched(self, sweep: Sweep) -> list[int]:
        """The rows of its shoulders from which no restart has ended, the farthest first."""
        searched, lines = {i for i, _ in self.record.ended}, sweep.lines(self.runs, self.terrain)
        found = sorted((each for line in lines for each in line.shoulders()), reverse=True)
        return [each.row for each in found if self.runs.ids[each.row] not in searched]

    def _others(self, wanted: int, width: int) -> None:
        record = self.record
        if wanted and self.sweeps and not self._a_restart_leads():
            self._sweep(wanted)
        waiting, record.restarts = sorted(record.restarts, key=self._urgency, reverse=True), []
        for _ in range(wanted + 2):
            if len(self.X) == wanted:
                break
            restart = waiting.pop(0) if waiting else self._fresh()
            if restart is None:  # Nothing hints at another mode, so look where nothing is known.
                self.X = torch.cat([self.X, self._in_gaps(wanted - len(self.X))])
                break
            count = min(width, wanted - len(self.X))
            if advanced := self._advance(restart, self.runs.among(restart.ids), count):
                record.restarts.append(advanced)
        record.restarts += waiting

    def _sweep(self, count: int) -> None:
        """Adds up to `count` of the sweep's points to `X`, or else restarts from its shoulders."""
        record, first = self.record, self.runs.next_id
        sweep = Sweep.current(record.sweep, self.runs, self.terrain)
        self.X = sweep.remaining(self.runs, self.terrain)[:count]
        record.sweep = replace(sweep, ids=[*sweep.ids, *range(first, first + len(self.X))])
        if sweep.is_finished(self.runs, self.terrain):
            begun = {restart.ids[0] for restart in record.restarts}
            rows = [row for row in self.unsearched(sweep) if self.runs.ids[row] not in begun]
            # The other parameters are as at the mode, so the mode's own scales suit the steps.
            axes = self.terrain.axes_around(self.core.indices)
            record.restarts += [self._begin(row, axes) for row in rows]

    def _urgency(self, restart: Restart) -> tuple[bool, bool]:
        sweep = self.record.sweep
        return self._leads(restart), sweep is not None and restart.ids[0] in sweep.ids

    def _in_gaps(self, q: int) -> Tensor:
        """Up to `q x d` points far from all the others. None is nearest to a failure."""
        prior, tried, failed = self.runs.prior, self.runs.X, self.runs.values.isinf()
        X = spread(prior, torch.cat([tried, self.X]), q)
        nearest = torch.cdist(prior.box.transform(X), prior.box.transform(tried)).argmin(-1)
        return X[~failed[nearest]]

    def _advance(self, restart: Restart, own: Tensor, count: int) -> Restart | None:
        """Adds its next `count` points to `X`; or notes that it has ended."""
        if not own.any():
            return None
        pending = len(self.runs.pending.intersection(restart.ids))
        if (step := restart.advance(self.terrain, own, pending, count)) is None:
            best = int(self.heights.where(own, -math.inf).argmax())
            self.record.ended.append((restart.ids[0], self.runs.ids[best]))
            return None
        first, self.X = self.runs.next_id + len(self.X), torch.cat([self.X, step[0]])
        return replace(step[1], ids=[*restart.ids, *range(first, first + count)])

    def _is_slow(self, q: int) -> bool:
        """Whether the climb on the GP has ended, stalled, or crawls; never under noise."""
        if not self.quiet or self._a_restart_leads():
            return False
        spent = sum(i >= self.record.first for i in self.runs.ids)
        crawls = not self.core.full and (spent < self._turn(q)) == (self.dim >= MANY)
        records = self.heights.cummax(0).values[-spent - 1 :]
        return crawls or not self.record.climbing or stalled(records, self.dim, q)

    def _turn(self, q: int) -> int:
        """The evaluations that the climb or the leader gets, whichever goes first."""
        return CRAWLING * max(self.dim, q)

    def _has_crawled(self, leader: Restart, q: int) -> bool:
        """Whether a leader that went first has had its turn, and has not arrived."""
        end = self.record.first + self._turn(q)
        went_first = self.dim >= MANY and max(leader.ids[:2]) < end
        return went_first and self.runs.next_id >= end and not self.core.full

    def _spare(self) -> float:
        """The share of the points that the other restarts get."""
        if self._a_restart_leads():
            return LEADER_SHARE
        settled = (UNSETTLED - self.runs.uncertainty) / (UNSETTLED - SETTLED)
        if not self.exact:
            return min(max(settled, 0), 1) * self.share / RESTART_SHARE
        # A side mode can be too irregular ever to settle.
        learnt = int(self.bulk.sum()) / ((self.dim + 1) * (self.dim + 2) / 2) - LEARNT
        eager = min(learnt, 1, EAGER_RESTARTS / max(len(self.record.ended), 1))
        return min(max(settled, eager, 0), 1) * self.share

    def _leads(self, restart: Restart) -> bool:
        return self.runs.ids[int(self.core.indices[0])] in restart.ids

    def _a_restart_leads(self) -> bool:
        return any(map(self._leads, self.record.restarts))

    def _fresh(self) -> Restart | None:
        used = [*self.record.ended, *(restart.ids for restart in self.record.restarts)]
        free = ~self.bulk & ~self.runs.among([i for ids in used for i in ids])
        row = self.terrain.promising(free, self.bulk)
        return None if row is None else self._begin(row, self.terrain.first_axes())

    def _begin(self, row: int, axes: Tensor) -> Restart:
        return Restart([self.runs.ids[row]], axes, self.terrain.Z[row])


class Confirmation(NamedTuple):
    """How far the search has ruled out a higher mode than the best evaluation's.

    Attributes:
        needed: About how many more evaluations it wants.
        plateaus: For each parameter along which that mode is one, a value at its edge.
    """

    needed: int
    plateaus: dict[str, float]

    @classmethod
    def of(cls, runs: Runs, memory: Memory) -> Confirmation | None:
        """From a design's memory; `None` if these values get no sweep."""
        record, names = Record.read(memory, runs), runs.prior.names
        if not (search := _Restarts(runs, record, 0)).sweeps:
            return None
        sweep = Sweep.current(record.sweep, runs, terrain := search.terrain)
        awaited = len(sweep.remaining(runs, terrain)) + len(runs.pending.intersection(sweep.ids))
        edges = {line.column: line.plateau_edge() for line in sweep.lines(runs, terrain)}
        return cls(
            awaited + STEPS_TO_TOP * runs.prior.dim * len(search.unsearched(sweep)),
            {names[j]: float(runs.X[row, j]) for j, row in edges.items() if row is not None},
        )


def _noise_at(x: Tensor, state: State) -> float:
    """The noise's standard deviation at a `1 x d` point."""
    return float(state.posterior.predictor.noise(x).mean().sqrt())
