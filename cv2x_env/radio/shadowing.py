"""Shadowing that changes as vehicles move."""

import numpy as np

from ..core.jit import inline
from ..core.vector_math import f32


@inline
def correlated(old: float, fresh: float, correlation: float) -> float:
    """Gudmundson's step: a value with the spread of `old` and `fresh`, correlated to `old`."""
    return correlation * old + np.sqrt(f32(1) - correlation * correlation) * fresh
