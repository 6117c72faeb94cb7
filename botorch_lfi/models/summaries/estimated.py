"""A part of the model whose arrays the data choose, in size as well as in value."""

from typing import Any

from torch import Tensor, nn


class Estimated(nn.Module):
    """Its buffers are empty until they are estimated, and take the shapes of a loaded state.

    Args:
        like: Gives the device and dtype.
    """

    arrays: tuple[str, ...]

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        for name in self.arrays:
            self.register_buffer(name, like.new_zeros(0))

    def clear(self) -> None:
        """Forgets the estimate."""
        for name in self.arrays:
            setattr(self, name, getattr(self, name).new_zeros(0))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in self.arrays:
            own = getattr(self, name)
            stored = state_dict.setdefault(prefix + name, own.new_zeros(0))
            setattr(self, name, own.new_zeros(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
