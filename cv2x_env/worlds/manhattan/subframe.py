"""One subframe: rates on the present fading, then what the links observe before the next."""

from ...core.ages import age_by_a_subframe
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, log2
from ...radio.rates import rate_bps_hz
from ...urban.fading import begin_fading
from ...urban.simulator import ADMIT, OBSERVE, PLAY
from .links import BITS_PER_MBPS, from_link_mw, from_uplink_mw, take_actions
from .observation import observe
from .payloads import admit_payloads, elapsed_ms
from .state import DELIVERED, POWER_MW, RATE_MBPS, SINR, SUM_CAPACITY_MBPS, Air, State


@inline
def _disturbance_mw(
    constants: Record,
    paths: Array,
    key: int,
    gain: Array,
    links: Array,
    receiver: int,
    rb: int,
    without: int,
) -> float:
    """The noise, and all V2V links on an RB but one."""
    total_mw = constants.noise_mw
    for index in range(len(links)):
        if links[index].rb == rb and links[index].power_mw > 0 and index != without:
            total_mw += from_link_mw(constants, paths, key, gain, links, receiver, index)
    return total_mw


@helper
def _find_rates(
    constants: Record, air: Air, key: int, gain: Array, links: Array, totals: Record, info: Array
) -> None:
    """Write each link's SINR and rate to `info`, and count the uplinks' capacity."""
    mast, paths, capacity = constants.base_station, air.paths, f32(0)
    for rb in range(constants.num_ivues):
        signal_mw = from_uplink_mw(constants, paths, key, gain, mast, rb)
        heard_mw = _disturbance_mw(constants, paths, key, gain, links, mast, rb, -1)
        capacity += constants.rb_mhz * log2(f32(1) + signal_mw / heard_mw)
        undisturbed = log2(f32(1) + signal_mw / constants.noise_mw)
        totals.undisturbed_capacity += constants.rb_mhz * undisturbed
    totals.subframes += 1
    totals.capacity += capacity
    for index in range(len(links)):
        receiver, rb, sinr = links[index].receiver, links[index].rb, f32(0)
        if links[index].power_mw > 0:
            heard_mw = _disturbance_mw(constants, paths, key, gain, links, receiver, rb, index)
            heard_mw += from_uplink_mw(constants, paths, key, gain, receiver, rb)
            sinr = from_link_mw(constants, paths, key, gain, links, receiver, index) / heard_mw
        info[SINR, index], info[SUM_CAPACITY_MBPS, index] = sinr, capacity
        info[RATE_MBPS, index] = constants.rb_mhz * rate_bps_hz(air.rate_table, sinr)


@inline
def _carry_payloads(
    constants: Record, state: State, world: int, clock_ms: int, info: Array
) -> float:
    """Shed the loads, count the payloads at their deadline, and return the team's reward."""
    links, earned = state.links[world], f32(0)
    for index in range(len(links)):
        link, totals, rate_mbps = links[index], state.service[world, index], info[RATE_MBPS, index]
        latency_ms = elapsed_ms(constants, state.arrivals[world, index], clock_ms - 1) + 1
        link.load_bits = max(link.load_bits - f32(BITS_PER_MBPS) * rate_mbps, f32(0))
        is_through = link.load_bits == 0
        if link.power_mw > 0:
            link.latency_ms = latency_ms
        earned += f32(1) if is_through else rate_mbps / f32(10)
        delivered = is_through & (link.power_mw > 0)
        info[DELIVERED, index], info[POWER_MW, index] = delivered, link.power_mw
        state.age_ms[world, index] = age_by_a_subframe(
            totals, state.age_ms[world, index], delivered, latency_ms
        )
        if latency_ms == constants.deadline_ms:
            totals.messages += 1
            totals.delivered += is_through
            totals.latency_ms += link.latency_ms * is_through
        if constants.csi_delay_ms:
            state.past_links[world, clock_ms % constants.csi_delay_ms, index] = link
    weight, uplinks = constants.v2i_weight, max(constants.num_ivues, 1)
    return weight * info[SUM_CAPACITY_MBPS, 0] / (10 * uplinks) + (1 - weight) * earned / len(links)


@kernel
def advance(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,  # (W, L), checked; or empty
    hybrid: Array,  # (W, L, 2) in their place, with continuous power
    observations: Array,  # these four are a Frame, out
    masks: Array,
    info: Array,
    rewards: Array,
    parts: int,
    clock_ms: int,  # after the subframe
    start: int,
    stop: int,
) -> None:
    """PLAY the subframe that ends at `clock_ms`, ADMIT the payloads that come then, and OBSERVE."""
    constants = packed[0]
    for world in range(start, stop):
        world_key, links = state.keys[world], state.links[world]
        if parts & PLAY:
            take_actions(constants, actions, hybrid, world, links)
            key = begin_fading(constants, air.paths, world_key, state.vehicles[world], clock_ms - 1)
            table = info[world]
            _find_rates(constants, air, key, state.gain[world], links, state.totals[world], table)
            team_reward = _carry_payloads(constants, state, world, clock_ms, table)
            for index in range(len(links) if constants.pays_team else 0):
                rewards[world, index] = team_reward
        if parts & ADMIT:
            admit_payloads(constants, world_key, clock_ms, links, state.arrivals[world])
        if parts & OBSERVE:
            observe(constants, state, air, world, clock_ms, observations[world])
            for index in range(len(links)):
                mask = masks[world, index]
                for action in range(len(mask)):
                    mask[action] = 1
