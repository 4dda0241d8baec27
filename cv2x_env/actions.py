"""The action index, `(rb * 2 + mode) * Np + level`, and its checks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .scenario import Scenario

V2V_MODE = 0
V2I_MODE = 1


class Action(NamedTuple):
    """The parts of an action index: integers, or arrays of the index's shape."""

    rb: Any
    mode: Any
    level: Any


def encode_action(scenario: Scenario, rb: ArrayLike, mode: ArrayLike, level: ArrayLike) -> Any:
    """Return the index of an RB, a mode (1 is V2I) and a power level. Arrays broadcast."""
    levels = scenario.num_power_levels
    rbs = checked_indices("rb", rb, scenario.num_rbs)
    modes = checked_indices("mode", mode, 2)
    return (rbs * 2 + modes) * levels + checked_indices("level", level, levels)


def decode_action(scenario: Scenario, action: ArrayLike) -> Action:
    """Split an action index, or an array of them, into RB, mode and power level."""
    index = checked_indices("action", action, scenario.num_actions)
    rb_and_mode, level = np.divmod(index, scenario.num_power_levels)
    return Action(rb_and_mode // 2, rb_and_mode % 2, level)


def checked_indices(name: str, values: Any, count: int) -> NDArray[np.int64]:
    """Return a private int64 copy of `values`, each a whole number in [0, count)."""
    try:
        given = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of whole numbers: {error}") from None
    if given.dtype.kind in "iu":
        indices = given.astype(np.int64, order="C")
        # Seen as unsigned, a negative index is huge, so one pass checks both ends.
        if indices.view(np.uint64).max(initial=0) < count:
            return indices
    elif given.dtype.kind != "f":
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {values!r:.60}")
    wrong = ~((given >= 0) & (given < count) & (given == np.floor(given)))
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        raise ValueError(
            f"{name}{place or ''} must be a whole number in the range 0 to {count - 1}, "
            f"not {given[tuple(place)]}"
        )
    return given.astype(np.int64, order="C")
