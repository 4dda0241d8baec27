"""The original's map and traffic: TR 36.885's grid of 3 x 3 blocks, at half its size."""

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, kernel

WIDTH_M, HEIGHT_M = 375, 649
DOWN, UP, LEFT, RIGHT = range(4)  # the order in which a group of four is dropped
LANES_M = np.array(  # the fixed coordinate of each heading's six lanes
    [
        [122.375, 124.125, 247.375, 249.125, 372.375, 374.125],
        [0.875, 2.625, 125.875, 127.625, 250.875, 252.625],
        [0.875, 2.625, 217.375, 219.125, 433.875, 435.625],
        [213.875, 215.625, 430.375, 432.125, 646.875, 648.625],
    ]
)
VEHICLE = np.dtype([("position_m", "f8", (2,)), ("heading", "i8"), ("speed_m_s", "f8")])
_SIGNS = np.array([-1.0, 1.0, -1.0, 1.0])
_CLOCKWISE = np.array([LEFT, RIGHT, UP, DOWN])
_RIM_LANE = np.array([5, 0, 0, 5])  # of each heading
_SLOWEST_M_S, _SPEEDS, _TURN_PROBABILITY, _MOVE_MS = 10, 5, 0.4, 100


@kernel
def drop_vehicles(keys: Array, vehicles: Array, start: int, stop: int) -> None:
    """Each group of four shares one lane index. Places and speeds are whole numbers."""
    for world in range(start, stop):
        for index in range(vehicles.shape[1]):
            vehicle, key, heading = vehicles[world, index], keys[world], index % 4
            along = 1 if heading in (DOWN, UP) else 0
            lane = draws.below(draws.stream(key, draws.LANE, 0), index // 4, LANES_M.shape[1])
            length_m = HEIGHT_M if along else WIDTH_M
            vehicle.position_m[along] = draws.below(
                draws.stream(key, draws.PLACE, 0), index, length_m
            )
            vehicle.position_m[1 - along], vehicle.heading = LANES_M[heading, lane], heading
            vehicle.speed_m_s = _SLOWEST_M_S + draws.below(
                draws.stream(key, draws.SPEED, 0), index, _SPEEDS
            )


@helper
def _move(vehicle: Record, travel_m: float, draw: float, corrected: bool) -> None:
    """A move is too short to pass two lanes."""
    heading, position_m = vehicle.heading, vehicle.position_m
    along = 1 if heading in (DOWN, UP) else 0
    before_m = position_m[along]
    position_m[along] += _SIGNS[heading] * travel_m
    for crossing in range(2 * along, 2 * along + 2) if draw < _TURN_PROBABILITY else range(0):
        for lane_m in LANES_M[crossing]:
            to_corner_m = (lane_m - before_m) * _SIGNS[heading]
            if 0 < to_corner_m <= travel_m:
                adds = crossing == RIGHT and not corrected  # the original's slip of a sign
                position_m[along] = lane_m
                position_m[1 - along] += _SIGNS[crossing] * (
                    travel_m + (to_corner_m if adds else -to_corner_m)
                )
                vehicle.heading = crossing
    heading = vehicle.heading
    along = 1 if heading in (DOWN, UP) else 0
    if not 0 <= position_m[along] <= (HEIGHT_M if along else WIDTH_M):
        heading = _CLOCKWISE[heading]
        vehicle.heading, position_m[along] = heading, LANES_M[heading, _RIM_LANE[heading]]


@kernel
def move_vehicles(
    keys: Array,
    vehicles: Array,
    clock_ms: int,
    elapsed_ms: int,
    corrected: bool,
    start: int,
    stop: int,
) -> None:
    """Drive on, in moves of at most 0.1 s."""
    moves, count = -(-elapsed_ms // _MOVE_MS), vehicles.shape[1]
    for world in range(start, stop):
        key = draws.stream(keys[world], draws.TURN, clock_ms)
        for move in range(moves):
            for index in range(count):
                vehicle = vehicles[world, index]
                travel_m = vehicle.speed_m_s * elapsed_ms / 1000 / moves
                _move(vehicle, travel_m, draws.uniform(key, move * count + index), corrected)


def lane_lines() -> Array:
    """For drawing: segments (count, 2 ends, x and y)."""
    vertical = [[(x_m, 0), (x_m, HEIGHT_M)] for x_m in LANES_M[:LEFT].ravel()]
    return np.array(vertical + [[(0, y_m), (WIDTH_M, y_m)] for y_m in LANES_M[LEFT:].ravel()])
