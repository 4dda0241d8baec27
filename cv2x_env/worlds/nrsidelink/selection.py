"""Choosing resources by sensing: TS 38.214, 8.1.4.

A candidate is a slot of the window and a first subchannel. `excess[slot, first]` becomes the most
by which an announcement that overlaps it, or one of its own repeats, exceeds its RSRP threshold.
Column S marks the slots for which the vehicle could not listen.
"""

from typing import NamedTuple

import numpy as np

from ...core import draws
from ...core.arrays import Array, Integer, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, float_from
from .state import DEAF, State, Tables

THRESHOLD_STEP_DB = 3
FREE, TAKEN = f32(0), f32(1)
_STEP = f32(10 ** (THRESHOLD_STEP_DB / 10))
_INDEX_BITS, _REPEATS_PER_COUNT = 0xFFFF, 10


class Request(NamedTuple):
    """What a vehicle asks of a selection in slot `now`. Times are in slots."""

    now: int
    first: int  # `first` and `last` are the ends of the selection window.
    last: int
    width: int  # in subchannels
    period: int  # This is 0 for a grant that does not repeat.
    counter: int
    is_urgent: int


@inline
def _mark(excess: Array, request: Request, slot: int, low: int, high: int, value: float) -> None:
    """Raise the columns from `low` to `high` of the candidates that meet `slot`."""
    period, repeat = request.period, 0
    if period and slot > request.last:
        repeat = (slot - request.last + period - 1) // period
    while repeat < (_REPEATS_PER_COUNT * request.counter if period else 1):
        own = slot - repeat * period
        if own < request.first or own > request.last:
            return
        row = excess[own - request.first]
        for column in range(low, high):
            row[column] = max(row[column], value)
        repeat += 1


@inline
def _projections(request: Request, heard_at: int, period: int) -> int:
    """Return for how many periods ahead an announcement counts."""
    window = request.last - request.now
    if 0 < period < window and request.now - heard_at <= period:
        return (window + period - 1) // period
    return 1 if period else 0


@helper
def _note_sci(
    tables: Tables, excess: Array, request: Request, slot: int, sci: Record, rsrp_mw: float
) -> None:
    subchannels = excess.shape[1] - 1
    value = rsrp_mw / tables.thresholds_mw[request.is_urgent, sci.is_urgent]
    for resource in range(sci.resources if value > 1 else 0):
        first = sci.firsts[resource]
        low, high = max(first - request.width + 1, 0), min(first + sci.width, subchannels)
        for ahead in range(_projections(request, slot, sci.period) + 1):
            _mark(excess, request, slot + sci.gaps[resource] + ahead * sci.period, low, high, value)


@inline
def _count(excess: Array, starts: int, stride: int, level: float, minds_deafness: bool) -> int:
    free = 0
    for slot in range(len(excess)):
        row = excess[slot]
        if not (minds_deafness and row[len(row) - 1] > 0):
            for first in range(0, starts, stride):
                free += row[first] <= level
    return free


@kernel
def find_candidates(
    tables: Tables, state: State, agent: Integer, request: Request, excess: Array
) -> None:
    """Find the candidate resources, by steps 1 to 5 of the standard.

    `excess` has a row for each slot of the window. In the end each of its values is FREE or TAKEN.
    """
    rules, heard, subchannels = tables.packed[0], state.heard[agent], excess.shape[1] - 1
    for slot in range(len(excess)):
        for column in range(subchannels + 1):
            excess[slot, column] = 0
    for slot in range(
        max(request.now - rules.sensed_slots, 0), request.now - rules.sensing_delay_slots
    ):
        row = slot % len(heard)
        if state.senders[row] == 0:
            continue
        for subchannel in range(subchannels):
            code = heard[row, subchannel]
            if code == DEAF:
                for period in tables.periods:
                    for ahead in range(1, _projections(request, slot, period) + 1):
                        missed = slot + ahead * period
                        _mark(excess, request, missed, subchannels, subchannels + 1, TAKEN)
            elif code:
                sci = state.scis[row, code & _INDEX_BITS]
                _note_sci(
                    tables, excess, request, slot, sci, float_from(np.int32(code & ~_INDEX_BITS))
                )

    starts = subchannels - request.width + 1
    stride = request.width if rules.aligned_subchannels else 1
    everything = len(excess) * ((starts + stride - 1) // stride)
    # The margin allows for the share's float32 rounding.
    enough = rules.candidate_share * everything - 1e-3
    minds_deafness = _count(excess, starts, stride, f32(np.inf), True) >= enough
    own, level = state.agents[agent], f32(1)
    free = _count(excess, starts, stride, level, minds_deafness)
    own.free_share, own.raised_db = free / everything, 0
    while free < enough:
        level *= _STEP
        own.raised_db += THRESHOLD_STEP_DB
        free = _count(excess, starts, stride, level, minds_deafness)
    for slot in range(len(excess)):
        is_heard = not (minds_deafness and excess[slot, subchannels] > 0)
        for first in range(subchannels + 1):
            is_candidate = is_heard and first < starts and first % stride == 0
            excess[slot, first] = FREE if is_candidate and excess[slot, first] <= level else TAKEN


@inline
def _may_join(plan: Record, slot: int, farthest: int, settled: int, announced: int) -> bool:
    """Return whether a new copy may be sent in `slot`.

    It needs a slot to itself, near enough to another copy for one SCI to name both.
    """
    is_near = plan.copies == settled
    for copy in range(plan.copies):
        if plan.slots[copy] == slot or (copy < announced and slot < plan.slots[copy]):
            return False
        is_near |= copy >= settled and abs(plan.slots[copy] - slot) <= farthest
    return is_near


@inline
def draw_copies(
    candidates: Array,
    first_slot: int,
    farthest: int,
    wanted: int,
    key: int,
    plan: Record,
    settled: int,  # The SCIs of this many first copies can no longer name a new copy.
    announced: int,  # Those SCIs name this many copies, and new copies must come after them.
) -> None:
    """Add random resources until a plan has `wanted` copies, or none may join it (step 6)."""
    while plan.copies < wanted:
        drawn, seen = -1, 0
        # The first pass counts the candidates, and the second finds the drawn one.
        for _ in range(2):
            seen = 0
            for row in range(len(candidates)):
                if _may_join(plan, first_slot + row, farthest, settled, announced):
                    for first in range(candidates.shape[1]):
                        if candidates[row, first] == FREE:
                            if seen == drawn:
                                chosen_slot, chosen_first = first_slot + row, first
                            seen += 1
            if seen == 0:
                return
            drawn = draws.below(key, plan.copies, seen)
        at = plan.copies
        while at and plan.slots[at - 1] > chosen_slot:  # Keep the copies in the order of time.
            plan.slots[at], plan.firsts[at] = plan.slots[at - 1], plan.firsts[at - 1]
            at -= 1
        plan.slots[at], plan.firsts[at] = chosen_slot, chosen_first
        plan.copies += 1
