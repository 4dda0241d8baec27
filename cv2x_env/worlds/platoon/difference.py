"""The coming subframe without each leader in turn: the difference reward, and `leave_one_out`."""

from ...core.arrays import Array, Record
from ...core.jit import inline, kernel
from ...core.vector_math import f32
from ...urban.fading import begin_fading
from .links import NOBODY, link_rate_bps_hz, take_actions, worst_sinr
from .scenario import REPORT
from .state import Air, State
from .subframe import BITS_PER_MBPS

# For each ms of age. A report clears that age for about two subframes.
_AGE_COST, _REPORT_GAIN = f32(0.1), f32(0.2)
# In `score`, one payload weighs as much as an age of 4 ms for 100 subframes.
_PAYLOAD_GAIN, _LEAST_URGENCY, _MOST_URGENCY = f32(40), f32(0.1), f32(4)


@inline
def _try_actions(
    constants: Record, state: State, air: Air, actions: Array, hybrid: Array, world: int, ms: int
) -> int:
    """Fill `air.leaders` for the subframe that starts at `ms`, and return its fading's key."""
    for platoon in range(len(air.leaders)):
        air.leaders[platoon] = state.leaders[world, platoon]
    take_actions(constants, actions, hybrid, world, air.leaders)
    return begin_fading(constants, air.paths, state.keys[world], state.vehicles[world], ms)


@inline
def _gain(constants: Record, air: Air, own: Record, sinr: float, time_left: float) -> float:
    """What a transmission is worth to its own platoon."""
    rate_mbps = constants.rb_mhz * link_rate_bps_hz(air, own, sinr)
    if own.mode == REPORT:
        return _REPORT_GAIN * f32(own.age_ms) * f32(rate_mbps >= constants.report_mbps)
    load = own.load_bits / constants.payload_bits
    urgency = min(max((load / time_left) ** 2, _LEAST_URGENCY), _MOST_URGENCY)
    sent = min(BITS_PER_MBPS * rate_mbps / constants.payload_bits, load)
    return _PAYLOAD_GAIN * urgency * sent


@kernel
def pay_difference(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,
    hybrid: Array,
    rewards: Array,
    clock_ms: int,  # before the subframe
    start: int,
    stop: int,
) -> None:
    """Pay each leader its own gain, less what it takes from the others on its RB."""
    constants, leaders = packed[0], air.leaders
    time_left = f32(1) - f32(clock_ms % constants.deadline_ms) / f32(constants.deadline_ms)
    for world in range(start, stop):
        key = _try_actions(constants, state, air, actions, hybrid, world, clock_ms)
        gain, paid = state.gain[world], rewards[world]
        for platoon in range(len(leaders)):
            paid[platoon] = 0
        for victim in range(len(leaders)):
            own = leaders[victim]
            sinr = worst_sinr(constants, air, key, gain, leaders, victim, NOBODY)
            gained = _gain(constants, air, own, sinr, time_left)
            paid[victim] += gained - _AGE_COST * f32(own.age_ms)
            for other in range(len(leaders) if own.mode == REPORT or own.load_bits > 0 else 0):
                if other != victim and leaders[other].rb == own.rb:
                    sinr = worst_sinr(constants, air, key, gain, leaders, victim, other)
                    paid[other] -= _gain(constants, air, own, sinr, time_left) - gained


@kernel
def play_without_each_leader(
    packed: Array,
    state: State,
    air: Air,
    actions: Array,
    hybrid: Array,
    sinr: Array,  # (W, P + 1, P), out
    rate: Array,  # the same, in bit/s/Hz
    clock_ms: int,  # before the subframe
    start: int,
    stop: int,
) -> None:
    """The last row silences nobody."""
    constants, leaders = packed[0], air.leaders
    for world in range(start, stop):
        key = _try_actions(constants, state, air, actions, hybrid, world, clock_ms)
        for absent in range(len(leaders) + 1):
            for victim in range(len(leaders)):
                value = worst_sinr(constants, air, key, state.gain[world], leaders, victim, absent)
                sinr[world, absent, victim] = value
                rate[world, absent, victim] = link_rate_bps_hz(air, leaders[victim], value)
