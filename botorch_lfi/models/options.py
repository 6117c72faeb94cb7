"""Checks the options that a user has bound to a model."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any


def check_model(factory: Callable[..., Any]) -> None:
    """Refuses an option that the model does not have."""
    if isinstance(factory, partial):
        inspect.signature(factory.func).bind_partial(*factory.args, **factory.keywords)
