"""Keeping torch to one thread."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread within the block.

    The networks are too small to gain from more threads, and results must not depend on their
    number.
    """
    torch = sys.modules.get("torch")  # If torch is not loaded, nothing in the block needs it.
    if torch is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
