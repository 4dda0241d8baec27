"""Rewards that add up to an episode's `score` or `fair_score`.

Each is the rise of an estimate that ends at the metric. A message is credited as soon as it is
delivered, if its deadline falls within the episode. They run between PLAY and OBSERVE.
"""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from .state import Radio


@inline
def _open_message(pair: Record, steps_left: int) -> tuple[bool, bool]:
    """Whether the pair has a message that will count, and whether that is satisfied already."""
    counts = pair.has_message and pair.left_ms - 1 <= steps_left
    return counts, counts and pair.load_bits == 0 and not pair.had_outage


@inline
def _capacities(constants: Record, totals: Record) -> tuple[float, float]:
    """What the I-VUEs have had, and would have had alone. Without any, nothing is lost."""
    return (totals.capacity, totals.undisturbed_capacity) if constants.num_ivues else (1.0, 1.0)


@kernel
def pay_score(
    packed: Array,
    radio: Radio,
    clock_ms: int,
    steps_left: int,
    rewards: Array,
    start: int,
    stop: int,
) -> None:
    """The rise of the score so far, to everyone."""
    for world in range(start, stop):
        totals = radio.totals[world]
        messages = satisfied = 0.0
        for index in range(rewards.shape[1]):
            counts, done = _open_message(radio.pairs[world, index], steps_left)
            messages += radio.service[world, index].messages + counts
            satisfied += radio.service[world, index].satisfied + done
        score, (capacity, undisturbed) = 0.0, _capacities(packed[0], totals)
        if messages > 0 and undisturbed > 0:
            score = satisfied / messages * capacity / undisturbed
        for index in range(rewards.shape[1]):
            rewards[world, index] = score - totals.score_paid
        totals.score_paid = score


@helper
def _messages_to_come(constants: Record, pair: Record, gaps_ms: Array, end_ms: int) -> float:
    """How many more of the pair's messages are expected to fall due by `end_ms`."""
    room_ms = end_ms - constants.deadline_ms - pair.next_arrival_ms
    if room_ms < 0 or not pair.active:
        return 0.0
    later = room_ms / constants.mean_gap_ms
    if constants.is_periodic:
        later = room_ms // constants.message_period_ms
    elif constants.own_arrivals:
        total_ms = 0.0
        for gap_ms in gaps_ms:
            total_ms += gap_ms
        later = room_ms * len(gaps_ms) / total_ms
    return constants.message_probability * (1 + later)


@helper
def _capacity_taken(constants: Record, gain: Array, pairs: Array, index: int) -> float:
    """The pair's part, by large-scale power, of what its RB's I-VUE lost, in bit/s/Hz."""
    rb, count = pairs[index].rb, len(pairs)
    if rb >= constants.num_ivues or pairs[index].power_mw == 0:
        return 0.0
    to_mast = gain[(count + constants.num_ivues) * count :]
    from_pairs_mw = 0.0
    for other in range(count):
        from_pairs_mw += (pairs[other].rb == rb) * pairs[other].power_mw * to_mast[other]
    signal_mw, noise_mw = (
        np.float64(constants.ivue_power_mw) * to_mast[count + rb],
        constants.noise_mw,
    )
    lost = np.log2((1 + signal_mw / noise_mw) / (1 + signal_mw / (noise_mw + from_pairs_mw)))
    return lost * pairs[index].power_mw * to_mast[index] / from_pairs_mw


@kernel
def pay_fair_score(
    packed: Array,
    radio: Radio,
    clock_ms: int,
    steps_left: int,
    rewards: Array,
    start: int,
    stop: int,
) -> None:
    """The rise of the fair score, with rates taken over all the episode's messages.

    So it grows evenly, and a late message is worth as much as an early one. A pair's own share is
    the worth of its own progress, less that of the capacity it took, plus a part of the rest.
    """
    constants = packed[0]
    for world in range(start, stop):
        totals, pairs, paid = radio.totals[world], radio.pairs[world], rewards[world]
        before = after = 0.0
        counted = active = 0
        for index in range(len(pairs)):
            own, gaps_ms = radio.service[world, index], radio.gaps_ms[world, index]
            counts, done = _open_message(pairs[index], steps_left)
            to_come = _messages_to_come(constants, pairs[index], gaps_ms, clock_ms + steps_left)
            messages = own.messages + counts + to_come
            utility = np.sqrt((own.satisfied + done) / messages) if messages > 0 else 0.0
            paid[index] = utility - own.utility_paid
            before, after = before + own.utility_paid, after + utility
            own.utility_paid = utility
            counted += messages > 0
            active += pairs[index].active
        scale, (capacity, undisturbed) = 0.0, _capacities(constants, totals)
        if counted > 0 and undisturbed > 0:
            scale = 1 / (counted * counted * undisturbed)
        score = after * after * capacity * scale
        rest = gained = score - totals.score_paid
        totals.score_paid = score
        for index in range(len(pairs)):
            taken = _capacity_taken(constants, radio.gain[world], pairs, index)
            paid[index] = scale * ((before + after) * paid[index] * capacity - before**2 * taken)
            rest -= paid[index]
        for index in range(len(pairs)):
            share = pairs[index].active / active if active else 1 / len(pairs)
            paid[index] = paid[index] + rest * share if constants.rewards_are_shares else gained
