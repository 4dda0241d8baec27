"""The crossroad's rewards: the paper's, the difference reward, and those that add up to a score."""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, log2
from ...radio.rates import rate_bps_hz
from .links import (
    CHARGE,
    LARGE_SCALE_SINR,
    RATE,
    SINR,
    UNDISTURBED_RATE,
    WORTH,
    Air,
    sum_at_receiver,
)
from .state import (
    CAPACITY_TERM,
    IVUE_RATE_TERM,
    LATENCY_TERM,
    RELIABILITY_TERM,
    SUM_CAPACITY,
    Radio,
)

# Harm is charged at less than its full worth. A message that one pair alone spoils would often have
# been lost anyway, and a slowed message often still arrives.
OUTAGE_CHARGE, SLOWING_CHARGE = 0.4, 0.2
# A pair's satisfied rate is estimated as if it began with this many messages, at this rate.
PRIOR_MESSAGES, PRIOR_RATE = 2.0, 0.5


# The paper's reward


@inline
def _revenue_or_penalty(constants: Record, margin: float) -> float:
    """Compute the paper's function G: the revenue if the margin is met, or else the margin."""
    return constants.revenue if margin >= 0 else margin


@helper
def rate_subframe(
    constants: Record, air: Air, pairs: Array, totals: Record, info: Array, rewards: Array
) -> None:
    """Write each agent's share of the four terms to `info`, and the paper's reward to `rewards`.

    Loads must still be those before the subframe.
    """
    rate = air.results[RATE]
    capacity = ivue_margins = f32(0)
    totals.subframes += 1
    for sender in range(len(pairs), len(rate)):
        capacity += rate[sender]
        ivue_margins += _revenue_or_penalty(
            constants, rate[sender] - constants.ivue_min_rate_bps_hz
        )
        if totals.subframes <= constants.measured_ms:
            totals.undisturbed_capacity += air.results[UNDISTURBED_RATE, sender]
            totals.capacity += rate[sender]
            totals.ivues_satisfied += rate[sender] >= constants.ivue_min_rate_bps_hz
    capacity_term = constants.capacity_weight * capacity
    ivue_term = constants.ivue_rate_weight * ivue_margins

    threshold = f32(1) + constants.effective_threshold
    margins, mean_sinr = info[RELIABILITY_TERM], air.results[LARGE_SCALE_SINR]
    for index in range(len(pairs)):
        in_bits = log2((f32(1) + mean_sinr[index]) / threshold)
        linear = mean_sinr[index] - constants.effective_threshold
        margins[index] = linear if constants.linear_margin else in_bits * constants.margin_per_bit
    active_pairs = 0
    for index in range(len(pairs)):
        active_pairs += pairs[index].active
    share = f32(1) / f32(max(active_pairs, 1))
    team = capacity_term + ivue_term
    for index in range(len(pairs)):
        load_bits, active = pairs[index].load_bits, f32(pairs[index].active)
        rate_per_bit = f32(1) / (constants.bits_per_unit_rate * f32(max(pairs[index].left_ms, 1)))
        # With nothing left to send, both requirements count as met.
        reliability = _revenue_or_penalty(constants, margins[index] * f32(load_bits > 0))
        latency = _revenue_or_penalty(constants, rate[index] - load_bits * rate_per_bit)
        info[SUM_CAPACITY, index] = capacity
        info[CAPACITY_TERM, index] = active * share * capacity_term
        info[IVUE_RATE_TERM, index] = active * share * ivue_term
        info[RELIABILITY_TERM, index] = active * constants.reliability_weight * reliability
        info[LATENCY_TERM, index] = active * constants.latency_weight * latency
        team += info[RELIABILITY_TERM, index] + info[LATENCY_TERM, index]
        ivue_share = info[CAPACITY_TERM, index] + info[IVUE_RATE_TERM, index]
        rewards[index] = ivue_share + info[RELIABILITY_TERM, index] + info[LATENCY_TERM, index]
    if not constants.rewards_are_shares:
        for index in range(len(pairs)):
            rewards[index] = team


# The difference reward is a pair's satisfied messages, less what its transmission cost the others.
# It is counted in messages, each weighted by what it adds to `fair_score`.


@helper
def _weigh_messages(service: Array, pairs: Array, weights: Array) -> float:
    """Fill `weights` with the worth of a message to each pair, and return the total served.

    That total is the fair rate times the number of active pairs. The fair rate is the square of the
    mean square root of their satisfied rates. A weight is the total's slope in one pair's rate.
    """
    total, counted = f32(0), 0
    for index in range(len(pairs)):
        satisfied = f32(service[index].satisfied + PRIOR_MESSAGES * PRIOR_RATE)
        weights[index] = np.sqrt(satisfied / f32(service[index].messages + PRIOR_MESSAGES))
        total += weights[index] * f32(pairs[index].active)
        counted += pairs[index].active
    mean_root = total / f32(max(counted, 1))
    for index in range(len(pairs)):
        weights[index] = mean_root / weights[index]
    return mean_root * mean_root * f32(counted)


@helper
def price_transmissions(
    constants: Record, gain: Array, air: Air, count: int, pairs: Array, service: Array
) -> None:
    """Fill the rows WORTH and CHARGE of `air.results`, for the `count` senders on air.

    WORTH is what satisfying its message would earn a pair, and CHARGE is the harm that it alone did
    to the others on its RB. Loads and outages must still be those before the subframe.
    """
    results = air.results
    served = _weigh_messages(service, pairs, results[WORTH])
    capacity = f32(0)  # This is the I-VUEs' capacity without the pairs, and without fading.
    for uplink_gain in gain[len(gain) - constants.num_ivues :]:
        capacity += log2(f32(1) + constants.ivue_power_mw * uplink_gain / constants.noise_mw)
    messages_per_ms = served * constants.message_probability / constants.mean_gap_ms
    capacity_price = messages_per_ms / max(capacity, f32(1))
    for place in range(count):
        victim = air.on_air[place]
        is_ivue = victim >= len(pairs)
        if not is_ivue and pairs[victim].had_outage:
            continue
        _, total_mw, _, rivals = sum_at_receiver(constants, gain, air, place, place)
        for other_place in range(count - constants.num_ivues):
            other = air.on_air[other_place]
            if air.rb[other] != air.rb[victim] or other == victim:
                continue
            if rivals > air.relayed[other]:  # The victim's relay collides without this pair too.
                continue
            rest_mw = total_mw - air.received_mw[other_place]
            if rest_mw < total_mw / 2:  # Subtracting the strongest would leave mostly rounding.
                rest_mw = sum_at_receiver(constants, gain, air, place, other_place)[1]
            sinr = air.received_mw[place] / rest_mw
            rate = results[RATE, victim]
            if is_ivue:
                results[CHARGE, other] += capacity_price * (log2(f32(1) + sinr) - rate)
            elif sinr > constants.outage_threshold:
                rate_without = rate_bps_hz(air.rate_table, sinr) / f32(1 + air.relayed[victim])
                enough = pairs[victim].load_bits / constants.bits_per_unit_rate
                lost_bits = (
                    min(rate_without, enough) - min(rate, enough)
                ) * constants.bits_per_unit_rate
                results[CHARGE, other] += results[WORTH, victim] * (
                    OUTAGE_CHARGE * (results[SINR, victim] <= constants.outage_threshold)
                    + SLOWING_CHARGE * lost_bits / constants.message_bits
                )


# The rewards below add up to an episode's `score` or `fair_score`. Each pays the rise of an
# estimate that equals the metric at the episode's end. A message is credited as soon as it is
# delivered, if its deadline falls within the episode. These kernels run between PLAY and OBSERVE.


@inline
def _open_message(pair: Record, steps_left: int) -> tuple[bool, bool]:
    """Return whether the pair has a message that will count, and whether it is satisfied yet."""
    counts = pair.has_message and pair.left_ms - 1 <= steps_left
    return counts, counts and pair.load_bits == 0 and not pair.had_outage


@inline
def _capacities(constants: Record, totals: Record) -> tuple[float, float]:
    """Return the I-VUEs' capacity so far, with and without the pairs' interference.

    Without I-VUEs both are 1, so that their ratio leaves the score unchanged.
    """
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
    """Pay every agent the amount by which the episode's score rose in this subframe."""
    for env_index in range(start, stop):
        totals = radio.totals[env_index]
        messages = satisfied = 0.0
        for index in range(rewards.shape[1]):
            counts, done = _open_message(radio.pairs[env_index, index], steps_left)
            messages += radio.service[env_index, index].messages + counts
            satisfied += radio.service[env_index, index].satisfied + done
        score, (capacity, undisturbed) = 0.0, _capacities(packed[0], totals)
        if messages > 0 and undisturbed > 0:
            score = satisfied / messages * capacity / undisturbed
        for index in range(rewards.shape[1]):
            rewards[env_index, index] = score - totals.score_paid
        totals.score_paid = score


@helper
def _messages_to_come(constants: Record, pair: Record, gaps_ms: Array, end_ms: int) -> float:
    """Return how many more of the pair's messages are expected to fall due by `end_ms`."""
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
    """Return the pair's share of the bit/s/Hz that the I-VUE on its RB lost.

    The loss is shared in proportion to the pairs' large-scale powers at the base station.
    """
    rb, count = pairs[index].rb, len(pairs)
    if rb >= constants.num_ivues or pairs[index].power_mw == 0:
        return 0.0
    uplink_gain = gain[constants.num_senders * count :]
    from_pairs_mw = 0.0
    for other in range(count):
        from_pairs_mw += (pairs[other].rb == rb) * pairs[other].power_mw * uplink_gain[other]
    signal_mw, noise_mw = (
        np.float64(constants.ivue_power_mw) * uplink_gain[count + rb],
        constants.noise_mw,
    )
    lost = np.log2((1 + signal_mw / noise_mw) / (1 + signal_mw / (noise_mw + from_pairs_mw)))
    return lost * pairs[index].power_mw * uplink_gain[index] / from_pairs_mw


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
    """Pay the amount by which the fair score rose in this subframe.

    Satisfied rates are taken over all of the episode's messages, including those still expected.
    The score therefore grows evenly, and a late message is worth as much as an early one. With
    `"fair-local"`, a pair gets the worth of its own progress, less that of the capacity that it
    took, plus an equal share of the remainder.
    """
    constants = packed[0]
    for env_index in range(start, stop):
        totals = radio.totals[env_index]
        pairs = radio.pairs[env_index]
        paid = rewards[env_index]
        before = after = 0.0
        counted = active = 0
        for index in range(len(pairs)):
            own = radio.service[env_index, index]
            gaps_ms = radio.gaps_ms[env_index, index]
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
            taken = _capacity_taken(constants, radio.gain[env_index], pairs, index)
            paid[index] = scale * ((before + after) * paid[index] * capacity - before**2 * taken)
            rest -= paid[index]
        for index in range(len(pairs)):
            share = pairs[index].active / active if active else 1 / len(pairs)
            paid[index] = paid[index] + rest * share if constants.rewards_are_shares else gained
