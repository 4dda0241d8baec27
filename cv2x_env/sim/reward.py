"""The paper's reward, each agent's share of it, and the reward that adds up to the score."""

from typing import Any

from .constants import LOCAL_REWARD, SCORE_REWARD
from .info import CAPACITY_TERM, IVUE_RATE_TERM, LATENCY_TERM, RELIABILITY_TERM, SUM_CAPACITY
from .jit import helper, inline
from .links import LARGE_SCALE_SINR, RATE, UNDISTURBED_RATE, Air
from .state import Array, Record
from .vector_math import f32, log2


@inline
def _revenue_or_penalty(constants: Record, margin: Any) -> Any:
    """The paper's G."""
    return constants.revenue if margin >= 0 else margin


@helper
def rate_subframe(
    constants: Record, time_left_ms: int, air: Air, pairs: Array, totals: Record, info: Array
) -> Any:
    """Write each agent's share of the four terms to `info`, and return the paper's reward.

    Loads must still be those before the subframe.
    """
    rate = air.results[RATE]
    capacity = ivue_margins = f32(0)
    for sender in range(len(pairs), len(rate)):
        capacity += rate[sender]
        ivue_margins += _revenue_or_penalty(
            constants, rate[sender] - constants.ivue_min_rate_bps_hz
        )
        totals.undisturbed_capacity += air.results[UNDISTURBED_RATE, sender]
        totals.capacity += rate[sender]
        totals.ivues_satisfied += rate[sender] >= constants.ivue_min_rate_bps_hz
    totals.subframes += 1
    capacity_term = constants.capacity_weight * capacity
    ivue_term = constants.ivue_rate_weight * ivue_margins

    threshold = f32(1) + constants.effective_threshold
    margins, mean_sinr = info[RELIABILITY_TERM], air.results[LARGE_SCALE_SINR]
    for index in range(len(pairs)):
        margins[index] = log2((f32(1) + mean_sinr[index]) / threshold)
    active_pairs = 0
    for index in range(len(pairs)):
        active_pairs += pairs[index].active
    share = f32(1) / f32(max(active_pairs, 1))
    rate_per_bit = f32(1) / (constants.bits_per_unit_rate * f32(max(time_left_ms, 1)))
    team = capacity_term + ivue_term
    for index in range(len(pairs)):
        load_bits, active = pairs[index].load_bits, f32(pairs[index].active)
        # With nothing left to send, both requirements count as met.
        reliability = _revenue_or_penalty(constants, margins[index] * f32(load_bits > 0))
        latency = _revenue_or_penalty(constants, rate[index] - load_bits * rate_per_bit)
        info[SUM_CAPACITY, index] = capacity
        info[CAPACITY_TERM, index] = active * share * capacity_term
        info[IVUE_RATE_TERM, index] = active * share * ivue_term
        info[RELIABILITY_TERM, index] = active * constants.reliability_weight * reliability
        info[LATENCY_TERM, index] = active * constants.latency_weight * latency
        team += info[RELIABILITY_TERM, index] + info[LATENCY_TERM, index]
    return team


@helper
def _score_gained(pairs: Array, totals: Record, open_messages_count: bool) -> float:
    """The rise of the episode's score, with messages credited as soon as they are delivered."""
    messages, satisfied = totals.messages, totals.satisfied
    if open_messages_count:
        for index in range(len(pairs)):
            pair = pairs[index]
            messages += pair.has_message
            satisfied += pair.has_message and pair.load_bits == 0 and not pair.had_outage
    score = 0.0
    if messages > 0 and totals.undisturbed_capacity > 0:
        score = satisfied / messages * totals.capacity / totals.undisturbed_capacity
    gained = score - totals.score_paid
    totals.score_paid = score
    return gained


@helper
def pay_rewards(
    constants: Record,
    paper_reward: Any,
    deadline_in_episode: bool,
    pairs: Array,
    totals: Record,
    info: Array,
    rewards: Array,
) -> None:
    """Fill `rewards` (K,) with the kind of reward that the scenario asks for."""
    team = paper_reward
    if constants.reward == SCORE_REWARD:
        team = f32(_score_gained(pairs, totals, deadline_in_episode))
    for index in range(len(pairs)):
        rewards[index] = team
    if constants.reward == LOCAL_REWARD:
        for index in range(len(pairs)):
            ivue_share = info[CAPACITY_TERM, index] + info[IVUE_RATE_TERM, index]
            rewards[index] = ivue_share + info[RELIABILITY_TERM, index] + info[LATENCY_TERM, index]
