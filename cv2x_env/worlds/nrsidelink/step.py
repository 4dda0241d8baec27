"""The kernels that play one step, slot by slot."""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32
from ...roads.base import NOBODY
from . import links, reception, scheduling
from .difference import charge_rivals
from .grid import LEAK_EDGES_DBM, MODULATIONS
from .reception import Packet, count_packet
from .rewards import close_step, pay
from .selection import find_candidates
from .state import CR_STEPS, DEAF, LAST_HEARD, LEVELS, NEVER, RESELECT, UNHEARD, Air, State, Tables

_STALE_SHIFT = 16
_HIGH_MW, _LOW_MW = (f32(10 ** (dbm / 10)) for dbm in LEAK_EDGES_DBM)


@inline
def _next_due(own: Record, plan: Record) -> int:
    sends_at = plan.slots[own.copies_sent] if plan.copies else NEVER
    is_checked_first = own.check_at != NEVER and not NEVER < sends_at < own.check_at
    return own.check_at if is_checked_first else sends_at


@helper
def _line_up(
    tables: Tables, state: State, air: Air, order: Array, actions: Array, step: int
) -> int:
    """Take the actions, give each vehicle its place, and return how many vehicles there are."""
    count = 0
    for agent in order:
        own, slot = state.agents[agent], state.holders[agent]
        air.taken[agent] = 0
        if slot == NOBODY:
            continue
        own.action, air.old_place[count], own.place = actions[agent], own.place, count
        own.must_reselect |= tables.actions[own.action].grant == RESELECT
        oldest = step % CR_STEPS
        own.used[0, oldest] = own.used[1, oldest] = own.demand[oldest] = 0
        for row in range(len(air.pose)):
            air.pose[row, count] = state.vehicles[row, slot]
        for row in range(2):
            air.old_pose[row, count], own.pose[row] = own.pose[row], air.pose[row, count]
        air.agent[count], air.recall.came[count], air.busy[count] = agent, own.came_at, 0
        air.due[count] = _next_due(own, state.plans[agent])
        count += 1
    return count


@helper
def _announce(tables: Tables, state: State, agent: int, now: int, sci: Record) -> None:
    rules, own, plan = tables.packed[0], state.agents[agent], state.plans[agent]
    if own.copies_sent == 0:
        scheduling.use_grant(tables, state, agent, now)
    sci.agent, sci.period, sci.width, sci.is_urgent = agent, plan.period, plan.width, own.is_urgent
    sci.power_mw = own.power_mw / plan.width
    sci.modulation = tables.modulations[own.mcs]
    sci.resources = 0
    for copy in range(own.copies_sent, plan.copies):
        if plan.slots[copy] - now <= rules.farthest_copy_slots:
            sci.gaps[sci.resources] = plan.slots[copy] - now
            sci.firsts[sci.resources] = plan.firsts[copy]
            sci.resources += 1
    if rules.leaks_by_power:
        sci.modulation += MODULATIONS * ((own.power_mw <= _HIGH_MW) + (own.power_mw < _LOW_MW))
    own.used[int(own.is_urgent), now // rules.step_slots % CR_STEPS] += plan.width
    state.tallies[agent].deaf_slots += 1
    state.tallies[agent].energy_mj += own.power_mw / (1000 << rules.numerology)


@helper
def _gather_senders(tables: Tables, state: State, air: Air, count: int, now: int) -> int:
    """Write this slot's SCIs, and return how many there are."""
    row, senders, due = now % len(state.scis), 0, air.due
    for place in range(count):
        if due[place] != now:
            continue
        agent = air.agent[place]
        if state.plans[agent].slots[state.agents[agent].copies_sent] == now:
            _announce(tables, state, agent, now, state.scis[row, senders])
            air.sending[senders], air.is_deaf[place] = place, 1
            senders += 1
    state.senders[row] = senders
    return senders


@helper
def _fill_air(tables: Tables, state: State, air: Air, count: int, row: int) -> None:
    """Add up this slot's power, and note which subchannels each vehicle finds busy."""
    rules, senders = tables.packed[0], state.senders[row]
    for subchannel in range(rules.num_subchannels):
        total_mw, heard = air.total_mw[subchannel], state.heard[:, row, subchannel]
        for place in range(count):
            total_mw[place] = 0
        for agent in range(len(heard)):
            heard[agent] = 0
    for number in range(senders):
        reception.radiate(tables, air, air.sending[number], state.scis[row, number])
    busy, is_deaf, above_mw = air.busy, air.is_deaf, rules.busy_mw - rules.noise_mw
    for subchannel in range(rules.num_subchannels):
        total_mw = air.total_mw[subchannel]
        for place in range(count):
            busy[place] += np.int32((total_mw[place] > above_mw) & (is_deaf[place] == 0))


@inline
def _note_arrival(tables: Tables, own: Record, tally: Record, arrival: Record) -> None:
    rules = tables.packed[0]
    rbs = scheduling.fewest_rbs(tables.room_bytes[0], arrival.bytes, rules.subchannel_rbs)
    own.demand[arrival.slot // rules.step_slots % CR_STEPS] += rbs // rules.subchannel_rbs
    tally.arrived += 1
    tally.arrived_bytes += arrival.bytes


@helper
def _note_surroundings(rules: Record, state: State, air: Air, count: int) -> None:
    """Note each vehicle's CBR, and the neighbours whose SCIs it decoded in the last second."""
    for level in range(LEVELS):
        for place in range(count):
            air.heard[level, place] = 0
    for place in range(count):
        for part in range(2):
            first, at, size = links.reached(air.spans[place], part)
            last_heard = state.links[air.agent[place], LAST_HEARD, at:]
            for level in range(LEVELS):
                heard, own_level = air.heard[level, first:], np.int32(level)
                for index in range(size):
                    code = np.int32(last_heard[index])
                    is_there = (np.int32(code & (LEVELS - 1)) == own_level) & (code < UNHEARD)
                    entry = np.int32(np.int32(code >> 2) << _STALE_SHIFT | 1)
                    heard[index] += entry if is_there else np.int32(0)
    for place in range(count):
        own, tally = state.agents[air.agent[place]], state.tallies[air.agent[place]]
        listened = max(rules.step_slots - tally.deaf_slots, 1) * rules.num_subchannels
        own.busy_ratio = air.busy[place] / listened
        for level in range(LEVELS):
            own.heard[level] = air.heard[level, place] & ((1 << _STALE_SHIFT) - 1)
            own.stale_steps[level] = (air.heard[level, place] >> _STALE_SHIFT) / max(
                own.heard[level], 1
            )
        for index in range(4):
            own.spans[index] = air.spans[place, index]


@kernel
def play(
    tables: Tables,
    state: State,
    air: Air,
    order: Array,  # (N,) This lists the agents in the order of their vehicles' x.
    actions: Array,  # (N,)
    arrivals: Array,
    table: Array,  # `table` and `rewards` are one copy's part of a `Frame`.
    rewards: Array,
    # This has a ROW for every packet that may end, or is empty if no records are kept.
    rows: Array,
    step: int,  # The first step is 0.
) -> None:
    """Play one copy's step."""
    rules, count = tables.packed[0], _line_up(tables, state, air, order, actions, step)
    air.rows_written[0] = arrived = 0
    if not links.find_spans(rules, air, count):
        state.totals[0].overflow = 1
        return
    for place in range(count):
        links.renew_row(tables, state, air, place, step)
    agents, plans = state.agents, state.plans
    due = air.due
    is_sent, is_dropped = np.bool_(1), np.bool_(0)
    for now in range(step * rules.step_slots, (step + 1) * rules.step_slots):
        senders = _gather_senders(tables, state, air, count, now)
        row = now % len(state.scis)
        if senders or rules.noise_mw > rules.busy_mw:
            _fill_air(tables, state, air, count, row)
        for number in range(senders):
            reception.receive(tables, state, air, row, number)

        for place in air.sending[:senders]:
            own, plan = agents[air.agent[place]], plans[air.agent[place]]
            state.heard[air.agent[place], row, 0], air.is_deaf[place] = DEAF, 0
            own.copies_sent += 1
            if own.copies_sent == plan.copies:
                packet = Packet(own.made, own.bytes, own.is_urgent)
                count_packet(tables, state, air, place, packet, is_sent, now, rows)
                if rules.charges:
                    charge_rivals(tables, state, air, place, now)
                own.copies_sent = plan.copies = 0

        while arrived < len(arrivals) and arrivals[arrived].slot == now:
            arrival, arrived = arrivals[arrived], arrived + 1
            place = np.int64(agents[arrival.agent].place)  # type: ignore[assignment]
            own, queue = agents[arrival.agent], state.queues[arrival.agent]
            _note_arrival(tables, own, state.tallies[arrival.agent], arrival)
            for _ in range(own.queued):
                late = scheduling.overdue(rules, own, queue, now)
                if late == NEVER:
                    break
                packet = scheduling.dequeue(own, queue, late)
                count_packet(tables, state, air, place, packet, is_dropped, now, rows)
            scheduling.enqueue(tables, state, arrival)
            due[place] = now

        for place in range(count):
            if due[place] != now:
                continue
            agent = np.int64(air.agent[place])
            own, plan = agents[agent], plans[agent]
            while own.queued and plan.copies == 0 and own.check_at == NEVER:
                if not scheduling.serve_next(tables, state, agent, now, air.busy[place]):
                    packet = Packet(own.made, own.bytes, own.is_urgent)
                    count_packet(tables, state, air, place, packet, is_dropped, now, rows)
            if own.check_at == now:  # Select new resources, or re-evaluate the selected ones.
                request = scheduling.request_of(rules, own, plan, now)
                candidates = air.excess[: request.last - request.first + 1]
                find_candidates(tables, state, agent, request, candidates)
                key = scheduling.key_of(state.key, agent, now)
                scheduling.complete_plan(rules, own, plan, request, candidates, key)
                if own.copies_sent and plan.period:
                    scheduling.repeat_plan(state, agent)
            due[place] = _next_due(own, plan)
    _note_surroundings(rules, state, air, count)
    close_step(rules, state, table, step)
    pay(rules, state.tallies, air.taken, count, table, rewards)
