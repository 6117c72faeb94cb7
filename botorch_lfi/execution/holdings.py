"""Finds the random generators that a simulator holds. Workers import this, without torch."""

from __future__ import annotations

import dis
import gc
import random
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

MOST_OBJECTS, MOST_MEMBERS = 10_000, 500  # Looked at in all, nearest first; and in one object.
# Their code keeps no generator that a simulator draws from, but for the global ones.
LIBRARIES = {"numpy", "scipy", "torch", "pandas", "sklearn", "numba", "matplotlib", "botorch_lfi"}
# Their objects may have generators for other ends, such as the names of temporary files.
MACHINERY = {"dask", "distributed", "loky", "joblib", "tornado", *sys.stdlib_module_names}
_CONTAINERS = "builtins", "collections", "functools", "itertools"
_NUMPY_KINDS = np.random.Generator, np.random.BitGenerator, np.random.SeedSequence
_PLAIN = str, bytes, int, float, bool, np.float64, np.ndarray, type(None)


@dataclass(frozen=True)
class Holdings:
    """What can be reached from a simulator: its variables, attributes and helper functions.

    Attributes:
        generators: Its own, each with the name of the variable that leads to it.
        uses_torch: Whether torch is among them, or is imported by one of them.
        uses_random: The same, of Python's `random`.
    """

    generators: list[tuple[str, Any]]
    uses_torch: bool
    uses_random: bool

    @classmethod
    def of(cls, simulator: Any) -> Holdings:
        seen = {id(generator): generator for generator in global_generators()}
        kinds = (*map(type, seen.values()), *_NUMPY_KINDS)
        queue, generators, homes = deque([("simulator", simulator)]), [], set()
        while queue and len(seen) < MOST_OBJECTS:
            name, value = queue.popleft()
            with suppress(Exception):  # Such as a proxy that cannot be looked into.
                homes.add(_home(value))
                if id(value) in seen or type(value) is random.SystemRandom:
                    continue
                seen[id(value)] = value
                if issubclass(type(value), kinds):
                    generators.append((name, value))
                else:
                    members = _members(value)
                    queue.extend((own or name, m) for own, m in members if type(m) not in _PLAIN)
        return cls(generators, bool(homes & {"torch", "pyro"}), "random" in homes)


def global_generators() -> list[Any]:
    """Those behind `numpy.random`, `random` and, once it is imported, `torch`."""
    draws: list[Any] = [np.random.normal, random.random]
    torch = sys.modules.get("torch")
    return [draw.__self__ for draw in draws] + ([torch.default_generator] if torch else [])


def _home(value: Any) -> str:
    """The package that defines it."""
    if issubclass(type(value), ModuleType):
        return value.__name__.partition(".")[0]
    owner = value if issubclass(type(value), type | FunctionType) else type(value)
    return str(owner.__module__).partition(".")[0]


def _is_users(value: Any) -> bool:
    return _home(value) not in LIBRARIES and _home(value) not in MACHINERY


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    """What it refers to, with a name where there is one. None of the user's code is run."""
    kind = type(value)
    if kind is FunctionType:
        yield from _variables(value)
    elif issubclass(kind, type):
        if _is_users(value):
            yield from vars(value).items()
            yield from (("", base) for base in value.__bases__)
    elif issubclass(kind, dict):
        for key, member in islice(dict.items(value), MOST_MEMBERS):
            yield key if type(key) is str else "", member
    elif issubclass(kind, ModuleType):
        return
    elif _home(value) not in MACHINERY or _home(value) in _CONTAINERS or kind is SimpleNamespace:
        with suppress(AttributeError):
            yield "", object.__getattribute__(value, "__dict__")
        yield from (("", member) for member in gc.get_referents(value)[:MOST_MEMBERS])


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """A function's defaults and enclosed variables, and the globals that its code names."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    found = [(name, member) for name, cell in cells for member in gc.get_referents(cell)]
    found += [("", function.__defaults__), ("", function.__kwdefaults__), ("", vars(function))]
    if _is_users(function):
        codes = list(_codes(function.__code__))
        names = list(dict.fromkeys(name for code in codes for name in code.co_names))
        loaded, imported = (
            [name for code in codes for name in _operands(code, operation)]
            for operation in ("LOAD_GLOBAL", "IMPORT_NAME")
        )
        found += [(name, function.__globals__.get(name)) for name in loaded]
        # An empty module stands in for one that the call has yet to import.
        found += [(name, sys.modules.get(name) or ModuleType(name)) for name in imported]
        opened = set()
        for _, member in found:  # It grows, by what the code may take from the user's modules.
            if issubclass(type(member), ModuleType) and _is_users(member) and member not in opened:
                opened.add(member)
                found += [(name, vars(member)[name]) for name in names if name in vars(member)]
    yield from found


def _codes(code: CodeType) -> Iterator[CodeType]:
    """It, and those of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


@lru_cache(MOST_OBJECTS)
def _operands(code: CodeType, operation: str) -> list[str]:
    if dis.opmap[operation] not in code.co_code[::2]:  # Far quicker than taking it apart.
        return []
    return [step.argval for step in dis.get_instructions(code) if step.opname == operation]
