"""Turning an observation back into physical values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .observation import GAIN_FLOOR_DB, POWER_FLOOR_DBM, SPAN_DB
from .scenario import Scenario


class Observation(NamedTuple):
    """The paper's seven parts. The first three have one value per RB, of the last subframe."""

    interference_dbm: NDArray[np.float32]  # at the pair's receiver, noise included
    base_station_power_dbm: NDArray[np.float32]  # noise included
    neighbours: NDArray[np.int64]
    own_gain_db: NDArray[np.float32]
    base_station_gain_db: NDArray[np.float32]
    load_bits: NDArray[np.float32]
    time_left_ms: NDArray[np.int64]


def decode_observation(scenario: Scenario, observation: ArrayLike) -> Observation:
    """Turn a crossroad's raw observation back into physical values.

    Args:
        scenario: The settings.
        observation: One, or an array (..., 3 F + 4) of them.

    Returns:
        A named tuple. `interference_dbm`, `base_station_power_dbm` and `neighbours` are (..., F),
            of the last subframe. `own_gain_db`, `base_station_gain_db`, `load_bits` and
            `time_left_ms` are (...).

    Raises:
        ValueError: If the last axis has another length.
    """
    values = np.asarray(observation, np.float32)
    if values.shape[-1:] != (scenario.observation_size,):
        raise ValueError(
            f"an observation of this scenario has {scenario.observation_size} values, "
            f"but the shape given is {values.shape}"
        )
    rbs = scenario.num_rbs
    return Observation(
        values[..., :rbs] * SPAN_DB + POWER_FLOOR_DBM,
        values[..., rbs : 2 * rbs] * SPAN_DB + POWER_FLOOR_DBM,
        np.rint(values[..., 2 * rbs : 3 * rbs] * scenario.num_pairs).astype(np.int64),
        values[..., -4] * SPAN_DB + GAIN_FLOOR_DB,
        values[..., -3] * SPAN_DB + GAIN_FLOOR_DB,
        values[..., -2] * np.float32(scenario.message_bits),
        np.rint(values[..., -1] * scenario.deadline_ms).astype(np.int64),
    )
