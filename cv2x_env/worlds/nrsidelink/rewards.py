"""The end of a step: each vehicle's figures, and what it earns."""

from ...broadcast.counting import RECEIVED, RECEIVERS, add_packets, uncounted_area
from ...core.arrays import Array, Record
from ...core.jit import helper
from ...core.vector_math import f32
from ...roads.base import NOBODY
from .messages import STEP_MS
from .state import AGE_MS, ENERGY_MJ, State


@helper
def close_step(rules: Record, state: State, table: Array, step: int) -> None:
    """Fill the info, and add the step to the episode's sums."""
    end, cap = (step + 1) * rules.step_slots, rules.age_cap_ms << rules.numerology
    for agent in range(table.shape[1]):
        own, tally = state.agents[agent], state.tallies[agent]
        # Ages are counted at each packet, so the time since the last one is reported in advance.
        span, ages = end - own.counted_at, state.link_ages[agent, : own.neighbours]
        area, link_slots = uncounted_area(ages, span, cap), span * own.neighbours
        tally.age_area, tally.link_slots = own.age_area + area, own.link_slots + link_slots
        own.age_area, own.link_slots = -area, -link_slots
        age = tally.age_area / tally.link_slots if tally.link_slots > 0 else 0.0
        table[AGE_MS, agent] = min(max(age, 0.0), cap) / (1 << rules.numerology)
        table[RECEIVERS, agent], table[RECEIVED, agent] = tally.receivers, tally.received
        table[ENERGY_MJ, agent] = tally.energy_mj
        if step >= state.totals[0].warm_at:
            sums = state.service[agent]
            sums.steps += state.holders[agent] != NOBODY
            add_packets(sums, tally.packets, tally, own.busy_ratio)
            sums.dropped += tally.dropped
            sums.energy_mj += tally.energy_mj


@helper
def pay(
    rules: Record, tallies: Array, taken: Array, vehicles: int, table: Array, rewards: Array
) -> None:
    """Fill `rewards` for one copy.

    With the objective "prr", a reward is in shares of a packet's receivers. With "age", it is minus
    the cost of age and energy, in ms.
    """
    packets = receivers = received = area = link_slots = energy_mj = 0.0
    for tally in tallies:
        packets, receivers = packets + tally.packets, receivers + tally.receivers
        received, energy_mj = received + tally.received, energy_mj + tally.energy_mj
        area, link_slots = area + tally.age_area, link_slots + tally.link_slots
    ms_per_area = 1 / (max(link_slots, rules.step_slots) * (1 << rules.numerology))
    ms_per_mj = rules.energy_weight * 1000 / STEP_MS
    for agent in range(len(tallies)):
        tally = tallies[agent]
        if rules.pays_for_age:
            cost_ms = table[AGE_MS, agent] + ms_per_mj * tally.energy_mj
            if rules.charges:
                cost_ms = (tally.age_area + taken[agent]) * ms_per_area * vehicles
                cost_ms += ms_per_mj * tally.energy_mj
            elif rules.team_reward:
                cost_ms = area * ms_per_area + ms_per_mj * energy_mj / max(vehicles, 1)
            rewards[agent] = -cost_ms
        elif rules.charges:
            rewards[agent] = (tally.received - taken[agent]) * packets / max(receivers, 1)
        elif rules.team_reward:
            rewards[agent] = received / max(receivers, 1)
        else:
            rewards[agent] = f32(tally.received / max(tally.receivers, 1))
