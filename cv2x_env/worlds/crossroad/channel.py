"""Large-scale gains: LOS state, path loss (the paper's Table I) and shadowing.

Each loop runs over a world's flat row of links and touches few arrays, so that it vectorises.
"""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, kernel
from ...core.vector_math import DB_PER_OCTAVE, DECADES_PER_OCTAVE, LOG2_E, exp2, f32, log2
from ...radio.shadowing import correlated
from ...radio.three_gpp import umi_los_probability
from ...roads.base import NOBODY, X_M, Y_M
from .constants import LOSS_AT_1M_DB, LOSS_PER_DECADE_DB, SHADOWING_DB
from .state import Radio, Scene

SCRATCH_ROWS = 3


@helper
def measure_links(
    constants: Record, roles: Array, moved_m: Array, distance_m: Array, travel_m: Array
) -> None:
    """Each link's length on the ground, and how far its two ends moved together."""
    pairs = constants.num_pairs
    senders = pairs + constants.num_ivues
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
    """The chance that no vehicle blocks a link that no building blocks."""
    v2v_links = constants.num_pairs * (constants.num_pairs + constants.num_ivues)
    scale, decay = constants.v2v_los_probability_scale, constants.v2v_los_probability_decay_per_m
    for link in range(v2v_links):
        probability[link] = scale * exp2(-LOG2_E * decay * distance_m[link])
    for link in range(v2v_links, len(distance_m)):
        probability[link] = umi_los_probability(distance_m[link]) if constants.umi else f32(1)


@helper
def renew_blockage(
    constants: Record, key: int, clock_ms: int, travel_m: Array, blockage: Array
) -> None:
    """Redraw at a rate set by the distance travelled: states last, and keep their probability."""
    value_key = draws.stream(key, draws.BLOCKAGE, clock_ms)
    renewal_key = draws.stream(key, draws.BLOCKAGE_RENEWAL, clock_ms)
    rate = -LOG2_E / constants.los_decorrelation_m
    for link in range(len(blockage)):
        kept = draws.uniform(renewal_key, link) < exp2(rate * travel_m[link])
        old, new = blockage[link], draws.uniform(value_key, link)
        blockage[link] = old if kept else new


@helper
def evolve_shadowing(
    constants: Record, key: int, clock_ms: int, travel_m: Array, los: Array, shadowing: Array
) -> None:
    """Gudmundson's model: correlation falls as exp(-distance travelled / decorrelation)."""
    radius_key = draws.stream(key, draws.SHADOW_RADIUS, clock_ms)
    angle_key = draws.stream(key, draws.SHADOW_ANGLE, clock_ms)
    los_rate = -LOG2_E / constants.los_decorrelation_m
    nlos_rate = -LOG2_E / constants.nlos_decorrelation_m
    for link in range(len(shadowing)):
        exponent = travel_m[link] * (los_rate if los[link] else nlos_rate)
        # Exactly 0 for a new link: nothing of the last world may stay.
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
        gain[link] = f32(0) if np.isnan(squared) else value  # NaN: an end has no vehicle


@helper
def mark_pairs(constants: Record, roles: Array, holders: Array, near: Array, pairs: Array) -> None:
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
def update_channel(
    packed: Array,
    scene: Scene,
    radio: Radio,
    scratch: Array,
    clock_ms: int,
    start: int,
    stop: int,
) -> None:
    """Bring gains, neighbours and the set of active pairs in line with the roles' positions."""
    constants = packed[0]
    senders = constants.num_pairs + constants.num_ivues
    v2v = senders * constants.num_pairs
    distance_m, travel_m, probability = scratch[0], scratch[1], scratch[2]
    for world in range(start, stop):
        key, roles, gain = scene.keys[world], scene.roles[world], radio.gain[world]
        clear, blockage = scene.clear[world], scene.blockage[world]
        los, shadowing = scene.los[world], scene.shadowing[world]
        measure_links(constants, roles, scene.moved_m[world], distance_m, travel_m)
        _los_probability(constants, distance_m, probability)
        renew_blockage(constants, key, clock_ms, travel_m, blockage)
        for link in range(len(los)):
            los[link] = clear[link] & (blockage[link] < probability[link])
        evolve_shadowing(constants, key, clock_ms, travel_m, los, shadowing)
        mast_m = constants.base_station_height_m - constants.vehicle_height_m
        for los_law, nlos_law, height_m, first, last in (
            (constants.v2v_los_law[:], constants.v2v_nlos_law[:], f32(0), np.int64(0), v2v),
            (constants.v2i_los_law[:], constants.v2i_nlos_law[:], mast_m, v2v, len(gain)),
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
        mark_pairs(constants, roles, scene.holders[world], radio.near[world], radio.pairs[world])
