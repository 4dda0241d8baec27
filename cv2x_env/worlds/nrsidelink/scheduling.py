"""A vehicle's queue and grant: TS 38.321, 5.22.1. It serves one packet at a time.

A message comes at the end of a slot, so `now` is a slot that is over.
"""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Integer, Record
from ...core.jit import helper, inline
from .reception import Packet
from .selection import FREE, Request, draw_copies
from .state import CR_STEPS, DYNAMIC, NEVER, State, Tables

# These are TS 103 574's edges between bands of CBR, and its limits on the CR in each band. The
# first row of limits is for normal packets, and the second for urgent ones.
CBR_EDGES = np.array([0.3, 0.65, 0.8])
CR_LIMITS = np.array([[np.inf, 0.03, 0.006, 0.003], [np.inf, np.inf, 0.02, 0.02]])
_LEAST_COUNTER, _MOST_COUNTER = 5, 15
# These number a vehicle's random draws in one slot. `draw_copies` uses the lower numbers.
_COUNTER_DRAW, _KEEP_DRAW, _NEXT_COUNTER_DRAW = 4, 5, 6


@inline
def key_of(copy_key: int, agent: Integer, now: int) -> int:
    """Return the key of one vehicle's random draws in one slot."""
    return draws.stream(draws.stream(copy_key, draws.SELECTION, now), 0, agent)


@inline
def _new_counter(rules: Record, key: int, draw: int, period: int) -> int:
    period_ms = max(period >> rules.numerology, 20)
    scale = (100 + period_ms - 1) // period_ms
    return _LEAST_COUNTER * scale + draws.below(
        key, draw, (_MOST_COUNTER - _LEAST_COUNTER) * scale + 1
    )


@helper
def overdue(rules: Record, own: Record, queue: Array, now: int) -> int:
    """Return the oldest packet's index if it is late or the queue is full, or else NEVER."""
    oldest = 0
    for place in range(own.queued):
        oldest = place if queue[place].made < queue[oldest].made else oldest
    is_late = queue[oldest].made + rules.deadline_slots < now
    return oldest if is_late or own.queued == len(queue) else NEVER


@helper
def dequeue(own: Record, queue: Array, place: Integer) -> Packet:
    """Take one packet out of the queue."""
    packet = Packet(queue[place].made, queue[place].bytes, queue[place].is_urgent)
    own.queued -= 1
    for later in range(place, own.queued):
        queue[later] = queue[later + 1]
    return packet


@helper
def enqueue(tables: Tables, state: State, arrival: Record) -> None:
    """Add a message to its vehicle's queue, which must have room. Urgent ones go first."""
    own, queue = state.agents[arrival.agent], state.queues[arrival.agent]
    is_skipped = own.messages % tables.actions[own.action].every > 0 and not arrival.is_urgent
    own.messages += 1
    at = own.queued
    while at and arrival.is_urgent and not queue[at - 1].is_urgent:
        queue[at] = queue[at - 1]
        at -= 1
    packet = queue[at]
    packet.made, packet.bytes = arrival.slot, arrival.bytes
    packet.is_urgent, packet.is_skipped = arrival.is_urgent, is_skipped
    own.queued += 1


@inline
def fewest_rbs(room_bytes: Array, size: int, step: Integer) -> int:
    """Return the least multiple of `step` RBs that holds a packet, or 0 if none does."""
    for rbs in range(step, len(room_bytes), step):
        if room_bytes[rbs] >= size:
            return rbs
    return 0


@inline
def _is_over_limit(rules: Record, own: Record, busy_ratio: float, more: int) -> bool:
    """Return whether `more` subchannels would take the CR over its limit (TS 38.214, 8.1.6).

    A priority's CR includes that of the less urgent one, so a normal packet counts against both
    limits.
    """
    band = 0
    for edge in CBR_EDGES:
        band += busy_ratio > edge
    used, everything = more, CR_STEPS * rules.step_slots * rules.num_subchannels
    for priority in range(len(CR_LIMITS)):
        for step in range(CR_STEPS):
            used += own.used[priority, step]
        if priority >= own.is_urgent and used > CR_LIMITS[priority, band] * everything:
            return True
    return False


@inline
def _settled(rules: Record, plan: Record, now: int) -> int:
    """Count the plan's copies that are sent, or are due too soon for their SCIs to change."""
    count = 0
    for copy in range(plan.copies):
        count += plan.slots[copy] < now + rules.reevaluation_slots
    return count


@inline
def _announced(rules: Record, plan: Record, copies: int) -> int:
    """Count the plan's copies that are announced by the SCIs of its first `copies` copies."""
    count = 0
    for copy in range(plan.copies if copies else 0):
        count += plan.slots[copy] <= plan.slots[copies - 1] + rules.farthest_copy_slots
    return count


@inline
def request_of(rules: Record, own: Record, plan: Record, now: int) -> Request:
    """Return the request for the packet in hand, at its first selection or a re-evaluation."""
    window = min(rules.window_slots, plan.period) if plan.period else rules.window_slots
    first = now + rules.selection_start_slots
    last = min(own.made + rules.deadline_slots - own.deadline_cut, now + window)
    if plan.period and _settled(rules, plan, now):  # All copies of a packet stay within one period.
        last = min(last, plan.slots[0] + plan.period - 1)
    return Request(now, first, last, plan.width, plan.period, plan.counter, int(own.is_urgent))


@helper
def complete_plan(
    rules: Record, own: Record, plan: Record, request: Request, candidates: Array, key: int
) -> None:
    """Keep the copies that are announced or still candidates, and draw the rest.

    The vehicle next re-evaluates its plan T3 slots (`reevaluation_slots`) before it sends an SCI
    that announces a copy for the first time (TS 38.321, 5.22.1.2a).
    """
    first, planned, settled = request.first, plan.copies, _settled(rules, plan, request.now)
    plan.copies = announced = _announced(rules, plan, settled)
    for copy in range(announced, planned):
        slot = plan.slots[copy]
        if first <= slot <= request.last and candidates[slot - first, plan.firsts[copy]] == FREE:
            plan.slots[plan.copies], plan.firsts[plan.copies] = slot, plan.firsts[copy]
            plan.copies += 1
    farthest = rules.farthest_copy_slots
    draw_copies(candidates, first, farthest, own.copies_wanted, key, plan, settled, announced)
    own.check_at = NEVER
    for copy in range(rules.reevaluation * (plan.copies if rules.reevaluate_copies else 1)):
        check_at = plan.slots[copy] - rules.reevaluation_slots
        names_more = _announced(rules, plan, copy + 1) > _announced(rules, plan, copy)
        if names_more and check_at > request.now:
            own.check_at = check_at
            return


@helper
def repeat_plan(state: State, agent: Integer) -> None:
    """Set the grant to the plan's resources, one period later."""
    grant, plan = state.grants[agent], state.plans[agent]
    grant.copies = plan.copies
    for copy in range(plan.copies):
        grant.slots[copy], grant.firsts[copy] = plan.slots[copy] + plan.period, plan.firsts[copy]


@inline
def _bring_forward(rules: Record, own: Record, grant: Record, period: int, now: int) -> None:
    """Move a grant on to its next usable period, or give it up."""
    earliest = now + rules.selection_start_slots
    unused = max(earliest - grant.slots[0] + grant.period - 1, 0) // max(grant.period, 1)
    is_stale = unused >= rules.reselect_after or now - own.sent_at >= CR_STEPS * rules.step_slots
    if is_stale or own.must_reselect or grant.period != period:
        grant.copies = 0
    for copy in range(grant.copies):
        grant.slots[copy] += unused * grant.period


@helper
def serve_next(tables: Tables, state: State, agent: Integer, now: int, busy: int) -> bool:
    """Start to serve the first packet of the queue. Return False if that packet is dropped.

    If no grant serves it, `check_at` asks for a selection now. `busy` counts the subchannels that
    the vehicle has found busy in this step.
    """
    rules, own, queue = tables.packed[0], state.agents[agent], state.queues[agent]
    action = tables.actions[own.action]
    grant, plan = state.grants[agent], state.plans[agent]
    is_skipped = queue[0].is_skipped
    own.made, own.bytes, own.is_urgent = dequeue(own, queue, np.int64(0))
    own.deadline_cut = max(rules.deadline_slots - action.period, 0) if action.interval_ms else 0
    deadline = own.made + rules.deadline_slots - own.deadline_cut

    fits = fewest_rbs(tables.room_bytes[action.mcs], own.bytes, rules.subchannel_rbs) > 0
    own.mcs, own.power_mw, own.check_at = action.mcs * fits, action.power_mw, NEVER
    room_bytes = tables.room_bytes[own.mcs]
    width = fewest_rbs(room_bytes, own.bytes, rules.subchannel_rbs) // rules.subchannel_rbs
    own.needed_sinr = tables.needed_sinr[own.mcs, fewest_rbs(room_bytes, own.bytes, np.int64(1))]
    if is_skipped or now + rules.selection_start_slots > deadline:
        return False

    period = 0 if action.grant == DYNAMIC else action.period
    _bring_forward(rules, own, grant, period, now)
    copies = action.copies
    serves = grant.copies >= copies and grant.width >= width and grant.slots[copies - 1] <= deadline
    # Estimate the CBR of the last 100 ms from this step so far and the last step's mean.
    busy_ratio = busy / (rules.step_slots * rules.num_subchannels)
    busy_ratio += own.busy_ratio * (1 - (now % rules.step_slots + 1) / rules.step_slots)
    more = copies * (grant.width if serves else width)
    if rules.congestion_control and _is_over_limit(rules, own, busy_ratio, more):
        return False
    own.must_reselect, own.is_new_grant = False, not serves
    if serves:
        state.plans[agent] = state.grants[agent]
        plan.copies = copies
        return True
    if grant.copies and rules.one_off:
        period = 0
    else:
        grant.copies = 0
    plan.copies, plan.width, plan.period = 0, width, period
    plan.counter = _new_counter(rules, key_of(state.key, agent, now), _COUNTER_DRAW, period)
    own.check_at, own.copies_wanted = now, copies
    return True


@helper
def use_grant(tables: Tables, state: State, agent: int, now: int) -> None:
    """Count the grant down as a packet's first copy goes out.

    The last packet of a grant announces no period.
    """
    rules, own = tables.packed[0], state.agents[agent]
    grant, plan = state.grants[agent], state.plans[agent]
    if plan.period == 0:
        return
    if own.is_new_grant:
        state.grants[agent] = state.plans[agent]
    own.sent_at = now
    grant.counter -= 1
    for copy in range(grant.copies):
        grant.slots[copy] += grant.period
    if grant.counter == 0:
        key = key_of(state.key, agent, now)
        if draws.uniform(key, _KEEP_DRAW) < rules.keep_probability:
            grant.counter = _new_counter(rules, key, _NEXT_COUNTER_DRAW, grant.period)
        else:
            grant.copies = plan.period = 0
