"""The fading of each link among the city blocks, as it is and as agents know it."""

import numpy as np

from ..core.arrays import Array, Record
from ..core.jit import helper, inline, kernel
from ..radio.fading import (
    RECEIVING,
    SENDING,
    estimated,
    fading_key,
    fading_power,
    fill_fading,
    turn_paths,
)
from .channel import Channel

Keys = tuple[int, int]  # of the fading, and of the error in it


@helper
def _turn_all_paths(constants: Record, paths: Array, key: int, vehicles: Array, ms: int) -> None:
    for end in range(len(vehicles) + 1):
        speed_m_s = vehicles[end].speed_m_s if end < len(vehicles) else 0.0
        for side in range(SENDING if end < constants.num_senders else RECEIVING, RECEIVING + 1):
            turn_paths(constants, paths, key, side, end, speed_m_s, ms)


@inline
def begin_fading(constants: Record, paths: Array, world_key: int, vehicles: Array, ms: int) -> int:
    """Prepare `paths` for the subframe that starts at `ms`, and return its key."""
    key = fading_key(constants, world_key, ms)
    if constants.doppler:
        _turn_all_paths(constants, paths, key, vehicles, ms)
    return key


@inline
def counter_of(constants: Record, receiver: int, sender: int, rb: int) -> int:
    """Two signals from one vehicle to one receiver on one RB share their fading."""
    return (receiver * constants.num_senders + sender) * constants.num_rbs + rb


@inline
def fading_of(
    constants: Record, paths: Array, key: int, receiver: int, sender: int, rb: int
) -> float:
    """The power of one gain's fading."""
    counter = counter_of(constants, receiver, sender, rb)
    return fading_power(constants, paths, key, counter, sender, receiver)


@inline
def known_fading(
    constants: Record, paths: Array, keys: Keys, receiver: int, sender: int, rb: int
) -> float:
    """The same with `csi_error`."""
    power = fading_of(constants, paths, keys[0], receiver, sender, rb)
    return estimated(constants, keys[1], counter_of(constants, receiver, sender, rb), power)


@helper
def fill_known_fading(
    constants: Record, paths: Array, keys: Keys, receiver: int, sender: int, out: Array
) -> None:
    """On all RBs, from `sender` and as many later vehicles as `out` has room for."""
    first = counter_of(constants, receiver, sender, 0)
    fill_fading(constants, paths, keys[0], first, sender, receiver, out)
    for index in range(len(out) if constants.csi_error else 0):
        out[index] = estimated(constants, keys[1], first + index, out[index])


def all_fading(packed: Array, channel: Channel, paths: Array, clock_ms: int) -> Array:
    """The coming subframe's true powers, (worlds, receivers, senders, RBs)."""
    fading = np.empty((*channel.gain.shape, packed["num_rbs"][0]), np.float32)
    _fill_all(packed, channel, paths, clock_ms, fading.reshape(*fading.shape[:2], -1))
    return fading


@kernel
def _fill_all(packed: Array, channel: Channel, paths: Array, clock_ms: int, out: Array) -> None:
    constants = packed[0]
    for world in range(len(out)):
        key = begin_fading(constants, paths, channel.keys[world], channel.vehicles[world], clock_ms)
        for receiver in range(out.shape[1]):
            first = counter_of(constants, receiver, 0, 0)
            fill_fading(constants, paths, key, first, 0, receiver, out[world, receiver])
