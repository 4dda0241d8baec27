"""What each agent sees before a subframe (the paper's state space), and its action mask."""

import numpy as np

from ...core.arrays import Array, Real, Record
from ...core.jit import helper, inline
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from .actions import V2I_MODE, decode_action
from .layout import GAIN_FLOOR_DB, POWER_FLOOR_DBM, SPAN_DB
from .scenario import Scenario


def mask_table(scenario: Scenario) -> Array:
    """The two masks (2, actions): for a pair with nothing to send, and for one with a load."""
    index = np.arange(scenario.num_actions)
    rb, mode, _ = decode_action(scenario, index)
    return np.array([index == 0, (mode != V2I_MODE) | (rb >= scenario.num_ivues)], np.int8)


@inline
def _scaled(linear: float, floor_db: Real) -> float:
    value = (DB_PER_OCTAVE * log2(linear) - floor_db) * (f32(1) / SPAN_DB)
    value = value if value > f32(0) else f32(0)
    return value if value < f32(1) else f32(1)


@helper
def observe_spectrum(
    constants: Record, heard_mw: Array, near: Array, pairs: Array, scaled: Array, out: Array
) -> None:
    """Write the first 3F columns of one world's observations. `scaled` is scratch."""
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


@helper
def observe_own_state(
    constants: Record, gain: Array, pairs: Array, scaled: Array, out: Array
) -> None:
    """Write the last four columns of one world's observations: gains, load and time left."""
    count, own = len(pairs), 3 * constants.num_rbs
    mast_links = (count + constants.num_ivues) * count
    deadline_ms = f32(constants.deadline_ms)
    for index in range(count):
        scaled[index] = gain[index * count + index]
        scaled[count + index] = gain[mast_links + index]
    for cell in range(2 * count):
        scaled[cell] = _scaled(scaled[cell], GAIN_FLOOR_DB)
    for index in range(count):
        row = out[index, own:]
        row[0], row[1] = scaled[index], scaled[count + index]
        row[2] = pairs[index].load_bits / constants.message_bits
        row[3] = f32(pairs[index].left_ms) / deadline_ms


@helper
def fill_masks(mask_rows: Array, pairs: Array, masks: Array, active: Array) -> None:
    """Give each pair its row of `mask_table`, and note whether it is active."""
    for index in range(len(pairs)):
        active[index] = pairs[index].active
        allowed, mask = mask_rows[np.int64(pairs[index].load_bits > 0)], masks[index]
        for action in range(len(mask)):
            mask[action] = allowed[action]
