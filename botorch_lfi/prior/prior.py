"""The prior: a density, its support, and the finite box in which we search."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data import float_type, in_full, listed, same, shown
from ..inputs import (
    MOST_PARAMETERS,
    as_count,
    as_matrix,
    check_size,
)
from ..numerics.objectives import has_gradient
from ..numerics.seeding import seeded
from . import angles
from .blocks import Block, Nested
from .bounds import as_bounds
from .box import Box
from .discrete import Grid
from .parameters import Parameters, numbered
from .reading import block_of, entries_of, joint_block, require_agreement
from .whitening import Whitening

PILOT_DRAWS = 2**14
MOST_SHOWN = 50  # Entries of its text.
SURPLUS = 1.1  # Draws for each that should be needed, so that a second round is rare.
EDGE, PRESSING = 0.05, 0.02  # A posterior presses if this outer part of the box has this mass.
BLURRED = 0.01  # Of the box: a spacing of floats at which told points have lost their places.


class Prior(Parameters):
    """A prior over `d` parameters, and the values of any that are fixed.

    Args:
        spec: One of: a `2 x d` tensor or array of bounds (uniform); a dict or list of scalar
            torch, pyro or scipy distributions, in which a `(low, high)` tuple is a uniform and a
            number fixes the parameter; one joint distribution; a posterior; another `Prior`. A
            distribution may be any object with `sample` and `log_prob`, or `rvs` and `logpdf`.
            A discrete distribution, a `range`, a `Choice` or a list of strings is a discrete one.
            An entry whose draws are vectors is an array, with the parameters `name[0]`, ...
        bounds: Limits that truncate the prior: a dict of `(low, high)` for any of the parameters,
            a pair for each, or `2 x d`. They may be infinite, or `None`.
        names: The parameters' names; by default a dict's keys, or `theta1`, `theta2`, ...
        constraint: Maps an `n x d` tensor to `n` booleans, true where the prior has mass. It gets
            a column for any fixed parameter too.
        periodic: The names of the parameters whose two limits are the same point, as an angle's
            are. One with a von Mises prior is periodic already, from -pi to pi unless `bounds`
            gives another turn, or an arc.

    Attributes:
        names: Of the `d` parameters that are not fixed.
        fixed: The values of the others, by name.
        all_names: Of both kinds, in the order in which a simulator gets them.
        arrays: The length of each array, by its name.
        support: `2 x d` limits outside which there is no mass, perhaps infinite. A discrete
            parameter's lie half a step beyond its values.

    Example:
        >>> prior = Prior({"rate": torch.distributions.LogNormal(0.0, 2.0), "shift": (-1, 1)})
        >>> prior.sample(100, seed=0).shape
        torch.Size([100, 2])
    """

    blocks: list[Block]
    box: Box
    constraints: tuple[Callable[[Tensor], Any], ...] = ()
    log_weight: Callable[[Tensor], Tensor] | None = None
    acceptance: float  # The share of `surveyed` draws that the bounds and constraints allow.
    surveyed: int
    whitening: Whitening
    smooth: bool  # Whether torch has the gradient of its density.

    def __init__(
        self,
        spec: Any,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        constraint: Callable[[Tensor], Any] | None = None,
        *,
        periodic: Any = None,
    ) -> None:
        if names is not None:
            names = (names,) if isinstance(names, str) else tuple(map(str, names))
        reshaped = not (bounds is None and constraint is None and periodic is None)
        if isinstance(spec, Prior):
            vars(self).update(vars(spec.unturned() if reshaped else spec))
        else:
            with seeded(0):
                self._assemble(spec, names)
        if names is not None:
            self._rename(names)
        if bounds is not None:
            self._truncate(bounds)
        if periodic is not None:
            self._close(periodic)
        if constraint is not None:
            if not callable(constraint):
                raise TypeError(f"constraint={constraint!r}. Pass a function of n x d points.")
            self.constraints += (constraint,)
        if reshaped or not isinstance(spec, Prior):
            self._survey()

    def __repr__(self) -> str:
        parts = {name: f"= {in_full(value)}" for name, value in self.fixed.items()}
        for name, (low, high) in zip(self.names, self.bounds.T.tolist(), strict=True):
            # Enough digits to resolve the width, however far it is from zero.
            digits = 4 + max(int(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
            ends = f"[{low:.{digits}g}, {high:.{digits}g}]" + " (periodic)" * (
                name in self.periodic
            )
            parts[name] = f"in {self.levels.get(name, ends)}"
        parts |= {name: f"of length {length}" for name, length in self.arrays.items()}
        texts = [f"{name} {parts[name]}" for name in self.places]
        return f"Prior({listed(texts, most=MOST_SHOWN)})"

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` search box: the support, cut where it goes on far beyond the mass."""
        return self.box.bounds.clone()

    # The distribution.

    def log_prob(self, X: Any) -> Tensor:
        """The log density, `... x d -> ...`; -inf outside the support.

        `bounds` and `constraint` remove mass and do not scale up the rest. A discrete parameter
        gives the probability of its nearest level.
        """
        X = self.read(X)
        if X.device != self.device:
            return self.to(X.device).log_prob(X)
        if len(flat := X.reshape(-1, self.dim)) == 0:
            return X.sum(-1)
        # On the very edge many densities are 0 or infinite, and their gradients NaN.
        inner = self.snap(flat.clamp(*self._interior))
        columns = self._at_home(inner).split([b.support.shape[-1] for b in self.blocks], -1)
        terms = [
            b.log_prob(_within(b, x, b.support[0]))
            for b, x in zip(self.blocks, columns, strict=True)
        ]
        value = torch.stack(terms).sum(0)
        if self.log_weight is not None:
            value = value + self.log_weight(inner)
        return value.where(self.allows(flat) & ~value.isnan(), -math.inf).reshape(X.shape[:-1])

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """`n x d` draws. With no seed they come from torch's generator, as a distribution's do."""
        if seed is not None:
            with seeded(seed):
                return self.sample(n)
        n = as_count(n, "n")
        draws = self._draw(math.ceil(SURPLUS * n / self.acceptance))
        while len(draws) < n:
            draws = torch.cat([draws, self._draw(math.ceil(n / self.acceptance))])
        return draws[:n]

    def propose(self, n: int) -> tuple[Tensor, Tensor]:
        """`n x d` draws before rejection, and which of them the bounds and constraints allow."""
        if self._home is not None:
            X, allowed = self.unturned().propose(n)
            return self.wrap(X), allowed
        lower, upper = self.support
        starts = zip(
            self.blocks, lower.split([b.support.shape[-1] for b in self.blocks]), strict=True
        )
        X = torch.cat([_within(block, block.sample(n), start) for block, start in starts], -1)
        return X, self.allows(X) & ((lower < X) & (upper > X)).all(-1)

    def allows(self, X: Tensor) -> Tensor:
        """Which of `n x d` points the bounds and the constraints leave in."""
        allowed = ((self.support[0] <= X) & (self.support[1] >= X)).all(-1)
        for constraint in self.constraints:
            verdict = constraint(self._with_fixed(self.snap(self._at_home(X).detach())))
            verdict = torch.as_tensor(verdict, device=X.device)
            if verdict.dtype != torch.bool or verdict.shape not in ((len(X),), (len(X), 1)):
                raise ValueError(
                    f"The constraint gave {verdict.dtype} of shape {tuple(verdict.shape)} for "
                    f"{len(X)} points. Return a boolean for each row, as in X[:, 0] < X[:, 1]."
                )
            allowed = allowed & verdict.reshape(-1)
        return allowed

    def to(self, device: torch.device | str) -> Prior:
        """The same prior on `device`."""
        if (device := torch.device(device)) == self.device:
            return self
        tensors = {k: x.to(device) for k, x in vars(self).items() if isinstance(x, Tensor)}
        blocks, box = [b.to(device) for b in self.blocks], copy.deepcopy(self.box).to(device)
        weight = self.log_weight and partial(_at_home, self.log_weight, self.device)
        parts = {"blocks": blocks, "box": box, "whitening": self.whitening.to(device)}
        return self.replaced(log_weight=weight, **parts, **tensors)

    def weighted(self, log_weight: Callable[[Tensor], Tensor]) -> Prior:
        """A copy whose density, but not its draws, is multiplied by `exp(log_weight)`."""
        return self.replaced(log_weight=log_weight)

    def replaced(self, **attributes: Any) -> Prior:
        """A copy with other attributes."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    # Told points.

    def evaluated(self, X: Any) -> Tensor:
        """`n x d` `points` at which a simulator may have been run. It refuses any others."""
        kind, (lower, upper) = float_type(X), self.bounds
        X = as_matrix(self.read(X, device=self.device), self.dim).detach()
        blurred = float(np.finfo(kind).eps) * X.abs() > BLURRED * (upper - lower)
        for _, j in blurred.nonzero()[: int(kind != np.float64)].tolist():
            raise ValueError(
                f"X is in {kind}, which has too few digits for {self.names[j]!r} beside the width "
                "of its prior. Keep the points in float64 throughout."
            )
        for name, levels in self.levels.items():
            x = X[:, self.names.index(name)].cpu()
            level, low, high = levels.cells(x)
            for value in x[(low <= x) & (x <= high) & ~torch.tensor(same(x, level, high - low))][
                :1
            ]:
                raise ValueError(f"X has {name} = {in_full(value.item())}. Give one of {levels}.")
        return self.points(X)

    def reader_without(self, names: Sequence[str]) -> Prior:
        """A copy that lacks these parameters, for `evaluated` and `roundings` alone."""
        kept = [j for j, name in enumerate(self.names) if name not in names]
        grid = replace(self.grid, levels=tuple(self.grid.levels[j] for j in kept))
        return self.replaced(
            all_names=tuple(name for name in self.all_names if name not in names),
            fixed={name: value for name, value in self.fixed.items() if name not in names},
            arrays={name: size for name, size in self.arrays.items() if f"{name}[0]" not in names},
            support=self.support[:, kept],
            box=Box(self.bounds[:, kept], self.box.logarithmic[kept], spacing=grid),
            grid=grid,
            blocks=[],
            _periods=self._periods[kept],
        )

    def roundings(self, given: Tensor, exact: Tensor) -> np.ndarray:
        """`n x m` squared distances in widths of the box; infinite unless they are roundings."""
        lower, upper = self.bounds
        widths = torch.where(self.box.logarithmic, exact * (upper / lower).log(), upper - lower)
        widths = widths.where(self.grid.widths(exact) == 0, 1e-300).abs()
        # Rounding may cross an angle's seam.
        nearest = angles.wrapped(exact, given[:, None] - self._periods / 2, self._periods)
        a, b, w = (part.cpu().numpy() for part in (given[:, None], nearest, widths))
        with np.errstate(all="ignore"):
            return np.where(same(a, b, w).all(-1), np.square((a - b) / w).sum(-1), math.inf)

    # The turns of the angles. Models and samplers know only boxes, so they get the turn in which
    # the posterior is in one piece.

    def turned(self, seams: Tensor) -> Prior:
        """A copy in which each periodic parameter's turn begins at its entry of the `d` seams."""
        home = self.unturned()
        support = angles.turn_from(seams, home.support, self._periods)
        return home if support.equal(home.support) else home._moved_to(support, home.support)

    def turned_from(self, draws: Callable[[], Tensor]) -> Prior:
        """Itself, or if the `n x d` draws crowd around a seam, a copy that is turned from them."""
        if not self.periodic:
            return self
        seams = angles.quiet_seams(draws(), self.support[0], self._periods)
        return self if seams.equal(self.support[0]) else self.turned(seams)

    def unturned(self) -> Prior:
        """The prior with each periodic parameter in the turn that the user gave it."""
        return self if self._home is None else self._moved_to(self._home, None)

    # The search box.

    def in_box(self, X: Tensor) -> Tensor:
        return ((self.box.bounds[0] <= X) & (self.box.bounds[1] >= X)).all(-1)

    def covering(self, X: Tensor) -> Prior:
        """A copy whose box takes in the `n x d` points, as far as the support goes."""
        box = self.box
        usable = X.where(X.isfinite() & ((X > 0) | ~box.logarithmic), box.bounds[0])
        limits = torch.stack(torch.cat([box.bounds, usable]).aminmax(dim=0)).clamp(*self.support)
        return self.replaced(box=Box(self.grid.outward(limits), box.logarithmic, spacing=self.grid))

    def at_box_edge(self, draws: Tensor, share: float = PRESSING) -> Tensor:
        """`2 x d` booleans: the cuts against which over a `share` of posterior draws pile up."""
        U = self.box.transform(draws)
        pressed = torch.stack([U < EDGE, U > 1 - EDGE]).double().mean(1) > share
        return pressed & (self.box.bounds != self.support)

    def grown(self, draws: Tensor) -> Prior:
        """A copy whose box reaches half its width further wherever the draws press on a cut."""
        below, above = self.at_box_edge(draws).double()
        return self.covering(self.box.untransform(torch.stack([-below / 2, 1 + above / 2])))

    # Building it.

    def _assemble(self, spec: Any, names: tuple[str, ...] | None) -> None:
        """Reads the entries. If `names` are the keys of a dict, the parameters take their order."""
        self.blocks, self.fixed, self.periodic, self.arrays = [], {}, (), {}
        if layout := _layout_of(spec):
            self._add("", spec, layout.names)
            self.all_names, self.periodic, self.arrays = (
                layout.names,
                layout.periodic,
                layout.arrays,
            )
        elif (entries := entries_of(spec)) is None:
            self._add("", spec, ())
            self.all_names = numbered(sum(block.support.shape[-1] for block in self.blocks))
        else:
            if isinstance(entries, list):
                entries = dict(zip(_names_of(entries, names), entries, strict=True))
            elif names is not None and sorted(names) == sorted(entries):
                entries = {name: entries[name] for name in names}
            for name, entry in entries.items():
                self._add(name, entry, tuple(entries))
                if len(self.blocks) > MOST_PARAMETERS:
                    break
            self.all_names = self.expanded(entries)
            for name in {*entries} & {*self.expanded(self.arrays)}:
                raise ValueError(f"The prior has {name!r} alone and in an array. Rename one.")
        check_size(0, len(self.names), MOST_PARAMETERS)
        if not self.blocks:
            fault = f"fixes every parameter: {self.fixed!r:.80}" if self.fixed else "is empty"
            raise ValueError(f"The prior {fault}. Give a distribution, or a (low, high) tuple.")
        supports = [block.support for block in self.blocks]
        device = next((s.device for s in supports if not s.is_cpu), torch.device("cpu"))
        self.blocks = [block.to(device) for block in self.blocks]
        self.support = torch.cat([block.support for block in self.blocks], -1)
        levels = (block.levels or [None] * block.support.shape[-1] for block in self.blocks)
        self.grid = Grid(tuple(chain.from_iterable(levels)))
        circular = [name for name, flag in zip(self.names, self._circular(), strict=True) if flag]
        self._close([*self.periodic, *circular])

    def _add(self, name: str, entry: Any, kept: Sequence[str]) -> None:
        """The entry of the parameter `name`; with no name, that of them all."""
        block: Block | float
        if layout := _layout_of(entry):
            block = Nested(layout if isinstance(entry, Prior) else entry, layout)
            if lost := {key: x for key, x in layout.fixed.items() if key not in kept}:
                warnings.warn(
                    f"The prior that this one is made from also fixes {lost}, which is left out. "
                    "If the simulator needs those values, bind them with functools.partial.",
                    stacklevel=4,
                )
        else:
            block = block_of(entry, repr(name)) if name else joint_block(entry)
        if not isinstance(block, Block):
            self.fixed[name] = block
            return
        self.blocks.append(block)
        if name and (length := block.support.shape[-1]) > 1:
            self.arrays = {**self.arrays, name: length}

    def _truncate(self, bounds: Any) -> None:
        """`bounds` may be for the free parameters, or for all."""
        bounds = self.by_element(bounds, "bounds") if isinstance(bounds, Mapping) else bounds
        read = partial(as_bounds, bounds, device=self.device)
        try:
            limits = read(self.dim, names=self.names)
        except ValueError:
            if not self.fixed:
                raise
            limits = read(len(self.all_names), names=self.all_names)
            for name, (low, high) in zip(self.all_names, limits.T.tolist(), strict=True):
                if not low <= self.fixed.get(name, low) <= high:
                    raise ValueError(
                        f"The prior fixes {name!r} at {in_full(self.fixed[name])}, outside its "
                        f"bounds ({in_full(low)}, {in_full(high)}). Change one of the two."
                    ) from None
            limits = limits[:, [self.all_names.index(name) for name in self.names]]
        old, levels = self.support, list(self.grid.levels)
        cut = torch.stack([old[0].maximum(limits[0]), old[1].minimum(limits[1])])
        circles = (old.new_tensor(self._circular()) > 0) & (self._periods > 0)
        self.support = angles.arcs(old, limits).where(circles, cut)
        for j, (name, ends) in enumerate(zip(self.names, limits.T.tolist(), strict=True)):
            if own := levels[j]:
                if (own := own.within(*ends)) is None:
                    raise ValueError(f"The bounds {ends} leave {name!r} no value. Widen them.")
                levels[j], self.support[:, j] = own, old.new_tensor(own.span)
            elif self.support[0, j] >= self.support[1, j]:
                raise ValueError(
                    f"The bounds {ends} leave nothing of the prior of {name!r}, which lies in "
                    f"{old[:, j].tolist()}. Change either."
                )
        whole = (self.support.diff(dim=0)[0] >= (1 - angles.FULL) * self._periods).tolist()
        kept = [name for name in self.periodic if whole[self.names.index(name)]]
        self.grid, self.periodic = replace(self.grid, levels=tuple(levels)), ()
        self._close(kept)

    def _survey(self) -> None:
        """Sets the search box from a pilot sample, and checks a user's density against that."""
        with seeded(0):
            tried, X = PILOT_DRAWS, self._draw(PILOT_DRAWS)
            if len(X) < PILOT_DRAWS / 16:
                tried, X = 64 * PILOT_DRAWS, self._draw(64 * PILOT_DRAWS)
            X = self.grid.dithered(X)
        if len(X) < 64:
            raise ValueError(
                f"Only {len(X)} of {tried} prior draws meet the bounds {self.support.tolist()} "
                "and the constraint. Check them, or choose distributions that lie in that region."
            )
        self.acceptance, self.surveyed = len(X) / tried, tried
        uneven = X.new_tensor([own is not None for own in self.grid.uneven.levels]) > 0
        box = Box.of_prior(X, self.support, (self._periods > 0) | uneven)
        self._set_box(box.bounds, box.logarithmic)
        sizes = [block.support.shape[-1] for block in self.blocks]
        self.whitening = Whitening.of(X, self.support, self.grid.widths(X[0]) > 0, sizes)
        columns = zip(self.blocks, self._at_home(X[:8]).split(sizes, -1), strict=True)
        self.smooth = all(any(b.levels) or has_gradient(b.log_prob, x) for b, x in columns)
        if self.log_weight is None and not all(block.trusted for block in self.blocks):

            def evenly(X: Tensor) -> Tensor:
                return self.log_prob(self.grid.unevened(X))

            with seeded(1), torch.no_grad():  # Its steps must be independent of the draws.
                require_agreement(evenly, self.grid.evened(X), self.names)

    def _set_box(self, limits: Tensor, logarithmic: Tensor) -> None:
        self.box = Box(self.grid.outward(limits), logarithmic, spacing=self.grid)
        lower, upper = self.box.bounds
        margin = torch.where(logarithmic, lower, upper - lower) * 1e-12
        margin = margin.where(self.grid.widths(lower) == 0, 0.0)
        nudged = torch.stack([self.support[0] + margin, self.support[1] - margin])
        self._interior = nudged.nextafter(self.support.flip(0))

    def _moved_to(self, support: Tensor, home: Tensor | None) -> Prior:
        moved = self.replaced(
            support=support, _home=home, whitening=self.whitening.shifted(support)
        )
        moved._set_box(support.where(self._periods > 0, self.box.bounds), self.box.logarithmic)
        return moved

    def _circular(self) -> list[bool]:
        return [block.circular for block in self.blocks for _ in range(block.support.shape[-1])]

    def _draw(self, n: int) -> Tensor:
        X, allowed = self.propose(n)
        return X[allowed]


def prior_for(spec: Any, train_X: Tensor) -> Prior:
    """The prior beside a model: on the device of its points, with a box that takes them in."""
    prior = Prior(spec).to(train_X.device)
    if prior.dim != train_X.shape[-1]:
        raise ValueError(
            f"The prior has {prior.dim} parameters and the model {train_X.shape[-1]}. Pass the "
            "prior of the model's inputs; bounds are 2 x d."
        )
    return prior.covering(train_X)


def _within(block: Block, X: Tensor, lower: Tensor) -> Tensor:
    """A block's points, with any angles in the turns that begin at `lower`."""
    return angles.wrapped(X, lower, block.support.diff(dim=0)[0]) if block.circular else X


def _layout_of(spec: Any) -> Prior | None:
    """The prior that names the parameters of a posterior or of a prior."""
    layout = spec if isinstance(spec, Prior) else getattr(spec, "prior", None)
    return layout.unturned() if isinstance(layout, Prior) and hasattr(spec, "log_prob") else None


def _names_of(entries: list[Any], given: tuple[str, ...] | None) -> tuple[str, ...]:
    """A posterior or a prior keeps its parameter's name, and the rest go by their places."""
    places = numbered(len(entries))
    if given is not None and len(given) == len(entries):
        return places
    own = [layout.names[0] if (layout := _layout_of(entry)) else "theta1" for entry in entries]
    names = tuple(p if name == "theta1" else name for p, name in zip(places, own, strict=True))
    if len(set(names)) < len(names):
        raise ValueError(f"The prior's entries have the names {shown(names)}. Pass a dict.")
    return names


def _at_home(function: Callable[[Tensor], Tensor], home: torch.device, X: Tensor) -> Tensor:
    return function(X.to(home)).to(X.device)
