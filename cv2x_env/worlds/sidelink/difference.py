"""The difference reward: a vehicle's packet's receptions, less those that it took from the others.

It took those that would have succeeded without its packet: by a collision, or because it could not
listen. It runs after `play` of one world, whose line-up is still in `air`, and on the same draws.
"""

from typing import NamedTuple

import numpy as np

from ...broadcast.counting import DELIVERED
from ...broadcast.links import window
from ...core import draws
from ...core.arrays import Array
from ...core.jit import helper, kernel
from ...core.vector_math import f32
from ...roads.base import X_M
from . import reception
from .air import Air, spread
from .state import State, Tables


class Scratch(NamedTuple):
    """For one thread. The first four are of the places round one sender."""

    distance_m: Array  # (N,)
    power_mw: Array  # (N,) of that sender
    other_mw: Array  # (N,) of another on its resource
    lost: Array  # (N,) whether a receiver in range missed the packet
    total_mw: Array  # (N,) by place


def new_scratch(count: int) -> Scratch:
    """For worlds of `count` agents."""
    return Scratch(*np.zeros((len(Scratch._fields), count), np.float32))


@helper
def _power(
    tables: Tables,
    state: State,
    world: int,
    air: Air,
    clock: int,
    place: int,
    first: int,
    distance_m: Array,
    power_mw: Array,
) -> None:
    key, level = state.keys[world], state.agents[world, air.agent[place]].level
    keys = (
        draws.stream(key, draws.SHADOW_RADIUS, clock),
        draws.stream(key, draws.SHADOW_ANGLE, clock),
    )
    spread(tables, air, keys, place, tables.powers_dbm[level], first, distance_m, power_mw)


@helper
def _decide(tables: Tables, air: Air, key: int, place: int, first: int, power_mw: Array) -> None:
    reception.decide(tables, air, key, place, first, power_mw)  # compiled once, not at each call


@helper
def _blame(
    tables: Tables,
    state: State,
    world: int,
    air: Air,
    scratch: Scratch,
    clock: int,
    place: int,
    first: int,
    last: int,
    taken: Array,
) -> None:
    """Add to `taken`, by agent, the receptions of one packet at these places that each took."""
    rules, size = tables.packed[0], last - first
    key = draws.stream(state.keys[world], draws.DECODING, clock)
    distance_m, power_mw = scratch.distance_m[:size], scratch.power_mw[:size]
    other_mw, all_mw, lost = scratch.other_mw[:size], scratch.total_mw[:size], scratch.lost
    total_mw, subframes, agents = air.total_mw[first:last], air.subframe[first:], air.agent[first:]
    resource, subframe = state.agents[world, air.agent[place]].resource, air.subframe[place]
    for index in range(size):
        all_mw[index] = 0
    other = air.first_sender[resource]
    while other >= 0:
        _power(tables, state, world, air, clock, other, first, distance_m, other_mw)
        for index in range(size):
            all_mw[index] += other_mw[index] * f32(first + index != other)
        other = air.next_sender[other]
    _power(tables, state, world, air, clock, place, first, distance_m, power_mw)

    # Without its own packet a receiver would listen, and not deafen itself.
    for index in range(size):
        total_mw[index] = all_mw[index]
    air.subframe[place] = -1
    _decide(tables, air, key, place, first, power_mw)
    air.subframe[place] = subframe
    for index in range(size):
        counts = distance_m[index] <= rules.prr_range_m and first + index != place
        delivered, is_deaf = air.outcome[index] == DELIVERED, subframes[index] == subframe
        taken[agents[index]] += counts and is_deaf and delivered
        lost[index] = counts and not is_deaf and not delivered

    other = air.first_sender[resource]
    while other >= 0:
        if other != place:
            _power(tables, state, world, air, clock, other, first, distance_m, other_mw)
            for index in range(size):
                total_mw[index] = all_mw[index] - other_mw[index]
            _decide(tables, air, key, place, first, power_mw)
            regained = f32(0)
            for index in range(size):
                regained += lost[index] * f32(air.outcome[index] == DELIVERED)
            taken[air.agent[other]] += regained
        other = air.next_sender[other]


@kernel
def pay_difference(
    tables: Tables,
    state: State,
    air: Air,
    scratch: Scratch,
    rewards: Array,
    count: int,  # of vehicles
    clock: int,
    world: int,
) -> None:
    """Fill one world's row of `rewards`, in receptions over a packet's mean number of receivers."""
    rules, paid, receivers = tables.packed[0], rewards[world], 0
    for agent in range(len(paid)):
        paid[agent] = 0
    for place in range(count):
        receivers += state.agents[world, air.agent[place]].receivers
        for part in range(2):
            first, last = window(rules, air.pose[X_M], count, place, rules.prr_range_m, part)
            if first < last:
                _blame(tables, state, world, air, scratch, clock, place, first, last, paid)
    per_reception = f32(count) / f32(max(receivers, 1))
    for agent in range(len(paid)):
        paid[agent] = (f32(state.agents[world, agent].received) - paid[agent]) * per_reception
