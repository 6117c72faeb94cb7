"""A log-likelihood with its noise, as a simulator returns it."""

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

__all__ = ["Estimate"]


@dataclass(frozen=True)
class Estimate:
    """A noisy log-likelihood and the variance of its noise.

    Args:
        value: The log-likelihood; one for each row if the simulator is vectorised.
        variance: The variance of the noise, not its standard deviation.
    """

    value: ArrayLike
    _: KW_ONLY
    variance: ArrayLike
