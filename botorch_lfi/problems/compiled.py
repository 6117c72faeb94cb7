"""Event-by-event simulators are plain loops, which numba speeds up if it is installed."""

import functools
import warnings
from collections.abc import Callable
from typing import Any


def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `loop` when it is first called."""

    @functools.cache
    def fastest() -> Callable[..., Any]:
        try:
            import numba
        except ImportError:
            warnings.warn(
                "Without numba this simulator is about 100 times slower; pip install numba.",
                stacklevel=3,
            )
            return loop
        return numba.njit(loop)

    return functools.wraps(loop)(lambda *arguments: fastest()(*arguments))
