"""Setting the number of torch's threads for our own work only.

An agent makes thousands of small torch calls. If a core is busy, each of them waits for a thread
that is not running, and two threads can be eighty times as slow as one.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch this many threads within a block, and the caller's number again afterwards."""
    callers = torch.get_num_threads()
    if count == callers:  # Setting it would empty torch's cache of convolution kernels.
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(callers)
