"""The optional dependencies."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    """Imports `module`, or names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, of the '{extra}' extra. Run pip install {package}, or in a "
            f"clone of botorch_lfi, pip install '.[{extra}]'."
        ) from error
