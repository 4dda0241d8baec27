"""The kernels that play one period, and show each vehicle what its radio sensed."""

from ...broadcast import counting
from ...broadcast.counting import ACTIVE, RECEIVED, RECEIVERS
from ...broadcast.links import sinr_of, window
from ...broadcast.simulator import seat
from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from ...roads.base import NOBODY, X_M
from .air import Air, decide, spread
from .scenario import BUSY_RATIO, IS_NEW, SUBCHANNEL, SUBFRAME
from .spaces import LEAST_POWER_DBM, SPAN_DB
from .state import State, Tables

_TILE = 16  # This many places are copied together, so that they stay in the cache.


@inline
def _scaled(power_mw: float) -> float:
    value = (DB_PER_OCTAVE * log2(power_mw) - LEAST_POWER_DBM) * (f32(1) / SPAN_DB)
    value = value if value > f32(0) else f32(0)
    return value if value < f32(1) else f32(1)


@kernel
def seat_vehicles(
    state: State, air: Air, resources: int, clock: int, start: int, stop: int
) -> None:
    """Assign each newly arrived vehicle to a free agent, and give it a random resource."""
    for env_index in range(start, stop):
        key = draws.stream(state.key[env_index], draws.ROLE, clock)
        was_vacant = air.outcome
        seat(
            state.vehicles[env_index, X_M],
            state.holders[env_index],
            clock == 0,
            air.busy,
            was_vacant,
        )
        for agent in range(len(was_vacant)):
            if was_vacant[agent]:
                own = state.agents[env_index, agent]
                own.is_new, own.is_last = True, False
                own.resource, own.busy_ratio = draws.below(key, agent, resources), 0
                own.level = own.neighbours = own.receivers = own.received = own.collided = 0


@helper
def _line_up(tables: Tables, state: State, air: Air, order: Array, actions: Array) -> int:
    """Take the actions, list each resource's senders, and return how many vehicles there are."""
    rules, levels, count = tables.packed[0], len(tables.powers_dbm), 0
    for resource in range(len(air.first_sender)):
        air.first_sender[resource] = -1
    for agent in order:
        own, slot = state.agents[agent], state.holders[agent]
        if slot == NOBODY:
            continue
        choice = actions[agent] // (2 * levels)
        own.resource = choice - 1 if choice else own.resource
        own.is_last = actions[agent] // levels % 2
        own.level = actions[agent] % levels
        own.place = count
        air.power_dbm[count] = tables.powers_dbm[own.level]
        for row in range(len(air.pose)):
            air.pose[row, count] = state.vehicles[row, slot]
        air.agent[count], air.subframe[count] = agent, own.resource // rules.num_subchannels
        air.recall.came[count], air.busy[count], own.is_new = own.is_new, 0, False
        air.next_sender[count] = air.first_sender[own.resource]
        air.first_sender[own.resource] = count
        count += 1
    return count


@inline
def _note_reservation(
    rules: Record, air: Air, first: int, power_mw: Array, reserved_mw: Array
) -> None:
    """Note a packet's reservation at the vehicles that decode its control message.

    That takes a power above the sensing threshold, and an SINR above 0 dB.
    """
    total_mw, strongest_mw, sensing_mw = air.total_mw[first:], reserved_mw[first:], rules.sensing_mw
    for index in range(len(power_mw)):
        own_mw = power_mw[index]
        decoded = (own_mw >= sensing_mw) & (
            sinr_of(rules.noise_mw, own_mw, total_mw[index]) > f32(1)
        )
        # At most one packet on a resource can have an SINR above 0 dB.
        strongest_mw[index] = own_mw if decoded else strongest_mw[index]


@helper
def _play_resource(
    tables: Tables, state: State, air: Air, resource: int, count: int, clock: int, sampling: bool
) -> None:
    """Add up the power of the resource's packets, then see what becomes of each."""
    rules = tables.packed[0]
    x_m = air.pose[X_M]
    measured = clock > state.totals[0].warm_at
    heard, reserved = state.sensed[0, resource], state.sensed[1, resource]
    total_mw, spare = air.total_mw, air.kept.shape[1] - len(air.agent)
    subframe = resource // rules.num_subchannels
    timing = counting.Timing(rules.period_ms, subframe, 0, rules.period_ms, 0)
    for place in range(count):
        total_mw[place] = reserved[place] = 0
    for is_summed in (False, True):
        place, at = air.first_sender[resource], 0
        while place >= 0:
            sender = air.agent[place]
            own, recalled = state.agents[sender], 0
            if is_summed:
                recalled = counting.recall_neighbours(state, air.recall, sender)
                own.sample_draw = 1
            for part in range(2):
                first, last = window(rules, x_m, count, place, rules.reach_m, part)
                fits = at + last - first <= spare
                kept = at if fits else spare
                at += last - first
                distance_m = air.kept[0, kept : kept + last - first]
                power_mw = air.kept[1, kept : kept + last - first]
                if not (is_summed and fits):
                    spread(tables, air, place, first, distance_m, power_mw)
                if not is_summed:
                    reached_mw = total_mw[first:]
                    for index in range(last - first):
                        reached_mw[index] += power_mw[index]
                    continue
                if not own.is_last:
                    _note_reservation(rules, air, first, power_mw, reserved)
                for near_part in range(2):
                    low, high = window(rules, x_m, count, place, counting.COUNTED_M, near_part)
                    low, high = max(low, first), min(high, last)
                    if low >= high:
                        continue
                    near_m = distance_m[low - first : high - first]
                    near_mw = power_mw[low - first : high - first]
                    decide(tables, air, place, low, near_mw)
                    counting.count(rules, state, air, place, low, near_m, timing, measured)
                    if sampling:
                        key = draws.stream(state.key, draws.SAMPLE, clock)
                        drawn = counting.draw_receiver(rules, own, air, key, place, low, near_m)
                        if drawn >= 0:
                            all_mw = total_mw[low + drawn]
                            own.sample_sinr = sinr_of(rules.noise_mw, near_mw[drawn], all_mw)
            counting.forget_neighbours(air.recall, recalled)
            place = air.next_sender[place]
    subframes, busy = air.subframe, air.busy
    noise_mw, busy_mw = rules.noise_mw, rules.busy_mw
    for place in range(count):
        listens, power = subframes[place] != subframe, total_mw[place] + noise_mw
        busy[place] += listens & (power > busy_mw)
        heard[place] = _scaled(power) * f32(listens)
    for place in range(count if air.first_sender[resource] >= 0 else 0):
        reserved[place] = _scaled(reserved[place]) * f32(subframes[place] != subframe)


@inline
def _one_copy(batch: State, env_index: int) -> State:
    key, vehicles, holders, agents, sensed, neighbours, outcomes, gaps, totals, service, ages = (
        batch
    )
    return State(
        key[env_index],
        vehicles[env_index],
        holders[env_index],
        agents[env_index],
        sensed[env_index],
        neighbours[env_index],
        outcomes[env_index],
        gaps[env_index],
        totals[env_index : env_index + 1],
        service[env_index],
        ages[env_index],
    )


@kernel
def play(
    tables: Tables,
    batch: State,
    air: Air,
    order: Array,  # (stop - start, N) This lists the agents in the order of their vehicles' x.
    actions: Array,
    table: Array,
    rewards: Array,
    clock: int,  # This is the period's number, and the first is 1.
    sampling: bool,
    start: int,
    stop: int,
) -> None:
    """Play one period in the copies `start:stop`. Every vehicle sends one packet."""
    rules, resources = tables.packed[0], len(air.first_sender)
    for env_index in range(start, stop):
        state = _one_copy(batch, env_index)
        count = _line_up(tables, state, air, order[env_index - start], actions[env_index])
        for index, purpose in enumerate((draws.SHADOW_RADIUS, draws.SHADOW_ANGLE, draws.DECODING)):
            air.keys[index] = draws.stream(state.key, purpose, clock)
        for resource in range(resources):
            _play_resource(tables, state, air, resource, count, clock, sampling)
        receivers = received = 0.0
        for place in range(count):
            own = state.agents[air.agent[place]]
            own.busy_ratio = air.busy[place] / (resources - rules.num_subchannels)
            receivers, received = receivers + own.receivers, received + own.received
            if clock > state.totals[0].warm_at:
                counting.add_packets(state.service[air.agent[place]], 1, own, own.busy_ratio)
        for agent in range(rewards.shape[1]):
            own = state.agents[agent]
            table[env_index, RECEIVERS, agent] = own.receivers
            table[env_index, RECEIVED, agent] = own.received
            team, local = received / max(receivers, 1), own.received / max(own.receivers, 1)
            rewards[env_index, agent] = team if rules.team_reward else local


@kernel
def observe(
    tables: Tables,
    state: State,
    air: Air,
    observations: Array,
    masks: Array,
    table: Array,
    start: int,
    stop: int,
) -> None:
    """Fill the observations and masks of the copies `start:stop`.

    A vehicle that has just come has heard nothing. An agent without a vehicle may only keep its
    resource.
    """
    rules, resources = tables.packed[0], len(air.first_sender)
    for env_index in range(start, stop):
        # This scratch array gets each place's agent, or -1 if it has gone.
        listeners = air.next_sender
        for place in range(len(listeners)):
            listeners[place] = -1
        for agent in range(len(listeners)):
            own = state.agents[env_index, agent]
            out = observations[env_index, agent]
            mask = masks[env_index, agent]
            active = state.holders[env_index, agent] != NOBODY
            listened = out[2 * resources :]
            subframe, subchannel = divmod(own.resource, rules.num_subchannels)
            for action in range(len(mask)):
                mask[action] = active
            # Keeping the resource is allowed at every power, because an interface uses the highest.
            for level in range(len(tables.powers_dbm)):
                mask[level] = 1
            table[env_index, ACTIVE, agent] = active
            if own.is_new:
                for index in range(3 * resources):
                    out[index] = 0
            else:
                listeners[own.place] = agent
                for resource in range(resources):
                    listened[resource] = 1
                for index in range(rules.num_subchannels):
                    listened[subframe * rules.num_subchannels + index] = 0
            tail = out[3 * resources :]
            tail[SUBFRAME] = active * subframe / rules.period_ms
            tail[SUBCHANNEL] = active * subchannel / rules.num_subchannels
            tail[BUSY_RATIO], tail[IS_NEW] = own.busy_ratio, own.is_new
        _transpose(state.sensed[env_index], listeners, observations[env_index])


@helper
def _transpose(sensed: Array, listeners: Array, out: Array) -> None:
    resources = sensed.shape[1]
    for first in range(0, len(listeners), _TILE):
        for kind in range(2):
            for low in range(0, resources, 4 * _TILE):
                block = sensed[kind, low : low + 4 * _TILE]
                for place in range(first, min(first + _TILE, len(listeners))):
                    if listeners[place] >= 0:
                        row = out[listeners[place], kind * resources + low :]
                        column = block[:, place]
                        for index in range(len(column)):
                            row[index] = column[index]
