"""Who is within reach of a sender, how far, and through what path loss.

Within a step the vehicles are taken in the order of their x; a *place* is an index into that.
"""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array, Record
from ..core.jit import inline
from ..core.vector_math import f32, float_from
from ..roads.base import HEADING_X, HEADING_Y, X_M, Y_M, in_corridor
from .settings import BroadcastSettings

_LOSS_STEPS_PER_M = 4

# One thread's scratch: a named tuple of the sidelink's own, with the fields of `counting.scratch`.
Scratch = Any


def packed_table(values: Array) -> Array:
    """Make a table for `look_up`, with each float32 value and its slope to the next in an int64."""
    values = np.asarray(values, np.float32)
    return np.stack([values[..., :-1], np.diff(values)], axis=-1).view(np.int64)[..., 0]


@inline
def look_up(table: Array, steps: Array, indices: Array, entries: Array) -> None:
    """Replace each of `steps` by the table's value there, interpolated linearly.

    `indices` and `entries` are scratch space. Fetching from the table does not vectorise, so it
    has a loop of its own that does nothing else.
    """
    for index in range(len(steps)):
        indices[index] = np.int32(steps[index])
    for index in range(len(steps)):
        entries[index] = table[np.uint32(indices[index])]
    for index in range(len(steps)):
        value = float_from(np.int32(entries[index]))
        slope = float_from(np.int32(entries[index] >> 32))
        steps[index] = value + (steps[index] - f32(indices[index])) * slope


def loss_table(scenario: BroadcastSettings) -> Array:
    """Tabulate the path loss by distance, first for links in sight and then for blocked links.

    The kernels look the loss up in this fine table, so a user's own law is as fast as a built-in
    one.
    """
    steps = math.ceil(scenario.reach_m * _LOSS_STEPS_PER_M) + 2
    distances_m = np.arange(steps) / _LOSS_STEPS_PER_M
    can_block = scenario.has_corners or scenario.has_own_clear
    loss_db = [scenario.loss_db(distances_m, los or not can_block) for los in (True, False)]
    return packed_table(np.array(loss_db)).ravel()


@inline
def _first_above(x_m: Array, count: int, bound_m: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if x_m[middle] <= bound_m else (low, middle)
    return low


@inline
def window(
    rules: Record, x_m: Array, count: int, place: int, reach_m: float, part: int
) -> tuple[int, int]:
    """Return the first and the end of the places whose x is within `reach_m` of a sender's.

    Part 0 lies round the sender. Part 1 lies across the seam where a ring closes.
    """
    here_m, reach_m = x_m[place], reach_m + f32(0.01)
    if f32(2) * reach_m >= rules.ring_m:
        return 0, count * (1 - part)
    if part == 1:
        here_m -= rules.ring_m if here_m > 0 else -rules.ring_m
    return _first_above(x_m, count, here_m - reach_m), _first_above(x_m, count, here_m + reach_m)


@inline
def _in_one_street(rules: Record, pose: Array, place: int, other: int) -> bool:
    dx_m, dy_m = pose[X_M, other] - pose[X_M, place], pose[Y_M, other] - pose[Y_M, place]
    ahead = in_corridor(
        dx_m, dy_m, pose[HEADING_X, place], pose[HEADING_Y, place], rules.street_half_width_m
    )
    back = in_corridor(
        dx_m, dy_m, pose[HEADING_X, other], pose[HEADING_Y, other], rules.street_half_width_m
    )
    return ahead & back


@inline
def in_sight(rules: Record, air: Scratch, place: int, other: int) -> bool:
    """Whether no building blocks the link between two places."""
    if len(air.clear):
        return air.clear[place, other]
    return _in_one_street(rules, air.pose, place, other) | (rules.has_corners == 0)


@inline
def measure(ring_m: float, pose: Array, place: int, first: int, distance_m: Array) -> None:
    """Fill `distance_m` for the places from `first` on."""
    x_m, y_m = pose[X_M, first:], pose[Y_M, first:]
    here_x_m, here_y_m = pose[X_M, place], pose[Y_M, place]
    for index in range(len(distance_m)):
        dx_m, dy_m = abs(x_m[index] - here_x_m), y_m[index] - here_y_m
        dx_m = dx_m if dx_m < ring_m - dx_m else ring_m - dx_m
        distance_m[index] = np.sqrt(dx_m * dx_m + dy_m * dy_m)


@inline
def find_losses(
    rules: Record, table: Array, air: Scratch, place: int, first: int, distance_m: Array
) -> None:
    """Fill `distance_m` for the places from `first` on, and `air.work[0]` with their loss in dB."""
    pose, reach_m = air.pose, rules.reach_m
    measure(rules.ring_m, pose, place, first, distance_m)
    loss_db, blocked_steps = air.work[0, : len(distance_m)], f32(len(table) // 2)
    for index in range(len(distance_m)):
        within_m = distance_m[index] if distance_m[index] < reach_m else reach_m
        loss_db[index] = within_m * f32(_LOSS_STEPS_PER_M)
    for index in range(len(distance_m) if rules.has_corners else 0):
        is_clear = _in_one_street(rules, pose, place, first + index)
        loss_db[index] += f32(0) if is_clear else blocked_steps
    for index in range(len(distance_m) if len(air.clear) else 0):
        loss_db[index] += f32(0) if air.clear[place, first + index] else blocked_steps
    look_up(table, loss_db, air.outcome, air.entries)


@inline
def sinr_of(noise_mw: float, power_mw: float, total_mw: float) -> float:
    """Return a packet's linear SINR, where `total_mw` includes the packet's own power.

    The rounding error of subtracting that power matters only above 60 dB.
    """
    others_mw = total_mw - power_mw
    return power_mw / (noise_mw + (others_mw if others_mw > f32(0) else f32(0)))
