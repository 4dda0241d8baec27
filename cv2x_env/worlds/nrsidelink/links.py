"""Each step's gains. A link keeps its shadowing and its counts while it is within reach."""

import numpy as np

from ...broadcast.counting import COUNTED_M
from ...broadcast.links import find_losses, measure, window
from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import exp2, f32, from_db
from ...radio.shadowing import correlated
from ...roads.base import X_M
from .state import (
    DECODED_COPY,
    LAST_HEARD,
    LEVELS,
    NEVER,
    SHADOW_DB,
    SINR,
    UNHEARD,
    Air,
    State,
    Tables,
)


@inline
def reached(spans: Array, part: int) -> tuple[int, int, int]:
    """Return a part's first place, the index of that place in the sender's row, and its size.

    A row has two parts: the places round the sender, and those across a ring's seam.
    """
    return spans[2 * part], (spans[1] - spans[0]) * part, spans[2 * part + 1] - spans[2 * part]


@inline
def counted(spans: Array, piece: int) -> tuple[int, int, int]:
    """Return the first place, its index and the size of one counted piece of a sender's row.

    A row has up to four pieces that lie within the counted distance.
    """
    first, at, size = reached(spans, piece // 2)
    low, high = max(spans[4 + piece % 2 * 2], first), min(spans[5 + piece % 2 * 2], first + size)
    return (low, at + low - first, high - low) if low < high else (first, at, 0)


@inline
def row_index(spans: Array | tuple[int, ...], place: int) -> int:
    """Return a place's index in a sender's row, or NEVER. A loop that calls this vectorises."""
    first, end, far_first, far_end = spans[0], spans[1], spans[2], spans[3]
    across = place - far_first + end - first if (far_first <= place) & (place < far_end) else NEVER
    return place - first if (first <= place) & (place < end) else across


@helper
def find_spans(rules: Record, air: Air, count: int) -> bool:
    """Fill `air.spans`, and say whether every row fits."""
    for place in range(count):
        spans = air.spans[place]
        for part in range(4):
            reach_m = rules.reach_m if part < 2 else COUNTED_M
            spans[2 * part], spans[2 * part + 1] = window(
                rules, air.pose[X_M], count, place, reach_m, part % 2
            )
        if spans[1] - spans[0] + spans[3] - spans[2] > air.gain.shape[1]:
            return False
    return True


@inline
def _carry_over(row: Array, offsets: Array, scratch: Array, unknown: float) -> None:
    for index in range(len(offsets)):
        scratch[index] = row[np.uint32(max(offsets[index], 0))]
    for index in range(len(offsets)):
        row[index] = scratch[index] if offsets[index] >= 0 else unknown


@helper
def renew_row(tables: Tables, state: State, air: Air, place: int, clock: int) -> None:
    """Bring a sender's links into this step's order, and work out their gains."""
    rules, agent, spans = tables.packed[0], air.agent[place], air.spans[place]
    own, links, key = state.agents[agent], state.links[agent], state.key
    is_known, length = air.old_place[place] != NEVER, 0
    old_spans = (
        own.spans[0] * is_known,
        own.spans[1] * is_known,
        own.spans[2] * is_known,
        own.spans[3] * is_known,
    )
    for part in range(2):
        first, at, size = reached(spans, part)
        offsets, old_places, length = air.offsets[at:], air.old_place[first:], at + size
        for index in range(size):
            offsets[index] = row_index(old_spans, old_places[index])
    for kind in range(DECODED_COPY + 1 if own.copies_sent else SINR):
        unknown = UNHEARD if kind == LAST_HEARD else NEVER * (kind == DECODED_COPY)
        _carry_over(links[kind], air.offsets[:length], air.work[0], f32(unknown))
    last_heard = links[LAST_HEARD]
    for index in range(length):
        later = last_heard[index] + f32(LEVELS)
        last_heard[index] = later if later < f32(UNHEARD) else f32(UNHEARD)

    radius_key = draws.stream(key, draws.SHADOW_RADIUS, clock)
    angle_key = draws.stream(key, draws.SHADOW_ANGLE, clock)
    sigma_db, octaves_per_m, reach_m = rules.shadowing_db, rules.octaves_per_m, rules.reach_m
    antennas_db, total = rules.antennas_db, np.int32(len(air.agent))
    for part in range(2):
        first, at, size = reached(spans, part)
        distance_m, old_m = air.distance_m[place, at : at + size], air.work[1, :size]
        find_losses(rules, tables.loss_db, air, place, first, distance_m)
        measure(rules.ring_m, air.old_pose, place, first, old_m)
        loss_db, fresh = air.work[0], air.work[2]
        offsets, agents = air.offsets[at:], air.agent[first:]
        shadow_db, gain = links[SHADOW_DB, at:], air.gain[place, at:]
        for index in range(size):  # Both directions of a link get the same draw.
            pair = np.int32(min(agent, agents[index]) * total + max(agent, agents[index]))
            fresh[index] = sigma_db * draws.normal(radius_key, angle_key, pair)
        for index in range(size):
            kept = exp2(-abs(distance_m[index] - old_m[index]) * octaves_per_m)
            kept = kept if offsets[index] >= 0 else f32(0)
            shadow_db[index] = correlated(shadow_db[index], fresh[index], kept)
        for index in range(size):
            is_reached = f32(distance_m[index] <= reach_m)
            gain[index] = from_db(antennas_db - loss_db[index] - shadow_db[index]) * is_reached
    air.gain[place, row_index(spans, place)] = 0
