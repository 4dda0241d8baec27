"""Large-scale gains by 3GPP's laws, or by a user's path loss, in place of the paper's Table I."""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, kernel
from ...core.vector_math import bits_of, f32, from_db
from ...radio import three_gpp
from ...radio.own import Links, own_loss_db
from ...roads.own import link_ends_m
from .channel import evolve_shadowing, mark_pairs, measure_links, renew_blockage
from .scenario import Scenario
from .state import Radio, Scene


@helper
def _blocker_loss_db(
    constants: Record, key: int, link: int, blockage: float, distance_m: float
) -> float:
    """The blocker follows from the draw behind the link's state, so it lasts as long as that."""
    own_key = draws.stream(key, draws.BLOCKER, link)
    name = bits_of(blockage)
    is_truck = draws.uniform(own_key, name) < constants.truck_share
    normal = draws.normal(draws.stream(own_key, 0, 0), draws.stream(own_key, 1, 0), name)
    height_m = three_gpp.TRUCK_HEIGHT_M if is_truck else three_gpp.CAR_HEIGHT_M
    return three_gpp.blockage_loss_db(distance_m, constants.vehicle_height_m, height_m, normal)


@kernel
def update_3gpp_channel(
    packed: Array,
    scene: Scene,
    radio: Radio,
    scratch: Array,
    clock_ms: int,
    start: int,
    stop: int,
) -> None:
    """As `update_channel`. A link that is clear but not LOS is NLOSv: a vehicle blocks it."""
    constants = packed[0]
    v2v_links = (constants.num_pairs + constants.num_ivues) * constants.num_pairs
    ground_m, travel_m = scratch[0], scratch[1]
    mast_m, antenna_m = constants.base_station_height_m, constants.vehicle_height_m
    carrier_ghz, highway = constants.carrier_ghz, constants.highway != 0
    for world in range(start, stop):
        key, roles, gain = scene.keys[world], scene.roles[world], radio.gain[world]
        clear, blockage = scene.clear[world], scene.blockage[world]
        los, shadowing = scene.los[world], scene.shadowing[world]
        measure_links(constants, roles, scene.moved_m[world], ground_m, travel_m)
        renew_blockage(constants, key, clock_ms, travel_m, blockage)
        for link in range(len(gain)):
            probability = f32(1)
            if link < v2v_links:
                probability = three_gpp.v2v_los_probability(ground_m[link], highway)
            elif constants.umi:
                probability = three_gpp.umi_los_probability(ground_m[link])
            los[link] = clear[link] & (blockage[link] < probability)
        evolve_shadowing(constants, key, clock_ms, travel_m, los, shadowing)
        for link in range(len(gain)):
            rise_m = f32(0) if link < v2v_links else mast_m - antenna_m
            distance_m = np.sqrt(ground_m[link] * ground_m[link] + rise_m * rise_m)
            if np.isnan(distance_m):  # an end has no vehicle
                gain[link] = 0
                continue
            distance_m = max(distance_m, constants.min_distance_m)
            in_street, in_sight = clear[link] != 0, los[link] != 0
            if link < v2v_links:
                loss_db = three_gpp.v2v_loss_db(distance_m, carrier_ghz, in_street, highway)
                sigma_db = (
                    three_gpp.V2V_LOS_SHADOWING_DB if in_street else three_gpp.V2V_NLOS_SHADOWING_DB
                )
                if in_street and not in_sight:
                    loss_db += _blocker_loss_db(constants, key, link, blockage[link], distance_m)
            else:
                loss_db = three_gpp.umi_loss_db(
                    ground_m[link], distance_m, carrier_ghz, mast_m, antenna_m, in_sight
                )
                sigma_db = (
                    three_gpp.UMI_LOS_SHADOWING_DB if in_sight else three_gpp.UMI_NLOS_SHADOWING_DB
                )
            gain[link] = from_db(-(loss_db + sigma_db * shadowing[link]))
        mark_pairs(constants, roles, scene.holders[world], radio.near[world], radio.pairs[world])


def apply_own_loss(scenario: Scenario, scene: Scene, radio: Radio, start: int, stop: int) -> None:
    """Replace the loss in the gains; LOS states and shadowing stay the paper's."""
    senders = scenario.num_pairs + scenario.num_ivues
    to_mast = np.arange(radio.gain.shape[1]) >= senders * scenario.num_pairs
    rise_m = to_mast * (scenario.base_station_height_m - scenario.vehicle_height_m)
    sigmas_db = np.array(
        [
            [scenario.v2v_nlos_shadowing_db, scenario.v2v_los_shadowing_db],
            [scenario.v2i_nlos_shadowing_db, scenario.v2i_los_shadowing_db],
        ]
    )
    assert callable(scenario.path_loss)
    for world in range(start, stop):  # one by one, so that no world depends on its batch
        from_m, to_m = link_ends_m(scene.roles[world], senders)
        distance_m = np.hypot(np.hypot(*(from_m - to_m).T), rise_m)
        held, los = ~np.isnan(distance_m), scene.los[world]
        links = Links(distance_m[held].clip(scenario.min_distance_m), los[held] != 0, to_mast[held])
        shadowing_db = sigmas_db[to_mast.astype(int), los] * scene.shadowing[world]
        loss_db = own_loss_db(scenario.path_loss, links) + shadowing_db[held]
        radio.gain[world, held] = 10 ** (-loss_db / 10)
