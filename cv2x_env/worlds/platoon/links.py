"""Where the platoons stand, what their leaders send, and what arrives of it."""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, from_db, log2
from ...radio.rates import rate_bps_hz
from ...urban.fading import fading_of
from ...urban.streets import DOWN, SIGNS, UP, place_vehicle
from .scenario import LEAST_DBM, REPORT
from .state import Air, State

NOBODY = -1
_LANES = np.array([2, 4, 0, 3, 5, 1])  # for each four platoons; the original has the first two


@inline
def first_follower(constants: Record, platoon: int) -> int:
    """Its index among the vehicles."""
    return constants.num_senders + platoon * constants.followers


@kernel
def line_up(packed: Array, state: State, air: Air, is_drop: bool, start: int, stop: int) -> None:
    """Put the followers behind their leaders, whom a drop places first."""
    constants = packed[0]
    for world in range(start, stop):
        vehicles = state.vehicles[world]
        for platoon in range(constants.num_senders):
            leader, lane = vehicles[platoon], _LANES[platoon // 4 % len(_LANES)]
            if is_drop:
                place_vehicle(constants, state.keys[world], leader, platoon, platoon % 4, lane)
            along = 1 if leader.heading in (DOWN, UP) else 0
            for rank in range(constants.followers):
                index = first_follower(constants, platoon) + rank
                vehicles[index] = leader
                behind_m = SIGNS[leader.heading] * constants.gap_m * (rank + 1)
                vehicles[index].position_m[along] -= behind_m


@helper
def take_actions(
    constants: Record, actions: Array, hybrid: Array, world: int, leaders: Array
) -> None:
    """Set each leader's RB, mode and power: from `hybrid` if that is continuous."""
    rbs = constants.num_rbs
    for platoon in range(len(leaders)):
        leader = leaders[platoon]
        if constants.continuous_power:
            place, mode, power = hybrid[world, platoon]
            leader.rb = min(int((place + f32(1)) * f32(0.5) * f32(rbs)), rbs - 1)
            leader.mode, sends = mode >= 0, power > -1 or not constants.allow_silence
            dbm = max((power + f32(1)) * f32(0.5) * constants.most_dbm, f32(LEAST_DBM))
        else:
            choice, level = divmod(np.uint32(actions[world, platoon]), np.uint32(constants.levels))
            sends = choice < 2 * rbs
            leader.rb, leader.mode, dbm = choice // 2 % rbs, choice % 2, constants.levels_dbm[level]
        leader.power_dbm, leader.power_mw = (
            (dbm, from_db(dbm)) if sends else (f32(LEAST_DBM), f32(0))
        )


@inline
def receivers_of(constants: Record, leader: Record, platoon: int) -> range:
    """The base station, or the followers."""
    if leader.mode == REPORT:
        return range(constants.base_station, constants.base_station + 1)
    return range(first_follower(constants, platoon), first_follower(constants, platoon + 1))


@helper
def worst_sinr(
    constants: Record, air: Air, key: int, gain: Array, leaders: Array, platoon: int, absent: int
) -> float:
    """Among a leader's receivers, with all the others on its RB but `absent`."""
    own, worst = leaders[platoon], f32(np.inf)
    for receiver in receivers_of(constants, own, platoon):
        signal_mw, rest_mw = f32(0), constants.noise_mw
        for sender in range(len(leaders)):
            if leaders[sender].rb == own.rb and sender != absent:
                fading = fading_of(constants, air.paths, key, receiver, sender, own.rb)
                heard_mw = leaders[sender].power_mw * gain[receiver, sender] * fading
                if sender == platoon:
                    signal_mw = heard_mw
                else:
                    rest_mw += heard_mw
        worst = min(worst, signal_mw / rest_mw)
    return worst


@inline
def link_rate_bps_hz(air: Air, leader: Record, sinr: float) -> float:
    """Reports keep Shannon's law."""
    return log2(f32(1) + sinr) if leader.mode == REPORT else rate_bps_hz(air.rate_table, sinr)
