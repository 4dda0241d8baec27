"""The paper's reward, and each agent's share of it."""

from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import f32, log2
from .info import CAPACITY_TERM, IVUE_RATE_TERM, LATENCY_TERM, RELIABILITY_TERM, SUM_CAPACITY
from .links import LARGE_SCALE_SINR, RATE, UNDISTURBED_RATE, Air


@inline
def _revenue_or_penalty(constants: Record, margin: float) -> float:
    """The paper's G."""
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
