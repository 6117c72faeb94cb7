"""The parameters of a prior, and points as a user writes and reads them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np
import torch
from torch import Tensor

from ..data import Axis, Layout, float_type, in_full, is_labelled, same, shown
from ..inputs import (
    Device,
    as_points,
    as_tensor,
)
from . import angles
from .discrete import Grid, Levels


class Parameters:
    """Named parameters, of which some may be fixed, discrete or periodic. `Prior` sets them."""

    all_names: tuple[str, ...]
    fixed: dict[str, float]
    arrays: Mapping[str, int] = {}  # The length of each. Its elements are `name[0]`, and so on.
    support: Tensor
    periodic: tuple[str, ...]
    grid: Grid
    _periods: Tensor
    _home: Tensor | None = None  # The support as the user gave it, if the seams have moved since.

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in self.all_names if name not in self.fixed)

    @property
    def places(self) -> dict[str, int | slice]:
        """Where each lone parameter and each array lies among `all_names`, in their order."""
        owners = {element: name for name in self.arrays for element in self.expanded([name])}
        places: dict[str, int | slice] = {}
        for j, name in enumerate(self.all_names):
            if name in owners:
                places.setdefault(owners[name], slice(j, j + self.arrays[owners[name]]))
            else:
                places[name] = j
        return places

    def expanded(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names, with its elements' in the place of each array's."""
        every = ([f"{n}[{i}]" for i in range(self.arrays.get(n, 0))] or [n] for n in names)
        return tuple(name for part in every for name in part)

    def by_element(self, settings: Mapping[str, Any], what: str) -> dict[str, Any]:
        """A setting by name. An array's is one for all its elements, or else one for each.

        A tuple is a `(low, high)` range, of which each end may be either.
        """
        found = {}
        for name, value in settings.items():
            if name not in self.arrays:
                found[name] = value
                continue
            names = self.expanded([name])
            ranged = isinstance(value, tuple) and len(value) == 2
            parts = [
                x.tolist() if hasattr(x, "tolist") else x for x in (value if ranged else [value])
            ]
            parts = [x if isinstance(x, list | tuple) else [x] * len(names) for x in parts]
            if any(len(part) != len(names) for part in parts):
                raise ValueError(
                    f"{what}[{name!r}] is {value!r:.60}, for an array of {len(names)}. Give one "
                    "value or that many; for a range, a tuple of two such."
                )
            found |= dict(zip(names, zip(*parts, strict=True) if ranged else parts[0], strict=True))
        return found

    @property
    def levels(self) -> dict[str, Levels]:
        """The values of each discrete parameter, by its name."""
        return {n: own for n, own in zip(self.names, self.grid.levels, strict=True) if own}

    @property
    def discrete(self) -> tuple[str, ...]:
        """The names of the discrete parameters."""
        return tuple(self.levels)

    @property
    def texts(self) -> dict[str, dict[str, float]]:
        """For each parameter with choices that are no numbers, their numbers by their labels."""
        return {name: levels.texts for name, levels in self.levels.items() if levels.texts}

    @property
    def meanings(self) -> dict[str, Mapping[float, Any]]:
        """For the parameters that are not plain floats, what any number but an `int` stands for."""
        fixed = {name: {value: value} for name, value in self.fixed.items()}
        return {**fixed, **{name: levels.choices for name, levels in self.levels.items()}}

    @property
    def dim(self) -> int:
        """The number of parameters that are not fixed."""
        return self.support.shape[-1]

    @property
    def device(self) -> torch.device:
        """Where the prior's tensors are."""
        return self.support.device

    def read(self, X: Any, name: str = "X", device: Device = None) -> Tensor:
        """A user's points as `... x n x d`: matched by any labels, and less any fixed columns."""
        kind = float_type(X) if self.fixed else np.dtype(float)
        X = as_tensor(X if isinstance(X, Tensor) else self._numbers(X, name), name, device)
        if not self.fixed or X.shape[-1:] != (len(self.all_names),):
            return as_points(X, self.dim, name)
        for key, value in self.fixed.items():
            column = X[..., self.all_names.index(key)].detach().cpu().numpy().reshape(-1)
            # Its size is no guide to a fair rounding: a thousandth of a date is seven years.
            other = ~same(column, value, min(abs(value) / 500, 1)) & (column != kind.type(value))
            if other.any() and X.ndim == self.dim == 1:
                return X[:, None]
            if other.any():
                raise ValueError(
                    f"{name} has {key} = {in_full(column[other][0])}, and the prior fixes it at "
                    f"{in_full(value)}. Leave out those points, or give {key!r} a distribution; if "
                    "it was only rounded, leave out its column."
                )
        return torch.atleast_2d(X[..., [self.all_names.index(key) for key in self.names]])

    def points(self, X: Any, name: str = "X", device: Device = None) -> Tensor:
        """`read`, with periodic parameters brought into the support, and discrete ones snapped."""
        return self.snap(self.wrap(self.read(X, name, device)))

    def snap(self, X: Tensor) -> Tensor:
        """`... x d` points, with each discrete parameter at the nearest of its levels."""
        return self.grid.snap(X)

    def wrap(self, X: Tensor) -> Tensor:
        """`... x d` points, with each periodic parameter moved by whole turns into the support."""
        return self._wrap_from(None, X)

    def complete(self, X: Any) -> Tensor:
        """`... x d` points as a simulator takes them, with a column for each of `all_names`."""
        whole = self._with_fixed(self.snap(self._wrap_from(self._home, self.read(X))))
        return whole[0] if getattr(X, "shape", None) == (self.dim,) else whole

    def columns(self, X: Any) -> dict[str, np.ndarray]:
        """`n x d` points as a table's columns: arrays, with fixed ones, and choices themselves."""
        whole = self.complete(self.read(X).reshape(-1, self.dim)).detach().cpu().numpy()
        columns = dict(zip(self.all_names, whole.T, strict=True))
        for name, levels in self.levels.items():
            values = np.fromiter(map(levels.value, columns[name].tolist()), object, len(whole))
            columns[name] = values if levels.texts else np.array(values.tolist())
        return columns

    def cells(self, X: Any) -> list[list[str]]:
        """The same row by row, as the shortest text that gives each value back."""
        levels, rows = self.levels, self.complete(self.read(X)).tolist()

        def text(name: str, x: float) -> str:
            return levels[name].label(x) if name in levels else str(self.fixed.get(name, x))

        return [list(map(text, self.all_names, row)) for row in rows]

    def number(self, name: str, cell: str, parse: Callable[[str], float]) -> float:
        """The inverse of `cells` for one value. `parse` reads what is not the label of a choice."""
        if (levels := self.levels.get(name)) is None:
            return parse(cell)
        labels = {levels.label(number): number for number in levels.choices}
        for fold in str, str.strip, lambda text: normalize("NFKC", text).strip().casefold():
            if len(found := [k for label, k in labels.items() if fold(label) == fold(cell)]) == 1:
                return found[0]
        with suppress(ValueError):
            if math.isfinite(number := parse(cell)) and number not in levels.texts.values():
                return number
        raise ValueError(f"{name!r} is {cell!r:.40}. Give one of {levels}.")

    def ranges(self, beliefs: Mapping[str, Any], what: str) -> Tensor:
        """`2 x d`, from a value or a `(low, high)` for some parameters; NaN for the others."""
        beliefs = self.by_element(beliefs, what)
        if unknown := [name for name in beliefs if name not in self.all_names]:
            raise ValueError(
                f"{what} has the name {unknown[0]!r}. The parameters are {shown(self.names)}."
            )
        ranges = torch.full_like(self.support, math.nan)
        for j, name in enumerate(self.names):
            if name not in beliefs:
                continue
            own, levels, (lower, upper) = (
                f"{what}[{name!r}]",
                self.levels,
                self.support[:, j].tolist(),
            )
            belief = levels[name].read(beliefs[name], own) if name in levels else beliefs[name]
            values = as_tensor(belief, own).reshape(-1).tolist()
            given = f"{what} gives {name!r} {values[0] if len(values) == 1 else tuple(values)}"
            if len(values) not in (1, 2) or not -math.inf < values[0] <= values[-1] < math.inf:
                raise ValueError(f"{given}. Pass a finite number, or a finite (low, high) range.")
            if name in self.periodic:
                turns = math.floor((sum(values) / len(values) - lower) / (upper - lower))
                values = [value - turns * (upper - lower) for value in values]
            if values[0] > upper or values[-1] < lower:
                raise ValueError(
                    f"{given}, which is outside the prior. Choose it between {in_full(lower)} and "
                    f"{in_full(upper)}."
                )
            ranges[:, j] = ranges.new_tensor([max(values[0], lower), min(values[-1], upper)])
        return ranges

    def _rename(self, names: tuple[str, ...]) -> None:
        """With new `names` for all the parameters, or for the free ones. An array may get one."""
        old = self.all_names
        if self.arrays and len(names) == len(places := self.places):
            pairs = zip(names, places, strict=True)
            self.arrays = {new: self.arrays[name] for new, name in pairs if name in self.arrays}
            names = self.expanded(names)
        named = old if len(names) == len(old) else self.names
        new = dict(zip(old, old, strict=True)) | dict(zip(named, names, strict=False))
        if len(names) != len(named) or len(set(new.values())) != len(old):
            raise ValueError(f"names={names}. Pass {len(old)} different names.")
        moved = [name for before, name in new.items() if name != before and name in old]
        if moved and old != numbered(len(old)):
            raise ValueError(
                f"names={names} would give the name {moved[0]!r} to another of {shown(old)}. To "
                "change their order, pass a dict and all of its keys; to rename, use new names."
            )
        self.all_names, self.periodic = (
            tuple(new.values()),
            tuple(map(new.__getitem__, self.periodic)),
        )
        self.fixed = {new[name]: value for name, value in self.fixed.items()}
        kept = set(self.all_names)
        self.arrays = {n: k for n, k in self.arrays.items() if kept >= {*self.expanded([n])}}

    def _close(self, periodic: Any) -> None:
        """Joins the two limits of one more parameter, or of several."""
        names = [periodic] if isinstance(periodic, str) or not np.iterable(periodic) else periodic
        width = self.support.diff(dim=0)[0]
        if any(isinstance(name, str) and name in self.arrays for name in names):
            names = self.expanded(names)
        for name in names:
            if not isinstance(name, str) or name not in self.names or isinstance(names, Mapping):
                raise ValueError(f"periodic={periodic!r:.60}. List some of {shown(self.names)}.")
            if name in self.levels:
                raise ValueError(f"{name!r} is discrete, so it cannot be periodic. Use lfi.Choice.")
            if width[self.names.index(name)].isinf():
                raise ValueError(
                    f"{name!r} is to be periodic, and its prior has no two ends to join. Give the "
                    "ends of one turn in bounds=."
                )
        self.periodic = tuple(name for name in self.names if name in (*self.periodic, *names))
        self._periods = width.where(
            width.new_tensor([n in self.periodic for n in self.names]) > 0, 0
        )

    def _at_home(self, X: Tensor) -> Tensor:
        return X if self._home is None else self._wrap_from(self._home, X)

    def _wrap_from(self, turn: Tensor | None, X: Tensor) -> Tensor:
        lower = (self.support if turn is None else turn)[0]
        return angles.wrapped(X, lower.to(X), self._periods.to(X)) if self.periodic else X

    def _with_fixed(self, X: Tensor) -> Tensor:
        if not self.fixed:
            return X
        columns = dict(zip(self.names, X.unbind(-1), strict=True))
        columns |= {key: torch.full_like(X[..., 0], value) for key, value in self.fixed.items()}
        return torch.stack([columns[key] for key in self.all_names], -1)

    def _numbers(self, X: Any, what: str) -> Any:
        """Points in the prior's order, with its number in the place of each choice."""
        readers = {name: levels.read for name, levels in self.levels.items() if levels.texts}
        if not is_labelled(X):
            if not readers:
                return X
            cells = np.array(X, dtype=object, ndmin=1)
            cells = cells[:, None] if cells.ndim == len(self.all_names) == 1 else cells
            names = self.names if cells.shape[-1] == self.dim else self.all_names
            if cells.shape[-1] != len(names):
                raise ValueError(f"{what} has shape {cells.shape}. Give each of {shown(names)}.")
            X = dict(zip(names, np.moveaxis(cells, -1, 0), strict=True))
        try:
            return self._layout(()).arrange(X, what, readers)
        except ValueError:
            if not self.fixed:
                raise
            return self._layout(self.fixed).arrange(X, what, readers)

    def _layout(self, left_out: Iterable[str]) -> Layout:
        """Of a point. It matches an array's name, or its elements'."""
        entries = [name for name in self.places if name not in left_out]
        flat = Layout.of_names(self.expanded(entries))
        if not self.arrays:
            return flat
        ends = np.cumsum([self.arrays.get(name, 1) for name in entries])
        parts = tuple(map(Layout, np.split(flat.places, ends[:-1])))
        return Layout(flat.places, Axis(tuple(entries)), parts, flat.names)


def numbered(count: int) -> tuple[str, ...]:
    """The names of parameters that have none."""
    return tuple(f"theta{i + 1}" for i in range(count))
