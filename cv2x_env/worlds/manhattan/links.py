"""One subframe on the air: who sends what, and what arrives of it."""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import f32, from_db
from ...urban.fading import fading_of

BITS_PER_MBPS = 1000  # in one subframe


@helper
def take_actions(
    constants: Record, actions: Array, hybrid: Array, world: int, links: Array
) -> None:
    """Set each link's RB and power: from `hybrid` with continuous power, else from `actions`."""
    rbs = constants.num_rbs
    for index in range(len(links)):
        link = links[index]
        if constants.continuous_power:
            place, power = hybrid[world, index, 0], hybrid[world, index, 1]
            link.rb = min(int((place + f32(1)) * f32(0.5) * f32(rbs)), rbs - 1)
            power_mw = from_db(constants.middle_dbm + power * constants.half_span_db)
            power_mw *= f32(power > -1)
        else:
            level, link.rb = divmod(np.uint32(actions[world, index]), np.uint32(rbs))
            power_mw = constants.powers_mw[level]
        link.power_mw = power_mw * f32(link.load_bits > 0)


@inline
def from_uplink_mw(
    constants: Record, paths: Array, key: int, gain: Array, receiver: int, rb: int
) -> float:
    """What a receiver gets of the uplink on an RB, if that has one."""
    if rb >= constants.num_ivues:
        return f32(0)
    mean_mw = constants.ivue_mw * gain[receiver, rb]
    if receiver == constants.base_station and not constants.ivue_fading:
        return mean_mw
    return mean_mw * fading_of(constants, paths, key, receiver, rb, rb)


@inline
def from_link_mw(
    constants: Record, paths: Array, key: int, gain: Array, links: Array, receiver: int, index: int
) -> float:
    """What a receiver gets of a V2V link."""
    sender, link = index // constants.num_neighbours, links[index]
    fading = fading_of(constants, paths, key, receiver, sender, link.rb)
    return link.power_mw * gain[receiver, sender] * fading
