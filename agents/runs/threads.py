"""Keeping torch to one thread."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and results must not depend on them."""
    torch = sys.modules.get("torch")  # if it is not loaded, nothing here needs it
    if torch is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
