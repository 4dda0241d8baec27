"""Safety messages: arrival, progress, and the count at their deadline."""

from ...core import draws
from ...core.ages import age_by_a_subframe
from ...core.arrays import Array, Record
from ...core.jit import helper
from ...core.vector_math import f32
from .info import DELIVERED, RATE_BPS_HZ, SATISFIED, SINR_FADED
from .links import LARGE_SCALE_SINR, RATE, SINR, Air


@helper
def admit_messages(
    constants: Record, world_key: int, clock_ms: int, gaps_ms: Array, pairs: Array
) -> None:
    """Hand out the messages due now, and drop inactive pairs' ones. Safe to repeat."""
    key = draws.stream(world_key, draws.MESSAGE, clock_ms)
    for index in range(len(pairs)):
        pair = pairs[index]
        if pair.next_arrival_ms == clock_ms:
            gap_ms = constants.message_period_ms
            if not constants.is_periodic:
                slot = clock_ms % constants.update_period_ms // constants.deadline_ms
                gap_ms = gaps_ms[index, slot]
            pair.arrival_ms, pair.next_arrival_ms = clock_ms, clock_ms + gap_ms
        pair.left_ms = max(pair.arrival_ms + constants.deadline_ms - clock_ms, 0)
        if pair.arrival_ms == clock_ms or not pair.active:
            pair.has_message = pair.active & (
                draws.uniform(key, index) < constants.message_probability
            )
            pair.load_bits = constants.message_bits if pair.has_message else f32(0)
            pair.had_outage = pair.had_weak_sinr = False


@helper
def carry_messages(constants: Record, air: Air, pairs: Array, totals: Record, info: Array) -> None:
    """Take this subframe's bits off each load, and report each link in `info` (fields, K)."""
    transmissions, relayed, power_mw = 0, 0, 0.0
    for index in range(len(pairs)):
        pair = pairs[index]
        sinr, rate = air.results[SINR, index], air.results[RATE, index]
        mean_sinr = air.results[LARGE_SCALE_SINR, index]
        pair.rb, pair.mode, pair.power_mw = air.rb[index], air.relayed[index], air.power_mw[index]
        sent = pair.power_mw > 0
        pair.had_outage |= sent & (sinr <= constants.outage_threshold)
        pair.had_weak_sinr |= sent & (mean_sinr < constants.effective_threshold)
        pair.load_bits = max(pair.load_bits - rate * constants.bits_per_unit_rate, f32(0))
        delivered = sent & (pair.load_bits == 0)
        pair.latency_ms = constants.deadline_ms - pair.left_ms + 1 if sent else pair.latency_ms
        info[DELIVERED, index], info[SATISFIED, index] = delivered, delivered & ~pair.had_outage
        transmissions += sent
        relayed += sent & (pair.mode != 0)
        power_mw += pair.power_mw
        info[SINR_FADED, index], info[RATE_BPS_HZ, index] = sinr, rate
    totals.transmissions += transmissions
    totals.v2i_transmissions += relayed
    totals.power_mw += power_mw


@helper
def follow_ages(pairs: Array, satisfied: Array, age_ms: Array, ages: Array) -> None:
    """Only a satisfied message informs its receiver. An inactive pair starts again from 0."""
    for index in range(len(pairs)):
        if pairs[index].active:
            is_delivered, latency_ms = satisfied[index] > 0, pairs[index].latency_ms
            age_ms[index] = age_by_a_subframe(ages[index], age_ms[index], is_delivered, latency_ms)
        else:
            age_ms[index] = 0


@helper
def close_messages(constants: Record, pairs: Array, service: Array, totals: Record) -> None:
    """Count each message whose deadline has come, and discard what is left of it."""
    for index in range(len(pairs)):
        pair = pairs[index]
        if pair.left_ms == 1 and pair.has_message:
            own, now_ms = service[index], totals.subframes
            if own.messages == 0:
                own.last_satisfied_ms = now_ms - constants.deadline_ms
            own.longest_gap_ms = max(own.longest_gap_ms, now_ms - own.last_satisfied_ms)
            delivered = pair.load_bits == 0
            satisfied = delivered & ~pair.had_outage
            own.last_satisfied_ms = now_ms if satisfied else own.last_satisfied_ms
            own.messages += 1
            own.satisfied += satisfied
            own.delivered += delivered
            own.strictly_satisfied += delivered & ~pair.had_weak_sinr
            own.latency_ms += delivered * pair.latency_ms
            pair.has_message = False
            pair.load_bits = 0
