"""How many of torch's threads a piece of work repays."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Up to this many training points, an operation is shorter than a busy core's time slice. Its
# threads then wait for each other far longer than they work, as soon as simulators run beside them.
MOST_ON_ONE_THREAD = 1000


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Runs a block on one thread if its GP has few points, and then restores the user's setting."""
    users = torch.get_num_threads()
    if users == 1 or size > MOST_ON_ONE_THREAD:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(users)
