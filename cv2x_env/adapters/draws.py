"""Random draws of another library's policy, which start anew for each evaluation."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


class OwnDraws:
    """The global generators as they stood at the first evaluation.

    They are put back after each use, so that a training which goes on does not repeat its draws.
    """

    def __init__(self) -> None:
        self._first: tuple[torch.Tensor, tuple] | None = None
        self._states: tuple[torch.Tensor, tuple] | None = None

    def restart(self) -> None:
        """Draw what the first evaluation drew."""
        self._states = self._first = self._first or _states()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Before any `restart`, this changes nothing."""
        if self._states is None:
            yield
            return
        others = _swapped(self._states)
        try:
            yield
        finally:
            self._states = _swapped(others)


def _states() -> tuple[torch.Tensor, tuple]:
    return torch.get_rng_state(), tuple(np.random.get_state())  # noqa: NPY002 (SB3 draws from it)


def _swapped(states: tuple[torch.Tensor, tuple]) -> tuple[torch.Tensor, tuple]:
    before = _states()
    torch.set_rng_state(states[0])
    np.random.set_state(states[1])  # noqa: NPY002
    return before
