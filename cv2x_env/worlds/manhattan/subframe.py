"""The kernels that play one subframe of the grid, with all links or without each in turn.

A *victim* is a transmission that suffers interference at its receiver. Victims 0 to L - 1 are the
V2V links, and the later ones are the uplinks.
"""

import numpy as np

from ...core.actions import bin_of
from ...core.ages import age_by_a_subframe
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, from_db, log2
from ...radio.rates import rate_bps_hz
from ...urban.fading import Air, Channel, channel_at, received_mw
from .observation import observe
from .payloads import admit_payloads, elapsed_ms
from .state import State

INFO_KEYS = ("sinr", "rate_mbps", "sum_capacity_mbps", "delivered", "power_mw")
SINR, RATE_MBPS, SUM_CAPACITY_MBPS, DELIVERED, POWER_MW = range(len(INFO_KEYS))
BITS_PER_MBPS = f32(1000)  # A rate of 1 Mbit/s carries this many bits in a subframe.


@helper
def _take_actions(constants: Record, actions: Array, links: Array) -> None:
    """Set each link's RB and power."""
    rbs = constants.num_rbs
    for index in range(len(links)):
        link = links[index]
        if constants.continuous_power:
            power = actions[index, 1]
            link.rb = bin_of(actions[index, 0], rbs)
            power_mw = from_db(constants.middle_dbm + power * constants.half_span_db)
            power_mw *= f32(power > -1)
        else:
            level, link.rb = divmod(np.uint32(actions[index, 0]), np.uint32(rbs))
            power_mw = constants.powers_mw[level]
        link.power_mw = power_mw * f32(link.load_bits > 0)


@inline
def _listen(
    constants: Record, channel: Channel, links: Array, uplinks: Array, victim: int
) -> tuple[float, float, float]:
    """Return a victim's signal power, and its interference plus noise as float32 and float64.

    Each link's part of the interference is left in the scratch. Only the float64 sum is precise
    enough to subtract such a part from.
    """
    is_link = victim < len(links)
    rb = links[victim].rb if is_link else victim - len(links)
    receiver = links[victim].receiver if is_link else constants.base_station
    uplink_mw = signal_mw = f32(0)
    if not (is_link or constants.ivue_fading):
        uplink_mw = constants.ivue_mw * channel.gain[receiver, uplinks[rb].sender]
    elif rb < len(uplinks):
        sender = uplinks[rb].sender
        uplink_mw = received_mw(constants, channel, receiver, sender, rb, constants.ivue_mw)
    rest_mw = constants.noise_mw
    exact_mw = np.float64(rest_mw)
    for index in range(len(links)):
        link = links[index]
        channel.scratch[index] = 0
        if link.rb == rb and link.power_mw > 0:
            heard_mw = received_mw(constants, channel, receiver, link.sender, rb, link.power_mw)
            if index == victim:
                signal_mw = heard_mw
            else:
                channel.scratch[index] = heard_mw
                rest_mw += heard_mw
                exact_mw += heard_mw
    if is_link:
        return signal_mw, rest_mw + uplink_mw, exact_mw + uplink_mw
    return uplink_mw, rest_mw, exact_mw


@inline
def _rate_bps_hz(channel: Channel, is_link: bool, sinr: float) -> float:
    """Return a link's rate by the scenario's law, or an uplink's by Shannon's."""
    return rate_bps_hz(channel.rate_table, sinr) if is_link else log2(f32(1) + sinr)


@helper
def _pay_difference(
    constants: Record,
    channel: Channel,
    links: Array,
    victim: int,
    signal_mw: float,
    rest_mw: float,
    value: float,
    paid: Array,
) -> None:
    """Pay a link `value` for each Mbit/s that it needs, and charge those who slow the victim."""
    is_link = victim < len(links)
    most_mbps = links[victim].load_bits / BITS_PER_MBPS if is_link else f32(np.inf)

    def useful_mbps(heard_mw: float) -> float:
        rate = _rate_bps_hz(channel, is_link, signal_mw / f32(heard_mw))
        return min(constants.rb_mhz * rate, most_mbps)

    rate_mbps = useful_mbps(rest_mw)
    if is_link:
        paid[victim] += value * rate_mbps
    for link in range(len(links)):
        if channel.scratch[link] > 0:
            paid[link] -= value * (useful_mbps(rest_mw - channel.scratch[link]) - rate_mbps)


@helper
def _find_rates(
    constants: Record,
    channel: Channel,
    links: Array,
    uplinks: Array,
    totals: Record,
    info: Array,
    paid: Array,
) -> None:
    """Write each link's SINR and rate to `info`, and count the uplinks' capacity.

    The difference reward is the share of its payload that a link sends, less what it costs the
    others. It prices capacity as `score` does when every payload arrives.
    """
    mhz = constants.rb_mhz
    noise_mw = constants.noise_mw
    for index in range(len(links)):
        paid[index] = 0
    for index in range(len(links)):
        sinr = f32(0)
        if links[index].power_mw > 0:
            signal_mw, rest_mw, exact_mw = _listen(constants, channel, links, uplinks, index)
            sinr = signal_mw / rest_mw
            if not constants.pays_team:
                value = BITS_PER_MBPS / constants.payload_bits
                _pay_difference(constants, channel, links, index, signal_mw, exact_mw, value, paid)
        info[SINR, index] = sinr
        info[RATE_MBPS, index] = mhz * rate_bps_hz(channel.rate_table, sinr)
    ideal_mbps = f32(0)  # This is the uplinks' rate without the links, and without fading.
    for rb in range(0 if constants.pays_team else constants.num_ivues):
        gain = channel.gain[constants.base_station, uplinks[rb].sender]
        snr = constants.ivue_mw * gain / noise_mw
        ideal_mbps += mhz * log2(f32(1) + snr)
    price = f32(len(links)) / (constants.mean_gap_ms * max(ideal_mbps, mhz))
    capacity_mbps = f32(0)
    for uplink in range(len(links), len(links) + constants.num_ivues):
        signal_mw, rest_mw, exact_mw = _listen(constants, channel, links, uplinks, uplink)
        own = uplinks[uplink - len(links)]
        own.sinr = signal_mw / rest_mw
        own.rate_mbps = mhz * log2(f32(1) + own.sinr)
        capacity_mbps += own.rate_mbps
        totals.undisturbed_capacity += mhz * log2(f32(1) + signal_mw / noise_mw)
        if not constants.pays_team:
            _pay_difference(constants, channel, links, uplink, signal_mw, exact_mw, price, paid)
    totals.subframes += 1
    totals.capacity += capacity_mbps
    for index in range(len(links)):
        info[SUM_CAPACITY_MBPS, index] = capacity_mbps


@inline
def _carry_payloads(
    constants: Record, state: State, env_index: int, clock_ms: int, info: Array
) -> float:
    """Reduce the loads, count the payloads at their deadline, and return the team's reward."""
    links = state.links[env_index]
    earned = f32(0)
    for index in range(len(links)):
        link = links[index]
        totals = state.service[env_index, index]
        rate_mbps = info[RATE_MBPS, index]
        latency_ms = elapsed_ms(constants, state.arrivals[env_index, index], clock_ms - 1) + 1
        link.load_bits = max(link.load_bits - BITS_PER_MBPS * rate_mbps, f32(0))
        is_through = link.load_bits == 0
        if link.power_mw > 0:
            link.latency_ms = latency_ms
        earned += f32(1) if is_through else rate_mbps / f32(10)
        delivered = is_through & (link.power_mw > 0)
        info[DELIVERED, index] = delivered
        info[POWER_MW, index] = link.power_mw
        state.age_ms[env_index, index] = age_by_a_subframe(
            totals, state.age_ms[env_index, index], delivered, latency_ms, constants.age_cap_ms
        )
        if latency_ms == constants.deadline_ms:
            totals.messages += 1
            totals.delivered += is_through
            totals.latency_ms += link.latency_ms * is_through
        if constants.csi_delay_ms:
            state.past_links[env_index, clock_ms % constants.csi_delay_ms, index] = link
    weight = constants.v2i_weight
    uplinks = max(constants.num_ivues, 1)
    return weight * info[SUM_CAPACITY_MBPS, 0] / (10 * uplinks) + (1 - weight) * earned / len(links)


@kernel
def advance(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,  # (W, L, numbers) The caller has checked them. If empty, nothing is played.
    observations: Array,  # This and the next three arrays are the `Frame` to fill.
    masks: Array,
    info: Array,
    rewards: Array,
    observes: bool,
    clock_ms: int,  # This is the time after the subframe.
    start: int,
    stop: int,
) -> None:
    """Play the subframe that ends at `clock_ms`, admit the payloads that come then, and observe.

    Admitting the payloads a second time changes nothing.
    """
    constants = packed[0]
    for env_index in range(start, stop):
        links = state.links[env_index]
        if len(actions):
            if not constants.has_link_model:  # With one, the simulator has found the rates.
                _take_actions(constants, actions[env_index], links)
                channel = channel_at(constants, state, air, env_index, clock_ms - 1)
                uplinks = state.uplinks[env_index]
                totals = state.totals[env_index]
                _find_rates(
                    constants, channel, links, uplinks, totals, info[env_index], rewards[env_index]
                )
            team_reward = _carry_payloads(constants, state, env_index, clock_ms, info[env_index])
            for index in range(len(links) if constants.pays_team else 0):
                rewards[env_index, index] = team_reward
        if observes:
            admit_payloads(
                constants, state.keys[env_index], clock_ms, links, state.arrivals[env_index]
            )
            observe(constants, state, air, env_index, clock_ms, observations[env_index])
            for index in range(len(links)):
                mask = masks[env_index, index]
                for action in range(len(mask)):
                    mask[action] = 1


@kernel
def take_actions(
    packed: Array, state: State, air: Air, actions: Array, start: int, stop: int
) -> None:
    """Note the actions in the links' records, and play nothing."""
    for env_index in range(start, stop):
        _take_actions(packed[0], actions[env_index], state.links[env_index])


@kernel
def play_without_each(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,
    sinr: Array,  # (W, L + 1, L + M) This and `rate` are the outputs.
    rate: Array,  # (W, L + 1, L + M) in bit/s/Hz
    clock_ms: int,  # This is the time before the subframe.
    start: int,
    stop: int,
) -> None:
    """Try the coming subframe without each link l, in row l. The last row silences nobody."""
    constants = packed[0]
    count = state.links.shape[1]
    for env_index in range(start, stop):
        links = state.links[env_index]
        _take_actions(constants, actions[env_index], links)
        channel = channel_at(constants, state, air, env_index, clock_ms)
        for victim in range(count + constants.num_ivues):
            signal_mw, _, rest_mw = _listen(
                constants, channel, links, state.uplinks[env_index], victim
            )
            for absent in range(count + 1):
                left_mw = rest_mw - (channel.scratch[absent] if absent < count else 0)
                value = f32(0) if absent == victim < count else signal_mw / f32(left_mw)
                sinr[env_index, absent, victim] = value
                rate[env_index, absent, victim] = _rate_bps_hz(channel, victim < count, value)
