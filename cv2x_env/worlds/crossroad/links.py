"""One subframe on the air: who sends what, and each link's SINR and rate (section II-A)."""

from typing import NamedTuple

import numpy as np

from ...core.actions import bin_of
from ...core.arrays import Array, Record
from ...core.draws import u32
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
from ...roads.base import NOBODY
from .scenario import Scenario
from .spaces import V2I_MODE

# These are the rows of `Air.results`, which has one column per sender.
SINR, LARGE_SCALE_SINR, RATE, UNDISTURBED_RATE, WORTH, CHARGE = range(6)


class Air(NamedTuple):
    """Scratch arrays for one copy's subframe. Arrays of length T have a value for each sender."""

    rb: Array  # (T,)
    relayed: Array  # (T,) This says whether the sender is in V2I mode.
    power_mw: Array  # (T,) A silent sender has 0.
    on_air: Array  # (T,) This begins with the indices of the senders that have power.
    first_on_rb: Array  # (F,) These two chain the places in `on_air` of each RB's senders.
    next_on_rb: Array  # (T,) NOBODY ends a chain.
    counters: Array  # (T (K + 1),) These identify the fading draws of the senders on air.
    fading: Array  # (T (K + 1),)
    received_mw: Array  # (T,) `sum_at_receiver` last heard this from each sender on air.
    results: Array  # (6, T)
    paths: Array  # Only correlated fading uses these.
    rate_table: Array  # This is the pairs' rate law. It is empty for Shannon's law.


def new_air(scenario: Scenario) -> Air:
    """Allocate one thread's scratch arrays. The I-VUEs' values never change: I-VUE m holds RB m."""
    senders = scenario.num_senders
    links = senders * (scenario.num_pairs + 1)
    air = Air(
        np.zeros(senders, np.uint32),
        np.zeros(senders, np.uint8),
        np.zeros(senders, np.float32),
        np.zeros(senders, np.uint32),
        np.zeros(scenario.num_rbs, np.int64),
        np.zeros(senders, np.int64),
        np.zeros(links, np.uint32),
        np.zeros(links, np.float32),
        np.zeros(senders, np.float32),
        np.zeros((6, senders), np.float32),
        new_paths(senders, scenario.num_pairs + 1),
        scenario.rate_table(),
    )
    air.rb[scenario.num_pairs :] = range(scenario.num_ivues)
    air.power_mw[scenario.num_pairs :] = scenario.ivue_power_mw
    return air


@helper
def _turn_all_paths(constants: Record, paths: Array, key: int, ms: int) -> None:
    pairs = constants.num_pairs
    for side in range(SENDING, RECEIVING + 1):
        for end in range(pairs + (constants.num_ivues if side == SENDING else 1)):
            moves = side == SENDING or end != constants.base_station
            turn_paths(constants, paths, key, side, end, constants.speed_m_s * f32(moves), ms)


@inline
def begin_fading(constants: Record, air: Air, copy_key: int, ms: int) -> int:
    """Prepare `air` for the subframe that starts at `ms`, and return the key of its fading."""
    key = fading_key(constants, copy_key, ms)
    if constants.doppler:
        _turn_all_paths(constants, air.paths, key, ms)
    return key


@helper
def take_actions(constants: Record, pairs: Array, actions: Array, air: Air, refused: Array) -> None:
    """Set each pair's RB, mode and power. `refused` marks V2I mode on an I-VUE's RB."""
    for index in range(len(pairs)):
        if constants.continuous_power:
            place, mode, power = actions[index]
            rb = bin_of(place, constants.num_rbs)
            relayed = mode > 0
            power_mw = max(power, f32(0)) * constants.max_power_mw
        else:
            rb_and_mode, level = divmod(u32(actions[index, 0]), u32(constants.num_power_levels))
            rb = rb_and_mode >> 1
            relayed = rb_and_mode & 1 == V2I_MODE
            power_mw = constants.power_levels_mw[level]
        has_load = pairs[index].load_bits > 0
        forbidden = relayed & (rb < constants.num_ivues)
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
    for rb in range(constants.num_rbs):
        air.first_on_rb[rb] = NOBODY
    for place in range(count - 1, -1, -1):
        sender = air.on_air[place]
        air.next_on_rb[place] = air.first_on_rb[air.rb[sender]]
        air.first_on_rb[air.rb[sender]] = place
        first = (np.int64(air.rb[sender]) * len(air.rb) + np.int64(sender)) * columns
        row = counters[place * columns :]
        for column in range(columns):
            row[column] = first + column
    if not constants.fast_fading:
        for link in range(count * columns):
            fading[link] = 1
    else:
        fill_listed_fading(constants, air.paths, key, counters, air.on_air[:count], fading)
    return count


@helper
def _hear_spectrum(constants: Record, gain: Array, air: Air, count: int, heard_mw: Array) -> None:
    """Fill `heard_mw` with what each receiver hears from others, and the base station from all."""
    pairs = constants.num_pairs
    noise_mw = constants.noise_mw
    uplink_gain = gain[len(air.rb) * pairs :]
    base_station_mw = heard_mw[constants.num_rbs * pairs :]
    for cell in range(len(heard_mw)):
        heard_mw[cell] = noise_mw
    for place in range(count):
        sender = np.int64(air.on_air[place])
        rb = np.int64(air.rb[sender])
        power_mw = air.power_mw[sender]
        fading = air.fading[place * (pairs + 1) :]
        gains = gain[sender * pairs :]
        heard = heard_mw[rb * pairs :]
        # The own signal is left out, never subtracted: it would swamp a float32 total.
        own = min(sender, pairs - 1)
        without_own_mw = heard[own]
        for receiver in range(pairs):
            heard[receiver] += power_mw * gains[receiver] * fading[receiver]
        base_station_mw[rb] += power_mw * uplink_gain[sender] * fading[pairs]
        if sender < pairs:
            heard[own] = without_own_mw


@inline
def sum_at_receiver(
    constants: Record, gain: Array, air: Air, place: int, absent: int
) -> tuple[float, float, float, int]:
    """Add up what reaches the receiver of one sender on its RB (equations 1, 3 and 5).

    `place` and `absent`, a sender that is left out, are places in `air.on_air`.

    Returns:
        The signal's large-scale power; the interference plus noise with fading, and without; and
        how many other pairs relay to the same receiver, which constraint C6 forbids.
    """
    pairs = np.int64(constants.num_pairs)
    sender = np.int64(air.on_air[place])
    is_uplink = (sender >= pairs) | (air.relayed[sender] != 0)
    receiver = pairs if is_uplink else sender
    first_link = len(air.rb) * pairs if is_uplink else sender
    stride = 1 if is_uplink else pairs
    faded_mw = mean_mw = constants.noise_mw
    signal_mw = f32(0)
    rivals = 0
    other_place = air.first_on_rb[air.rb[sender]]
    while other_place != NOBODY:
        other = np.int64(air.on_air[other_place])
        arriving_mw = air.power_mw[other] * gain[first_link + other * stride]
        fading = air.fading[other_place * (pairs + 1) + receiver]
        air.received_mw[other_place] = arriving_mw * fading
        if other_place == place:
            signal_mw = arriving_mw
        elif other_place != absent:
            mean_mw += arriving_mw
            faded_mw += arriving_mw * fading
            rivals += is_uplink & (air.relayed[other] != 0)
        other_place = air.next_on_rb[other_place]
    return signal_mw, faded_mw, mean_mw, rivals


@helper
def propagate(constants: Record, key: int, gain: Array, air: Air, heard_mw: Array) -> int:
    """Fill `air.results` and `heard_mw` with the fading of `key`; return how many are sending."""
    results = air.results
    for row in range(len(results)):
        for sender in range(len(air.rb)):
            results[row, sender] = 0
    count = _draw_fading(constants, key, air)
    _hear_spectrum(constants, gain, air, count, heard_mw)
    for place in range(count):
        sender = air.on_air[place]
        signal_mw, faded_mw, mean_mw, rivals = sum_at_receiver(constants, gain, air, place, place)
        if rivals == 0:
            results[SINR, sender] = air.received_mw[place] / faded_mw
            results[LARGE_SCALE_SINR, sender] = signal_mw / mean_mw
        if sender >= constants.num_pairs:
            snr = air.received_mw[place] / constants.noise_mw
            results[UNDISTURBED_RATE, sender] = log2(f32(1) + snr)
    sinr, rate, relayed = results[SINR], results[RATE], air.relayed
    for sender in range(len(rate)):
        # Equations 2, 4 and 6: relaying takes two hops, and so halves the rate.
        rate[sender] = log2(f32(1) + sinr[sender]) * (f32(0.5) if relayed[sender] else f32(1))
    for pair in range(constants.num_pairs if len(air.rate_table) else 0):
        hops = f32(2) if relayed[pair] else f32(1)
        rate[pair] = tabulated_rate(air.rate_table, sinr[pair]) / hops
    return count
