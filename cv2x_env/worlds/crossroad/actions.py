"""The action index, `(rb * 2 + mode) * Np + level`, and the continuous action."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.actions import HybridSpace, checked_indices
from ...core.arrays import Array
from .scenario import Scenario

V2V_MODE = 0
V2I_MODE = 1


class Action(NamedTuple):
    """The parts of an action index: integers, or arrays of the index's shape."""

    rb: Any
    mode: Any
    level: Any


def encode_action(scenario: Scenario, rb: ArrayLike, mode: ArrayLike, level: ArrayLike) -> Any:
    """Turn the parts of a crossroad's raw action into its index. Arrays broadcast.

    Args:
        scenario: The settings.
        rb: From 0 to `num_rbs` - 1.
        mode: `V2V_MODE` (0) sends directly, and `V2I_MODE` (1) through the base station.
        level: Of power, from 0, which is silence, to `num_power_levels` - 1.

    Returns:
        `(rb * 2 + mode) * num_power_levels + level`.

    Raises:
        ValueError: If a part is out of range.

    Examples:
        >>> int(cv2x_env.encode_action(cv2x_env.Scenario(), rb=5, mode=0, level=3))
        43
    """
    levels = scenario.num_power_levels
    rbs = checked_indices("rb", rb, scenario.num_rbs)
    modes = checked_indices("mode", mode, 2)
    return (rbs * 2 + modes) * levels + checked_indices("level", level, levels)


def decode_action(scenario: Scenario, action: ArrayLike) -> Action:
    """Split a crossroad's raw action into its parts.

    Args:
        scenario: The settings.
        action: An index, or an array of them.

    Returns:
        A named tuple of `rb`, `mode` and `level`, each of the index's shape.

    Raises:
        ValueError: If an index is out of range.
    """
    index = checked_indices("action", action, scenario.num_actions)
    rb_and_mode, level = np.divmod(index, scenario.num_power_levels)
    return Action(rb_and_mode // 2, rb_and_mode % 2, level)


def as_played(scenario: Scenario, actions: Array) -> Array:
    """Action indices as they are, or with `continuous_power` the numbers that do the same."""
    if not scenario.continuous_power:
        return actions
    choice, level = np.divmod(actions, scenario.num_power_levels)
    share = np.array(scenario.power_levels_mw)[level] / scenario.max_power_mw
    return HybridSpace((scenario.num_rbs, 2)).encode(choice, np.where(level, share.clip(0, 1), -1))


def split_continuous(scenario: Scenario, actions: Array) -> tuple[Array, Array]:
    """For checked actions (..., 3): the index of their RB and mode, and their power in mW."""
    rb = np.minimum((actions[..., 0] + 1) / 2 * scenario.num_rbs, scenario.num_rbs - 1)
    index = (rb.astype(np.int64) * 2 + (actions[..., 1] > 0)) * scenario.num_power_levels
    return index, np.maximum(actions[..., 2], 0) * scenario.max_power_mw
