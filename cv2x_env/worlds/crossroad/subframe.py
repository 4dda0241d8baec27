"""The kernels that play one subframe, and then show the agents their observations and masks."""

import numpy as np

from ...core.arrays import Array, Real, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from .links import CHARGE, RATE, SINR, WORTH, Air, begin_fading, propagate, take_actions
from .messages import admit_messages, carry_messages, close_messages, follow_ages
from .rewards import price_transmissions, rate_subframe
from .scenario import LEAST_GAIN_DB, LEAST_POWER_DBM, SPAN_DB
from .state import ACTIVE, INVALID_ACTION, SATISFIED, Radio

# What `advance` does. One kernel does all, as a second call would slow a single world by a tenth.
PLAY, OBSERVE, START = 1, 2, 4


@inline
def _scaled(linear: float, floor_db: Real) -> float:
    value = (DB_PER_OCTAVE * log2(linear) - floor_db) * (f32(1) / SPAN_DB)
    value = value if value > f32(0) else f32(0)
    return value if value < f32(1) else f32(1)


@helper
def _observe_spectrum(
    constants: Record, heard_mw: Array, near: Array, pairs: Array, scaled: Array, out: Array
) -> None:
    """Write the first 3F columns of one world's observations. `scaled` is scratch."""
    rbs, count = constants.num_rbs, len(pairs)
    for cell in range(len(heard_mw)):
        scaled[cell] = _scaled(heard_mw[cell], LEAST_POWER_DBM)
    for rb in range(rbs):
        at_receivers, at_mast = scaled[rb * count :], scaled[rbs * count + rb]
        interference, mast, neighbours = out[:, rb], out[:, rbs + rb], out[:, 2 * rbs + rb]
        for index in range(count):
            interference[index], mast[index], neighbours[index] = at_receivers[index], at_mast, 0
    one_pair = f32(1) / f32(count)
    for sender in range(count):
        if pairs[sender].power_mw > 0:
            neighbours, close = out[:, 2 * rbs + pairs[sender].rb], near[sender]
            for index in range(count):
                neighbours[index] += one_pair * f32(close[index])


@helper
def _observe_own_state(
    constants: Record, gain: Array, pairs: Array, scaled: Array, out: Array
) -> None:
    """Write the last four columns of one world's observations: gains, load and time left."""
    count, own = len(pairs), 3 * constants.num_rbs
    uplinks = constants.num_senders * count
    deadline_ms = f32(constants.deadline_ms)
    for index in range(count):
        scaled[index] = gain[index * count + index]
        scaled[count + index] = gain[uplinks + index]
    for cell in range(2 * count):
        scaled[cell] = _scaled(scaled[cell], LEAST_GAIN_DB)
    for index in range(count):
        row = out[index, own:]
        row[0], row[1] = scaled[index], scaled[count + index]
        row[2] = pairs[index].load_bits / constants.message_bits
        row[3] = f32(pairs[index].left_ms) / deadline_ms


@helper
def _fill_masks(mask_rows: Array, pairs: Array, masks: Array, active: Array) -> None:
    """Give each pair its row of `mask_table`, and note whether it is active."""
    for index in range(len(pairs)):
        active[index] = pairs[index].active
        allowed, mask = mask_rows[np.int64(pairs[index].load_bits > 0)], masks[index]
        for action in range(len(mask)):
            mask[action] = allowed[action]


@kernel
def advance(
    packed: Array,
    radio: Radio,
    air: Air,
    scratch: Array,
    mask_rows: Array,
    actions: Array,  # (W, K, numbers), checked
    observations: Array,  # these four are a Frame, out
    masks: Array,
    info: Array,
    rewards: Array,
    parts: int,
    clock_ms: int,  # after the subframe
    start: int,
    stop: int,
) -> None:
    """PLAY the subframe that ends at `clock_ms`; OBSERVE, with the messages that arrive then.

    To START a world, the subframe before its first is filled with the I-VUEs alone.
    """
    constants = packed[0]
    for world in range(start, stop):
        pairs, totals, table = radio.pairs[world], radio.totals[world], info[world]
        gain, heard_mw, out = radio.gain[world], radio.heard_mw[world], observations[world]
        if parts & START:
            for index in range(len(pairs)):
                pair = pairs[index]
                pair.power_mw = air.power_mw[index] = pair.load_bits = 0
                pair.rb = pair.mode = radio.age_ms[world, index] = 0
                pair.has_message = pair.had_outage = False
        if parts & PLAY:
            take_actions(constants, pairs, actions[world], air, table[INVALID_ACTION])
        if parts & (START | PLAY):
            key = begin_fading(constants, air, radio.keys[world], clock_ms - 1)
            count = propagate(constants, key, gain, air, heard_mw)
        if parts & PLAY:
            rate_subframe(constants, air, pairs, totals, table, rewards[world])
            if constants.difference_reward:
                price_transmissions(constants, gain, air, count, pairs, radio.service[world])
            carry_messages(constants, air, pairs, totals, table)
            for index in range(len(pairs) if constants.difference_reward else 0):
                earned = air.results[WORTH, index] * table[SATISFIED, index]
                rewards[world, index] = earned - air.results[CHARGE, index]
            follow_ages(constants, pairs, table[SATISFIED], radio.age_ms[world], radio.ages[world])
            close_messages(constants, pairs, radio.service[world], totals)
        if parts & OBSERVE:
            admit_messages(constants, radio.keys[world], clock_ms, radio.gaps_ms[world], pairs)
            _observe_spectrum(constants, heard_mw, radio.near[world], pairs, scratch, out)
            _observe_own_state(constants, gain, pairs, scratch, out)
            _fill_masks(mask_rows, pairs, masks[world], table[ACTIVE])


@kernel
def play_without_each_pair(
    packed: Array,
    radio: Radio,
    air: Air,
    actions: Array,  # (W, K, numbers), checked
    clock_ms: int,
    heard_mw: Array,  # scratch, like one world's
    sinr: Array,  # (W, K + 1, T), out
    rate: Array,  # (W, K + 1, T), out
    start: int,
    stop: int,
) -> None:
    """Try the coming subframe with each pair silenced in turn; the last row silences nobody."""
    constants = packed[0]
    pairs = constants.num_pairs
    for world in range(start, stop):
        unread = heard_mw  # nobody asks here which actions were refused
        take_actions(constants, radio.pairs[world], actions[world], air, unread)
        key = begin_fading(constants, air, radio.keys[world], clock_ms)
        for absent in range(pairs, -1, -1):
            row_sinr, row_rate = sinr[world, pairs], rate[world, pairs]
            power_mw = air.power_mw[absent]
            if absent == pairs or power_mw > 0:
                if absent < pairs:
                    air.power_mw[absent] = 0
                propagate(constants, key, radio.gain[world], air, heard_mw)
                air.power_mw[absent] = power_mw
                row_sinr, row_rate = air.results[SINR], air.results[RATE]
            for sender in range(len(row_sinr)):
                sinr[world, absent, sender] = row_sinr[sender]
                rate[world, absent, sender] = row_rate[sender]
