"""Shadowing that changes as vehicles move."""

import numpy as np

from ..core.jit import inline
from ..core.vector_math import f32


@inline
def correlated(old: float, fresh: float, correlation: float) -> float:
    """Take one step of Gudmundson's shadowing model.

    `old` and `fresh` are independent values with the same standard deviation. The result has that
    deviation too, and the given correlation with `old`.
    """
    return correlation * old + np.sqrt(f32(1) - correlation * correlation) * fresh
