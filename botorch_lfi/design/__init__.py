"""How a study turns an acquisition into its next points."""

from .base import State
from .optimised import Greedy, Joint
from .sampled import Random

__all__ = ["Greedy", "Joint", "Random", "State"]
