"""Kernels that replay recorded traffic. `trace.Timesteps` describes the arrays."""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Real
from ...core.jit import inline, kernel
from ...core.vector_math import f32
from ..base import HEADING_X, HEADING_Y, NOBODY, X_M, Y_M, Fleet, in_corridor

_TIMESTEP, _OFFSET_MS = 0, 1  # columns of a world's cursor


@kernel
def seek(
    fleet: Fleet,
    time_ms: Array,
    first_sample: Array,
    pose: Array,
    successor: Array,
    starts_ms: Array,  # (N,) how many start times lie before each timestep
    cursors: Array,  # (W, 2)
    clock_ms: int,
    start: int,
    stop: int,
) -> None:
    """Interpolate the vehicles at `clock_ms`. A new world, or one past the end, picks a start."""
    for world in range(start, stop):
        holders, vehicles = fleet.holders[world], fleet.vehicles[world]
        step, now_ms = cursors[world, _TIMESTEP], cursors[world, _OFFSET_MS] + clock_ms
        if clock_ms == 0 or now_ms >= time_ms[-1]:
            key = draws.stream(fleet.keys[world], draws.TRACE_START, clock_ms)
            pick = np.int64(key % np.uint64(starts_ms[-1]))
            step, after = 0, len(starts_ms) - 1
            while after - step > 1:
                middle = (step + after) // 2
                step, after = (middle, after) if starts_ms[middle] <= pick else (step, middle)
            now_ms = time_ms[step] + pick - starts_ms[step]
            for role in range(len(holders)):
                holders[role] = NOBODY
        while now_ms >= time_ms[step + 1]:
            for role in range(len(holders)):
                if holders[role] != NOBODY:
                    sample = successor[first_sample[step] + holders[role]]
                    stays = successor[sample] != NOBODY
                    holders[role] = sample - first_sample[step + 1] if stays else NOBODY
            step += 1
        cursors[world, _TIMESTEP], cursors[world, _OFFSET_MS] = step, now_ms - clock_ms

        share = f32((now_ms - time_ms[step]) / (time_ms[step + 1] - time_ms[step]))
        for slot in range(vehicles.shape[1]):
            sample = first_sample[step] + slot
            if sample >= first_sample[step + 1] or successor[sample] == NOBODY:
                vehicles[X_M, slot] = np.nan
                continue
            before, later = pose[sample], pose[successor[sample]]
            for row in (X_M, Y_M):
                vehicles[row, slot] = before[row] + share * (later[row] - before[row])
            for row in (HEADING_X, HEADING_Y):
                vehicles[row, slot] = before[row] if share < 0.5 else later[row]


@inline
def _in_corridor(roles: Array, role: int, x_m: float, y_m: float, half_width_m: Real) -> bool:
    """Whether a point lies on the street along which a role's holder drives."""
    dx, dy = x_m - roles[X_M, role], y_m - roles[Y_M, role]
    return in_corridor(dx, dy, roles[HEADING_X, role], roles[HEADING_Y, role], half_width_m)


@kernel
def mark_same_street(
    all_roles: Array, senders: int, all_clear: Array, half_width_m: Real, start: int, stop: int
) -> None:
    """Two vehicles are clear if each is in the other's corridor; the mast, if it is in one's."""
    pairs = all_roles.shape[2] - senders
    for world in range(start, stop):
        roles, clear = all_roles[world], all_clear[world]
        for sender in range(senders):
            x_m, y_m = roles[X_M, sender], roles[Y_M, sender]
            for pair in range(pairs):
                receiver = senders + pair
                clear[sender * pairs + pair] = _in_corridor(
                    roles, sender, roles[X_M, receiver], roles[Y_M, receiver], half_width_m
                ) and _in_corridor(roles, receiver, x_m, y_m, half_width_m)
            clear[senders * pairs + sender] = _in_corridor(
                roles, sender, f32(0), f32(0), half_width_m
            )
