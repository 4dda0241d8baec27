"""What becomes of a packet at each receiver, and the counts that follow."""

from typing import Any

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from .air import Air, in_sight
from .lookup import look_up
from .state import (
    BIN_M,
    BINS,
    BLER_FROM_DB,
    BLER_STEPS_PER_DB,
    BLER_TO_DB,
    COLLISION,
    DELIVERED,
    HALF_DUPLEX,
    LONGEST_GAP_MS,
    PROPAGATION,
    SENSING,
    UNHEARD_MS,
    State,
    Tables,
)

COUNTED_M = f32((BINS - 0.5) * BIN_M)
_LAST_STEP = f32((BLER_TO_DB - BLER_FROM_DB) * BLER_STEPS_PER_DB)


@inline
def _bler_step(sinr: Any) -> Any:
    steps = (DB_PER_OCTAVE * log2(sinr) - f32(BLER_FROM_DB)) * f32(BLER_STEPS_PER_DB)
    steps = steps if steps > f32(0) else f32(0)
    return steps if steps < _LAST_STEP else _LAST_STEP


@inline
def sinr_of(rules: Record, power_mw: Any, total_mw: Any) -> Any:
    """`total_mw` includes this packet. The rounding of that only matters above 60 dB."""
    others_mw = total_mw - power_mw
    return power_mw / (rules.noise_mw + (others_mw if others_mw > f32(0) else f32(0)))


@inline
def decide(tables: Tables, air: Air, key: Any, place: int, first: int, power_mw: Array) -> None:
    """Fill `air.outcome` for the places from `first` on: the first cause that applies."""
    rules = tables.packed[0]
    total_mw, agents, subframes = air.total_mw[first:], air.agent[first:], air.subframe[first:]
    luck, alone, disturbed, outcome = air.work[0], air.work[1], air.work[2], air.outcome
    own_key, per_noise = draws.stream(key, 0, air.agent[place]), f32(1) / rules.noise_mw
    for index in range(len(power_mw)):
        luck[index] = draws.uniform(own_key, agents[index])
    for index in range(len(power_mw)):
        alone[index] = _bler_step(power_mw[index] * per_noise)
        disturbed[index] = _bler_step(sinr_of(rules, power_mw[index], total_mw[index]))
    subframe, sensing_mw, bler = air.subframe[place], rules.sensing_mw, tables.bler
    look_up(bler, alone[: len(power_mw)], outcome, air.entries)
    look_up(bler, disturbed[: len(power_mw)], outcome, air.entries)
    for index in range(len(power_mw)):
        cause = COLLISION if luck[index] < disturbed[index] else DELIVERED
        cause = PROPAGATION if luck[index] < alone[index] else cause
        cause = SENSING if power_mw[index] < sensing_mw else cause
        outcome[index] = HALF_DUPLEX if subframes[index] == subframe else cause


@inline
def recall_neighbours(state: State, world: int, air: Air, sender: int) -> None:
    """Spread the sender's list out by agent, and empty it."""
    own, listed = state.agents[world, sender], state.neighbours[world, sender]
    for entry in range(own.neighbours):
        agent = np.uint32(listed[entry].agent)
        air.silent_ms[agent] = 2 * listed[entry].silent_ms + listed[entry].has_heard
        air.recalled[entry] = agent
    own.neighbours = own.receivers = own.received = own.collided = 0


@inline
def count(
    rules: Record,
    state: State,
    world: int,
    air: Air,
    place: int,
    first: int,
    distance_m: Array,
    measured: bool,
) -> None:
    """Add `air.outcome` to the sender's figures and, after the warm-up, to the episode's.

    A listed silence lasts to the end of the last period.
    """
    sender, totals = air.agent[place], state.totals[world]
    own, listed = state.agents[world, sender], state.neighbours[world, sender]
    outcomes, gaps, sent_ms = state.outcomes[world], state.gaps[world], air.subframe[place]
    entries, range_m, period_ms = own.neighbours, rules.prr_range_m, rules.period_ms
    received = collided = unheard = total_gap_ms = heard_again = unusual = 0
    agents, are_new, causes, known_ms = (
        air.agent[first:],
        air.is_new[first:],
        air.outcome,
        air.silent_ms,
    )
    for index in range(len(distance_m) if measured else 0):
        counted = (distance_m[index] < COUNTED_M) & (first + index != place)
        band = np.int32(distance_m[index] * f32(1 / BIN_M) + f32(0.5)) * counted
        outcomes[np.uint32(band), np.uint32(causes[index])] += counted
    for index in range(len(distance_m)):
        if distance_m[index] > range_m or first + index == place:
            continue
        if entries == len(listed):
            totals.overflow = 1
            return
        agent, outcome = np.uint32(agents[index]), causes[index]
        known = max(known_ms[agent], 0) * (are_new[index] == 0)
        silent_ms, has_heard, delivered = known >> 1, known & 1, outcome == DELIVERED
        ends_gap = delivered & (has_heard != 0) & measured
        if ends_gap & (silent_ms + sent_ms != period_ms):  # the usual gap is added up apart
            gaps[np.uint32(min(silent_ms + sent_ms, LONGEST_GAP_MS))] += 1
            unusual += 1
        heard_again += ends_gap
        total_gap_ms += ends_gap * (silent_ms + sent_ms)
        silent_ms = min(period_ms + silent_ms * (1 - delivered) - sent_ms * delivered, 1 << 29)
        entry = listed[np.uint32(entries)]
        entry.agent, entry.silent_ms, entry.has_heard = agent, silent_ms, has_heard | delivered
        entries += 1
        received += delivered
        collided += outcome == COLLISION
        unheard += silent_ms >= UNHEARD_MS
    own.neighbours = own.receivers = entries
    own.received += received
    own.collided += collided
    gaps[period_ms] += heard_again - unusual
    totals.gaps += heard_again
    totals.gap_ms += total_gap_ms
    totals.unheard += unheard * measured


@helper
def sample(
    rules: Record,
    own: Record,
    air: Air,
    key: Any,
    place: int,
    first: int,
    distance_m: Array,
    power_mw: Array,
) -> None:
    """Keep, for the records, what happened at one counted receiver drawn at random."""
    own_key = draws.stream(key, 0, air.agent[place])
    for index in range(len(distance_m)):
        draw = draws.uniform(own_key, air.agent[first + index])
        if distance_m[index] < COUNTED_M and first + index != place and draw < own.sample_draw:
            own.sample_draw, own.sample_outcome = draw, air.outcome[index]
            own.sample_distance_m = distance_m[index]
            own.sample_sinr = sinr_of(rules, power_mw[index], air.total_mw[first + index])
            own.sample_los = in_sight(rules, air, place, first + index)
