"""TR 36.885's 3 x 3 city blocks and their traffic, as the Manhattan grid's original has them.

Kernels read `BlockSettings.block_constants` from their record.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core import draws
from ..core.arrays import Array, Record
from ..core.jit import helper, kernel
from ..core.settings import Settings, setting

_WIDTH_M, _HEIGHT_M = 375.0, 649.5  # these and the lanes are at a `map_scale` of 1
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
SIGNS = np.array([-1.0, 1.0, -1.0, 1.0])
_CLOCKWISE = np.array([LEFT, RIGHT, UP, DOWN])
_RIM_LANE = np.array([5, 0, 0, 5])  # of each heading
_TURN_PROBABILITY, _MOVE_MS, _LANE_WIDTH_M = 0.4, 100, 1.75


@dataclass(frozen=True, kw_only=True)
class BlockSettings(Settings):
    """The map and its traffic."""

    map_scale: float = setting(1.0, 0.25, 10)
    """A factor on the map of 375 m by 649 m. TR 36.885's own size is 2."""
    base_station_position: tuple[float, ...] | None = setting(None, -10_000, 10_000)
    """x and y in metres from the map's lower left corner. By default the middle, or without
    `corrected` the opposite corner.
    """
    speed_kmh: float | None = setting(None, 0, 500)
    """Of every vehicle. By default each draws its own."""
    min_speed_m_s: int = setting(10, 0, 140)
    """The least of those drawn speeds, which are whole numbers."""
    max_speed_m_s: int = setting(14, 0, 140)
    """The most."""
    corrected: bool = True
    """Whether the path loss is continuous, the base station is in the middle, and two smaller
    faults of the original code are mended. Under the `-v0` ids the default is false.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base_station_position is not None and len(self.base_station_position) != 2:
            raise ValueError("base_station_position must be two numbers, x and y")
        if self.min_speed_m_s > self.max_speed_m_s:
            raise ValueError(
                f"min_speed_m_s ({self.min_speed_m_s}) must not exceed "
                f"max_speed_m_s ({self.max_speed_m_s})"
            )

    @property
    def map_size_m(self) -> tuple[float, float]:
        """Its width and height: whole metres, unless that would cut off the last lane."""
        scale = self.map_scale
        return (
            float(max(int(_WIDTH_M * scale), LANES_M[:LEFT].max() * scale)),
            float(max(int(_HEIGHT_M * scale), LANES_M[LEFT:].max() * scale)),
        )

    @property
    def base_station_m(self) -> tuple[float, float]:
        """Where it stands: x and y."""
        scale = self.map_scale / (2 if self.corrected else 1)
        x_m, y_m = self.base_station_position or (_WIDTH_M * scale, _HEIGHT_M * scale)
        return x_m, y_m

    def block_constants(self) -> dict[str, float | tuple[float, float]]:
        """What the kernels of the traffic and of the urban channel read."""
        slowest_m_s, speeds = float(self.min_speed_m_s), self.max_speed_m_s - self.min_speed_m_s + 1
        if self.speed_kmh is not None:
            slowest_m_s, speeds = self.speed_kmh / 3.6, 1
        longest_move_m = (slowest_m_s + speeds - 1) * _MOVE_MS / 1000
        return {
            "map_scale": self.map_scale,
            "map_size_m": self.map_size_m,
            "base_station_m": self.base_station_m,
            "corrected": self.corrected,
            "slowest_m_s": slowest_m_s,
            "speeds": speeds,
            "parts_of_a_move": math.floor(longest_move_m / (_LANE_WIDTH_M * self.map_scale)) + 1,
        }

    def unused_block_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """For `unused_settings`."""
        if self.speed_kmh is not None:
            yield ("min_speed_m_s", "max_speed_m_s"), "speed_kmh gives the speed"

    def lane_lines(self) -> Array:
        """For drawing: segments (count, 2 ends, x and y)."""
        (width_m, height_m), lanes_m = self.map_size_m, LANES_M * self.map_scale
        vertical = [[(x_m, 0), (x_m, height_m)] for x_m in lanes_m[:LEFT].ravel()]
        return np.array(vertical + [[(0, y_m), (width_m, y_m)] for y_m in lanes_m[LEFT:].ravel()])


@helper
def place_vehicle(
    constants: Record, world_key: int, vehicle: Record, index: int, heading: int, lane: int
) -> None:
    """Put a world's `index`-th vehicle at a whole metre of a lane, and draw its speed."""
    along = 1 if heading in (DOWN, UP) else 0
    place_key = draws.stream(world_key, draws.PLACE, 0)
    vehicle.position_m[along] = draws.below(place_key, index, int(constants.map_size_m[along]))
    vehicle.position_m[1 - along] = LANES_M[heading, lane] * constants.map_scale
    faster_m_s = draws.below(draws.stream(world_key, draws.SPEED, 0), index, constants.speeds)
    vehicle.heading, vehicle.speed_m_s = heading, constants.slowest_m_s + faster_m_s


@kernel
def drop_vehicles(packed: Array, keys: Array, vehicles: Array, start: int, stop: int) -> None:
    """In groups of four, one for each heading, which share a lane index."""
    for world in range(start, stop):
        lane_key = draws.stream(keys[world], draws.LANE, 0)
        for index in range(vehicles.shape[1]):
            lane = draws.below(lane_key, index // 4, LANES_M.shape[1])
            place_vehicle(packed[0], keys[world], vehicles[world, index], index, index % 4, lane)


@helper
def _move(constants: Record, vehicle: Record, travel_m: float, draw: float) -> None:
    """A move is too short to pass two lanes."""
    heading, position_m = vehicle.heading, vehicle.position_m
    along = 1 if heading in (DOWN, UP) else 0
    before_m = position_m[along]
    position_m[along] += SIGNS[heading] * travel_m
    for crossing in range(2 * along, 2 * along + 2) if draw < _TURN_PROBABILITY else range(0):
        for unscaled_m in LANES_M[crossing]:
            lane_m = unscaled_m * constants.map_scale
            to_corner_m = (lane_m - before_m) * SIGNS[heading]
            if 0 < to_corner_m <= travel_m:
                adds = crossing == RIGHT and not constants.corrected  # a slip of a sign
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
    """Drive on, in moves of at most 0.1 s, and shorter ones at high speeds."""
    constants, count = packed[0], vehicles.shape[1]
    moves = -(-elapsed_ms // _MOVE_MS) * constants.parts_of_a_move
    for world in range(start, stop):
        key = draws.stream(keys[world], draws.TURN, clock_ms)
        for move in range(moves):
            for index in range(count):
                vehicle = vehicles[world, index]
                travel_m = vehicle.speed_m_s * elapsed_ms / 1000 / moves
                _move(constants, vehicle, travel_m, draws.uniform(key, move * count + index))
