"""What `posterior.uncertainty()` and `posterior.log_evidence()` return."""

from ..diagnostics.uncertainty import Evidence, Uncertainty

__all__ = ["Evidence", "Uncertainty"]
