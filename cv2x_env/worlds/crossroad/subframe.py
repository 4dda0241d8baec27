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

# These flags select the work of `advance`. One kernel does all of it, because a second call would
# slow a single copy by a tenth.
PLAY, OBSERVE, START = 1, 2, 4


@inline
def _scaled(linear: float, least_db: Real) -> float:
    value = (DB_PER_OCTAVE * log2(linear) - least_db) * (f32(1) / SPAN_DB)
    value = value if value > f32(0) else f32(0)
    return value if value < f32(1) else f32(1)


@helper
def _observe_spectrum(
    constants: Record, heard_mw: Array, near: Array, pairs: Array, scaled: Array, out: Array
) -> None:
    """Write the first 3F columns of one copy's observations. `scaled` is scratch."""
    rbs, count = constants.num_rbs, len(pairs)
    for cell in range(len(heard_mw)):
        scaled[cell] = _scaled(heard_mw[cell], LEAST_POWER_DBM)
    for rb in range(rbs):
        at_receivers = scaled[rb * count :]
        at_base_station = scaled[rbs * count + rb]
        interference = out[:, rb]
        base_station = out[:, rbs + rb]
        neighbours = out[:, 2 * rbs + rb]
        for index in range(count):
            interference[index] = at_receivers[index]
            base_station[index] = at_base_station
            neighbours[index] = 0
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
    """Write the last four columns of one copy's observations: gains, load and time left."""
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
    actions: Array,  # (W, K, numbers) The caller has checked them.
    observations: Array,  # This and the next three arrays are the `Frame` to fill.
    masks: Array,
    info: Array,
    rewards: Array,
    parts: int,
    clock_ms: int,  # This is the time after the subframe.
    start: int,
    stop: int,
) -> None:
    """Do the work that the flags in `parts` select.

    PLAY plays the subframe that ends at `clock_ms`. OBSERVE admits the messages that arrive then,
    and writes the observations and masks. START prepares a new drop: it plays the subframe before
    the first one, in which only the I-VUEs send.
    """
    constants = packed[0]
    for env_index in range(start, stop):
        pairs = radio.pairs[env_index]
        totals = radio.totals[env_index]
        table = info[env_index]
        gain = radio.gain[env_index]
        heard_mw = radio.heard_mw[env_index]
        out = observations[env_index]
        if parts & START:
            for index in range(len(pairs)):
                pair = pairs[index]
                pair.power_mw = air.power_mw[index] = pair.load_bits = 0
                pair.rb = pair.mode = radio.age_ms[env_index, index] = 0
                pair.has_message = pair.had_outage = False
        if parts & PLAY:
            take_actions(constants, pairs, actions[env_index], air, table[INVALID_ACTION])
        if parts & (START | PLAY):
            key = begin_fading(constants, air, radio.keys[env_index], clock_ms - 1)
            count = propagate(constants, key, gain, air, heard_mw)
        if parts & PLAY:
            rate_subframe(constants, air, pairs, totals, table, rewards[env_index])
            if constants.difference_reward:
                price_transmissions(constants, gain, air, count, pairs, radio.service[env_index])
            carry_messages(constants, air, pairs, totals, table)
            for index in range(len(pairs) if constants.difference_reward else 0):
                earned = air.results[WORTH, index] * table[SATISFIED, index]
                rewards[env_index, index] = earned - air.results[CHARGE, index]
            follow_ages(
                constants, pairs, table[SATISFIED], radio.age_ms[env_index], radio.ages[env_index]
            )
            close_messages(constants, pairs, radio.service[env_index], totals)
        if parts & OBSERVE:
            admit_messages(
                constants, radio.keys[env_index], clock_ms, radio.gaps_ms[env_index], pairs
            )
            _observe_spectrum(constants, heard_mw, radio.near[env_index], pairs, scratch, out)
            _observe_own_state(constants, gain, pairs, scratch, out)
            _fill_masks(mask_rows, pairs, masks[env_index], table[ACTIVE])


@kernel
def play_without_each_pair(
    packed: Array,
    radio: Radio,
    air: Air,
    actions: Array,  # (W, K, numbers) The caller has checked them.
    clock_ms: int,
    heard_mw: Array,  # This is scratch space, in the shape of one copy's `heard_mw`.
    sinr: Array,  # (W, K + 1, T) This and `rate` are the outputs.
    rate: Array,  # (W, K + 1, T)
    start: int,
    stop: int,
) -> None:
    """Try the coming subframe with each pair silenced in turn; the last row silences nobody."""
    constants = packed[0]
    pairs = constants.num_pairs
    for env_index in range(start, stop):
        unread = heard_mw  # The refused actions are not needed here.
        take_actions(constants, radio.pairs[env_index], actions[env_index], air, unread)
        key = begin_fading(constants, air, radio.keys[env_index], clock_ms)
        for absent in range(pairs, -1, -1):
            row_sinr = sinr[env_index, pairs]
            row_rate = rate[env_index, pairs]
            power_mw = air.power_mw[absent]
            if absent == pairs or power_mw > 0:
                if absent < pairs:
                    air.power_mw[absent] = 0
                propagate(constants, key, radio.gain[env_index], air, heard_mw)
                air.power_mw[absent] = power_mw
                row_sinr, row_rate = air.results[SINR], air.results[RATE]
            for sender in range(len(row_sinr)):
                sinr[env_index, absent, sender] = row_sinr[sender]
                rate[env_index, absent, sender] = row_rate[sender]
