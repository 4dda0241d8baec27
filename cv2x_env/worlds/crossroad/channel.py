"""Large-scale gains: LOS state, shadowing, and the paper's, 3GPP's or a user's path loss.

Each loop runs over a copy's flat row of links and touches few arrays, so that it vectorises.
"""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, kernel
from ...core.vector_math import (
    DB_PER_OCTAVE,
    DECADES_PER_OCTAVE,
    LOG2_E,
    bits_of,
    exp2,
    f32,
    from_db,
    log2,
)
from ...radio import three_gpp
from ...radio.own import Links, own_loss_db
from ...radio.shadowing import correlated
from ...roads.base import NOBODY, X_M, Y_M
from ...roads.own import link_ends_m
from .scenario import Scenario
from .state import LOSS_AT_1M_DB, LOSS_PER_DECADE_DB, SHADOWING_DB, Radio, Scene

SCRATCH_ROWS = 3


@helper
def _measure_links(
    constants: Record, roles: Array, moved_m: Array, distance_m: Array, travel_m: Array
) -> None:
    """Fill in each link's length on the ground, and the summed distance that its ends moved."""
    pairs = constants.num_pairs
    senders = constants.num_senders
    receiver_x_m, receiver_y_m = roles[X_M, senders:], roles[Y_M, senders:]
    receiver_moved_m = moved_m[senders:]
    for sender in range(senders):
        x_m, y_m, sender_moved_m = roles[X_M, sender], roles[Y_M, sender], moved_m[sender]
        squared, travel = distance_m[sender * pairs :], travel_m[sender * pairs :]
        for receiver in range(pairs):
            dx, dy = receiver_x_m[receiver] - x_m, receiver_y_m[receiver] - y_m
            squared[receiver] = dx * dx + dy * dy
            travel[receiver] = sender_moved_m + receiver_moved_m[receiver]
        distance_m[senders * pairs + sender] = x_m * x_m + y_m * y_m
        travel_m[senders * pairs + sender] = sender_moved_m
    for link in range(len(distance_m)):
        distance_m[link] = np.sqrt(distance_m[link])


@helper
def _los_probability(constants: Record, distance_m: Array, probability: Array) -> None:
    """Fill in the chance that no vehicle blocks a link that no building blocks."""
    v2v_links = constants.num_pairs * constants.num_senders
    scale = constants.v2v_los_probability_scale
    decay = constants.v2v_los_probability_decay_per_m
    if constants.three_gpp:
        for link in range(v2v_links):
            probability[link] = three_gpp.v2v_los_probability(distance_m[link], constants.highway)
    else:
        for link in range(v2v_links):
            probability[link] = scale * exp2(-LOG2_E * decay * distance_m[link])
    for link in range(v2v_links, len(distance_m)):
        probability[link] = (
            three_gpp.umi_los_probability(distance_m[link]) if constants.umi else f32(1)
        )


@helper
def _renew_blockage(
    constants: Record, key: int, clock_ms: int, travel_m: Array, blockage: Array
) -> None:
    """Redraw each link's blockage value, with a chance that grows with the distance travelled.

    A link thus stays blocked or in sight for a while, and its LOS probability is unchanged.
    """
    value_key = draws.stream(key, draws.BLOCKAGE, clock_ms)
    renewal_key = draws.stream(key, draws.BLOCKAGE_RENEWAL, clock_ms)
    rate = -LOG2_E / constants.los_decorrelation_m
    for link in range(len(blockage)):
        kept = draws.uniform(renewal_key, link) < exp2(rate * travel_m[link])
        old, new = blockage[link], draws.uniform(value_key, link)
        blockage[link] = old if kept else new


@helper
def _evolve_shadowing(
    constants: Record, key: int, clock_ms: int, travel_m: Array, los: Array, shadowing: Array
) -> None:
    """Update the shadowing by Gudmundson's model.

    The correlation with the old value is exp(-distance travelled / decorrelation distance).
    """
    radius_key = draws.stream(key, draws.SHADOW_RADIUS, clock_ms)
    angle_key = draws.stream(key, draws.SHADOW_ANGLE, clock_ms)
    los_rate = -LOG2_E / constants.los_decorrelation_m
    nlos_rate = -LOG2_E / constants.nlos_decorrelation_m
    for link in range(len(shadowing)):
        exponent = travel_m[link] * (los_rate if los[link] else nlos_rate)
        # A new link's correlation is exactly 0, so that nothing of the last drop remains.
        correlation = exp2(exponent) * (f32(1) if exponent > f32(-40) else f32(0))
        innovation = draws.normal(radius_key, angle_key, link)
        shadowing[link] = correlated(shadowing[link], innovation, correlation)


@helper
def _apply_loss(
    los_law: Array,
    nlos_law: Array,
    height_m: float,
    min_distance_m: float,
    distance_m: Array,
    los: Array,
    shadowing: Array,
    gain: Array,
) -> None:
    """Turn some links' distances into gains, by one of the laws of the paper's Table I."""
    los_1m_db, nlos_1m_db = los_law[LOSS_AT_1M_DB], nlos_law[LOSS_AT_1M_DB]
    los_slope_db, nlos_slope_db = los_law[LOSS_PER_DECADE_DB], nlos_law[LOSS_PER_DECADE_DB]
    los_sigma_db, nlos_sigma_db = los_law[SHADOWING_DB], nlos_law[SHADOWING_DB]
    least = min_distance_m * min_distance_m
    for link in range(len(gain)):
        squared = distance_m[link] * distance_m[link] + height_m * height_m
        decades = f32(0.5) * DECADES_PER_OCTAVE * log2(squared if squared > least else least)
        los_db = los_1m_db + los_slope_db * decades + los_sigma_db * shadowing[link]
        nlos_db = nlos_1m_db + nlos_slope_db * decades + nlos_sigma_db * shadowing[link]
        value = exp2((los_db if los[link] else nlos_db) * (f32(-1) / DB_PER_OCTAVE))
        gain[link] = f32(0) if np.isnan(squared) else value  # NaN means that an end has no vehicle.


@helper
def _mark_pairs(constants: Record, roles: Array, holders: Array, near: Array, pairs: Array) -> None:
    """Note each pair's neighbours, and whether it is active."""
    x_m, y_m, receivers = roles[X_M], roles[Y_M], holders[len(holders) - len(pairs) :]
    reach = constants.neighbour_range_m * constants.neighbour_range_m
    for pair in range(len(near)):
        own_x_m, own_y_m, row = x_m[pair], y_m[pair], near[pair]
        for other in range(len(row)):
            dx, dy = x_m[other] - own_x_m, y_m[other] - own_y_m
            row[other] = dx * dx + dy * dy <= reach
        row[pair] = 0
        pairs[pair].active = pairs[pair].enabled & (receivers[pair] != NOBODY)


@kernel
def update_links(
    packed: Array, scene: Scene, radio: Radio, scratch: Array, clock_ms: int, start: int, stop: int
) -> None:
    """Bring LOS states, shadowing, neighbours and the active pairs in line with the positions.

    With the paper's channel, this also writes the gains. With a 3GPP channel, it leaves each link's
    length on the ground in `radio.gain` for `apply_3gpp_loss`. That kernel is separate so that it
    is compiled only when a scenario needs it.
    """
    constants = packed[0]
    v2v = constants.num_senders * constants.num_pairs
    rise_m = constants.base_station_height_m - constants.vehicle_height_m
    distance_m, travel_m, probability = scratch[0], scratch[1], scratch[2]
    for env_index in range(start, stop):
        key = scene.keys[env_index]
        roles = scene.roles[env_index]
        gain = radio.gain[env_index]
        clear = scene.clear[env_index]
        blockage = scene.blockage[env_index]
        los = scene.los[env_index]
        shadowing = scene.shadowing[env_index]
        _measure_links(constants, roles, scene.moved_m[env_index], distance_m, travel_m)
        _los_probability(constants, distance_m, probability)
        _renew_blockage(constants, key, clock_ms, travel_m, blockage)
        for link in range(len(los)):
            los[link] = clear[link] & (blockage[link] < probability[link])
        _evolve_shadowing(constants, key, clock_ms, travel_m, los, shadowing)
        _mark_pairs(
            constants,
            roles,
            scene.holders[env_index],
            radio.near[env_index],
            radio.pairs[env_index],
        )
        if constants.three_gpp:
            for link in range(len(gain)):
                gain[link] = distance_m[link]
            continue
        for los_law, nlos_law, height_m, first, last in (
            (constants.v2v_los_law[:], constants.v2v_nlos_law[:], f32(0), np.int64(0), v2v),
            (constants.v2i_los_law[:], constants.v2i_nlos_law[:], rise_m, v2v, len(gain)),
        ):
            _apply_loss(
                los_law,
                nlos_law,
                height_m,
                constants.min_distance_m,
                distance_m[first:last],
                los[first:last],
                shadowing[first:last],
                gain[first:last],
            )


@helper
def _blocker_loss_db(
    constants: Record, key: int, link: int, blockage: float, distance_m: float
) -> float:
    """Return the loss that the vehicle which blocks a link adds.

    The vehicle's type and loss are derived from the link's `blockage` value, so they change only
    when that value is redrawn.
    """
    own_key = draws.stream(key, draws.BLOCKER, link)
    name = bits_of(blockage)
    is_truck = draws.uniform(own_key, name) < constants.truck_share
    normal = draws.normal(draws.stream(own_key, 0, 0), draws.stream(own_key, 1, 0), name)
    height_m = three_gpp.TRUCK_HEIGHT_M if is_truck else three_gpp.CAR_HEIGHT_M
    return three_gpp.blockage_loss_db(distance_m, constants.vehicle_height_m, height_m, normal)


@kernel
def apply_3gpp_loss(packed: Array, scene: Scene, radio: Radio, start: int, stop: int) -> None:
    """Turn the lengths that `update_links` left in `radio.gain` into gains.

    A link that is clear but not LOS is NLOSv: a vehicle blocks it.
    """
    constants = packed[0]
    base_height_m = constants.base_station_height_m
    antenna_m = constants.vehicle_height_m
    carrier_ghz = constants.carrier_ghz
    for env_index in range(start, stop):
        gain = radio.gain[env_index]
        for link in range(len(gain)):
            is_v2v = link < constants.num_senders * constants.num_pairs
            ground_m = gain[link]
            if np.isnan(ground_m):  # An end has no vehicle.
                gain[link] = 0
                continue
            rise_m = f32(0) if is_v2v else base_height_m - antenna_m
            distance_m = max(
                np.sqrt(ground_m * ground_m + rise_m * rise_m), constants.min_distance_m
            )
            in_street = scene.clear[env_index, link] != 0
            in_sight = scene.los[env_index, link] != 0
            if is_v2v:
                loss_db = three_gpp.v2v_loss_db(
                    distance_m, carrier_ghz, in_street, constants.highway
                )
                sigma_db = three_gpp.V2V_SHADOWING_DB[np.int64(in_street)]
                if in_street and not in_sight:
                    loss_db += _blocker_loss_db(
                        constants,
                        scene.keys[env_index],
                        link,
                        scene.blockage[env_index, link],
                        distance_m,
                    )
            else:
                loss_db = three_gpp.umi_loss_db(
                    ground_m, distance_m, carrier_ghz, base_height_m, antenna_m, in_sight
                )
                sigma_db = three_gpp.UMI_SHADOWING_DB[np.int64(in_sight)]
            gain[link] = from_db(-(loss_db + sigma_db * scene.shadowing[env_index, link]))


def apply_own_loss(scenario: Scenario, scene: Scene, radio: Radio, start: int, stop: int) -> None:
    """Compute the gains from a user's path loss, with the paper's LOS states and shadowing."""
    senders = scenario.num_senders
    is_uplink = np.arange(radio.gain.shape[1]) >= senders * scenario.num_pairs
    rise_m = is_uplink * (scenario.base_station_height_m - scenario.vehicle_height_m)
    sigmas_db = np.array(
        [
            [scenario.v2v_nlos_shadowing_db, scenario.v2v_los_shadowing_db],
            [scenario.v2i_nlos_shadowing_db, scenario.v2i_los_shadowing_db],
        ]
    )
    assert callable(scenario.path_loss)
    for env_index in range(start, stop):  # Separate calls keep a copy independent of its batch.
        from_m, to_m = link_ends_m(scene.roles[env_index], senders)
        distance_m = np.hypot(np.hypot(*(from_m - to_m).T), rise_m)
        held = ~np.isnan(distance_m)
        los = scene.los[env_index]
        links = Links(
            distance_m[held].clip(scenario.min_distance_m), los[held] != 0, is_uplink[held]
        )
        shadowing_db = sigmas_db[is_uplink.astype(int), los] * scene.shadowing[env_index]
        loss_db = own_loss_db(scenario.path_loss, links) + shadowing_db[held]
        radio.gain[env_index, held] = 10 ** (-loss_db / 10)
