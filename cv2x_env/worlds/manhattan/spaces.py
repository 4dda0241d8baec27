"""The physical values of the grid's observations. `observation.py` scales them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.layout import checked_observation
from .scenario import Manhattan


class FullObservation(NamedTuple):
    """A decoded `"full"` observation, for N senders and F RBs. A fading above 0 dB is a gain."""

    base_station_fading_db: Array  # (F,) This is the fading from the link's sender.
    fading_db: Array  # (N, F) This is the fading from each sender to the link's receiver.
    interference_dbm: Array  # (F,) This is measured at the link's receiver, with the noise.
    base_station_loss_db: Array  # A loss is the path loss plus the shadowing.
    loss_db: Array  # (N,) This is the loss from each sender to the link's receiver.
    time_left_ms: Array
    load_bits: Array


class PerRBObservation(NamedTuple):
    """A decoded `"per-rb"` observation, for F RBs. Its losses include the fading."""

    base_station_loss_db: Array  # (F,)
    interference_dbm: Array  # (F,) This is measured at the link's receiver, with the noise.
    loss_db: Array  # (F,) This is the loss to the link's receiver.
    used_by_neighbours: Array  # (F,) bool
    load_bits: Array
    time_left_ms: Array


def decode_observation(
    scenario: Manhattan, observation: ArrayLike
) -> FullObservation | PerRBObservation:
    """Turn raw observations (..., size) back into physical values."""
    values = checked_observation(observation, scenario.observation_size)
    rbs = scenario.rb_count
    payload_bits = 8 * scenario.payload_bytes
    if scenario.observation == "per-rb":
        to_base, heard, to_receiver, used = np.split(values[..., :-2], 4, axis=-1)
        return PerRBObservation(
            base_station_loss_db=80 + 60 * to_base,
            interference_dbm=-60 - 60 * heard,
            loss_db=80 + 60 * to_receiver,
            used_by_neighbours=used > 0,
            load_bits=values[..., -2] * payload_bits,
            time_left_ms=np.rint(values[..., -1] * scenario.deadline_ms).astype(np.int64),
        )
    senders = scenario.observed_senders
    fading, heard, slow = np.split(values[..., :-2], rbs * (senders + np.r_[1, 2]), axis=-1)
    fading_db = 10 - 35 * fading.reshape(*values.shape[:-1], 1 + senders, rbs)
    return FullObservation(
        base_station_fading_db=fading_db[..., 0, :],
        fading_db=fading_db[..., 1:, :],
        interference_dbm=-60 - 60 * heard,
        base_station_loss_db=80 + 60 * slow[..., 0],
        loss_db=80 + 60 * slow[..., 1:],
        time_left_ms=np.rint(values[..., -2] * scenario.deadline_ms).astype(np.int64),
        load_bits=values[..., -1] * payload_bits,
    )
