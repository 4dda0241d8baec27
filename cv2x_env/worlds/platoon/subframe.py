"""One subframe: rates on the present fading, then what the leaders observe before the next."""

import math

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from ...radio.fading import error_key
from ...urban.fading import Keys, begin_fading, fill_known_fading, known_fading
from ...urban.simulator import ADMIT, OBSERVE, PLAY
from . import state as rows
from .links import NOBODY, first_follower, link_rate_bps_hz, receivers_of, take_actions, worst_sinr
from .scenario import REPORT
from .state import Air, State

BITS_PER_MBPS = f32(1000)  # in one subframe
_PER_LOG5 = f32(1 / math.log2(5))
_BOUND = f32(6)


@inline
def _play(
    constants: Record, state: State, air: Air, world: int, clock_ms: int, info: Array
) -> None:
    leaders, passed_ms = state.leaders[world], (clock_ms - 1) % constants.deadline_ms + 1
    key = begin_fading(constants, air.paths, state.keys[world], state.vehicles[world], clock_ms - 1)
    for platoon in range(len(leaders)):
        own, totals = leaders[platoon], state.totals[world, platoon]
        sinr = worst_sinr(constants, air, key, state.gain[world], leaders, platoon, NOBODY)
        rate_mbps = constants.rb_mhz * link_rate_bps_hz(air, own, sinr)
        reports, had_load = own.mode == REPORT, own.load_bits > 0
        is_good = reports and rate_mbps >= constants.report_mbps
        totals.reports += is_good
        totals.peak_ms += is_good * (own.age_ms + 1)
        own.age_ms = 1 if is_good else min(own.age_ms + 1, constants.age_cap_ms)
        own.load_bits = max(own.load_bits - BITS_PER_MBPS * rate_mbps * f32(not reports), f32(0))
        own.latency_ms = passed_ms if had_load else own.latency_ms
        is_through = own.load_bits == 0
        totals.subframes += 1
        totals.age_ms += own.age_ms
        totals.report_mbps += rate_mbps * reports
        totals.power_mw += own.power_mw
        if passed_ms == constants.deadline_ms:
            totals.messages += 1
            totals.delivered += is_through
            totals.latency_ms += own.latency_ms * is_through
        info[rows.SINR, platoon], info[rows.RATE_MBPS, platoon] = sinr, rate_mbps
        info[rows.DELIVERED, platoon], info[rows.REPORTED, platoon] = had_load & is_through, is_good
        info[rows.AGE_MS, platoon], info[rows.POWER_MW, platoon] = own.age_ms, own.power_mw
        info[rows.MODE, platoon] = own.mode
        if constants.csi_delay_ms:
            state.past_leaders[world, clock_ms % constants.csi_delay_ms, platoon] = own


@inline
def _original_reward(constants: Record, own: Record, is_good: float) -> float:
    costs = f32(4.95) * own.load_bits / constants.payload_bits + f32(own.age_ms) / f32(20)
    return f32(0.05) * is_good - costs - f32(0.5) * _PER_LOG5 * log2(own.power_dbm)


@helper
def _interference(
    constants: Record, air: Air, keys: Keys, gain: Array, leaders: Array, platoon: int
) -> float:
    """With the noise, at a leader's most disturbed receiver, and scaled as it is observed."""
    own, most_mw = leaders[platoon], f32(0)
    for receiver in receivers_of(constants, own, platoon):
        total_mw = constants.noise_mw
        for sender in range(len(leaders)):
            if leaders[sender].rb == own.rb and sender != platoon:
                fading = known_fading(constants, air.paths, keys, receiver, sender, own.rb)
                total_mw += leaders[sender].power_mw * gain[receiver, sender] * fading
        most_mw = max(most_mw, total_mw)
    return min(DB_PER_OCTAVE * log2(most_mw) / f32(60) + f32(1), _BOUND)


@inline
def _observe(constants: Record, state: State, air: Air, world: int, ms: int, seen: Array) -> float:
    """Return the team's term. Ages and loads are as late as the fading, lest they betray it."""
    rbs, followers, delay_ms = constants.num_rbs, constants.followers, constants.csi_delay_ms
    world_key, loss_db, team = state.keys[world], state.loss_db[world], f32(0)
    key = begin_fading(constants, air.paths, world_key, state.vehicles[world], ms - delay_ms)
    keys, leaders = (key, error_key(world_key, ms - delay_ms)), state.leaders[world]
    if delay_ms > 1:
        leaders = state.past_leaders[world, (ms + 1) % delay_ms]
    for platoon in range(len(leaders)):
        out, own = seen[platoon], leaders[platoon]
        for rank in range(-1, followers):  # the base station first
            is_mast, follower = rank < 0, first_follower(constants, platoon) + rank
            receiver = constants.base_station if is_mast else follower
            slow_at, at = (0, 1) if is_mast else (rbs + 1 + rank, followers + 1 + (rank + 1) * rbs)
            out[slow_at] = min(loss_db[receiver, platoon] / f32(60) - f32(1), _BOUND)
            fading = out[at : at + rbs]
            fill_known_fading(constants, air.paths, keys, receiver, platoon, fading)
            for rb in range(rbs):
                fading[rb] = (f32(10) - DB_PER_OCTAVE * log2(fading[rb])) * f32(1 / 35)
        tail, is_known = out[len(out) - 3 :], ms % constants.deadline_ms >= delay_ms
        tail[0] = _interference(constants, air, keys, state.gain[world], leaders, platoon)
        tail[1] = f32(max(own.age_ms, 1)) / f32(constants.age_cap_ms)
        tail[2] = own.load_bits / constants.payload_bits if is_known else f32(1)
        team -= tail[0]
    return team / f32(len(leaders))


@kernel
def advance(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,  # (W, P), checked; or empty
    hybrid: Array,  # (W, P, 3) in their place, with continuous power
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
        leaders, table = state.leaders[world], info[world]
        if parts & PLAY:
            take_actions(constants, actions, hybrid, world, leaders)
            _play(constants, state, air, world, clock_ms, table)
            for platoon in range(len(leaders) if constants.pays_original else 0):
                is_good = table[rows.REPORTED, platoon]
                rewards[world, platoon] = _original_reward(constants, leaders[platoon], is_good)
        for own in leaders[
            : len(leaders) * (parts & ADMIT and clock_ms % constants.deadline_ms == 0)
        ]:
            own.load_bits, own.age_ms = constants.payload_bits, max(own.age_ms, 1)
        if parts & OBSERVE:
            team = _observe(constants, state, air, world, clock_ms, observations[world])
            for platoon in range(len(leaders)):
                table[rows.TEAM_REWARD, platoon] = team
                for action in range(masks.shape[2]):
                    masks[world, platoon, action] = 1
