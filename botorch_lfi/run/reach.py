"""All that a simulator reaches: its code, its data and its helpers. None of them is run.

That shows which random generators it holds, and whether it has changed since an earlier run.
"""

from __future__ import annotations

import dis
import gc
import hashlib
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ..numerics.generators import global_generators, is_generator
from .program import Program

MOST_OBJECTS = 20_000  # That are looked into, nearest first.
# Their code is not the simulator's, though their objects may hold its data.
LIBRARIES = {"numpy", "scipy", "torch", "pandas", "sklearn", "numba", "matplotlib", "botorch_lfi"}
# Their objects differ from process to process, and have generators for other ends.
MACHINERY = {"dask", "distributed", "loky", "joblib", "tornado", *sys.stdlib_module_names}
CONTAINERS = dict, list, tuple, deque, partial, MethodType, SimpleNamespace, staticmethod, property
PLAIN = str, bytes, Number, np.generic, type(None), range, PurePath


class Reach:
    """What can be reached from a simulator, through variables, attributes and helper functions.

    Attributes:
        generators: The random generators among them, other than the global ones.
        packages: The names of those whose code or objects it uses.
    """

    def __init__(self, simulator: Any) -> None:
        self._values: list[Any] = []
        self.packages = set[str]()
        seen, queue = {id(g): g for g in global_generators()}, deque([simulator])
        while queue and len(seen) < MOST_OBJECTS:
            if issubclass(type(value := queue.popleft()), PLAIN):
                self._values.append(value)
                continue
            with suppress(Exception):  # Such as a proxy that cannot be looked into.
                self.packages.add(_package(value))
                if id(value) not in seen:
                    seen[id(value)] = value
                    self._values.append(value)
                    queue.extend(() if is_generator(value) else _members(value))
        self.generators = [value for value in seen.values() if is_generator(value)]
        del self.generators[: len(global_generators())]

    def fingerprint(self) -> str:
        """It is the same in every process, and does not depend on comments or line numbers."""
        digest = hashlib.sha256()
        for value in self._values:
            with suppress(Exception):
                digest.update(_content(value))
        return digest.hexdigest()[:16]


def _package(value: Any) -> str:
    if issubclass(type(value), ModuleType):
        return value.__name__.partition(".")[0]
    owner = value if issubclass(type(value), type | FunctionType) else type(value)
    return str(owner.__module__).partition(".")[0]


def _is_users(value: Any) -> bool:
    return _package(value) not in LIBRARIES and _package(value) not in MACHINERY


def _members(value: Any) -> Iterator[Any]:
    kind = type(value)
    if kind is FunctionType:
        yield from _variables(value)
    elif kind is CodeType:
        yield from value.co_consts
    elif kind is Program:
        yield from value.ingredients()
    elif issubclass(kind, type):
        if _is_users(value):
            own = vars(value).items()
            yield from (member for key, member in own if key[:2] != "__" or callable(member))
            yield from value.__bases__
    elif issubclass(kind, dict):
        yield from (member for item in dict.items(value) for member in item)
    elif issubclass(kind, np.ndarray):
        yield from value.flat if value.dtype == object else ()
    elif issubclass(kind, ModuleType) or kind.__module__.startswith("botorch_lfi.study"):
        return
    elif _package(value) not in MACHINERY or issubclass(kind, CONTAINERS) or callable(value):
        with suppress(AttributeError):
            yield object.__getattribute__(value, "__dict__")
        yield from gc.get_referents(value)


def _variables(function: FunctionType) -> Iterator[Any]:
    """A function's defaults and enclosed variables; if it is the user's, its code and globals."""
    yield from gc.get_referents(*function.__closure__ or ())
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    if not _is_users(function):
        return
    codes = [function.__code__]
    for code in codes:  # It grows, by the functions inside.
        codes += [constant for constant in code.co_consts if type(constant) is CodeType]
    steps = [step for code in codes for step in dis.get_instructions(code)]
    found = [function.__globals__.get(s.argval) for s in steps if s.opname == "LOAD_GLOBAL"]
    # An empty module stands in for one that the call may yet have to import.
    yield from (ModuleType(step.argval) for step in steps if step.opname == "IMPORT_NAME")
    yield from (function.__code__, *found)
    names = dict.fromkeys(name for code in codes for name in code.co_names)
    modules = [*found, *gc.get_referents(*function.__closure__ or ())]
    modules = [module for module in modules if type(module) is ModuleType]
    for module in modules:  # It grows, by what the code may take from the user's modules.
        for member in (vars(module)[n] for n in names if _is_users(module) and n in vars(module)):
            yield member
            modules += [member] * (type(member) is ModuleType and member not in modules)


def _content(value: Any) -> Any:
    """The bytes that stand for an object, apart from its members."""
    kind = type(value)
    if issubclass(kind, PLAIN):
        return repr(value).encode()
    if kind is CodeType:
        return value.co_code + repr((value.co_names, value.co_varnames)).encode()
    if issubclass(kind, set | frozenset):
        return repr(sorted(repr(x) for x in value if isinstance(x, PLAIN))).encode()
    if _package(value) == "torch" and hasattr(kind, "detach"):
        return value.detach().cpu().numpy().tobytes()
    if issubclass(kind, np.ndarray) and value.dtype != object:
        return repr(value.shape).encode() + value.tobytes()
    named = issubclass(kind, type | FunctionType | ModuleType | np.ufunc | type(len))
    return (value if named else kind).__name__.encode()
