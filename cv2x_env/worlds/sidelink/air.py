"""What reaches whom: each packet's power at the vehicles round its sender."""

from typing import Any, NamedTuple

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import inline
from ...core.vector_math import f32, from_db
from ...roads.base import HEADING_X, HEADING_Y, X_M, Y_M, in_corridor
from .lookup import look_up
from .scenario import Sidelink
from .state import LOSS_STEPS_PER_M, Tables

_KEPT_WINDOWS = 8  # times the vehicles; the powers of a more crowded resource are worked out twice


class Air(NamedTuple):
    """Scratch for one world's period. Arrays of length N are by place."""

    pose: Array  # (4, N)
    agent: Array  # (N,)
    subframe: Array  # (N,) in which it sends
    next_sender: Array  # (N,) on the same resource, or -1
    first_sender: Array  # (M,)
    total_mw: Array  # (N,) on the present resource, without noise
    busy: Array  # (N,) resources that it found busy
    kept: Array  # (2, room) the distance and power of each of this resource's packets
    work: Array  # (3, N)
    entries: Array  # (N,)
    outcome: Array  # (N,)
    is_new: Array  # (N,)
    silent_ms: Array  # (N,) by agent: 2 x silent_ms + has_heard of a neighbour, else -1
    recalled: Array  # (N,) those neighbours
    clear: Array  # (N, N) what a user's traffic says of each link; otherwise empty


def new_air(scenario: Sidelink) -> Air:
    """Scratch for one thread."""
    count = scenario.num_agents
    whole = ("agent", "subframe", "next_sender", "busy", "outcome", "is_new", "recalled")
    return Air(
        pose=np.zeros((4, count), np.float32),
        first_sender=np.zeros(scenario.num_resources, np.int32),
        total_mw=np.zeros(count, np.float32),
        kept=np.zeros((2, (_KEPT_WINDOWS + 1) * count), np.float32),
        work=np.zeros((3, count), np.float32),
        entries=np.zeros(count, np.int64),
        silent_ms=np.full(count, -1, np.int32),
        clear=np.ones((count * scenario.has_own_clear,) * 2, np.bool_),
        **{name: np.zeros(count, np.int32) for name in whole},
    )


@inline
def _first_above(x_m: Array, count: int, bound_m: Any) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if x_m[middle] <= bound_m else (low, middle)
    return low


@inline
def window(
    rules: Record, x_m: Array, count: int, place: int, reach_m: Any, part: int
) -> tuple[int, int]:
    """The places whose x is within reach: part 0 round the sender, part 1 across a ring's seam."""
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
def in_sight(rules: Record, air: Air, place: int, other: int) -> bool:
    """Whether no building blocks the link between two places."""
    if len(air.clear):
        return air.clear[place, other]
    return _in_one_street(rules, air.pose, place, other) | (rules.has_corners == 0)


@inline
def spread(
    tables: Tables,
    air: Air,
    keys: Any,
    place: int,
    power_dbm: Any,
    first: int,
    distance_m: Array,
    power_mw: Array,
) -> None:
    """Fill the two arrays for the places from `first` on. Shadowing is new for each of them."""
    rules, pose = tables.packed[0], air.pose
    x_m, y_m, agents = pose[X_M, first:], pose[Y_M, first:], air.agent[first:]
    here_x_m, here_y_m, ring_m, reach_m = (
        pose[X_M, place],
        pose[Y_M, place],
        rules.ring_m,
        rules.reach_m,
    )
    for index in range(len(distance_m)):
        dx_m, dy_m = abs(x_m[index] - here_x_m), y_m[index] - here_y_m
        dx_m = dx_m if dx_m < ring_m - dx_m else ring_m - dx_m
        distance_m[index] = np.sqrt(dx_m * dx_m + dy_m * dy_m)
    loss_db, blocked_steps = air.work[0, : len(distance_m)], f32(len(tables.loss_db) // 2)
    for index in range(len(distance_m)):
        within_m = distance_m[index] if distance_m[index] < reach_m else reach_m
        loss_db[index] = within_m * f32(LOSS_STEPS_PER_M)
    for index in range(len(distance_m) if rules.has_corners else 0):
        is_clear = _in_one_street(rules, pose, place, first + index)
        loss_db[index] += f32(0) if is_clear else blocked_steps
    for index in range(len(distance_m) if len(air.clear) else 0):
        loss_db[index] += f32(0) if air.clear[place, first + index] else blocked_steps
    look_up(tables.loss_db, loss_db, air.outcome, air.entries)
    radius_key, angle_key = (
        draws.stream(keys[0], 0, air.agent[place]),
        draws.stream(keys[1], 0, air.agent[place]),
    )
    sigma_db = rules.shadowing_db
    for index in range(len(distance_m)):
        shadow_db = sigma_db * draws.normal(radius_key, angle_key, agents[index])
        power_mw[index] = from_db(power_dbm - loss_db[index] - shadow_db) * f32(
            distance_m[index] <= reach_m
        )
