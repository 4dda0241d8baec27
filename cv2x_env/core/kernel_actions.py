"""Discrete and hybrid actions in one form, so that a kernel compiles once for both."""

import numpy as np

from .arrays import Array
from .jit import inline
from .vector_math import f32

NO_ACTIONS = np.zeros((0, 0, 0), np.float32)


def as_numbers(actions: Array) -> Array:
    """float32 (copies, agents, numbers). An index is one number, which float32 holds exactly."""
    return np.ascontiguousarray(actions if actions.ndim == 3 else actions[:, :, None], np.float32)


@inline
def bin_of(number: float, count: int) -> int:
    """Which of `count` choices a `HybridSpace`'s number from -1 to 1 stands for."""
    return min(max(int((number + f32(1)) * f32(0.5) * f32(count)), 0), count - 1)
