"""The difference reward: the share of its payload that a link sent, less what it cost the others.

It is counted in payloads. It runs before `play`, on the fading that `play` will draw.
"""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import inline, kernel
from ...core.vector_math import f32, log2
from .scenario import BITS_PER_MBPS
from .state import State
from .subframe import NOISE_MW, V2I_MW, fading_of


@inline
def _received_mw(
    constants: Record,
    key: int,
    state: State,
    world: int,
    actions: Array,
    powers_mw: Array,
    link: int,
    receiver: int,
) -> float:
    count, sender = state.vehicles.shape[1], link // constants.num_neighbours
    power_mw = powers_mw[world, link] * f32(state.links[world, link].load_bits > 0)
    fading = fading_of(key, count, receiver, sender, actions[link] % count)
    return power_mw * state.gain[world, receiver, sender] * fading


@kernel
def pay_difference(
    packed: Array,
    state: State,
    actions: Array,
    powers_mw: Array,
    received_mw: Array,  # (L,) scratch
    rewards: Array,
    clock_ms: int,  # after the subframe
    start: int,
    stop: int,
) -> None:
    """Fill `rewards`. Capacity is priced as `score` prices it when every payload arrives."""
    constants, count = packed[0], state.vehicles.shape[1]
    per_mbps = f32(BITS_PER_MBPS) / constants.payload_bits
    for world in range(start, stop):
        gain, links, chosen = state.gain[world], state.links[world], actions[world]
        key, paid = draws.stream(state.keys[world], draws.FADING, clock_ms - 1), rewards[world]
        capacity_mbps = f32(0)  # without the links, and without fading
        for rb in range(count):
            capacity_mbps += log2(f32(1) + V2I_MW * gain[count, rb] / NOISE_MW)
        price = f32(len(links)) / (f32(constants.deadline_ms) * max(capacity_mbps, f32(1)))
        for link in range(len(links)):
            paid[link] = 0
        for victim in range(len(links) + count):  # the links, then the uplinks
            is_link = victim < len(links)
            rb = chosen[victim] % count if is_link else victim - len(links)
            receiver = links[victim].receiver if is_link else count
            signal_mw = V2I_MW * gain[receiver, rb] * fading_of(key, count, receiver, rb, rb)
            rest_mw, value, most_mbps = np.float64(NOISE_MW), price, f32(np.inf)
            if is_link:
                rest_mw += signal_mw
                signal_mw = _received_mw(
                    constants, key, state, world, chosen, powers_mw, victim, receiver
                )
                value, most_mbps = per_mbps, links[victim].load_bits / f32(BITS_PER_MBPS)
            for link in range(len(links)):
                received_mw[link] = 0
                if link != victim and chosen[link] % count == rb:
                    received_mw[link] = _received_mw(
                        constants, key, state, world, chosen, powers_mw, link, receiver
                    )
                    rest_mw += received_mw[link]
            rate_mbps = min(log2(f32(1) + signal_mw / f32(rest_mw)), most_mbps)
            if is_link:
                paid[victim] += value * rate_mbps
            for link in range(len(links)):
                if received_mw[link] > 0:
                    without_mbps = log2(f32(1) + signal_mw / f32(rest_mw - received_mw[link]))
                    paid[link] -= value * (min(without_mbps, most_mbps) - rate_mbps)
