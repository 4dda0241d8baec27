"""The physical values of a leader's observation. `subframe.py` scales them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.layout import checked_observation
from .scenario import Platoons


class PlatoonObservation(NamedTuple):
    """A leader's decoded observation, for F RBs. A fading above 0 dB is a gain."""

    base_station_loss_db: Array  # A loss is the path loss plus the shadowing.
    base_station_fading_db: Array  # (F,)
    loss_db: Array  # (followers,)
    fading_db: Array  # (followers, F)
    interference_dbm: Array  # This is measured on its last RB, and includes the noise.
    age_ms: Array  # This is the age of its last good report.
    load_bits: Array


def decode_observation(scenario: Platoons, observation: ArrayLike) -> PlatoonObservation:
    """Turn raw observations (..., size) back into physical values."""
    values = checked_observation(observation, scenario.observation_size)
    rbs = scenario.num_rbs
    followers = scenario.platoon_size - 1
    to_base, slow, fading = np.split(values[..., 1:-3], [rbs, rbs + followers], axis=-1)
    return PlatoonObservation(
        base_station_loss_db=60 + 60 * values[..., 0],
        base_station_fading_db=10 - 35 * to_base,
        loss_db=60 + 60 * slow,
        fading_db=10 - 35 * fading.reshape(*slow.shape, rbs),
        interference_dbm=60 * values[..., -3] - 60,
        age_ms=np.rint(values[..., -2] * scenario.age_cap_ms).astype(np.int64),
        load_bits=values[..., -1] * (8 * scenario.payload_bytes),
    )
