"""The kernels that play a subframe of the platoons, and write what the leaders observe."""

import math

import numpy as np

from ...core.actions import bin_of
from ...core.arrays import Array, Integer, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import DB_PER_OCTAVE, f32, from_db, log2
from ...radio.rates import rate_bps_hz
from ...urban.fading import Air, Channel, channel_at, fill_fading, observed_fading, received_mw
from .scenario import LEAST_DBM, REPORT
from .state import State, first_follower

INFO_KEYS = (
    *("sinr", "rate_mbps", "delivered", "reported", "age_ms", "power_mw", "mode", "team_reward"),
)
SINR, RATE_MBPS, DELIVERED, REPORTED, AGE_MS, POWER_MW, MODE, TEAM_REWARD = range(len(INFO_KEYS))
BITS_PER_MBPS = f32(1000)  # A rate of 1 Mbit/s carries this many bits in a subframe.
_PER_LOG5 = f32(1 / math.log2(5))
_BOUND = f32(6)  # No observation exceeds this.
# These are the difference reward's prices for each ms of age. A report earns twice the cost,
# because it clears the age for about two subframes.
AGE_COST = f32(0.1)
_REPORT_GAIN = f32(0.2)
# In `score`, one payload weighs as much as an age of 4 ms for 100 subframes.
_PAYLOAD_GAIN = f32(40)
_LEAST_URGENCY = f32(0.1)
_MOST_URGENCY = f32(4)
# These are the purposes for which `_listen` is called. With plain ints, Numba would compile it
# three times.
_SEND, _WEIGH, _SENSE = np.arange(3)


@helper
def _take_actions(constants: Record, actions: Array, leaders: Array) -> None:
    """Set each leader's RB, mode and power."""
    rbs = constants.num_rbs
    for platoon in range(len(leaders)):
        leader = leaders[platoon]
        if constants.continuous_power:
            place, mode, power = actions[platoon]
            leader.rb = bin_of(place, rbs)
            leader.mode = mode >= 0
            sends = power > -1 or not constants.allow_silence
            dbm = max((power + f32(1)) * f32(0.5) * constants.most_dbm, f32(LEAST_DBM))
        else:
            choice, level = divmod(np.uint32(actions[platoon, 0]), np.uint32(constants.levels))
            leader.rb = choice // 2 % rbs
            leader.mode = choice % 2
            sends = choice < 2 * rbs
            dbm = constants.levels_dbm[level]
        leader.power_dbm = dbm if sends else f32(LEAST_DBM)
        leader.power_mw = from_db(dbm) * f32(sends)


@helper
def _listen(
    constants: Record, channel: Channel, leaders: Array, platoon: int, purpose: Integer
) -> tuple[float, float]:
    """Return the lowest SINR and the highest interference plus noise at a leader's receivers.

    `_SEND` asks for just that. With `_SENSE`, the leader itself is silent. With `_WEIGH`,
    `channel.scratch` also gets the lowest SINR that there would be without each other leader in
    turn.
    """
    rb = leaders[platoon].rb
    first = first_follower(constants, platoon)
    receivers = range(first, first + constants.followers)
    if leaders[platoon].mode == REPORT:
        receivers = range(constants.base_station, constants.base_station + 1)
    sinr_without = channel.scratch
    parts_mw = channel.scratch[len(leaders) :]
    weighed = len(leaders) if purpose == _WEIGH else 0
    for sender in range(weighed):
        sinr_without[sender] = np.inf
        parts_mw[sender] = 0
    silent = platoon if purpose == _SENSE else -1
    least_sinr = f32(np.inf)
    most_mw = f32(0)
    for receiver in receivers:
        signal_mw = f32(0)
        rest_mw = constants.noise_mw
        for sender in range(len(leaders)):
            if leaders[sender].rb == rb and sender != silent:
                sent_mw = leaders[sender].power_mw
                heard_mw = received_mw(constants, channel, receiver, sender, rb, sent_mw)
                if sender == platoon:
                    signal_mw = heard_mw
                else:
                    parts_mw[sender] = heard_mw
                    rest_mw += heard_mw
        least_sinr = min(least_sinr, signal_mw / rest_mw)
        most_mw = max(most_mw, rest_mw)
        # Only a float64 sum is precise enough to subtract one of its parts from.
        exact_mw = np.float64(constants.noise_mw)
        for sender in range(weighed):
            exact_mw += parts_mw[sender]
        for sender in range(weighed):
            sinr = signal_mw / max(f32(exact_mw - parts_mw[sender]), constants.noise_mw)
            sinr_without[sender] = min(sinr_without[sender], sinr)
    return least_sinr, most_mw


@inline
def _rate_bps_hz(channel: Channel, leader: Record, sinr: float) -> float:
    """Return a report's rate by Shannon's law, and any other by the scenario's law."""
    return log2(f32(1) + sinr) if leader.mode == REPORT else rate_bps_hz(channel.rate_table, sinr)


@helper
def _pay_difference(
    constants: Record,
    channel: Channel,
    leaders: Array,
    platoon: int,
    sinr: float,
    time_left: float,
    paid: Array,
) -> None:
    """Pay a leader what its transmission is worth, and charge the others what they take from it."""
    own = leaders[platoon]
    load = own.load_bits / constants.payload_bits
    urgency = min(max((load / time_left) ** 2, _LEAST_URGENCY), _MOST_URGENCY)

    def worth_at(sinr: float) -> float:
        rate_mbps = constants.rb_mhz * _rate_bps_hz(channel, own, sinr)
        if own.mode == REPORT:
            return _REPORT_GAIN * f32(own.age_ms) * f32(rate_mbps >= constants.report_mbps)
        sent = min(BITS_PER_MBPS * rate_mbps / constants.payload_bits, load)
        return _PAYLOAD_GAIN * urgency * sent

    worth = worth_at(sinr)
    paid[platoon] += worth - AGE_COST * f32(own.age_ms)
    for other in range(len(leaders) if own.mode == REPORT or load > 0 else 0):
        if other != platoon and leaders[other].rb == own.rb:
            paid[other] -= worth_at(channel.scratch[other]) - worth


def transmission_worth(constants: Record, leaders: Array, clock_ms: int, rates: Array) -> Array:
    """Return the worth of each leader's transmission, as `_pay_difference` values it.

    `rates` (copies, 2 P) holds the bit/s/Hz of serving the followers, and then of reporting.
    """
    serving_mbps, report_mbps = np.split(constants["rb_mhz"] * rates, 2, axis=1)
    load = leaders["load_bits"] / constants["payload_bits"]
    time_left = 1 - (clock_ms - 1) % constants["deadline_ms"] / constants["deadline_ms"]
    urgency = np.clip((load / time_left) ** 2, _LEAST_URGENCY, _MOST_URGENCY)
    sent = np.minimum(BITS_PER_MBPS * serving_mbps / constants["payload_bits"], load)
    is_good = report_mbps >= constants["report_mbps"]
    return _PAYLOAD_GAIN * urgency * sent + _REPORT_GAIN * leaders["age_ms"] * is_good


@inline
def _play(
    constants: Record,
    state: State,
    air: Air,
    env_index: int,
    clock_ms: int,
    info: Array,
    paid: Array,
) -> None:
    leaders = state.leaders[env_index]
    passed_ms = (clock_ms - 1) % constants.deadline_ms + 1
    channel = channel_at(constants, state, air, env_index, clock_ms - 1)
    purpose = _SEND if constants.pays_original else _WEIGH
    for platoon in range(0 if constants.has_link_model else len(leaders)):
        paid[platoon] = 0
    for platoon in range(len(leaders)):
        own = leaders[platoon]
        totals = state.totals[env_index, platoon]
        if not constants.has_link_model:  # A link model has written the SINR, rate and reward.
            sinr, _ = _listen(constants, channel, leaders, platoon, purpose)
            if purpose == _WEIGH:
                time_left = f32(1) - f32(passed_ms - 1) / f32(constants.deadline_ms)
                _pay_difference(constants, channel, leaders, platoon, sinr, time_left, paid)
            info[SINR, platoon] = sinr
            info[RATE_MBPS, platoon] = constants.rb_mhz * _rate_bps_hz(channel, own, sinr)
        rate_mbps = info[RATE_MBPS, platoon]
        reports = own.mode == REPORT
        had_load = own.load_bits > 0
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
        info[DELIVERED, platoon] = had_load & is_through
        info[REPORTED, platoon] = is_good
        info[AGE_MS, platoon] = own.age_ms
        info[POWER_MW, platoon] = own.power_mw
        info[MODE, platoon] = own.mode
        if constants.pays_original:
            costs = f32(4.95) * own.load_bits / constants.payload_bits + f32(own.age_ms) / f32(20)
            power_cost = f32(0.5) * _PER_LOG5 * log2(own.power_dbm)
            paid[platoon] = f32(0.05) * f32(is_good) - costs - power_cost
        if constants.csi_delay_ms:
            state.past_leaders[env_index, clock_ms % constants.csi_delay_ms, platoon] = own


@inline
def _observe(
    constants: Record, state: State, air: Air, env_index: int, ms: int, seen: Array
) -> float:
    """Write one copy's observations, and return the team's reward term.

    Ages and loads are as old as the observed fading, because newer ones would reveal newer fading.
    """
    rbs = constants.num_rbs
    followers = constants.followers
    delay_ms = constants.csi_delay_ms
    channel = channel_at(constants, state, air, env_index, ms - delay_ms, constants.csi_error)
    leaders = state.leaders[env_index]
    if delay_ms > 1:
        leaders = state.past_leaders[env_index, (ms + 1) % delay_ms]
    is_known = ms % constants.deadline_ms >= delay_ms
    team = f32(0)
    for platoon in range(len(leaders)):
        out = seen[platoon]
        own = leaders[platoon]
        for rank in range(-1, followers):  # The base station comes first.
            follower = first_follower(constants, platoon) + rank
            receiver = constants.base_station if rank < 0 else follower
            slow_at, at = (0, 1) if rank < 0 else (rbs + 1 + rank, followers + 1 + (rank + 1) * rbs)
            out[slow_at] = min(
                state.loss_db[env_index, receiver, platoon] / f32(60) - f32(1), _BOUND
            )
            fading = out[at : at + rbs]
            fill_fading(constants, channel, receiver, platoon, fading)
            for rb in range(rbs):
                fading[rb] = observed_fading(fading[rb])
        _, heard_mw = _listen(constants, channel, leaders, platoon, _SENSE)
        out[-3] = min(DB_PER_OCTAVE * log2(heard_mw) / f32(60) + f32(1), _BOUND)
        out[-2] = f32(max(own.age_ms, 1)) / f32(constants.age_cap_ms)
        out[-1] = own.load_bits / constants.payload_bits if is_known else f32(1)
        team -= out[-3]
    return team / f32(len(leaders))


@kernel
def advance(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,  # (W, P, numbers) The caller has checked them. If empty, nothing is played.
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
        leaders = state.leaders[env_index]
        if len(actions):
            _take_actions(constants, actions[env_index], leaders)
            _play(constants, state, air, env_index, clock_ms, info[env_index], rewards[env_index])
        if observes and clock_ms % constants.deadline_ms == 0:
            for own in leaders:
                own.load_bits = constants.payload_bits
                own.age_ms = max(own.age_ms, 1)
        if observes:
            team = _observe(constants, state, air, env_index, clock_ms, observations[env_index])
            for platoon in range(len(leaders)):
                info[env_index, TEAM_REWARD, platoon] = team
                for action in range(masks.shape[2]):
                    masks[env_index, platoon, action] = 1


@kernel
def take_actions(
    packed: Array, state: State, air: Air, actions: Array, start: int, stop: int
) -> None:
    """Note the actions in the leaders' records, and play nothing."""
    for env_index in range(start, stop):
        _take_actions(packed[0], actions[env_index], state.leaders[env_index])


@kernel
def play_without_each(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,
    sinr: Array,  # (W, P + 1, P) This and `rate` are the outputs.
    rate: Array,  # (W, P + 1, P) in bit/s/Hz
    clock_ms: int,  # This is the time before the subframe.
    start: int,
    stop: int,
) -> None:
    """Try the coming subframe without each leader p, in row p. The last row silences nobody."""
    constants = packed[0]
    for env_index in range(start, stop):
        leaders = state.leaders[env_index]
        _take_actions(constants, actions[env_index], leaders)
        channel = channel_at(constants, state, air, env_index, clock_ms)
        for victim in range(len(leaders)):
            with_all, _ = _listen(constants, channel, leaders, victim, _WEIGH)
            channel.scratch[victim] = 0
            for absent in range(len(leaders) + 1):
                shares_rb = absent < len(leaders) and leaders[absent].rb == leaders[victim].rb
                value = channel.scratch[absent] if shares_rb else with_all
                sinr[env_index, absent, victim] = value
                rate[env_index, absent, victim] = _rate_bps_hz(channel, leaders[victim], value)
