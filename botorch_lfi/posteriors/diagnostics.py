"""What `posterior.diagnostics()` returns."""

from ..diagnostics.verdict import Check, Diagnostics, Verdict

__all__ = ["Check", "Diagnostics", "Verdict"]
