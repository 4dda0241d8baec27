"""Kernels that turn raw observations into an interface's, and its actions into raw actions.

Each agent's row is worked out from that row and that agent's memory alone. Unsigned indices spare
Numba's check for negative ones.
"""

import numpy as np

from ..core.actions import bin_of
from ..core.arrays import Array, Record
from ..core.draws import u32, u64
from ..core.jit import inline, kernel
from ..core.vector_math import bits_of, f32, log2
from .memory import LIMIT, NONE, Memory, Scratch, Tables

# These are the weights of the newest period, step and message in the running means.
_NEWEST_PERIOD = f32(0.3)
_NEWEST_STEP = f32(0.01)
_NEWEST_MESSAGE = f32(0.02)
# A resource's rank is one whole number, so that the least is found without a branch. From the top
# its bits say: listed already, shared, crowding, a random tie-break, and the resource's index.
_LISTED, _SHARED, _INDEX_MASK = 1 << 60, 1 << 56, (1 << 20) - 1
_CROWDING_STEPS, _CROWDING_SHIFT, _MOST_CROWDING = f32(128), 32, f32(1 << 22)
_CROWDING_BITS = _SHARED - (1 << _CROWDING_SHIFT)


@inline
def _limited(value: float) -> float:
    value = value if value > f32(-LIMIT) else f32(-LIMIT)
    return value if value < f32(LIMIT) else f32(LIMIT)


@inline
def _note_held(tables: Tables, own: Record, raw: Array, columns: Array) -> None:
    """Read from the observation which resource the agent holds, where idling keeps one."""
    total = f32(0.5)
    for index in range(len(tables.held)):
        total += tables.held[index] * raw[columns[index]]
    own.resource = min(max(int(total), 0), len(tables.shared) - 1)


@inline
def _follow_message(
    tables: Tables, own: Record, load: float, time_left: float, scale: float
) -> None:
    """Work out from the raw load and time left how the agent's message fares."""
    sent, is_next = own.option != NONE, time_left > own.time_left
    if own.load > 0 and (is_next or load == 0):
        # A new message hides whether the last step finished the old one, so that is a guess.
        finished = load == 0 or own.load * scale <= own.progress * own.progress
        own.was_satisfied, own.messages = sent & finished & (not own.is_spoiled), own.messages + 1
        weight = max(_NEWEST_MESSAGE, f32(1) / (own.messages + f32(2)))
        own.satisfied_rate += weight * (f32(own.was_satisfied) - own.satisfied_rate)
        own.is_spoiled = False
    elif sent:
        own.is_spoiled |= own.load - load <= tables.outage_progress[own.option]
    own.time_left = time_left


@inline
def _remember(
    tables: Tables,
    memory: Memory,
    values: Array,
    raw: Array,
    copy_index: int,
    agent: int,
    before: int,
    is_new: bool,
) -> None:
    """Update one agent's memory with the observation that the last step brought."""
    rules = tables.packed[0]
    own = memory.agents[copy_index, agent]
    columns = tables.columns[agent]
    period, heard_size = memory.heard.shape[0], memory.heard.shape[3]
    own_values = memory.own[copy_index, agent]
    own_size = len(values) - heard_size
    tie_key = u32(0)
    for index in range(len(values)):
        values[index] = value = raw[columns[index]]
        tie_key = u32(tie_key + u32(bits_of(value)))
    if rules.newcomer_feature != NONE:
        is_new |= values[heard_size + rules.newcomer_feature] > 0
    for index in range(len(values)):
        values[index] = _limited((values[index] - tables.centre[index]) * tables.per_spread[index])
    if is_new:
        own.resource = own.option = NONE
        own.steps = own.run_steps = 0
        own.load = own.progress = own.messages = 0
        own.is_spoiled, own.was_satisfied, own.satisfied_rate = False, False, 0.5
    if rules.holds:
        _note_held(tables, own, raw, columns[heard_size:])
    sent, progress = own.resource != NONE, f32(0)
    if rules.load_feature != NONE:
        at = heard_size + rules.load_feature
        load, scale = raw[columns[at]], tables.per_spread[at]
        if rules.time_left_feature != NONE:
            time_left = raw[columns[heard_size + rules.time_left_feature]]
            _follow_message(tables, own, load, time_left, scale)
        if sent and not is_new:
            progress = own.progress = np.sqrt(max((own.load - load) * scale, f32(0)))
        own.load = load
    own.tie_key = tie_key
    own.steps = min(own.steps + 1, 1 << 30)
    weight = max(_NEWEST_STEP, f32(1) / f32(own.steps))
    for index in range(own_size):
        value = own_values[index] = values[heard_size + index]
        mean = value if is_new else own_values[own_size + index]
        own_values[own_size + index] = mean + weight * (value - mean)
    if is_new:  # The first observation stands in for every phase, until that phase has been heard.
        for phase in range(period):
            heard = memory.heard[phase, copy_index, agent]
            usual = memory.usual[phase, copy_index, agent]
            for index in range(heard_size):
                heard[index] = usual[index] = values[index]
            for index in range(heard_size, len(usual)):
                usual[index] = 0
            past = memory.phases[copy_index, agent, phase]
            past.resource, past.progress, past.sent, past.least_crowding = NONE, 0, 0, 0
    heard = memory.heard[before, copy_index, agent]
    usual = memory.usual[before, copy_index, agent]
    weight = f32(1) if own.steps <= period + 1 else _NEWEST_PERIOD
    for index in range(heard_size):
        heard[index] = values[index]
    for index in range(heard_size):
        usual[index] += weight * (values[index] - usual[index])
    uses = usual[heard_size:]
    for index in range(len(uses)):
        uses[index] *= f32(1) - _NEWEST_PERIOD
    if sent:
        uses[u32(own.resource)] += _NEWEST_PERIOD
    past = memory.phases[copy_index, agent, before]
    past.resource, past.progress = own.resource, progress
    past.sent += _NEWEST_PERIOD * (f32(sent) - past.sent)


@inline
def _best(ranks: Array, flipped: int) -> int:
    least = ranks[0] ^ flipped
    for index in range(1, len(ranks)):
        least = min(least, ranks[index] ^ flipped)
    return least & _INDEX_MASK


@inline
def _list_resources(
    tables: Tables,
    memory: Memory,
    scratch: Scratch,
    copy_index: int,
    agent: int,
    now: int,
    before: int,
) -> None:
    """Shortlist the resource just used, the one used a period ago, and then the quietest ones."""
    rules = tables.packed[0]
    own = memory.agents[copy_index, agent]
    listed = memory.listed[copy_index, agent]
    last = memory.heard[before, copy_index, agent]
    usual = memory.usual[now, copy_index, agent]
    crowding, ranks, resources = scratch.crowding, scratch.ranks, u64(len(scratch.ranks))
    tie_key = u64(own.tie_key)
    for resource in range(resources):
        total, at = f32(0), u64(resource)
        for weight in tables.crowding:
            total += weight * (usual[at] + rules.recency * (last[at] - usual[at]))
            at += resources
        crowding[resource] = total
        # Idle resources all measure the same, so a random tie-break keeps the agents from ranking
        # them alike.
        tie_key = tie_key * u64(0x9E3779B97F4A7C15) + u64(1)
        steps = min(max(total * _CROWDING_STEPS, -_MOST_CROWDING), _MOST_CROWDING) + _MOST_CROWDING
        rank = np.int64(steps) << _CROWDING_SHIFT | np.int64(tie_key >> u64(52)) << 20
        ranks[resource] = rank | np.int64(resource) | _SHARED * np.int64(tables.shared[resource])
    coming = memory.phases[copy_index, agent, now]
    least = crowding[_best(ranks, 0)]
    coming.least_crowding = _limited(least)
    if not rules.shortlists:
        return
    for resource in range(len(ranks) if rules.tie_margin > 0 else 0):
        is_tied = crowding[resource] <= least + rules.tie_margin
        ranks[resource] &= ~(_CROWDING_BITS * is_tied)
    place, unshared_places = 0, len(listed) - rules.shared_places
    for resource in (own.resource, coming.resource):
        if resource != NONE and place < unshared_places and ranks[resource] < _LISTED:
            listed[place] = resource
            ranks[resource] |= _LISTED
            place += 1
    for later in range(place, len(listed)):
        listed[later] = best = _best(ranks, _SHARED * (later >= unshared_places))
        ranks[best] |= _LISTED


@inline
def _show(
    tables: Tables,
    memory: Memory,
    copy_index: int,
    agent: int,
    now: int,
    before: int,
    power: float,
    out: Array,
) -> None:
    """Write one agent's observation, in the order that docs/interfaces.md gives."""
    rules = tables.packed[0]
    own = memory.agents[copy_index, agent]
    phases = memory.phases[copy_index, agent]
    period, resources, features = len(phases), u64(len(tables.shared)), len(tables.crowding)
    has_load = rules.load_feature != NONE
    last = memory.heard[before, copy_index, agent]
    ago = memory.heard[now, copy_index, agent]
    usual = memory.usual[now, copy_index, agent]
    coming = phases[now]
    at, one = u64(0), u64(1)
    for resource in memory.listed[copy_index, agent]:
        source = u64(resource)
        for _ in range(features):
            out[at], out[at + one] = last[source], usual[source]
            at += u64(2)
            if period > 1:
                out[at] = ago[source]
                at += one
            source += resources
        out[at], out[at + one] = tables.shared[resource], f32(resource == own.resource)
        out[at + u64(2)] = usual[source]
        at += u64(3)
        if period > 1:
            out[at] = f32(resource == coming.resource)
            at += one
            if has_load:
                out[at] = out[at - one] * coming.progress
                at += one
    for value in memory.own[copy_index, agent]:
        out[at] = value
        at += one
    tail = out[at:]
    options = f32(tables.actions.shape[1])
    tail[0] = f32(own.option != NONE)
    # The last option's column rises with a continuous power, to its full value at full power.
    tail[1] = f32(own.option + 1) / options - tail[0] * (f32(1) - power) / (f32(2) * options)
    tail[2] = min(log2(f32(1 + own.run_steps)), f32(6)) * f32(0.5) - f32(1)
    tail[3] = f32(2) / np.sqrt(f32(1) + f32(own.steps) / f32(period))
    if has_load:
        tail[4] = own.progress
    for ahead in range(rules.steps_ahead):
        phase = now + 1 + ahead
        later = phases[phase - period * (phase >= period)]
        tail[4 + has_load + 2 * ahead] = f32(2) * later.sent
        tail[5 + has_load + 2 * ahead] = later.least_crowding
    if rules.time_left_feature != NONE:
        tail = tail[len(tail) - 3 :]
        tail[0], tail[1] = f32(3) * f32(own.is_spoiled), f32(2) * f32(own.was_satisfied) - f32(1)
        tail[2] = f32(4) * (own.satisfied_rate - f32(0.5))


@inline
def _allow_choices(raw_mask: Array, idle_action: int, allowed: Array) -> None:
    """Allow each choice of a HybridSpace that is open at some power, unless the agent must idle."""
    ways_to_send = 0
    for action in range(len(raw_mask)):
        ways_to_send += raw_mask[action] != 0 and action != idle_action
    powers, rest = divmod(u32(len(raw_mask)), u32(len(allowed)))
    for choice in range(len(allowed)):
        # A mask that does not divide evenly among the choices cannot close any of them.
        is_open = rest != 0
        for action in range(choice * powers, (choice + 1) * powers):
            is_open |= raw_mask[action] != 0
        allowed[choice] = is_open and ways_to_send > 0


@kernel
def observe(
    tables: Tables,
    memory: Memory,
    scratch: Scratch,
    # These are the last step's powers. They are 1 unless they are continuous.
    powers: Array,  # (C, A)
    raw_observations: Array,
    raw_masks: Array,
    observations: Array,
    masks: Array,
    is_news: bool,  # This is false if no step was played since the last call.
    clock: int,
    start: int,
    stop: int,
) -> None:
    """Update each agent's memory, and fill its observation and mask."""
    options, period = tables.actions.shape[1], len(memory.heard)
    idle_action = tables.packed[0].idle_action
    now, before = clock % period, (clock + period - 1) % period
    for copy_index in range(start, stop):
        for agent in range(observations.shape[1]):
            if is_news:
                raw = raw_observations[copy_index, agent]
                _remember(
                    tables, memory, scratch.values, raw, copy_index, agent, before, clock == 0
                )
                _list_resources(tables, memory, scratch, copy_index, agent, now, before)
            out = observations[copy_index, agent]
            _show(tables, memory, copy_index, agent, now, before, powers[copy_index, agent], out)
            allowed = raw_masks[copy_index, agent]
            if len(tables.middles):
                _allow_choices(allowed, idle_action, scratch.allowed)
                allowed = scratch.allowed
            mask = masks[copy_index, agent]
            at = u64(1)
            may_send = np.int8(0)
            for resource in memory.listed[copy_index, agent]:
                for option in range(options):
                    mask[at] = is_allowed = allowed[tables.actions[resource, option]]
                    may_send |= is_allowed
                    at += u64(1)
            # The shortlist may hold none of the resources that the raw mask allows.
            mask[0] = (idle_action != NONE and allowed[idle_action] != 0) or may_send == 0


@kernel
def translate(
    tables: Tables,
    memory: Memory,
    masks: Array,
    powers: Array,
    actions: Array,  # These checked actions are (C, A), or (C, A, numbers) under a HybridSpace.
    raw_actions: Array,
    is_played: bool,
) -> None:
    """Fill `raw_actions`. If `is_played`, each agent remembers its action, unless it was masked.

    A hybrid action is a resource's place, the option if there are several, and a power, which
    passes through. Numba keeps only the branches for the `ndim` that it is given.
    """
    rules = tables.packed[0]
    options = tables.actions.shape[1]
    for copy_index, agent in np.ndindex(powers.shape):
        if actions.ndim == 3:
            numbers = actions[copy_index, agent]
            place = bin_of(numbers[0], memory.listed.shape[2])
            sends = rules.idle_action == NONE or numbers[-1] > rules.silent_power
            action = sends * (1 + place * options + bin_of(numbers[1], options))
        else:
            action = actions[copy_index, agent]
        choice = rules.idle_action
        resource = option = NONE
        if action == 0 and rules.idle_action == NONE:
            action = options  # Without an idle action, 0 means the first resource's last option.
        if action > 0:
            place, option = divmod(u32(action - 1), u32(options))
            resource = memory.listed[copy_index, agent, place]
            choice = tables.actions[resource, option]
            if not masks[copy_index, agent, action]:
                resource = option = NONE
        if actions.ndim == 3:
            for index, middle in enumerate(tables.middles[choice]):
                raw_actions[copy_index, agent, index] = middle
            raw_actions[copy_index, agent, -1] = numbers[-1]
            if is_played:
                powers[copy_index, agent] = numbers[-1]
        else:
            raw_actions[copy_index, agent] = choice
        if is_played:
            own: Record = memory.agents[copy_index, agent]
            stays = resource == own.resource or (rules.holds and resource == NONE)
            own.run_steps = min(own.run_steps * stays + 1, 1 << 30)
            own.resource = resource
            own.option = option
