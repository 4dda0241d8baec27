"""Linear interpolation in an even table, for many values at once."""

import numpy as np

from ..core.arrays import Array
from ..core.jit import inline
from ..core.vector_math import f32, float_from


def packed_table(values: Array) -> Array:
    """Each entry with its slope to the next, as the two float32 halves of one int64."""
    values = np.asarray(values, np.float32)
    halves = (values[..., :-1], np.diff(values))
    low, high = (np.ascontiguousarray(half).view(np.uint32).astype(np.uint64) for half in halves)
    return (high << np.uint64(32) | low).view(np.int64)


@inline
def look_up(table: Array, steps: Array, indices: Array, entries: Array) -> None:
    """Replace `steps` by the table's values there. The other two are scratch.

    Fetching does not vectorise, so it has a loop of its own that does nothing else.
    """
    for index in range(len(steps)):
        indices[index] = np.int32(steps[index])
    for index in range(len(steps)):
        entries[index] = table[np.uint32(indices[index])]
    for index in range(len(steps)):
        value, slope = (
            float_from(np.int32(entries[index])),
            float_from(np.int32(entries[index] >> 32)),
        )
        steps[index] = value + (steps[index] - f32(indices[index])) * slope
