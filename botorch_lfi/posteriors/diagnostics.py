"""What `posterior.diagnostics()` returns."""

from ..diagnostics.checks import Check, Diagnostics

__all__ = ["Check", "Diagnostics"]
