"""Safety messages: arrival, progress, and the count at their deadline."""

from typing import Any

from . import draws
from .info import RATE_BPS_HZ, SINR_FADED
from .jit import helper, inline
from .links import LARGE_SCALE_SINR, RATE, SINR, Air
from .state import Array, Record
from .vector_math import f32


@inline
def time_left_ms(constants: Record, clock_ms: int) -> int:
    """Subframes until the current deadline, the coming one included."""
    return max(constants.deadline_ms - clock_ms % constants.message_period_ms, 0)


@helper
def admit_messages(constants: Record, world_key: Any, clock_ms: int, pairs: Array) -> None:
    """Hand out the messages due now, and drop inactive pairs' ones. Safe to repeat."""
    arriving = clock_ms % constants.message_period_ms == 0
    key = draws.stream(world_key, draws.MESSAGE, clock_ms)
    for index in range(len(pairs)):
        pair = pairs[index]
        if arriving or not pair.active:
            pair.has_message = pair.active & (
                draws.uniform(key, index) < constants.message_probability
            )
            pair.load_bits = constants.message_bits if pair.has_message else f32(0)
            pair.had_outage = pair.had_weak_sinr = False


@helper
def carry_messages(
    constants: Record, clock_ms: int, air: Air, pairs: Array, totals: Record, info: Array
) -> None:
    """Take this subframe's bits off each load, and report each link in `info` (fields, K)."""
    age_ms = clock_ms % constants.message_period_ms + 1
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
        if sent & (pair.load_bits == 0):
            pair.latency_ms = age_ms
        transmissions += sent
        relayed += sent & (pair.mode != 0)
        power_mw += pair.power_mw
        info[SINR_FADED, index], info[RATE_BPS_HZ, index] = sinr, rate
    totals.transmissions += transmissions
    totals.v2i_transmissions += relayed
    totals.power_mw += power_mw


@helper
def close_messages(pairs: Array, totals: Record) -> None:
    """At the deadline, count each message and discard what is left of it."""
    for index in range(len(pairs)):
        pair = pairs[index]
        totals.messages += pair.has_message
        if pair.has_message and pair.load_bits == 0:
            totals.delivered += 1
            totals.satisfied += not pair.had_outage
            totals.strictly_satisfied += not pair.had_weak_sinr
            totals.latency_ms += pair.latency_ms
        pair.has_message = False
        pair.load_bits = 0
