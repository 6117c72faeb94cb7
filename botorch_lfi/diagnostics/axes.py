"""The axes of the plots: their titles, their scales, and ticks that are right at any magnitude."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ..data import shown
from ..inputs import optional
from ..prior import Prior
from ..prior.box import Box

Labels = Mapping[str, str] | Sequence[str] | None

BLUE, RED, GREY = "#1f5fa8", "#d1402f", "#444444"
TICKS = 4  # The most gaps between them.
CROWDED = 16  # The characters of ticks that fit side by side.
FAR = 1e3  # Times its span: from this far from zero, an axis counts from a round number.
PLAIN = range(-2, 4)  # The powers of ten at which ticks are written out.
# The decades from which a logarithmic axis has ticks at 1 and 3, and at the powers of ten alone.
SOME_DECADES, MANY_DECADES = 1.3, 2.5
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Axis:
    """How a quantity is shown.

    Attributes:
        title: Its name, or the user's label.
        typeset: Whether the title is mathtext. A name never is.
        logarithmic: Whether its scale is.
        levels: The labels of a discrete parameter's values, which then lie at 0, 1, ...
    """

    title: str
    typeset: bool = False
    logarithmic: bool = False
    levels: tuple[str, ...] = ()

    def scaled(self, values: Any) -> np.ndarray:
        """Values in coordinates that are evenly spaced along it."""
        return np.log10(values) if self.logarithmic else np.asarray(values)

    def unscaled(self, values: Any) -> np.ndarray:
        """The inverse of `scaled`."""
        return 10.0 ** np.asarray(values) if self.logarithmic else np.asarray(values)

    def mark(self, ax: Any, side: str, limits: Any = None, suffix: str = "") -> None:
        """Sets up the "x" or "y" side of a panel. Any offset or unit goes into the title."""
        ticker, axis = optional("matplotlib.ticker", "plot"), getattr(ax, f"{side}axis")
        if self.logarithmic:
            getattr(ax, f"set_{side}scale")("log")
        low, high = getattr(ax, f"get_{side}lim")() if limits is None else limits
        low, high = getattr(ax, f"set_{side}lim")(low, high)
        title, decades = self.title, math.log10(high / low) if self.logarithmic else 0.0
        axis.set_minor_formatter(ticker.NullFormatter())
        if self.levels:
            step = math.ceil(len(self.levels) / (2 * TICKS)) if self.levels[0].isdigit() else 1
            texts, places = self.levels[::step], range(0, len(self.levels), step)
            slant = 45 if side == "x" and sum(map(len, texts)) > CROWDED else 0
            axis.set_ticks(places, texts, parse_math=False, rotation=slant)
        elif decades >= MANY_DECADES:
            axis.set_major_locator(ticker.LogLocator(numticks=TICKS + 1))
        else:
            offset, power = _offset_and_power(low, high)
            axis.set_major_locator(
                ticker.LogLocator(subs=(1, 3), numticks=10)
                if decades >= SOME_DECADES
                else ticker.MaxNLocator(TICKS, steps=[1, 2, 4, 5, 10], min_n_ticks=2)
            )
            axis.set_major_formatter(lambda x, _: _tick(x, offset, power, axis.get_view_interval()))
            title = _with_unit(title, offset, power)
        axis.set_label_text(title + suffix, parse_math=self.typeset)


def axes_of(prior: Prior, labels: Labels = None, names: Sequence[str] = ()) -> dict[str, Axis]:
    """Of the parameters `names`, by default all. One is logarithmic if its prior is spread so."""
    evenly = Box.around(prior.sample(512, seed=0)).logarithmic & prior.box.logarithmic
    logarithmic = dict(zip(prior.names, evenly.tolist(), strict=True))
    return {
        name: Axis(axis.title, axis.typeset, logarithmic[name])
        for name, axis in titled(names or prior.names, labels, prior.all_names).items()
    }


def titled(names: Sequence[str], labels: Labels, others: Iterable[str] = ()) -> dict[str, Axis]:
    """Linear axes for the `names`. The labels may also be of `others`, which are not shown."""
    if labels is not None and not isinstance(labels, Mapping):
        listed = [labels] if isinstance(labels, str) else list(labels)
        if len(listed) != len(names):
            raise ValueError(
                f"labels={labels!r:.80}. Pass one for each of {shown(list(names))}, or a dict."
            )
        labels = dict(zip(names, listed, strict=True))
    labels = labels or {}
    if strange := [name for name in labels if name not in {*names, *others}]:
        raise ValueError(f"labels has {strange[0]!r}. Use any of {shown(list(names))}.")
    return {n: Axis(mathtext(labels[n]), True) if n in labels else Axis(n) for n in names}


def mathtext(label: Any) -> str:
    """The label, if matplotlib can typeset it. Else it would fail when the figure is saved."""
    matplotlib, label = optional("matplotlib", "plot"), str(label)
    if optional("matplotlib.cbook", "plot").is_math_text(label):
        try:
            if not matplotlib.rcParams["text.usetex"]:
                optional("matplotlib.mathtext", "plot").MathTextParser("path").parse(label)
        except ValueError as error:
            message = f"The label {label!r} is not mathtext. Mend it, or write \\$ for a dollar."
            raise ValueError(f"{message} {error}") from None
    return label


def _offset_and_power(low: float, high: float) -> tuple[Decimal, int]:
    """Such that `(x - offset) / 10^power` is short for the ticks between the limits."""
    offset, span = Decimal(0), high - low
    if min(abs(low), abs(high)) > FAR * span:
        offset = round(Decimal((low + high) / 2), -math.ceil(math.log10(span)) - 1)
    power = math.floor(math.log10(max(abs(low - float(offset)), abs(high - float(offset)))))
    return offset, 0 if power in PLAIN else power


def _tick(x: float, offset: Decimal, power: int, view: Sequence[float]) -> str:
    """With the digits that the view needs, so that it stays right if the user zooms in."""
    digits = 3 + power - math.floor(math.log10(abs(view[1] - view[0])))
    value = (Decimal(x) - offset).scaleb(-power)
    value = round(value, digits) if value.adjusted() + digits < 25 else value
    return f"{value.normalize() + 0:f}".replace("-", "\N{MINUS SIGN}")


def _with_unit(title: str, offset: Decimal, power: int) -> str:
    if offset:
        number = offset.normalize()
        digits = f"{abs(number):f}" if abs(number.adjusted()) < 16 else f"{abs(number):e}"
        title += (" \N{MINUS SIGN} " if offset > 0 else " + ") + digits
    if power:
        title = f"({title})" if offset else title
        title += f" / 10{str(power).translate(_RAISED)}"
    return title.replace(" \N{MINUS SIGN} ", "\n\N{MINUS SIGN} ") if offset else title
