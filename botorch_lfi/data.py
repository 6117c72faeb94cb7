"""Users' numbers as arrays. This is the one place that reads labels, and it needs no torch.

A `Layout` says where each name's numbers lie in a flat array. It is made from the observed data or
from the parameters' names, and puts whatever carries labels in that order.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import zip_longest
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MOST_SHOWN = 8  # Names in one message.
ALWAYS, NEVER = 1e-4, 0.05  # Of a width: gaps that always count as rounding, and that never do.


@dataclass(frozen=True)
class Estimate:
    """A noisy log-likelihood and the variance of its noise.

    Args:
        value: The log-likelihood; one for each row if the simulator is vectorised.
        variance: The variance of the noise, not its standard deviation.
    """

    value: ArrayLike
    _: KW_ONLY
    variance: ArrayLike


def to_array(value: Any, what: str) -> np.ndarray:
    """Floats, by position. What is masked or missing becomes NaN. Errors call it `what`."""
    try:
        return _floats(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be real numbers in a rectangular array, but is {value!r:.80}: {error}"
        ) from None


def _floats(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and not all(isinstance(x, float) for x in value):
        return np.array([_floats(x) for x in value])
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    array = np.asanyarray(value)
    unit = array.dtype if array.dtype.kind in "mM" else getattr(array, "unit", "")
    if str(unit or ""):
        raise TypeError(f"it is in units of {unit}. Give plain numbers, in one unit throughout.")
    if array.dtype.kind == "c":
        raise TypeError("it is complex. Give the real and the imaginary parts as separate numbers.")
    if array.dtype == object:
        cells = [math.nan if x is None or repr(x) == "<NA>" else x for x in array.flat]
        if (cast := np.array(cells)).dtype != object:
            return _floats(cast).reshape(array.shape)
    return np.asarray(np.ma.filled(array.astype(float), math.nan))


def same(given: ArrayLike, exact: ArrayLike, width: ArrayLike = 0.0) -> np.ndarray:
    """Which `given` numbers could be the `exact` ones, after a trip through a file or float32.

    A number may have lost its last decimals, if that has moved it by under a twentieth of the
    `width` of its range. With no width, it may have lost only its last bits.
    """
    given, exact, width = np.asarray(given, float), np.asarray(exact, float), np.asarray(width)
    size = np.nan_to_num(np.abs(given), posinf=0)
    slack = np.minimum(1e-15 * np.maximum(size, 1), 1e-11 * size)
    with np.errstate(all="ignore"):
        if width.any():
            digit = np.vectorize(_last_digit, otypes=[float])(size)
            slack = slack + np.clip(0.51 * digit, ALWAYS * width, NEVER * width)
        near = np.abs(given - exact) <= slack
    return near | (given == exact) | (np.isnan(given) & np.isnan(exact))


def _last_digit(value: float) -> float:
    """The place value of its last decimal, in the shortest text that gives it back."""
    single = np.float32(value)
    text = np.format_float_scientific(single if float(single) == value else value)
    digits, exponent = text.split("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2]))


def float_type(value: Any) -> np.dtype:
    """The coarsest type of float in an array, a tensor or a table, or in lists and dicts of any."""
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        kinds = " ".join(str(float_type(x)) for x in parts if type(x) not in (float, int))
    else:
        kinds = str([value.dtype] if hasattr(value, "dtype") else [*getattr(value, "dtypes", ())])
    return np.dtype(next((k for k in ("float16", "float32") if k in kinds.lower()), "float64"))


def shown(names: Sequence[str]) -> str:
    """Names for a message, cut short if they are many."""
    return f"({listed([*map(repr, names)])})"


def listed(texts: Sequence[str], separator: str = ", ", most: int = MOST_SHOWN) -> str:
    """The first few, joined, and a count of the rest."""
    more = f", and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more


def in_full(value: float) -> str:
    """The shortest text that gives the number back."""
    return repr(float(value)).removesuffix(".0")


def squeezed(shape: Iterable[int]) -> tuple[int, ...]:
    """Without the axes of length 1, which may come and go."""
    return tuple(size for size in shape if size != 1)


@dataclass(frozen=True)
class Axis:
    """The labels along one axis of a user's value.

    Attributes:
        labels: As text. One that comes again is told apart: "a", "a#2".
        numbered: Whether they are a pandas index of numbers, which may be mere row numbers.
    """

    labels: tuple[str, ...]
    numbered: bool = False

    @classmethod
    def of(cls, labels: Iterable[Any]) -> Axis:
        seen, texts = Counter[str](), []
        for label in labels:
            text = ".".join(map(str, label)) if isinstance(label, tuple) else str(label)
            seen[text] += 1
            texts.append(text if seen[text] == 1 else f"{text}#{seen[text]}")
        return cls(tuple(texts))

    def meets(self, other: Axis | None) -> bool:
        return other is not None and not set(self.labels).isdisjoint(other.labels)

    def among(self, given: Axis | None, what: str) -> list[int] | None:
        """Where each of these labels is among the `given` ones; `None` if those go by position."""
        if given is None or given.labels == self.labels:
            return None
        if given.numbered and (self.numbered or not given.meets(self)):
            if sorted(given.labels) != sorted(self.labels):
                return None
            raise ValueError(
                f"{what} has the index {shown(given.labels)}, which is {shown(self.labels)} in "
                "another order. To match them, use .reindex(); to go by position, .to_numpy()."
            )
        places = {label: i for i, label in enumerate(given.labels)}
        if missing := [name for name in self.labels if name not in places]:
            raise ValueError(
                f"{what} has the labels {shown(given.labels)}, and lacks {shown(missing)}. Use "
                f"the names {shown(self.labels)}; or pass an array in that order, as by "
                ".to_numpy()."
            )
        for name in {f"{name}#2" for name in self.labels} & (places.keys() - {*self.labels}):
            raise ValueError(f"{what} has the label {name[:-2]!r} twice. Remove one.")
        return [places[name] for name in self.labels]


def _index(index: Any) -> Axis | None:
    """The labels of a table's axis, unless they only count from 0."""
    if index is None or (labels := list(index)) == list(range(len(labels))):
        return None
    return Axis(Axis.of(labels).labels, all(isinstance(label, Number) for label in labels))


@dataclass(frozen=True)
class _Table:
    """An array with labels on its last axis, on the one before, or on both."""

    values: np.ndarray
    columns: Axis | None
    rows: Axis | None = None

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.values

    @property
    def T(self) -> _Table:
        return _Table(self.values.swapaxes(-1, -2), self.rows, self.columns)

    def parts(self) -> list[Any]:
        columns = np.moveaxis(self.values, -1, 0)
        return [_Table(column, self.rows) if self.rows else column for column in columns]


def _opened(value: Any) -> Any:
    """One level of a user's value, free of its library: a dict, a `_Table`, or else as it is."""
    if isinstance(value, Mapping):
        return dict(zip(Axis.of(value).labels, value.values(), strict=True))
    if isinstance(value, tuple) and (fields := getattr(value, "_fields", None)):
        if all(isinstance(x, Number | str | None) for x in value):
            return _Table(np.array(value, dtype=object), Axis.of(fields))
        return dict(zip(fields, value, strict=True))
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return {name: value[name] for name in fields}
    if hasattr(value, "coords"):  # xarray
        indexes = [value.indexes.get(dim) for dim in reversed(value.dims)]
    elif hasattr(value, "iloc"):  # pandas
        indexes = value.axes[::-1]
    else:
        indexes = [] if isinstance(value, _Table) else [getattr(value, "columns", None)]
    columns, rows, *_ = *map(_index, indexes[:2]), None, None
    return _Table(np.asarray(value), columns, rows) if columns or rows else value


def is_labelled(value: Any) -> bool:
    """Whether it is a dict, a table, a series or a record, or a list of those."""
    if isinstance(value := _opened(value), list | tuple):
        return any(is_labelled(item) for item in value if not isinstance(item, Number))
    return isinstance(value, dict | _Table)


def column_names(table: Any) -> tuple[str, ...]:
    """Of a table; none for anything else."""
    table = _opened(table)
    return table.columns.labels if isinstance(table, _Table) and table.columns else ()


def rows_like(value: Any, other: Any, what: str) -> Any:
    """`value` with its rows in the order of `other`'s, if both are pandas'."""
    if not (hasattr(value, "iloc") and hasattr(other, "iloc") and other.ndim == 2):
        return value
    counted = Axis(tuple(map(str, range(len(other)))), numbered=True)
    given, ours = (_index(table.index) or counted for table in (value, other))
    if len(value) != len(other) or ours.numbered != given.numbered:
        return value
    return value.iloc[ours.among(given, what) or slice(None)]


Reader = Callable[[Any, str], np.ndarray]  # Of one entry, given what to call it.


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape and the names of one record, such as a simulator's output or a point.

    Attributes:
        places: In the record's shape, the index of each number in the flat array.
        axis: The labels of its parts, if it has any.
        parts: Their layouts; none if each is one number.
        names: Of the flat array's numbers, such as `mean` and `lag[0]`; none if it has no labels.
        groups: For each of those, the name of the series that it belongs to, or "".
    """

    places: np.ndarray
    axis: Axis | None = None
    parts: tuple[Layout, ...] = ()
    names: tuple[str, ...] = ()
    groups: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Layout:
        """One number for each name."""
        return cls(np.arange(len(names)), Axis(tuple(names)), names=tuple(names))

    @classmethod
    def of_shape(cls, shape: Sequence[int]) -> Layout:
        """An array with no names."""
        return cls(np.arange(math.prod(shape)).reshape(shape))

    @classmethod
    def like(cls, value: Any, what: str, stem: str = "", start: int = 0) -> Layout:
        """That of `value`. Entries of one shape are stacked, and others laid end to end."""
        value = _opened(value)
        if isinstance(value, list | tuple) and is_labelled(value):
            value = {str(k): item for k, item in enumerate(value)}
        if not isinstance(value, dict):
            places = start + cls.of_shape(to_array(value, what).shape).places
            return _of_table(value if isinstance(value, _Table) else None, places, stem)
        parts, names, groups = list[Layout](), list[str](), list[str]()
        for key, item in value.items():
            own = f"{stem}.{key}" if stem else key
            parts.append(part := cls.like(item, f"{what}[{key!r}]", own, start + len(names)))
            names += part.names
            groups += part.groups if len(part.names) > 1 else [stem] * len(part.names)
        shapes = {part.shape for part in parts}
        shape = (len(parts), *shapes.pop()) if len(shapes) == 1 else (len(names),)
        places = start + np.arange(len(names)).reshape(shape)
        return cls(places, Axis(tuple(value)), tuple(parts), tuple(names), tuple(groups))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def arrange(self, value: Any, what: str, readers: Mapping[str, Reader] = {}) -> np.ndarray:
        """Records as an array, `... x shape` if they carry labels. Else the caller checks that.

        Labels that include all of our names are matched, and the rest are ignored.

        Args:
            value: One record or several, in any of the forms that `docs/priors.md` lists.
            what: What errors call it.
            readers: For any entry that is not plain numbers, by its name.
        """
        if not is_labelled(value):
            return to_array(value, what)
        value = _opened(value)
        if isinstance(value, list | tuple):
            if self.axis is None or self.axis.labels != tuple(map(str, range(len(value)))):
                return _stacked([self.arrange(item, what, readers) for item in value], what)
            value = {str(k): item for k, item in enumerate(value)}
        if entries := self._entries_of(value):
            return self._gathered(*entries, what, readers)
        return to_array(value.values, what)

    def beyond(self, value: Any, stem: str = "") -> dict[str, Any]:
        """The entries of a labelled `value` that `arrange` ignores, by their dotted keys."""
        if self.axis is None or not (entries := self._entries_of(_opened(value))):
            return {}
        layout, found = self._facing(entries[0]), dict[str, Any]()
        assert layout.axis
        if entries[0].numbered and (layout.axis.numbered or not entries[0].meets(layout.axis)):
            return {}  # They go by position.
        own = dict(zip_longest(layout.axis.labels, layout.parts))
        for label, item in zip(entries[0].labels, entries[1], strict=True):
            name = f"{stem}.{label}" if stem else label
            if label not in own:
                is_dict = isinstance(_opened(item), dict)
                found |= Layout.of_names(()).beyond(item, name) if is_dict else {name: item}
            elif own[label]:
                found |= own[label].beyond(item, name)
        return found

    def entries(self, stem: str = "") -> dict[str, np.ndarray]:
        """The `places` of each of its arrays and lone numbers, by name. A bare one is "output"."""
        if not (self.axis and self.parts):
            return {stem or "output": self.places}
        names = (f"{stem}.{label}" if stem else label for label in self.axis.labels)
        pairs = zip(names, self.parts, strict=True)
        return {key: at for name, part in pairs for key, at in part.entries(name).items()}

    def _entries_of(self, value: Any) -> tuple[Axis, list[Any]] | None:
        """The labels and the items of an opened value; `None` if it goes by position."""
        if isinstance(value, dict):
            return Axis(tuple(value)), list(value.values())
        if self.axis is None or not isinstance(value, _Table):
            return None
        if value.rows and not value.rows.numbered and self.axis.meets(value.rows):
            value = value if self.axis.meets(value.columns) else value.T
        return (value.columns, value.parts()) if value.columns else None

    def _gathered(
        self, given: Axis | None, items: list[Any], what: str, readers: Mapping[str, Reader]
    ) -> np.ndarray:
        if self.axis is None:
            if len(items) == 1:
                return self.arrange(items[0], what)
            raise ValueError(
                f"{what} has the entries {shown(given.labels if given else ())}, and there are no "
                "names to match them to. Give observed as a dict with those names, or drop them."
            )
        layout = self._facing(given)
        assert layout.axis
        places = layout.axis.among(given, what)
        items = items if places is None else [items[i] for i in places]
        if len(items) != len(layout.axis.labels):
            raise ValueError(f"{what} has {len(items)} entries. It needs {shown(self.names)}.")
        if not layout.parts and not readers and all(isinstance(x, float) for x in items):
            return np.reshape(items, self.shape)
        blocks, parts = [], layout.parts or map(Layout, layout.places.reshape(-1, 1))
        for label, item, part in zip(layout.axis.labels, items, parts, strict=True):
            own = f"{what}, in its entry {label!r},"
            values = readers[label](item, own) if label in readers else part.arrange(item, own)
            blocks.append((part.places.reshape(-1), part.rows(values, own)))
        leading = {block.shape[:-1] for _, block in blocks} - {()} or {()}
        if len(leading) > 1:
            raise ValueError(f"{what} has entries of {sorted(leading)}. Make them equally long.")
        flat, order = np.empty((*leading.pop(), self.places.size)), self.places.reshape(-1)
        for places_, block in blocks:
            flat[..., np.searchsorted(order, places_)] = block
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def _facing(self, given: Axis | None) -> Layout:
        """Itself, or the view of it whose labels the `given` ones are: its numbers, or its rows."""
        if given is None or not self.parts:
            return self
        if self.names and set(self.names) <= set(given.labels):
            return Layout(self.places.reshape(-1), Axis(self.names))
        rows = {part.axis for part in self.parts if not given.meets(self.axis)}
        if len(rows) == 1 and given.meets(axis := rows.pop()) and self.places.ndim == 2:
            columns = np.stack([part.places for part in self.parts], -1)
            return Layout(self.places, axis, tuple(Layout(row, self.axis) for row in columns))
        return self

    def rows(self, values: np.ndarray, what: str) -> np.ndarray:
        """`... x shape` values as `... x size`. A lone NaN or infinity stands for them all."""
        if values.size == 1 and not np.isfinite(values).any():
            return np.full(self.places.size, values.item())
        given = squeezed(values.shape)
        for own in squeezed(self.shape), squeezed([self.places.size]):
            if len(given) >= len(own) and given[(cut := len(given) - len(own)) :] == own:
                return values.reshape(*given[:cut], self.places.size)
        raise ValueError(f"{what} has shape {values.shape}. It needs the shape {self.shape}.")

    def each(self, value: Any, what: str) -> np.ndarray:
        """A setting for each number, flat if it carries labels. One may serve a whole entry."""

        def spread(value: Any, layout: Layout) -> Any:
            if isinstance(value := _opened(value), _Table) and value.columns and not value.rows:
                value = dict(zip(value.columns.labels, value.parts(), strict=True))
            if not isinstance(value, dict):
                lone = not is_labelled(value) and to_array(value, what).size == 1
                return np.full(layout.shape, to_array(value, what).item()) if lone else value
            parts = dict(zip(layout.axis.labels if layout.axis else (), layout.parts, strict=False))
            return {key: spread(x, parts[key]) if key in parts else x for key, x in value.items()}

        if not is_labelled(value):
            return to_array(value, what)
        return self.arrange(spread(value, self) if self.parts else value, what).reshape(-1)

    def matrix(self, value: Any, what: str) -> np.ndarray:
        """A covariance of the numbers, in their order if it is a table that names them."""
        table, names = _opened(value), Axis(self.names)
        if not (isinstance(table, _Table) and table.columns):
            return to_array(value, what)
        matrix, ours = to_array(table.values, what), names if self.names else table.columns
        rows, columns = (ours.among(axis, what) for axis in (table.rows, table.columns))
        return matrix[(rows if table.rows else columns) or slice(None)][:, columns or slice(None)]


def _of_table(table: _Table | None, places: np.ndarray, stem: str) -> Layout:
    """Of an array with these `places`, which has a table's labels or none."""
    if table is None and not stem:
        return Layout(places)
    columns, rows = (table.columns, table.rows) if table else (None, None)
    axes: list[Sequence[Any]] = [range(size) for size in places.shape]
    for position, axis in (-1, columns), (-2, rows):
        if axis:
            axes[position] = axis.labels
    # A table's series are its columns, unless only its rows have names.
    series = next((k for k, a in ((-1, columns), (-2, rows)) if a and not a.numbered), None)
    names, groups = [], []
    for index in np.ndindex(places.shape):
        where = [str(axis[i]) for axis, i in zip(axes, index, strict=True)]
        group = f"{stem}.{where[series]}".lstrip(".") if series and places.ndim > 1 else stem
        own = where.pop() if not stem and columns else stem
        many = math.prod(places.shape[: len(where)]) > 1
        names.append(f"{own}[{','.join(where)}]" if many else own)
        groups.append(group)
    parts: Iterable[Layout] = ()
    if places.ndim > 1 and (columns or rows):
        across = np.moveaxis(places, -1 if columns else -2, 0)
        inner = rows if columns and places.ndim == 2 else None
        parts = (Layout(part, inner) for part in across)
    return Layout(places, columns or rows, tuple(parts), tuple(names), tuple(groups))


def _stacked(rows: list[np.ndarray], what: str) -> np.ndarray:
    """Records of one shape. A lone NaN or infinity stands for a whole one."""
    whole = [row for row in rows if row.size > 1 or np.isfinite(row).any()] or rows
    if len(shapes := {squeezed(row.shape) for row in whole}) > 1:
        raise ValueError(f"{what} has rows of the shapes {sorted(shapes)}. Make them alike.")
    shape = whole[0].shape
    return np.stack([np.full(shape, r.item()) if r.size == 1 else r.reshape(shape) for r in rows])


class Observation:
    """The observed data, which are also the template of a simulator's outputs.

    Attributes:
        layout: Of one output, with `P` numbers.
        present: `P` booleans, false where the data are masked.
        values: The `p` values that are present.
        names: Theirs; by default `summary1`, `summary2`, ...
        groups: The named series that each belongs to, or "".
    """

    def __init__(self, observed: Any) -> None:
        self.layout, self._is_dict = (
            Layout.like(observed, "observed"),
            isinstance(observed, Mapping),
        )
        if self.layout.places.size == 0:
            raise ValueError("observed is empty. Pass the summaries of the observed data.")
        values = self.layout.arrange(observed, "observed").reshape(-1)
        names = self.layout.names or tuple(f"summary{j + 1}" for j in range(len(values)))
        if len(set(names)) < len(names):
            raise ValueError(f"observed has the names {shown(names)}. Make them all different.")
        self.present = ~_masks(observed) if np.isnan(values).any() else np.full(len(values), True)
        if not self.present.any():
            raise ValueError("All of observed is masked. Pass some data.")
        for j in np.flatnonzero(self.present & ~np.isfinite(values))[:1]:
            where = [int(i) for i in np.unravel_index(j, self.shape)]
            raise ValueError(
                f"observed{[names[j]] if self.layout.names else where} is {values[j]}. Give a "
                "finite number, or leave it out by masking it, as numpy.ma.masked_invalid does."
            )
        kept, groups = np.flatnonzero(self.present), self.layout.groups or [""] * len(values)
        self.values = values[kept]
        self.names, self.groups = (tuple(texts[j] for j in kept) for texts in (names, groups))

    @classmethod
    def restored(
        cls, values: Any, present: Any, names: Sequence[str], groups: Sequence[str] = ()
    ) -> Observation:
        """From what a saved posterior holds: `present` has the data's shape."""
        present = np.array(present.tolist(), bool)
        whole = np.full(present.shape, np.nan)
        whole[present] = values.tolist()
        seen = cls(np.ma.array(whole, mask=~present))
        seen.names, seen.groups = tuple(names), tuple(groups) or seen.groups
        return seen

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def as_given(self, values: np.ndarray) -> Any:
        """`p` values in the data's form: a dict or an array, with 0 under any mask."""
        flat: np.ndarray = np.zeros(len(self.present))
        flat[self.present] = values
        if not self.present.all():
            flat = np.ma.array(flat, mask=~self.present)

        def filled(layout: Layout) -> Any:
            if not (layout.axis and layout.parts and all(part.names for part in layout.parts)):
                return flat[layout.places]
            return dict(zip(layout.axis.labels, map(filled, layout.parts), strict=True))

        return filled(self.layout) if self._is_dict else flat.reshape(self.shape)


def _masks(value: Any) -> np.ndarray:
    """Which of its numbers are masked, in the order of the flat array."""
    if isinstance(value := _opened(value), dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([_masks(item) for item in value])
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.getmaskarray(value).reshape(-1)
    return np.full(to_array(value, "observed").size, False)
