"""One subframe on the air: who sends what, and each link's SINR and rate (section II-A)."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import f32, log2
from ...radio.fading import (
    RECEIVING,
    SENDING,
    fading_key,
    fill_listed_fading,
    new_paths,
    turn_paths,
)
from ...radio.rates import tabulated_rate
from .actions import V2I_MODE
from .scenario import Scenario

# Rows of `Air.results`, which has one column per sender.
SINR, LARGE_SCALE_SINR, RATE, UNDISTURBED_RATE, _SIGNAL_MW = range(5)


class Air(NamedTuple):
    """Scratch for one world's subframe. Arrays of length T are per sender."""

    rb: Array  # (T,)
    relayed: Array  # (T,) in V2I mode
    power_mw: Array  # (T,) 0 when silent
    on_air: Array  # (T,) the senders with power, packed to the front
    counters: Array  # (T (K + 1),) names of the fading draws of the senders on air
    fading: Array  # (T (K + 1),)
    results: Array  # (5, T)
    paths: Array  # of correlated fading
    rate_table: Array  # of the pairs; empty for Shannon's law


def new_air(scenario: Scenario, rate_table: Array) -> Air:
    """Scratch for one thread. The I-VUEs' entries never change: I-VUE m holds RB m."""
    senders = scenario.num_pairs + scenario.num_ivues
    links = senders * (scenario.num_pairs + 1)
    air = Air(
        np.zeros(senders, np.uint32),
        np.zeros(senders, np.uint8),
        np.zeros(senders, np.float32),
        np.zeros(senders, np.uint32),
        np.zeros(links, np.uint32),
        np.zeros(links, np.float32),
        np.zeros((5, senders), np.float32),
        new_paths(senders, scenario.num_pairs + 1),
        rate_table,
    )
    air.rb[scenario.num_pairs :] = range(scenario.num_ivues)
    air.power_mw[scenario.num_pairs :] = scenario.ivue_power_mw
    return air


@inline
def fading_counter(constants: Record, rb: int, sender: int) -> int:
    """Names the draw from a sender to receiver 0 on an RB; the others and the mast follow it."""
    pairs = constants.num_pairs
    return (np.int64(rb) * (pairs + constants.num_ivues) + np.int64(sender)) * (pairs + 1)


@helper
def _turn_all_paths(constants: Record, paths: Array, key: int, ms: int) -> None:
    pairs = constants.num_pairs
    for side in range(SENDING, RECEIVING + 1):
        for end in range(pairs + (constants.num_ivues if side == SENDING else 1)):
            moves = side == SENDING or end != constants.base_station
            turn_paths(constants, paths, key, side, end, constants.speed_m_s * f32(moves), ms)


@inline
def begin_fading(constants: Record, air: Air, world_key: int, ms: int) -> int:
    """Prepare `air` for the subframe that starts at `ms`, and return the key of its fading."""
    key = fading_key(constants, world_key, ms)
    if constants.doppler:
        _turn_all_paths(constants, air.paths, key, ms)
    return key


@helper
def take_actions(constants: Record, pairs: Array, actions: Array, air: Air, refused: Array) -> None:
    """Set each pair's RB, mode and power. `refused` marks V2I mode on an I-VUE's RB."""
    levels = np.uint32(constants.num_power_levels)
    for index in range(len(pairs)):
        action = np.uint32(actions[index])
        rb_and_mode = action // levels
        rb, relayed = rb_and_mode >> np.uint32(1), (rb_and_mode & np.uint32(1)) == V2I_MODE
        has_load = pairs[index].load_bits > 0
        forbidden = relayed & (np.int64(rb) < constants.num_ivues)
        power_mw = constants.power_levels_mw[action % levels]
        if constants.continuous_power:
            power_mw = pairs[index].wished_power_mw
        air.rb[index], air.relayed[index] = rb, relayed
        air.power_mw[index] = power_mw * f32(has_load & ~forbidden)
        refused[index] = has_load & forbidden


@helper
def _draw_fading(constants: Record, key: int, air: Air) -> int:
    """List the senders on air, draw the fading of their links, and return how many they are."""
    columns = constants.num_pairs + 1
    counters, fading = air.counters, air.fading
    count = 0
    for sender in range(len(air.rb)):
        air.on_air[count] = sender
        count += air.power_mw[sender] > 0
    for place in range(count):
        sender = air.on_air[place]
        first, row = fading_counter(constants, air.rb[sender], sender), counters[place * columns :]
        for column in range(columns):
            row[column] = first + column
    if not constants.fast_fading:
        for link in range(count * columns):
            fading[link] = 1
    else:
        fill_listed_fading(constants, air.paths, key, counters, air.on_air[:count], fading)
    return count


@helper
def _add_up_power(constants: Record, gain: Array, air: Air, count: int, heard_mw: Array) -> None:
    """Fill `heard_mw` with what each receiver hears from others, and the mast from everyone."""
    pairs, noise_mw = constants.num_pairs, constants.noise_mw
    mast_gain, mast_mw = gain[len(air.rb) * pairs :], heard_mw[constants.num_rbs * pairs :]
    for cell in range(len(heard_mw)):
        heard_mw[cell] = noise_mw
    for place in range(count):
        sender, rb = np.int64(air.on_air[place]), np.int64(air.rb[air.on_air[place]])
        power_mw, fading = air.power_mw[sender], air.fading[place * (pairs + 1) :]
        gains, heard = gain[sender * pairs :], heard_mw[rb * pairs :]
        # The own signal is left out, never subtracted: it would swamp a float32 total.
        own = min(sender, pairs - 1)
        without_own_mw = heard[own]
        for receiver in range(pairs):
            heard[receiver] += power_mw * gains[receiver] * fading[receiver]
        at_mast_mw = power_mw * mast_gain[sender] * fading[pairs]
        mast_mw[rb] += at_mast_mw
        direct_mw = power_mw * gains[own] * fading[own]
        if sender < pairs:
            heard[own] = without_own_mw
        to_mast = (sender >= pairs) | (air.relayed[sender] != 0)
        air.results[_SIGNAL_MW, sender] = at_mast_mw if to_mast else direct_mw


@helper
def _find_sinr(constants: Record, gain: Array, air: Air, count: int, heard_mw: Array) -> None:
    """Equations 1, 3 and 5, and constraint C6."""
    pairs, results = constants.num_pairs, air.results
    mast_gain = gain[len(air.rb) * pairs :]
    for place in range(count):
        sender = np.int64(air.on_air[place])
        rb, relayed = air.rb[sender], air.relayed[sender]
        faded_mw = mean_mw = constants.noise_mw
        collided = False
        if relayed or sender >= pairs:
            for other_place in range(count):
                other = air.on_air[other_place]
                if air.rb[other] == rb and other_place != place:
                    received_mw = air.power_mw[other] * mast_gain[other]
                    mean_mw += received_mw
                    faded_mw += received_mw * air.fading[other_place * (pairs + 1) + pairs]
                    collided |= air.relayed[other] != 0
            own_gain = mast_gain[sender]
        else:
            for other_place in range(count):
                other = air.on_air[other_place]
                shares_rb = f32((air.rb[other] == rb) & (other_place != place))
                mean_mw += shares_rb * air.power_mw[other] * gain[other * pairs + sender]
            faded_mw = heard_mw[rb * pairs + sender]
            own_gain = gain[sender * pairs + sender]
        if not collided:
            results[SINR, sender] = results[_SIGNAL_MW, sender] / faded_mw
            results[LARGE_SCALE_SINR, sender] = air.power_mw[sender] * own_gain / mean_mw


@helper
def propagate(constants: Record, key: int, gain: Array, air: Air, heard_mw: Array) -> None:
    """Fill `air.results` and `heard_mw` for the senders in `air`, on the fading of `key`."""
    results = air.results
    for row in range(len(results)):
        for sender in range(len(air.rb)):
            results[row, sender] = 0
    count = _draw_fading(constants, key, air)
    _add_up_power(constants, gain, air, count, heard_mw)
    _find_sinr(constants, gain, air, count, heard_mw)
    sinr, rate, relayed = results[SINR], results[RATE], air.relayed
    for sender in range(len(rate)):
        # Equations 2, 4 and 6: relaying takes two hops, and so halves the rate.
        rate[sender] = log2(f32(1) + sinr[sender]) * (f32(0.5) if relayed[sender] else f32(1))
    for pair in range(constants.num_pairs if len(air.rate_table) else 0):
        hops = f32(2) if relayed[pair] else f32(1)
        rate[pair] = tabulated_rate(air.rate_table, sinr[pair]) / hops
    for sender in range(constants.num_pairs, len(rate)):
        snr = results[_SIGNAL_MW, sender] / constants.noise_mw
        results[UNDISTURBED_RATE, sender] = log2(f32(1) + snr)
