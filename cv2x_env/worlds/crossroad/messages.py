"""Safety messages: their arrivals, their progress, and the count at their deadline.

Unless arrivals are periodic, the gaps between them are drawn ahead at each slow update, so that the
subframe's kernel is the same for every kind of arrivals.
"""

import numpy as np

from ...core import draws
from ...core.ages import age_by_a_subframe
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.parts import PartError, call_part, part_name
from ...core.vector_math import f32
from .links import LARGE_SCALE_SINR, RATE, SINR, Air
from .scenario import Scenario
from .state import DELIVERED, RATE_BPS_HZ, SATISFIED, SINR_FADED, Radio

_LONGEST_GAP_MS = 10**9
_GAPS_FOR_A_START = 1024  # This many gaps for each pair are enough to include the rare long ones.


@inline
def _wait_ms(constants: Record, key: int, counter: int) -> int:
    """Draw a geometric wait, which is an exponential wait rounded down to whole subframes."""
    mean_ms = np.float64(constants.mean_gap_ms) - constants.message_period_ms
    if mean_ms <= 0:
        return 0
    return int(draws.exponential(key, counter) / np.log1p(1 / mean_ms))


@kernel
def draw_gaps(packed: Array, radio: Radio, clock_ms: int, start: int, stop: int) -> None:
    """Draw gaps of one period plus a random wait, as in TR 37.885's aperiodic traffic."""
    constants, (_, pairs, slots) = packed[0], radio.gaps_ms.shape
    for env_index in range(start, stop):
        key = draws.stream(radio.keys[env_index], draws.ARRIVAL, clock_ms)
        for pair in range(pairs):
            for slot in range(slots):
                wait_ms = _wait_ms(constants, key, pair * slots + slot)
                radio.gaps_ms[env_index, pair, slot] = constants.message_period_ms + wait_ms


def ask_for_gaps(scenario: Scenario, radio: Radio, clock_ms: int, start: int, stop: int) -> None:
    """Call the user's `arrivals(rng, pairs)`, which returns a gap for each element of `pairs`.

    In a new drop, whose `clock_ms` is 0, this also places each pair's first arrival.
    """
    for env_index in range(start, stop):
        rng = draws.generator(radio.keys[env_index], draws.ARRIVAL, clock_ms)
        radio.gaps_ms[env_index] = _own_gaps_ms(scenario, rng, radio.gaps_ms.shape[2])
        if clock_ms == 0:
            radio.pairs["next_arrival_ms"][env_index] = _first_arrivals_ms(scenario, rng)


def _own_gaps_ms(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """Return `count` gaps for each pair from the user's function, checked, as (K, count)."""
    assert callable(scenario.arrivals)
    label = f"arrivals {part_name(scenario.arrivals)}"
    limits = (scenario.deadline_ms, _LONGEST_GAP_MS)
    pairs = np.arange(scenario.num_pairs).repeat(count)
    unit = "ms; messages come deadline_ms apart or more"
    gaps_ms = call_part(
        label, scenario.arrivals, rng, pairs, shape=pairs.shape, limits=limits, unit=unit
    )
    if (gaps_ms != np.floor(gaps_ms)).any():
        raise PartError(f"{label} must return whole milliseconds: round its gaps")
    return gaps_ms.reshape(scenario.num_pairs, count)


def _first_arrivals_ms(scenario: Scenario, rng: np.random.Generator) -> Array:
    """Return each pair's wait (K,) from a random moment of a long run to its next arrival.

    This differs from one drawn gap, because a random moment tends to fall in a long gap.
    """
    times_ms = _own_gaps_ms(scenario, rng, _GAPS_FOR_A_START).cumsum(axis=1)
    waits_ms = times_ms - 1 - rng.integers(times_ms[:, -1:].astype(np.int64))
    return waits_ms.min(axis=1, where=waits_ms >= 0, initial=_LONGEST_GAP_MS)


@kernel
def place_first_arrivals(packed: Array, radio: Radio, start: int, stop: int) -> None:
    """Start each pair at a random point between two arrivals.

    With a user's own arrivals, `ask_for_gaps` has already chosen the first arrival.
    """
    constants = packed[0]
    period_ms = constants.message_period_ms
    for env_index in range(start, stop):
        key = draws.stream(radio.keys[env_index], draws.ARRIVAL, -1)
        for index in range(constants.num_pairs):
            pair = radio.pairs[env_index, index]
            if constants.is_periodic:
                pair.next_arrival_ms = draws.below(key, index, period_ms)
                pair.arrival_ms = pair.next_arrival_ms - period_ms
                continue
            # An exponential wait has no memory, so the rest of one is a whole one.
            if not constants.own_arrivals:
                spare_gap_ms = radio.gaps_ms[env_index, index, radio.gaps_ms.shape[2] - 1]
                first_ms = int(draws.uniform(key, index) * constants.mean_gap_ms)
                pair.next_arrival_ms = first_ms if first_ms < period_ms else spare_gap_ms
            pair.arrival_ms = -constants.deadline_ms


@helper
def admit_messages(
    constants: Record, copy_key: int, clock_ms: int, gaps_ms: Array, pairs: Array
) -> None:
    """Hand out the messages that arrive now, and discard those of inactive pairs.

    A second call at the same time changes nothing.
    """
    key = draws.stream(copy_key, draws.MESSAGE, clock_ms)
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
    if totals.subframes <= constants.measured_ms:
        totals.transmissions += transmissions
        totals.v2i_transmissions += relayed
        totals.power_mw += power_mw


@helper
def follow_ages(
    constants: Record, pairs: Array, satisfied: Array, age_ms: Array, ages: Array
) -> None:
    """Update each pair's age of information, which only a satisfied message resets.

    The age of an inactive pair is 0.
    """
    for index in range(len(pairs)):
        if pairs[index].active:
            age_ms[index] = age_by_a_subframe(
                ages[index],
                age_ms[index],
                satisfied[index] > 0,
                pairs[index].latency_ms,
                constants.age_cap_ms,
            )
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
