"""How a simulator gets its parameters: as one array, or by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import Parameter, Signature
from numbers import Real
from typing import Any

import numpy as np

from ..data import shown

SEEDS = 2**31  # A `seed` argument is below this, so that a C or Fortran integer holds it.


@dataclass(frozen=True)
class Arguments:
    """Turns a call's point and its seed into what the simulator takes.

    Attributes:
        places: Of each parameter or array in a point, in the prior's order.
        meanings: For some of them, what each number stands for. One that is not listed is an `int`.
        extras: Which of `rng`, a generator, and `seed`, a whole number, the simulator gets.
        named: The parameters that it takes by name; `None` if it takes one array.
        positional: Those among them that it takes only by position.
    """

    places: Mapping[str, int | slice]
    meanings: Mapping[str, Mapping[float, Any]]
    extras: tuple[str, ...] = ()
    named: tuple[str, ...] | None = None
    positional: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        places: Mapping[str, int | slice],
        meanings: Mapping[str, Mapping[float, Any]],
        nuisance: Sequence[str] = (),
    ) -> Arguments:
        """Reads the function's signature. One that takes names may leave out the `nuisance`."""
        if not callable(function):
            raise TypeError(f"simulator={function!r:.60}. Pass a function of theta.")
        by_array, names = cls(dict(places), dict(meanings)), tuple(places)
        try:
            signature = inspect.signature(function)
            outer = inspect.signature(function, follow_wrapped=False)
        except (TypeError, ValueError):  # Compiled functions may have no signature.
            return by_array
        takes = signature.parameters
        first, seed = next(iter(takes.values()), None), takes.get("seed")
        extras = ["rng"] if "rng" in takes else []
        # A decorator that names its own arguments may supply the rest, or unpack the array.
        wrapped = list(outer.parameters) != list(takes)
        decorated = replace(by_array, extras=tuple(extras))
        if wrapped and not _passes_on(outer) and not _misfit(outer, ["theta"], extras):
            return decorated
        if (
            seed
            and seed.default is seed.empty
            and (seed != first or seed.kind is seed.KEYWORD_ONLY)
        ):
            extras.append("seed")
        loose = any(p.kind is p.VAR_KEYWORD for p in takes.values())
        named = tuple(name for name in names if loose or name in takes or name not in nuisance)
        positional = tuple(
            n for n, p in takes.items() if p.kind is p.POSITIONAL_ONLY and n in names
        )
        misfit = _misfit(signature, positional, {*named, *extras} - {*positional})
        # A first argument with a parameter's name is that parameter, unless there is no other.
        one_of_many = first and first.name in names and len(names) > 1
        can_take_array = not (
            _misfit(signature, ["theta"], extras) or "seed" in {*extras} & {*names}
        )
        if can_take_array and (misfit or not one_of_many or named == ("theta",)):
            return replace(by_array, extras=tuple(extras))
        if not misfit:
            own = tuple(extra for extra in extras if extra not in names)
            return replace(by_array, extras=own, named=named, positional=positional)
        if wrapped:
            return decorated
        raise TypeError(
            f"The simulator takes {signature}, and the prior has the parameters {shown(names)}: "
            f"{misfit}. Give it one argument for all of them, theta, or one for each by its name. "
            "Bind any other with functools.partial."
        )

    def __call__(self, theta: np.ndarray, seed: int) -> tuple[list[Any], dict[str, Any]]:
        """The positional and the named arguments, from one point or from a row for each."""
        offers = {"rng": np.random.default_rng(seed), "seed": seed % SEEDS}
        extras = {name: offers[name] for name in self.extras}
        values: dict[str, Any] = {name: theta.T[j].T.copy() for name, j in self.places.items()}
        cells, numeric = theta.astype(object), True
        for name, meanings in self.meanings.items():
            column = cells.reshape(-1, theta.shape[-1])[:, self.places[name]]
            for k, number in enumerate(column):
                column[k] = meanings.get(number, int(number))
            numbers = all(isinstance(value, Real) for value in meanings.values())
            rows = np.array(column.tolist()) if numbers else column
            values[name], numeric = column[0] if theta.ndim == 1 else rows, numeric and numbers
        if self.named is None:
            return [theta.copy() if numeric else cells], extras
        rest = {name: values[name] for name in self.named if name not in self.positional}
        return [values[name] for name in self.positional], rest | extras

    def __str__(self) -> str:
        how = "as one NumPy array" if self.named is None else "by name"
        return f"It gets {', '.join(self.named or self.places)} {how}."


def _misfit(signature: Signature, positional: Sequence[str], named: Iterable[str]) -> str:
    """Why a call with these arguments would fail, or "" if it would not."""
    try:
        signature.bind(*positional, **dict.fromkeys(sorted(named)))
    except TypeError as error:
        return str(error)
    return ""


def _passes_on(signature: Signature) -> bool:
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    return kinds == {Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD}
