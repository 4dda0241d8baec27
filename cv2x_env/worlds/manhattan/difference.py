"""The coming subframe without each link in turn: the difference reward, and `leave_one_out`.

A *victim* is a V2V link, or from L on an uplink. Nothing here changes the state.
"""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, log2
from ...radio.rates import rate_bps_hz
from ...urban.fading import begin_fading
from .links import BITS_PER_MBPS, from_link_mw, from_uplink_mw, take_actions
from .state import Air, State


@inline
def _try_actions(
    constants: Record, state: State, air: Air, actions: Array, hybrid: Array, world: int, ms: int
) -> int:
    """Fill `air.links` for the subframe that starts at `ms`, and return its fading's key."""
    for index in range(len(air.links)):
        air.links[index] = state.links[world, index]
    take_actions(constants, actions, hybrid, world, air.links)
    return begin_fading(constants, air.paths, state.keys[world], state.vehicles[world], ms)


@helper
def _listen(constants: Record, air: Air, key: int, gain: Array, victim: int) -> tuple[float, float]:
    """A victim's signal, and all that disturbs it. Each link's part is left in `air.fading`."""
    links, paths, is_link = air.links, air.paths, victim < len(air.links)
    rb = links[victim].rb if is_link else victim - len(links)
    receiver = links[victim].receiver if is_link else constants.base_station
    signal_mw = from_uplink_mw(constants, paths, key, gain, receiver, rb)
    rest_mw = np.float64(constants.noise_mw)  # a float32 would not bear taking one part off again
    if is_link:
        rest_mw += signal_mw
        signal_mw = from_link_mw(constants, paths, key, gain, links, receiver, victim)
    for link in range(len(links)):
        air.fading[link] = 0
        if link != victim and links[link].rb == rb and links[link].power_mw > 0:
            air.fading[link] = from_link_mw(constants, paths, key, gain, links, receiver, link)
            rest_mw += air.fading[link]
    return signal_mw, rest_mw


@inline
def _rate_bps_hz(air: Air, victim: int, sinr: float) -> float:
    return rate_bps_hz(air.rate_table, sinr) if victim < len(air.links) else log2(f32(1) + sinr)


@kernel
def pay_difference(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,
    hybrid: Array,
    rewards: Array,
    clock_ms: int,  # before the subframe
    start: int,
    stop: int,
) -> None:
    """Pay each link the share of its payload that it sends, less what it costs the others.

    Capacity is priced as `score` prices it when every payload arrives.
    """
    constants, links, received_mw = packed[0], air.links, air.fading
    per_mbps, mhz = f32(BITS_PER_MBPS) / constants.payload_bits, constants.rb_mhz
    for world in range(start, stop):
        gain, paid = state.gain[world], rewards[world]
        key = _try_actions(constants, state, air, actions, hybrid, world, clock_ms)
        capacity_mbps = f32(0)  # without the links, and without fading
        for rb in range(constants.num_ivues):
            snr = constants.ivue_mw * gain[constants.base_station, rb] / constants.noise_mw
            capacity_mbps += mhz * log2(f32(1) + snr)
        price = f32(len(links)) / (constants.mean_gap_ms * max(capacity_mbps, mhz))
        for link in range(len(links)):
            paid[link] = 0
        for victim in range(len(links) + constants.num_ivues):
            value, most_mbps = price, f32(np.inf)
            if victim < len(links):
                if links[victim].power_mw == 0:
                    continue
                value, most_mbps = per_mbps, links[victim].load_bits / f32(BITS_PER_MBPS)
            signal_mw, rest_mw = _listen(constants, air, key, gain, victim)
            rate_mbps = min(mhz * _rate_bps_hz(air, victim, signal_mw / f32(rest_mw)), most_mbps)
            if victim < len(links):
                paid[victim] += value * rate_mbps
            for link in range(len(links)):
                if received_mw[link] > 0:
                    sinr = signal_mw / f32(rest_mw - received_mw[link])
                    without_mbps = min(mhz * _rate_bps_hz(air, victim, sinr), most_mbps)
                    paid[link] -= value * (without_mbps - rate_mbps)


@kernel
def play_without_each_link(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,
    hybrid: Array,
    sinr: Array,  # (W, L + 1, L + M), out
    rate: Array,  # the same, in bit/s/Hz
    clock_ms: int,  # before the subframe
    start: int,
    stop: int,
) -> None:
    """The last row silences nobody."""
    constants, count = packed[0], len(air.links)
    for world in range(start, stop):
        key = _try_actions(constants, state, air, actions, hybrid, world, clock_ms)
        for victim in range(count + constants.num_ivues):
            signal_mw, rest_mw = _listen(constants, air, key, state.gain[world], victim)
            for absent in range(count + 1):
                left_mw = rest_mw - (air.fading[absent] if absent < count else 0)
                value = f32(0) if absent == victim < count else signal_mw / f32(left_mw)
                sinr[world, absent, victim] = value
                rate[world, absent, victim] = _rate_bps_hz(air, victim, value)
