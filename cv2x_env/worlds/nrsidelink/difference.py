"""The difference reward's charge: receptions that would have succeeded without one vehicle.

Once a packet has been sent, its *rivals* are the other transmissions in its copies' slots.
`air.rivals` holds each one's copy and place. `air.rival_mw` holds its power in the packet's first
subchannel, its mean power in all of them, and its gain to the receiver in question.
"""

from ...broadcast.counting import DELIVERED
from ...core.jit import helper
from ...core.vector_math import f32
from .links import counted, row_index
from .reception import NEEDED, find_outcomes
from .state import NEVER, Air, State, Tables

_COPY, _PLACE = range(2)
_CONTROL, _DATA, _GAIN = range(3)


@helper
def _list_rivals(tables: Tables, state: State, air: Air, place: int) -> int:
    agent, count = air.agent[place], 0
    plan, spans = state.plans[agent], air.spans[place]
    for copy in range(plan.copies):
        row, start = plan.slots[copy] % len(state.scis), plan.firsts[copy]
        for number in range(state.senders[row]):
            sci = state.scis[row, number]
            rival = state.agents[sci.agent]
            if sci.agent == agent or rival.came_at > plan.slots[copy]:
                continue  # Skip the sender itself, and any vehicle that has left since.
            is_near = False
            for part in range(4, 8, 2):  # Does the rival reach any receiver that the metrics count?
                for theirs in range(0, 4, 2):
                    reach = air.spans[rival.place]
                    is_near |= max(spans[part], reach[theirs]) < min(
                        spans[part + 1], reach[theirs + 1]
                    )
            if is_near:
                shares, total = tables.emission[sci.modulation, sci.firsts[0], sci.width], f32(0)
                for subchannel in range(start, start + plan.width):
                    total += shares[subchannel]
                air.rivals[_COPY, count], air.rivals[_PLACE, count] = copy, rival.place
                air.rival_mw[_CONTROL, count] = sci.power_mw * shares[start]
                air.rival_mw[_DATA, count] = sci.power_mw * total / plan.width
                count += 1
    return count


@helper
def _sinr_without(
    air: Air,
    rivals: int,
    copies: int,
    signal_mw: float,
    noise_mw: float,
    receiver: int,
    absent: int,
) -> float:
    """Return a packet's SINR summed over its copies, had the vehicle at `absent` been silent."""
    total, rival = f32(0), 0
    for copy in range(copies):
        control_mw, data_mw, listens = noise_mw, noise_mw, True
        while rival < rivals and air.rivals[_COPY, rival] == copy:
            if air.rivals[_PLACE, rival] != absent:
                control_mw += air.rival_mw[_CONTROL, rival] * air.rival_mw[_GAIN, rival]
                data_mw += air.rival_mw[_DATA, rival] * air.rival_mw[_GAIN, rival]
                listens &= air.rivals[_PLACE, rival] != receiver
            rival += 1
        if listens and signal_mw >= control_mw:
            total += signal_mw / data_mw
    return total


@helper
def charge_rivals(tables: Tables, state: State, air: Air, place: int, now: int) -> None:
    """Add to `air.taken` the receptions of this counted packet that each rival alone prevented.

    With the objective "age", a reception counts as the age that it would have cleared, times the
    wait for the next reception. That wait is taken as the mean of the cleared age and the messages'
    period. If a link hears each packet independently with a chance p, and stays below the cap, the
    product's mean is then the true (period / p)^2.
    Copies that were sent in the step before use this step's gains, which are nearly the same.
    """
    rules, agent = tables.packed[0], air.agent[place]
    plan, rivals = state.plans[agent], _list_rivals(tables, state, air, place)
    own, ages, neighbour = state.agents[agent], state.link_ages[agent], -1
    power_mw, cap = f32(own.power_mw / plan.width), rules.age_cap_ms << rules.numerology
    period = tables.actions[own.action].message_period
    for piece in range(4 if rivals else 0):
        first, at, size = counted(air.spans[place], piece)
        find_outcomes(tables, state, air, place, piece, now)
        for index in range(size):
            receiver, needed = first + index, air.work[NEEDED, index]
            signal_mw = power_mw * air.gain[place, at + index]
            is_far = air.distance_m[place, at + index] > rules.prr_range_m
            neighbour += not is_far and receiver != place
            if (
                air.outcome[index] == DELIVERED
                or receiver == place
                or is_far
                or plan.copies * signal_mw < needed * rules.noise_mw
            ):
                continue
            for rival in range(rivals):
                other = air.rivals[_PLACE, rival]
                entry = row_index(air.spans[other], receiver)
                air.rival_mw[_GAIN, rival] = f32(0) if entry == NEVER else air.gain[other, entry]
            given = (air, rivals, plan.copies, signal_mw, rules.noise_mw, receiver)
            for rival in range(rivals if _sinr_without(*given, NEVER) < needed else 0):
                other, is_first = air.rivals[_PLACE, rival], True
                for earlier in range(rival):
                    is_first &= air.rivals[_PLACE, earlier] != other
                if is_first and _sinr_without(*given, other) >= needed:
                    cleared = max(min(ages[neighbour], cap) - (now - own.made), 0)
                    area = cleared * (cleared + period) / 2
                    air.taken[air.agent[other]] += area if rules.pays_for_age else 1
