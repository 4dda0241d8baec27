"""TR 36.885's 3 x 3 city blocks and their traffic, as the Manhattan grid's original has them.

Kernels read `UrbanSettings.kernel_constants` from their record.
"""

import numpy as np

from ..core import draws
from ..core.arrays import Array, Record
from ..core.jit import helper, kernel

# These sizes and the lanes' coordinates hold at a `map_scale` of 1.
WIDTH_M = 375.0
HEIGHT_M = 649.5
LANE_WIDTH_M = 1.75
DOWN, UP, LEFT, RIGHT = range(4)  # A group of four is dropped in this order.
# Each row holds the fixed coordinates of one heading's six lanes.
LANES_M = np.array(
    [
        [122.375, 124.125, 247.375, 249.125, 372.375, 374.125],
        [0.875, 2.625, 125.875, 127.625, 250.875, 252.625],
        [0.875, 2.625, 217.375, 219.125, 433.875, 435.625],
        [213.875, 215.625, 430.375, 432.125, 646.875, 648.625],
    ]
)
VEHICLE = np.dtype([("position_m", "f8", (2,)), ("heading", "i8"), ("speed_m_s", "f8")])
SIGNS = np.array([-1.0, 1.0, -1.0, 1.0])
_CLOCKWISE = np.array([LEFT, RIGHT, UP, DOWN])
# A vehicle at the map's edge turns into this lane of its new heading.
_RIM_LANE = np.array([5, 0, 0, 5])
_TURN_PROBABILITY = 0.4
MOVE_MS = 100


@helper
def place_vehicle(
    constants: Record, copy_key: int, vehicle: Record, index: int, heading: int, lane: int
) -> None:
    """Put a copy's `index`-th vehicle at a random whole metre of a lane, and draw its speed."""
    along = 1 if heading in (DOWN, UP) else 0
    place_key = draws.stream(copy_key, draws.PLACE, 0)
    vehicle.position_m[along] = draws.below(place_key, index, int(constants.map_size_m[along]))
    vehicle.position_m[1 - along] = LANES_M[heading, lane] * constants.map_scale
    faster_m_s = draws.below(draws.stream(copy_key, draws.SPEED, 0), index, constants.speeds)
    vehicle.heading, vehicle.speed_m_s = heading, constants.slowest_m_s + faster_m_s


@kernel
def drop_vehicles(packed: Array, keys: Array, vehicles: Array, start: int, stop: int) -> None:
    """Place the vehicles in groups of four, which have one lane index and all four headings."""
    for env_index in range(start, stop):
        lane_key = draws.stream(keys[env_index], draws.LANE, 0)
        for index in range(vehicles.shape[1]):
            lane = draws.below(lane_key, index // 4, LANES_M.shape[1])
            place_vehicle(
                packed[0], keys[env_index], vehicles[env_index, index], index, index % 4, lane
            )


@helper
def _move(constants: Record, vehicle: Record, travel_m: float, draw: float) -> None:
    """Move one vehicle, which may turn. The move must be too short to cross two lanes."""
    heading, position_m = vehicle.heading, vehicle.position_m
    along = 1 if heading in (DOWN, UP) else 0
    before_m = position_m[along]
    position_m[along] += SIGNS[heading] * travel_m
    for crossing in range(2 * along, 2 * along + 2) if draw < _TURN_PROBABILITY else range(0):
        for unscaled_m in LANES_M[crossing]:
            lane_m = unscaled_m * constants.map_scale
            to_corner_m = (lane_m - before_m) * SIGNS[heading]
            if 0 < to_corner_m <= travel_m:
                # The original has a wrong sign.
                adds = crossing == RIGHT and not constants.corrected
                position_m[along] = lane_m
                position_m[1 - along] += SIGNS[crossing] * (
                    travel_m + (to_corner_m if adds else -to_corner_m)
                )
                vehicle.heading = crossing
    heading = vehicle.heading
    along = 1 if heading in (DOWN, UP) else 0
    if not 0 <= position_m[along] <= constants.map_size_m[along]:
        heading = _CLOCKWISE[heading]
        vehicle.heading = heading
        position_m[along] = LANES_M[heading, _RIM_LANE[heading]] * constants.map_scale


@kernel
def move_vehicles(
    packed: Array,
    keys: Array,
    vehicles: Array,
    clock_ms: int,
    elapsed_ms: int,
    start: int,
    stop: int,
) -> None:
    """Drive all vehicles for `elapsed_ms`, in moves of at most 0.1 s, or less at high speeds."""
    constants, count = packed[0], vehicles.shape[1]
    moves = -(-elapsed_ms // MOVE_MS) * constants.parts_of_a_move
    for env_index in range(start, stop):
        key = draws.stream(keys[env_index], draws.TURN, clock_ms)
        for move in range(moves):
            for index in range(count):
                vehicle = vehicles[env_index, index]
                travel_m = vehicle.speed_m_s * elapsed_ms / 1000 / moves
                _move(constants, vehicle, travel_m, draws.uniform(key, move * count + index))
