"""What each agent sees before a subframe (the paper's state space), and its action mask."""

from typing import Any

import numpy as np

from ..actions import V2I_MODE, decode_action
from ..scenario import Scenario
from .info import ACTIVE
from .jit import helper, inline, kernel
from .messages import admit_messages, time_left_ms
from .state import Array, Radio, Record
from .vector_math import DB_PER_OCTAVE, f32, log2

# An observed 0 is the floor, and 1 is the floor plus the span.
POWER_FLOOR_DBM = f32(-130)
GAIN_FLOOR_DB = f32(-170)
SPAN_DB = f32(140)


def mask_table(scenario: Scenario) -> Array:
    """The two masks (2, actions): for a pair with nothing to send, and for one with a load."""
    index = np.arange(scenario.num_actions)
    rb, mode, _ = decode_action(scenario, index)
    return np.array([index == 0, (mode != V2I_MODE) | (rb >= scenario.num_ivues)], np.int8)


@inline
def _scaled(linear: Any, floor_db: Any) -> Any:
    value = (DB_PER_OCTAVE * log2(linear) - floor_db) * (f32(1) / SPAN_DB)
    value = value if value > f32(0) else f32(0)
    return value if value < f32(1) else f32(1)


@helper
def _observe_spectrum(
    constants: Record, heard_mw: Array, near: Array, pairs: Array, scaled: Array, out: Array
) -> None:
    rbs, count = constants.num_rbs, len(pairs)
    for cell in range(len(heard_mw)):
        scaled[cell] = _scaled(heard_mw[cell], POWER_FLOOR_DBM)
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


@kernel
def observe(
    packed: Array,
    radio: Radio,
    mask_rows: Array,  # from mask_table
    scaled: Array,  # scratch, like one world's heard_mw
    clock_ms: int,
    observations: Array,  # (W, K, 3F + 4), out
    masks: Array,  # (W, K, actions), out
    info: Array,  # (W, fields, K); the ACTIVE row is written
    start: int,
    stop: int,
) -> None:
    """Admit the messages that arrive at `clock_ms`, then observe."""
    constants = packed[0]
    count, own = constants.num_pairs, 3 * constants.num_rbs
    mast_links = (count + constants.num_ivues) * count
    time_left = f32(time_left_ms(constants, clock_ms)) / f32(constants.deadline_ms)
    for world in range(start, stop):
        pairs, gain, out = radio.pairs[world], radio.gain[world], observations[world]
        admit_messages(constants, radio.keys[world], clock_ms, pairs)
        _observe_spectrum(constants, radio.heard_mw[world], radio.near[world], pairs, scaled, out)
        for index in range(count):
            scaled[index] = gain[index * count + index]
            scaled[count + index] = gain[mast_links + index]
        for cell in range(2 * count):
            scaled[cell] = _scaled(scaled[cell], GAIN_FLOOR_DB)
        for index in range(count):
            pair, row = pairs[index], out[index, own:]
            row[0], row[1] = scaled[index], scaled[count + index]
            row[2], row[3] = pair.load_bits / constants.message_bits, time_left
            info[world, ACTIVE, index] = pair.active
            allowed, mask = mask_rows[np.int64(pair.load_bits > 0)], masks[world, index]
            for action in range(len(mask)):
                mask[action] = allowed[action]
