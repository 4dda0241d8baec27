"""One subframe: rates on the present fading, then what the links observe of the next one's."""

import numpy as np

from ...core import draws
from ...core.ages import age_by_a_subframe
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from .scenario import BITS_PER_MBPS, NOISE_DBM, POWERS_DBM, V2I_POWER_DBM
from .state import DELIVERED, POWER_MW, RATE_MBPS, SINR, SUM_CAPACITY_MBPS, State

POWERS_MW = np.array([10 ** (dbm / 10) for dbm in POWERS_DBM], np.float32)
V2I_MW, NOISE_MW = f32(10 ** (V2I_POWER_DBM / 10)), f32(10 ** (NOISE_DBM / 10))


@inline
def fading_of(key: int, count: int, receiver: int, sender: int, rb: int) -> float:
    """Two signals from one vehicle to one receiver on one RB share a draw."""
    return draws.exponential(key, (receiver * count + sender) * count + rb)


@helper
def _from_links_mw(
    constants: Record, key: int, gain: Array, links: Array, receiver: int, rb: int, without: int
) -> float:
    total_mw = NOISE_MW
    for index in range(len(links)):
        if links[index].rb == rb and links[index].power_mw > 0 and index != without:
            sender = index // constants.num_neighbours
            fading = fading_of(key, gain.shape[1], receiver, sender, rb)
            total_mw += links[index].power_mw * gain[receiver, sender] * fading
    return total_mw


@kernel
def play(
    packed: Array,
    state: State,
    actions: Array,
    powers_mw: Array,
    table: Array,
    rewards: Array,
    clock_ms: int,  # after the subframe
    start: int,
    stop: int,
) -> None:
    """Work out the rates, shed the loads, and count the payloads at their deadline."""
    constants, count = packed[0], state.vehicles.shape[1]
    age_ms = (clock_ms - 1) % constants.deadline_ms + 1
    for world in range(start, stop):
        gain, links, totals, info = (
            state.gain[world],
            state.links[world],
            state.totals[world],
            table[world],
        )
        key = draws.stream(state.keys[world], draws.FADING, clock_ms - 1)
        for index in range(len(links)):
            link = links[index]
            link.rb = actions[world, index] % count
            link.power_mw = powers_mw[world, index] * f32(link.load_bits > 0)
        capacity = earned = f32(0)
        for rb in range(count):
            signal_mw = V2I_MW * gain[count, rb] * fading_of(key, count, count, rb, rb)
            capacity += log2(
                f32(1) + signal_mw / _from_links_mw(constants, key, gain, links, count, rb, -1)
            )
            totals.undisturbed_capacity += log2(f32(1) + signal_mw / NOISE_MW)
        for index in range(len(links)):
            link, sender = links[index], index // constants.num_neighbours
            receiver, rb = link.receiver, link.rb
            heard_mw = _from_links_mw(constants, key, gain, links, receiver, rb, index)
            heard_mw += V2I_MW * gain[receiver, rb] * fading_of(key, count, receiver, rb, rb)
            sinr = (
                link.power_mw
                * gain[receiver, sender]
                * fading_of(key, count, receiver, sender, rb)
                / heard_mw
            )
            rate_mbps = log2(f32(1) + sinr)
            link.load_bits = max(link.load_bits - f32(BITS_PER_MBPS) * rate_mbps, f32(0))
            if link.power_mw > 0:
                link.latency_ms = age_ms
            earned += rate_mbps / f32(10) if link.load_bits > 0 else f32(1)
            info[SINR, index], info[RATE_MBPS, index], info[SUM_CAPACITY_MBPS, index] = (
                sinr,
                rate_mbps,
                capacity,
            )
            info[DELIVERED, index] = (link.power_mw > 0) & (link.load_bits == 0)
            info[POWER_MW, index] = link.power_mw
            state.age_ms[world, index] = age_by_a_subframe(
                state.ages[world], state.age_ms[world, index], info[DELIVERED, index] > 0, age_ms
            )
        totals.subframes += 1
        totals.capacity += capacity
        weight = constants.v2i_weight
        for index in range(len(links)):
            rewards[world, index] = weight * capacity / (10 * count) + (1 - weight) * earned / len(
                links
            )
            if age_ms == constants.deadline_ms:
                totals.messages += 1
                totals.delivered += links[index].load_bits == 0
                totals.latency_ms += links[index].latency_ms * (links[index].load_bits == 0)


@helper
def _draw_row(key: int, first: int, fading: Array, out: Array) -> None:
    """Consecutive fading draws, and their loss as the observation scales it."""
    for index in range(len(out)):
        fading[index] = draws.exponential(key, first + index)
    for index in range(len(out)):
        out[index] = (f32(10) - DB_PER_OCTAVE * log2(fading[index])) * f32(1 / 35)


@kernel
def observe(
    packed: Array,
    state: State,
    fading: Array,
    observations: Array,
    clock_ms: int,
    start: int,
    stop: int,
) -> None:
    """The original's first six blocks, with the second on its right axis. `fading` is scratch."""
    constants, count = packed[0], state.vehicles.shape[1]
    heard_at, slow_at = count * (count + 1), count * (count + 2)
    time_left = f32(constants.deadline_ms - clock_ms % constants.deadline_ms) / f32(
        constants.deadline_ms
    )
    for world in range(start, stop):
        gain, loss_db, links = state.gain[world], state.loss_db[world], state.links[world]
        key = draws.stream(state.keys[world], draws.FADING, clock_ms)
        for index in range(len(links)):
            sender, receiver = index // constants.num_neighbours, links[index].receiver
            out = observations[world, index]
            _draw_row(key, (count * count + sender) * count, fading, out[:count])
            _draw_row(key, receiver * count * count, fading, out[count:heard_at])
            heard, slow = out[heard_at:slow_at], out[slow_at:]
            for rb in range(count):
                heard[rb] = NOISE_MW + V2I_MW * gain[receiver, rb] * fading[rb * count + rb]
            for other in range(len(links)):
                link, its_sender = links[other], other // constants.num_neighbours
                if other != index and link.load_bits > 0:
                    heard[link.rb] += (
                        link.power_mw
                        * gain[receiver, its_sender]
                        * fading[its_sender * count + link.rb]
                    )
            slow[0] = (loss_db[count, sender] - f32(80)) * f32(1 / 60)
            for vehicle in range(count):
                heard[vehicle] = (-DB_PER_OCTAVE * log2(heard[vehicle]) - f32(60)) * f32(1 / 60)
                slow[1 + vehicle] = (loss_db[receiver, vehicle] - f32(80)) * f32(1 / 60)
            slow[count + 1], slow[count + 2] = (
                time_left,
                links[index].load_bits / constants.payload_bits,
            )


@kernel
def draw_all_fading(keys: Array, clock_ms: int, fading: Array) -> None:
    """Fill (W, all) with the coming subframe's draws, by receiver, then sender, then RB."""
    for world in range(len(keys)):
        key, row = draws.stream(keys[world], draws.FADING, clock_ms), fading[world]
        for index in range(len(row)):
            row[index] = draws.exponential(key, index)
