"""What the crossroad's actions and observations mean, in plain NumPy.

An action's index is `(rb * 2 + mode) * Np + level`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core.actions import HybridSpace, checked_indices
from ...core.arrays import Array
from ...core.layout import checked_observation
from .scenario import LEAST_GAIN_DB, LEAST_POWER_DBM, SPAN_DB, Scenario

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
        level: The power level, from 0, which is silence, to `num_power_levels` - 1.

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
    """Return the action indices, or with `continuous_power` the equivalent real numbers."""
    if not scenario.continuous_power:
        return actions
    choice, level = np.divmod(actions, scenario.num_power_levels)
    share = np.array(scenario.power_levels_mw)[level] / scenario.max_power_mw
    return HybridSpace((scenario.num_rbs, 2)).encode(choice, np.where(level, share.clip(0, 1), -1))


def mask_table(scenario: Scenario) -> Array:
    """Return the masks (2, actions) of a pair with nothing to send, and of one with a load."""
    index = np.arange(scenario.num_actions)
    rb, mode, _ = decode_action(scenario, index)
    return np.array([index == 0, (mode != V2I_MODE) | (rb >= scenario.num_ivues)], np.int8)


class Observation(NamedTuple):
    """The seven parts of the paper's observation.

    The first three have one value for each RB, and describe the last subframe.
    """

    # This is measured at the pair's receiver, with the noise.
    interference_dbm: NDArray[np.float32]
    base_station_power_dbm: NDArray[np.float32]  # This includes the noise too.
    neighbours: NDArray[np.int64]
    own_gain_db: NDArray[np.float32]
    base_station_gain_db: NDArray[np.float32]
    load_bits: NDArray[np.float32]
    time_left_ms: NDArray[np.int64]


def decode_observation(scenario: Scenario, observation: ArrayLike) -> Observation:
    """Turn a crossroad's raw observation back into physical values.

    Args:
        scenario: The settings.
        observation: One observation, or an array (..., 3 F + 4) of them.

    Returns:
        A named tuple. `interference_dbm`, `base_station_power_dbm` and `neighbours` are (..., F),
            of the last subframe. `own_gain_db`, `base_station_gain_db`, `load_bits` and
            `time_left_ms` are (...).

    Raises:
        ValueError: If the last axis has another length.
    """
    values = checked_observation(observation, scenario.observation_size)
    rbs = scenario.num_rbs
    return Observation(
        values[..., :rbs] * SPAN_DB + LEAST_POWER_DBM,
        values[..., rbs : 2 * rbs] * SPAN_DB + LEAST_POWER_DBM,
        np.rint(values[..., 2 * rbs : 3 * rbs] * scenario.num_pairs).astype(np.int64),
        values[..., -4] * SPAN_DB + LEAST_GAIN_DB,
        values[..., -3] * SPAN_DB + LEAST_GAIN_DB,
        values[..., -2] * np.float32(scenario.message_bits),
        np.rint(values[..., -1] * scenario.deadline_ms).astype(np.int64),
    )
