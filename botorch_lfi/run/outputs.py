"""What a simulator's output must be like, and what shows that its run failed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data import Estimate, Layout, Observation, in_full, is_labelled, shown, squeezed, to_array

Fault = tuple[str, str]  # A cause, and a message.

# What codes write where they have no value: runs of nines; and from `HUGE` on, numbers of a few
# digits, netCDF's and Surfer's marks, and the largest floats.
NINES = [whole - 1 + part for whole in 10.0 ** np.arange(3, 10) for part in (0, 0.9, 0.99, 0.999)]
HUGE, MARKS = 1e8, [9.96921e36, 1.70141e38, 3.4028235e38, np.finfo(float).max]
MOST_EXTRA = 100_000  # Numbers beyond the data that the journal keeps of one run.
BEYOND = 3.0  # Times the data's range on its side of zero: only there is such a number a mark.


@dataclass(frozen=True)
class Outputs:
    """The outputs that a method takes.

    Attributes:
        expected: What errors say that it needs.
        layout: Of one output.
        observed: The data that they are compared with, if any.
        ragged: Whether the first axis may have any length.
        takes_variance: Whether an output may be an `Estimate`.
        impossible: The infinity that means "cannot match the data".
        keeps_extras: Whether it keeps what a named output has beyond the data.
        parameters: Their names. An output that only echoes one is not kept.
        most_gaps: The share of the measured outputs that a run may lack, and still be of use.
    """

    expected: str
    layout: Layout
    observed: Observation | None = None
    ragged: bool = False
    takes_variance: bool = True
    impossible: float = -math.inf
    keeps_extras: bool = False
    parameters: frozenset[str] = frozenset()
    most_gaps: float = 0.0

    def rows(self, value: Any, leading: tuple[int, ...], what: str) -> list[np.ndarray]:
        """Each of a `leading` array of outputs, flat and in the order of the observed data."""
        if value is None or isinstance(value, str | bytes):
            raise ValueError(f"{what} is {value!r:.80}, but {self.expected}.")
        if self.ragged and leading and self._are_apart(value, leading):
            return [self.rows(item, (), what)[0] for item in value]
        array, shape = self.layout.arrange(value, what), self.layout.shape
        if math.prod(leading) == 1:
            if array.size == 1 and not np.isfinite(array).any():
                return [self.layout.rows(array, what)]
            rest, given = squeezed(shape[1:]), squeezed(array.shape)
            if self.ragged and array.ndim and (array.size == 0 or rest in (given, given[1:])):
                return [array.reshape(-1)]
        allowed = (squeezed((*leading, *own)) for own in (shape, [math.prod(shape)]))
        if squeezed(array.shape) not in allowed:
            each = (
                f" For each of {' x '.join(map(str, leading))} calls,"
                if math.prod(leading) > 1
                else ""
            )
            raise ValueError(f"{what} has shape {array.shape}.{each} {self.expected}.")
        return list(array.reshape(-1, math.prod(shape)))

    def extras(self, value: Any, leading: tuple[int, ...]) -> list[dict[str, np.ndarray]]:
        """For each of the `rows`, the arrays of numbers that it has beyond the data, by name."""
        found: list[dict[str, np.ndarray]] = [{} for _ in range(math.prod(leading))]
        if not self.keeps_extras:
            return found
        if leading and isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            return (
                [self.extras(item, ())[0] for item in value] if len(value) == len(found) else found
            )
        room = MOST_EXTRA
        for name, item in self.layout.beyond(value).items():
            with suppress(ValueError):  # It may be anything, such as the name of a log file.
                array = to_array(item, name)
                if leading == (1,) and array.shape[:1] != (1,):
                    array = array[None]
                size = array.size // len(found)
                whole = array.shape[: len(leading)] == leading and 0 < size <= room
                if whole and name not in self.parameters and not isinstance(item, str):
                    room -= size
                    for each, own in zip(found, array if leading else [array], strict=True):
                        each[name] = np.array(own)
        return found

    def variances(self, variance: Any, n: int, what: str) -> list[float | None]:
        """A variance, or `None`, for each of `n` outputs."""
        if variance is None:
            return [None] * n
        if not self.takes_variance:
            raise ValueError(f"{what} has a variance, but {self.expected}.")
        variance = to_array(variance, f"The variance of {what}")
        if variance.ndim > 0 and squeezed(variance.shape) != squeezed([n]):
            raise ValueError(
                f"{what} has variances of shape {variance.shape}. Give {n}, or one for all."
            )
        if (variance < 0).any():
            raise ValueError(
                f"{what} has the negative variance {np.nanmin(variance):g}. Give 0 or more, where "
                "0 means an exact value."
            )
        return np.broadcast_to(variance.reshape(-1), n).tolist()

    def fits(self, row: np.ndarray) -> bool:
        """Whether a flat output can be scored, or is a failure."""
        shape, failed = self.layout.shape, len(row) > 0 and not np.isfinite(row).any()
        if self.ragged:
            return failed or len(row) % math.prod(shape[1:]) == 0
        return failed or len(row) == math.prod(shape)

    def scored(self, row: np.ndarray) -> np.ndarray:
        """A flat output, without the numbers whose observed value is masked."""
        seen = self.observed
        return row[seen.present] if seen and len(row) == len(seen.present) else row

    def missing(self, row: np.ndarray) -> np.ndarray:
        """Which `scored` numbers of an output are NaN, or a fill value such as -9999 or 1e30."""
        row = self.scored(row)
        if self.observed is None:  # Any number on the `impossible` side is a fair way to say so.
            far = -np.sign(self.impossible) * row >= HUGE
        else:
            data = self.observed.values
            far = (row < BEYOND * data.min(initial=0)) | (row > BEYOND * data.max(initial=0))
        return np.isnan(row) | is_fill_value(row, far)

    def fault(self, row: np.ndarray) -> Fault | None:
        """If too much of a flat output is `missing`."""
        missing = self.missing(row)
        return self.gaps(row) if missing.sum() > self.most_gaps * len(missing) else None

    def gaps(self, row: np.ndarray) -> Fault | None:
        """If anything is."""
        if not (missing := self.missing(row)).any():
            return None
        first = self.scored(row)[missing][0]
        value = "NaN" if math.isnan(first) else f"the fill value {in_full(first)}"
        return "nan", f"The simulator returned {value}{self.naming(missing)}."

    def naming(self, chosen: np.ndarray) -> str:
        """The end of a sentence on some `scored` numbers, unless it is about all."""
        names = self.observed.names if self.observed else ()
        if chosen.all() or len(chosen) != len(names):
            return ""
        return f" for {shown([names[j] for j in np.flatnonzero(chosen)])}"

    def common_fault(self, rows: Sequence[np.ndarray]) -> str:
        """Sentences on the numbers that none of these outputs has, if they all have the others."""
        lost = [self.missing(row) | np.isinf(self.scored(row)) for row in rows]
        if len({len(each) for each in lost}) != 1 or not (always := np.all(lost, 0)).any():
            return ""
        advice = " If it cannot give those, mask them in observed." if self.naming(always) else ""
        return f" No run gave a number{self.naming(always)}.{advice}"

    def _are_apart(self, value: Any, leading: tuple[int, ...]) -> bool:
        """Whether it is a list of that many outputs, and not one output of that length."""
        listed = isinstance(value, list | tuple) or str(getattr(value, "dtype", "")) == "object"
        if not (listed and len(value) == leading[0]):
            return False
        return leading != (1,) or is_labelled(value) or np.ndim(value[0]) >= len(self.layout.shape)


def is_fill_value(values: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Which of the values that are `far` from the usual ones are marks for no value."""
    found = far & (np.abs(values) >= NINES[0]) & np.isfinite(values)
    if found.any():
        size = np.abs(values[found])
        leading = size / 10 ** np.floor(np.log10(size) - 3)
        short = (size >= HUGE) & (np.abs(leading - leading.round()) < 1e-7 * leading)
        listed = np.abs(size[:, None] / [*NINES, *MARKS] - 1) < 1e-7  # Perhaps by float32.
        found[found] = short | listed.any(-1)
    return found


def unpacked(returned: Any) -> tuple[Any, Any]:
    """The values and the variances in an `Estimate`, or in a list with some; else no variances."""
    if isinstance(returned, Estimate):
        return returned.value, returned.variance
    if not isinstance(returned, list | tuple) or not any(isinstance(r, Estimate) for r in returned):
        return returned, None
    pairs = [[to_array(x, "An estimate").item() for x in unpacked(item)] for item in returned]
    return tuple(np.transpose(pairs))
