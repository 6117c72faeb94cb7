"""The prior, and all that knows whether a parameter is discrete, periodic or fixed."""

from .discrete import Choice
from .prior import Prior, prior_for

__all__ = ["Choice", "Prior", "prior_for"]
