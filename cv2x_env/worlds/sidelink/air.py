"""What reaches whom: each packet's power at the vehicles round its sender, and its fate there."""

from typing import NamedTuple

import numpy as np

from ...broadcast.counting import Recall, first_cause, scratch
from ...broadcast.links import find_losses, look_up, sinr_of
from ...core import draws
from ...core.arrays import Array
from ...core.jit import helper, inline
from ...core.vector_math import DB_PER_OCTAVE, f32, from_db, log2
from .scenario import Sidelink
from .state import BLER_FROM_DB, BLER_STEPS_PER_DB, BLER_TO_DB, Tables

# The scratch space keeps this many powers for each vehicle. Those of a more crowded resource are
# worked out twice.
_KEPT_WINDOWS = 8
_LAST_STEP = f32((BLER_TO_DB - BLER_FROM_DB) * BLER_STEPS_PER_DB)


class Air(NamedTuple):
    """Scratch space for one copy's period. Arrays of length N are indexed by place."""

    pose: Array  # (4, N)
    agent: Array  # (N,)
    subframe: Array  # (N,) Each vehicle sends in this subframe, at the power below.
    power_dbm: Array  # (N,)
    keys: Array  # (3,) Two keys are for the period's shadowing draws, and one is for decoding.
    next_sender: Array  # (N,) This is the next sender on the same resource, or -1.
    first_sender: Array  # (M,)
    total_mw: Array  # (N,) This is the power heard on the present resource, without noise.
    busy: Array  # (N,) This counts the resources that the vehicle found busy.
    kept: Array  # (2, room) This holds the distances and powers of this resource's packets.
    work: Array  # (4, N)
    entries: Array  # (N,)
    outcome: Array  # (N,)
    recall: Recall
    clear: Array  # (N, N) A user's traffic says which links are clear. Otherwise it is empty.


def new_air(scenario: Sidelink) -> Air:
    """Allocate the scratch space of one thread."""
    count = scenario.num_agents
    return Air(
        **scratch(scenario, has_copies=False),
        subframe=np.zeros(count, np.int32),
        power_dbm=np.zeros(count, np.float32),
        keys=np.zeros(3, np.uint64),
        next_sender=np.zeros(count, np.int32),
        first_sender=np.zeros(scenario.num_resources, np.int32),
        total_mw=np.zeros(count, np.float32),
        kept=np.zeros((2, (_KEPT_WINDOWS + 1) * count), np.float32),
    )


@helper
def spread(
    tables: Tables, air: Air, place: int, first: int, distance_m: Array, power_mw: Array
) -> None:
    """Fill in a packet's `distance_m` and `power_mw` at the places from `first` on.

    The shadowing is a new draw for each of those places.
    """
    rules = tables.packed[0]
    find_losses(rules, tables.loss_db, air, place, first, distance_m)
    loss_db, agents = air.work[0], air.agent[first:]
    radius_key = draws.stream(air.keys[0], 0, air.agent[place])
    angle_key = draws.stream(air.keys[1], 0, air.agent[place])
    power_dbm, sigma_db, reach_m = air.power_dbm[place], rules.shadowing_db, rules.reach_m
    for index in range(len(distance_m)):
        shadow_db = sigma_db * draws.normal(radius_key, angle_key, agents[index])
        is_reached = f32(distance_m[index] <= reach_m)
        power_mw[index] = from_db(power_dbm - loss_db[index] - shadow_db) * is_reached


@inline
def _bler_step(sinr: float) -> float:
    steps = (DB_PER_OCTAVE * log2(sinr) - f32(BLER_FROM_DB)) * f32(BLER_STEPS_PER_DB)
    steps = steps if steps > f32(0) else f32(0)
    return steps if steps < _LAST_STEP else _LAST_STEP


@helper
def decide(tables: Tables, air: Air, place: int, first: int, power_mw: Array) -> None:
    """Fill `air.outcome` for the places from `first` on: the first cause that applies."""
    rules = tables.packed[0]
    total_mw, agents, subframes = air.total_mw[first:], air.agent[first:], air.subframe[first:]
    draw, alone, disturbed = air.work[0], air.work[1], air.work[2]
    outcome = air.outcome
    key = draws.stream(air.keys[2], 0, air.agent[place])
    noise_mw, sensing_mw = rules.noise_mw, rules.sensing_mw
    per_noise = f32(1) / noise_mw
    for index in range(len(power_mw)):
        draw[index] = draws.uniform(key, agents[index])
    for index in range(len(power_mw)):
        alone[index] = _bler_step(power_mw[index] * per_noise)
        disturbed[index] = _bler_step(sinr_of(noise_mw, power_mw[index], total_mw[index]))
    look_up(tables.bler, alone[: len(power_mw)], outcome, air.entries)
    look_up(tables.bler, disturbed[: len(power_mw)], outcome, air.entries)
    subframe = air.subframe[place]
    for index in range(len(power_mw)):
        outcome[index] = first_cause(
            subframes[index] == subframe,
            power_mw[index] < sensing_mw,
            draw[index] < alone[index],
            draw[index] < disturbed[index],
        )
