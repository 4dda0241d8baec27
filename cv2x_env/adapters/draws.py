"""The base of other libraries' policies, whose random draws start anew for each evaluation."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


class OwnDraws:
    """Makes a policy draw the same random numbers in every evaluation.

    The policy uses the global generators of torch and NumPy, starting from their states at the
    first evaluation.

    The generators are put back after each use, so that a training which goes on does not repeat its
    draws.
    """

    _first: tuple | None = None
    _generators: tuple | None = None
    _recurrent_state: Any = None

    def reset(self) -> None:
        """Clear a recurrent model's state."""
        self._recurrent_state = None

    def restart(self) -> None:
        """Rewind the policy's random draws to where the first evaluation began."""
        self._generators = self._first = self._first or _states()

    @contextmanager
    def _own_draws(self) -> Iterator[None]:
        """Swap the policy's generator states in for this block, if `restart` has been called."""
        others = self._generators and _swapped(self._generators)
        try:
            yield
        finally:
            self._generators = others and _swapped(others)


def _states() -> tuple:
    return torch.get_rng_state(), np.random.get_state()  # noqa: NPY002 (SB3 draws from it)


def _swapped(states: tuple) -> tuple:
    before = _states()
    torch.set_rng_state(states[0])
    np.random.set_state(states[1])  # noqa: NPY002
    return before
