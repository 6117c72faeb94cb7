"""A file for each route: its score, its link with its checks, and its defaults."""

# A method refuses the pieces of another route, so it must know them all.
from . import discrepancy, log_likelihood, predictions, summaries

__all__ = ["discrepancy", "log_likelihood", "predictions", "summaries"]
