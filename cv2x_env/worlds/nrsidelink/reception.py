"""One slot on the air: what each vehicle hears, and what becomes of each packet."""

from typing import NamedTuple

import numpy as np

from ...broadcast import counting
from ...broadcast.counting import DELIVERED, UNDETECTED, Timing, first_cause
from ...broadcast.links import look_up, sinr_of
from ...core import draws
from ...core.arrays import Array, Flag, Record
from ...core.jit import helper
from ...core.vector_math import bits_of, f32, log2
from .grid import SUBCARRIERS
from .links import counted, reached
from .state import (
    DECODED_COPY,
    ERROR_STEPS_PER_OCTAVE,
    LAST_HEARD,
    LEVEL_EDGES_DBM,
    NEVER,
    SINR,
    SNR,
    Air,
    State,
    Tables,
)

_WEAK_MW, _FAIR_MW, _STRONG_MW = (f32(10 ** (dbm / 10)) for dbm in LEVEL_EDGES_DBM)
_RSRP_BITS = np.int32(-(1 << 16))
# A copy that is too weak adds this to the SNR, so an SNR of 0 means that the receiver never
# listened.
_LISTENED = f32(1e-20)
NEEDED = 3  # `find_needed` fills this row of `air.work`.


class Packet(NamedTuple):
    """What `count_packet` needs to know of a packet."""

    made: int  # The packet was made at the end of this slot.
    bytes: int
    is_urgent: bool


@helper
def radiate(tables: Tables, air: Air, place: int, sci: Record) -> None:
    """Add one transmission to every subchannel that it reaches."""
    shares = tables.emission[sci.modulation, sci.firsts[0], sci.width]
    for subchannel in range(len(shares)):
        power_mw = sci.power_mw * shares[subchannel]
        for part in range(2 if power_mw > 0 else 0):
            first, at, size = reached(air.spans[place], part)
            total_mw, gain = air.total_mw[subchannel, first:], air.gain[place, at:]
            for index in range(size):
                total_mw[index] += power_mw * gain[index]


@helper
def find_needed(tables: Tables, state: State, air: Air, agent: int, first: int, size: int) -> None:
    """Find the SINR that the packet in hand needs at each of these places.

    With a curve of block errors, each receiver has one random draw for all the packet's copies.
    That draw says how far along the curve the SINR must get.
    """
    own, needed, agents = state.agents[agent], air.work[NEEDED, :size], air.agent[first:]
    key = draws.stream(draws.stream(state.key, draws.DECODING, own.made), 0, agent)
    needed_sinr = own.needed_sinr
    if not tables.packed[0].has_errors:
        for index in range(size):
            needed[index] = needed_sinr
        return
    for index in range(size):
        needed[index] = -log2(draws.uniform(key, agents[index])) * f32(ERROR_STEPS_PER_OCTAVE)
    look_up(tables.error_margins, needed, air.offsets, air.entries)
    for index in range(size):
        needed[index] *= needed_sinr


@helper
def receive(tables: Tables, state: State, air: Air, row: int, number: int) -> None:
    """Add the `number`-th transmission of a slot to what each vehicle has received.

    Its SCI needs an SINR of 0 dB on its first subchannel. Only then does its data add to the
    packet's earlier copies.
    """
    rules, sci, place = tables.packed[0], state.scis[row, number], air.sending[number]
    links = state.links[sci.agent]
    spans = air.spans[place]
    copy = state.agents[sci.agent].copies_sent
    power_mw, noise_mw, start = sci.power_mw, rules.noise_mw, sci.firsts[0]
    per_element, index_bits = f32(1 / (SUBCARRIERS * rules.subchannel_rbs)), np.int32(number)
    for part in range(2):
        first, at, size = reached(spans, part)
        gain = air.gain[place, at:]
        total_mw = air.total_mw[start, first:]
        is_deaf = air.is_deaf[first:]
        heard, agents = state.heard[:, row, start], air.agent[first:]
        last_heard, decoded, codes = links[LAST_HEARD, at:], air.work[1, at:], air.offsets
        for index in range(size):
            sinr = sinr_of(noise_mw, power_mw * gain[index], total_mw[index])
            decoded[index] = f32((sinr >= f32(1)) & (is_deaf[index] == 0))
        for index in range(size):
            rsrp_mw = power_mw * gain[index] * per_element
            codes[index] = np.int32(bits_of(rsrp_mw) & _RSRP_BITS | index_bits)
            level = f32(rsrp_mw > _WEAK_MW) + f32(rsrp_mw > _FAIR_MW) + f32(rsrp_mw > _STRONG_MW)
            last_heard[index] = level if decoded[index] > 0 else last_heard[index]
        for index in range(size):
            if decoded[index] > 0:
                heard[np.uint32(agents[index])] = codes[index]
    for kind in range(SINR, DECODED_COPY + 1 if copy == 0 else SINR):
        values, start_value = links[kind], f32(NEVER * (kind == DECODED_COPY))
        for index in range(spans[1] - spans[0] + spans[3] - spans[2]):
            values[index] = start_value
    for piece in range(4):
        first, at, size = counted(spans, piece)
        if size == 0:
            continue
        mean_mw, share = air.work[2], f32(1 / sci.width)
        for index in range(size):
            mean_mw[index] = 0
        for subchannel in range(start, start + sci.width):
            total_mw = air.total_mw[subchannel, first:]
            for index in range(size):
                mean_mw[index] += share * total_mw[index]
        gain, is_deaf, decoded = air.gain[place, at:], air.is_deaf[first:], air.work[1, at:]
        sinr_sum = links[SINR, at:]
        snr_sum = links[SNR, at:]
        decoded_copy = links[DECODED_COPY, at:]
        for index in range(size):
            sinr = sinr_of(noise_mw, power_mw * gain[index], mean_mw[index])
            so_far = sinr_sum[index]
            missed = min(so_far, -sinr) if (so_far <= 0) & (is_deaf[index] == 0) else so_far
            sinr_sum[index] = max(so_far, f32(0)) + sinr if decoded[index] > 0 else missed
        for index in range(size):
            snr = power_mw * gain[index] / noise_mw
            snr_sum[index] += (snr if snr >= f32(1) else _LISTENED) * f32(is_deaf[index] == 0)
        find_needed(tables, state, air, sci.agent, first, size)
        needed = air.work[NEEDED]
        for index in range(size):
            is_first = (sinr_sum[index] >= needed[index]) & (decoded_copy[index] < 0)
            decoded_copy[index] = f32(copy) if is_first else decoded_copy[index]


@helper
def find_outcomes(tables: Tables, state: State, air: Air, place: int, piece: int, now: int) -> None:
    """Fill `air.outcome` and `air.recall.sooner` for one piece of a row, after the last copy."""
    agent, (first, at, size) = air.agent[place], counted(air.spans[place], piece)
    links, plan = state.links[agent], state.plans[agent]
    find_needed(tables, state, air, agent, first, size)
    snr, copy, needed = links[SNR, at:], links[DECODED_COPY, at:], air.work[NEEDED]
    outcome, sooner = air.outcome, air.recall.sooner
    before_first, before_second = now - plan.slots[0], now - plan.slots[1]
    for index in range(size):
        cause = first_cause(snr[index] == 0, False, snr[index] < needed[index], True)
        outcome[index] = DELIVERED if copy[index] >= 0 else cause
        sooner[index] = before_first * (copy[index] == 0) + before_second * (copy[index] == 1)


@helper
def count_packet(
    tables: Tables,
    state: State,
    air: Air,
    place: int,
    packet: Packet,
    is_sent: Flag,
    now: int,
    rows: Array,  # This takes the packet's record. It is empty if no records are kept.
) -> None:
    """Count a packet that has been sent for the last time, or dropped."""
    rules, agent = tables.packed[0], air.agent[place]
    own = state.agents[agent]
    plan = state.plans[agent]
    tally = state.tallies[agent]
    measured = now >= state.totals[0].warm_at * rules.step_slots
    span, sooner = now + 1 - own.counted_at, 0
    timing = Timing(span, span - 1, packet.made + 1 - own.counted_at, span, own.counted_at)
    recalled, own.sample_draw = counting.recall_neighbours(state, air.recall, agent), 1
    key = draws.stream(state.key, draws.SAMPLE, packet.made)
    for piece in range(4):
        first, at, size = counted(air.spans[place], piece)
        if size == 0:
            continue
        if is_sent:
            find_outcomes(tables, state, air, place, piece, now)
        for index in range(0 if is_sent else size):
            air.outcome[index] = UNDETECTED
        distance_m = air.distance_m[place, at : at + size]
        own.age_area += counting.count(
            rules, state, air, place, first, distance_m, timing, measured
        )
        if len(rows):
            drawn = counting.draw_receiver(rules, own, air, key, place, first, distance_m)
            if drawn >= 0:
                sinr = abs(state.links[agent, SINR, at + drawn])
                own.sample_sinr = sinr if is_sent else np.nan
                sooner = air.recall.sooner[drawn]
    counting.forget_neighbours(air.recall, recalled)
    own.counted_at = now + 1
    own.link_slots += span * own.receivers
    tally.packets += 1
    tally.dropped += not is_sent
    tally.receivers += own.receivers
    tally.received += own.received
    tally.collided += own.collided
    if len(rows) and measured:
        row = rows[air.rows_written[0]]
        air.rows_written[0] += 1
        row.agent = agent
        row.made, row.bytes, row.is_urgent = packet
        row.mcs = own.mcs
        row.copies = plan.copies * is_sent
        row.power_mw = own.power_mw
        row.first = plan.firsts[0]
        row.width = plan.width
        row.latency_slots = now - sooner - packet.made
        row.receivers = own.receivers
        row.received = own.received
        row.sample_draw = own.sample_draw
        row.sample_distance_m = own.sample_distance_m
        row.sample_sinr = own.sample_sinr
        row.sample_outcome = own.sample_outcome
        row.sample_los = own.sample_los
