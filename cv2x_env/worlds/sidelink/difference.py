"""The difference reward: a vehicle's receptions, less those that it took from the others.

A vehicle takes a reception that would have succeeded without its packet. It does so by a collision,
or because it could not listen while it sent. The kernel runs right after `play` of one copy, whose
senders are still in `air`, and it uses the same random draws.
"""

from ...broadcast.counting import COLLISION, DELIVERED
from ...broadcast.links import measure, window
from ...core.arrays import Array
from ...core.jit import helper, kernel
from ...core.vector_math import f32
from ...roads.base import X_M
from .air import Air, decide, spread
from .state import Tables


@helper
def _blame(
    tables: Tables, air: Air, resource: int, place: int, first: int, last: int, taken: Array
) -> None:
    """Charge each agent, in `taken`, for the receptions of one packet that it prevented.

    The packet is that of the vehicle at `place`, and the receivers are the places from `first` to
    `last`.
    """
    rules, size = tables.packed[0], last - first
    # The period is over, so the room for its packets' powers is free.
    distance_m, lost = air.kept[0, :size], air.kept[0, size:]
    power_mw, other_mw = air.kept[1, :size], air.kept[1, size : 2 * size]
    all_mw = air.kept[1, 2 * size :]
    total_mw, subframes, agents = air.total_mw[first:last], air.subframe[first:], air.agent[first:]
    subframe = air.subframe[place]
    spread(tables, air, place, first, distance_m, power_mw)
    for index in range(size):
        all_mw[index] = 0
    # This array is free too, so it lists the other senders that reach a receiver.
    rivals = air.recall.came
    count = 0
    other = air.first_sender[resource]
    while other >= 0:
        apart_m = abs(air.pose[X_M, other] - air.pose[X_M, place])
        if min(apart_m, rules.ring_m - apart_m) < rules.reach_m + rules.prr_range_m + 1:
            if other != place:
                spread(tables, air, other, first, distance_m, other_mw)
                rivals[count] = other
                count += 1
            added_mw = power_mw if other == place else other_mw
            for index in range(size):
                all_mw[index] += added_mw[index] * f32(first + index != other)
        other = air.next_sender[other]
    measure(rules.ring_m, air.pose, place, first, distance_m)

    # Had a receiver not sent its own packet, it would have listened, without that packet's power.
    for index in range(size):
        total_mw[index] = all_mw[index]
    air.subframe[place] = -1
    decide(tables, air, place, first, power_mw)
    air.subframe[place] = subframe
    low, high = size, 0  # The receivers that lost the packet lie between these indices.
    for index in range(size):
        counts = distance_m[index] <= rules.prr_range_m and first + index != place
        delivered, is_deaf = air.outcome[index] == DELIVERED, subframes[index] == subframe
        taken[agents[index]] += counts and is_deaf and delivered
        lost[index] = counts and not is_deaf and air.outcome[index] == COLLISION
        if lost[index]:
            low, high = min(low, index), index + 1

    total_mw, all_mw, lost = total_mw[low:high], all_mw[low:high], lost[low:high]
    for rival in rivals[: count if high else 0]:
        spread(tables, air, rival, first + low, distance_m[low:high], other_mw)
        for index in range(len(lost)):
            total_mw[index] = all_mw[index] - other_mw[index]
        decide(tables, air, place, first + low, power_mw[low:high])
        regained = f32(0)
        for index in range(len(lost)):
            regained += lost[index] * f32(air.outcome[index] == DELIVERED)
        taken[air.agent[rival]] += regained


@kernel
def pay_difference(tables: Tables, agents: Array, air: Air, count: int, paid: Array) -> None:
    """Fill `paid` for the `count` vehicles of one copy, whose records are `agents`.

    The unit is receptions over a packet's mean number of receivers.
    """
    rules = tables.packed[0]
    receivers = 0
    for agent in range(len(paid)):
        paid[agent] = 0
    for place in range(count):
        own = agents[air.agent[place]]
        receivers += own.receivers
        for part in range(2):
            first, last = window(rules, air.pose[X_M], count, place, rules.prr_range_m, part)
            if first < last:
                _blame(tables, air, own.resource, place, first, last, paid)
    per_reception = f32(count) / f32(max(receivers, 1))
    for agent in range(len(paid)):
        paid[agent] = (f32(agents[agent].received) - paid[agent]) * per_reception
