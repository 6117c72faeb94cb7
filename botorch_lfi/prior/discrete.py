"""Discrete parameters in a continuous space.

Designs and samplers move as ever. Each level owns the cell that reaches halfway to the next, over
which the prior and the models are flat. A point becomes its cell's level when it is handed to a
simulator or to the user.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data import MOST_SHOWN, shown


@dataclass(frozen=True)
class Choice:
    """A prior over a list of options. The simulator gets the option itself.

    In a tensor, an option that is a number is that number. The others are 0, 1, ... in the order
    of the list, or count on from the largest number. A simulator that takes one array gets objects
    if any option is not a number. BoTorch's own models take the options as ordered.

    Args:
        options: Different strings, numbers, functions or any other objects.
        weights: Their prior probabilities, up to a factor; by default equal.
        ordered: Whether neighbours behave more alike than others, as sizes do.

    Example:
        >>> import botorch_lfi as lfi
        >>> prior = lfi.Prior({"law": Choice(["gamma", "lognormal"], [3, 1])})
        >>> round(prior.log_prob({"law": "gamma"}).exp().item(), 2)
        0.75
    """

    options: Sequence[Any]
    weights: Sequence[float] | None = None
    ordered: bool = False

    def __post_init__(self) -> None:
        options = _listed(self.options, "options")
        if not options or not all(math.isfinite(x) for x in options if isinstance(x, Real)):
            raise ValueError(f"options={options!r:.80}. List one or more, and no NaN or infinity.")
        if len({x if isinstance(x, Real) else _label(x) for x in options}) < len(options):
            raise ValueError(
                f"The options {shown(list(map(_label, options)))} repeat. Make them all different, "
                "or list names, and look the objects up in the simulator."
            )
        weights = (1,) * len(options) if self.weights is None else _listed(self.weights, "weights")
        positive = [x for x in weights if isinstance(x, Real) and 0 < float(x) < math.inf]
        if not len(weights) == len(positive) == len(options):
            raise ValueError(f"weights={weights!r:.80}. Pass {len(options)} positive numbers.")
        vars(self).update(options=options, weights=tuple(map(float, weights)))


@dataclass(frozen=True)
class Levels:
    """The values of one discrete parameter, each of which a tensor holds as a number.

    Attributes:
        least: The lowest number, or `-inf`.
        most: The highest, or `inf`.
        step: Between neighbours, unless the `numbers` are listed.
        numbers: All of them, in order, unless they are whole and evenly spaced.
        choices: What each number stands for, if they were listed. Otherwise it is an `int`.
        ordered: Whether neighbours are more alike than others.
    """

    least: float
    most: float
    step: int = 1
    numbers: tuple[float, ...] | None = None
    choices: Mapping[float, Any] = field(default_factory=dict)
    ordered: bool = True

    def __str__(self) -> str:
        if self.numbers is None and self.ordered and not self.texts:
            second = f"{self.least + self.step:.0f}, " * (self.step > 1)
            return f"{{{self.least:.0f}, {second}..., {self.most:.0f}}}"
        labels = [self.label(number) for number in self.between(-math.inf, math.inf)]
        return f"{{{', '.join(labels[:MOST_SHOWN] + ['...'] * (len(labels) > MOST_SHOWN))}}}"

    @classmethod
    def of(cls, choice: Choice) -> Levels:
        """A number stands for itself, and the other options count on from the largest, or 0."""
        choices = {float(x): x for x in choice.options if isinstance(x, Real)}
        others = [x for x in choice.options if not isinstance(x, Real)]
        first = math.floor(max(choices, default=-1)) + 1
        choices |= {float(k): x for k, x in enumerate(others, first)}
        numbers = tuple(sorted(choices))
        counted = numbers[0] % 1 == 0 and (np.diff(numbers) == 1).all()
        return cls(
            numbers[0], numbers[-1], 1, None if counted else numbers, choices, choice.ordered
        )

    @cached_property
    def edges(self) -> np.ndarray:
        """The `k + 1` ends of the cells of the listed `numbers` from `least` to `most`."""
        numbers = np.array(self.numbers)
        halves = np.diff(numbers) / 2 if len(numbers) > 1 else np.array([0.5])
        ends = np.r_[numbers[0] - halves[0], numbers[:-1] + halves, numbers[-1] + halves[-1]]
        first, last = numbers.searchsorted([self.least, self.most])
        return ends[first : last + 2]

    @cached_property
    def uneven(self) -> bool:
        """Whether its cells differ in width."""
        return bool(self.numbers) and not np.allclose(w := np.diff(self.edges), w[0], atol=0)

    @cached_property
    def texts(self) -> dict[str, float]:
        """The numbers of the choices that are no numbers themselves, by their labels."""
        return {_label(x): k for k, x in self.choices.items() if not isinstance(x, Real)}

    @property
    def span(self) -> tuple[float, float]:
        """The outer ends of the cells."""
        if self.numbers is None:
            return self.least - self.step / 2, self.most + self.step / 2
        return float(self.edges[0]), float(self.edges[-1])

    def cells(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nearest level to each number, and the two ends of its cell."""
        x = x.detach().clamp(self.least, self.most)
        if self.numbers is None:
            origin = self.least if self.step > 1 else 0.0  # Adding it also turns -0 into 0.
            level = ((x - origin) / self.step).round() * self.step + origin
            return level, level - self.step / 2, level + self.step / 2
        edges = x.new_tensor(self.edges)
        index = torch.searchsorted(edges[1:-1], x.contiguous().reshape(-1))
        level, low, high = x.new_tensor(self.between(*self.span)), edges[:-1], edges[1:]
        return level[index].view(x.shape), low[index].view(x.shape), high[index].view(x.shape)

    def within(self, low: float, high: float) -> Levels | None:
        """Those from `low` to `high`, if there are any."""
        low, high = max(low, self.least), min(high, self.most)
        if self.numbers is None:
            origin = self.least if self.step > 1 else 0.0
            least = float(np.ceil((low - origin) / self.step)) * self.step + origin
            most = float(np.floor((high - origin) / self.step)) * self.step + origin
        else:
            kept = [number for number in self.numbers if low <= number <= high]
            least, most = min(kept, default=math.inf), max(kept, default=-math.inf)
        return replace(self, least=least, most=most) if least <= most else None

    def between(self, low: float, high: float) -> list[float]:
        """The numbers of those, which must be finitely many."""
        if (own := self.within(low, high)) is None:
            return []
        if self.numbers is None:
            return list(map(float, range(int(own.least), int(own.most) + 1, self.step)))
        return [number for number in self.numbers if own.least <= number <= own.most]

    def value(self, number: float) -> Any:
        """What a level's number stands for."""
        return self.choices.get(number, int(number) if number % 1 == 0 else number)

    def label(self, number: float) -> str:
        """The same as text."""
        return _label(self.value(number))

    def read(self, given: Any, what: str) -> np.ndarray:
        """The number of a choice or of its label, or those of several."""
        if isinstance(given, Real | np.bool_):
            return np.array(float(given))
        if isinstance(given, str) or not hasattr(given, "__array__"):
            if (number := self.texts.get(_label(given))) is not None:
                return np.array(number)
            if not isinstance(given, list | tuple):
                raise ValueError(f"{what} is {given!r:.60}. Give one of {self}.")
            return np.array([self.read(item, what) for item in given])
        return self.read((given if isinstance(given, Tensor) else np.asarray(given)).tolist(), what)


@dataclass(frozen=True)
class Grid:
    """The levels of each of `d` parameters, or `None`. It is false if all are continuous.

    Attributes:
        even: Whether `evened` does anything. It is off for the models of older saved posteriors.
    """

    levels: tuple[Levels | None, ...] = ()
    even: bool = True

    def __bool__(self) -> bool:
        return any(self.levels)

    def __deepcopy__(self, memo: object) -> Grid:
        return self  # Models are copied often, and a choice may be any object of the user's.

    @property
    def categorical(self) -> list[int]:
        """The columns whose levels have no order."""
        return [j for j, levels in enumerate(self.levels) if levels and not levels.ordered]

    @cached_property
    def uneven(self) -> Grid:
        """Only the parameters that `evened` moves."""
        return Grid(tuple(own if self.even and own and own.uneven else None for own in self.levels))

    def is_categorical(self, like: Tensor) -> Tensor:
        """`categorical` as `d` booleans, on the device of `... x d` points."""
        columns = self.categorical
        return like.new_tensor([j in columns for j in range(like.shape[-1])], dtype=torch.bool)

    def snap(self, X: Tensor) -> Tensor:
        """`... x d` points, with each discrete parameter at its cell's level if it is in a cell."""

        def snapped(levels: Levels, x: Tensor) -> Tensor:
            level, low, high = levels.cells(x)
            return level.where((low <= x) & (x <= high), x)

        return self._mapped(X, snapped)

    def dithered(self, X: Tensor) -> Tensor:
        """`... x d` points, with each discrete parameter anywhere in its cell."""
        return self._mapped(X, lambda own, x: torch.lerp(*own.cells(x)[1:], torch.rand_like(x)))

    def evened(self, X: Tensor) -> Tensor:
        """`... x d` points, on a scale that gives all of a parameter's cells the same width.

        Samplers and models work on it, or they would lose the levels that lie close together.
        """
        return self.uneven._mapped(X, lambda own, x: _interpolated(x, own.edges, _even(own.edges)))

    def unevened(self, X: Tensor) -> Tensor:
        """The inverse of `evened`."""
        return self.uneven._mapped(X, lambda own, x: _interpolated(x, _even(own.edges), own.edges))

    def widths(self, X: Tensor) -> Tensor:
        """Of the `evened` cells of `... x d` points; 0 for a continuous parameter."""

        def width(levels: Levels, x: Tensor) -> Tensor:
            if self.even and levels.uneven:
                return torch.full_like(x, np.diff(levels.edges).mean())
            _, low, high = levels.cells(x)
            return high - low

        return self._mapped(X, width, torch.zeros_like(X))

    def log_volume(self, X: Tensor) -> Tensor | float:
        """Of those cells, `... x d -> ...`. A probability over this is a density."""
        if not any(levels and (levels.numbers or levels.step > 1) for levels in self.levels):
            return 0.0
        widths = self.widths(X)
        return widths.where(widths > 0, 1.0).log().sum(-1)

    def outward(self, bounds: Tensor) -> Tensor:
        """`2 x d` limits that cut through no cell, and leave out no category or uneven cell."""

        def ends(levels: Levels, x: Tensor) -> Tensor:
            if not levels.ordered or levels.uneven:
                return x.new_tensor(levels.span)
            _, low, high = levels.cells(x)
            return torch.stack([low[0], high[1]]).where((x != low) & (x != high), x)

        return self._mapped(bounds, ends)

    def _mapped(
        self, X: Tensor, function: Callable[[Levels, Tensor], Tensor], rest: Tensor | None = None
    ) -> Tensor:
        """`rest`, by default `X`, with a function of each discrete column in its place."""
        rest = X if rest is None else rest
        if not self:
            return rest
        columns = zip(self.levels, X.unbind(-1), rest.unbind(-1), strict=True)
        return torch.stack([function(own, x) if own else other for own, x, other in columns], -1)


def _even(edges: np.ndarray) -> np.ndarray:
    return np.linspace(edges[0], edges[-1], len(edges))


def _interpolated(x: Tensor, knots: np.ndarray, values: np.ndarray) -> Tensor:
    """The broken line through the knots, which goes on beyond them."""
    a, b = x.new_tensor(np.stack([knots, values]))
    i = torch.searchsorted(a[1:-1], x.detach().contiguous().reshape(-1))
    share = (x.reshape(-1) - a[i]) / a.diff()[i]
    return (b[i] + share * b.diff()[i]).view(x.shape)


def _listed(items: Any, name: str) -> tuple[Any, ...]:
    items = items.tolist() if hasattr(items, "tolist") else items
    if not isinstance(items, list | tuple | range):
        raise TypeError(f"{name}={items!r:.80}. Pass a list.")
    return tuple(x.item() if isinstance(x, np.generic) else x for x in items)


def _label(choice: Any) -> str:
    """It is the same in every process, so it has no address."""
    if isinstance(choice, str | Integral):
        return str(choice)
    return getattr(choice, "__name__", None) or re.sub(r" at 0x\w+", "", repr(choice))
