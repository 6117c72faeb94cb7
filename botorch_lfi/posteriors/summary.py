"""What `posterior.summary()` returns."""

from ..diagnostics.summary import Summary

__all__ = ["Summary"]
