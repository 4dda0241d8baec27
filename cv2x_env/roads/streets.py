"""Poisson vehicles that drive on the right along straight streets: a crossroad, grid or highway.

A vehicle that reaches the edge leaves, and a new one enters on a random lane.
"""

import math

import numpy as np

from ..core import draws
from ..core.arrays import Array, Record, pack
from ..core.jit import inline, kernel
from ..core.vector_math import f32
from .base import HEADING_X, HEADING_Y, NOBODY, X_M, Y_M, Fleet, Roads
from .settings import RoadSettings

LEFT, STRAIGHT, RIGHT = 1, 0, -1
_COUNT_DEVIATIONS = 6  # A drop then exceeds its slots less than once in 100 million.
# The traffic has settled once a vehicle could have crossed the whole map this many times.
_SETTLING_CROSSINGS = 2.5
_MOVES_PER_BLOCK = 25


class Streets(Roads):
    """The built-in streets.

    A drop has a Poisson number of vehicles with the mean `mean_vehicles`, conditioned on there
    being at least `least_vehicles`.
    """

    def __init__(self, settings: RoadSettings, mean_vehicles: float, least_vehicles: int) -> None:
        mean = mean_vehicles
        self.vehicle_slots = math.ceil(mean + _COUNT_DEVIATIONS * (math.sqrt(mean) + 1))
        length_m, self._settings = settings.street_length_m, settings
        self.extent_m = (-length_m / 2, length_m / 2, -length_m / 2, length_m / 2)
        block_m = length_m / settings.streets_each_way
        if settings.speed_kmh > 0:
            ms_per_m = min(3600 / settings.speed_kmh, 1e6)
            self.settling_ms = round(_SETTLING_CROSSINGS * length_m * ms_per_m)
            self.longest_move_ms = round(block_m / _MOVES_PER_BLOCK * ms_per_m)
        turning = not settings.is_one_road
        self._packed = pack(
            {
                "streets": settings.streets_each_way,
                "lanes_per_direction": settings.lanes_per_direction,
                "along_x_only": settings.is_one_road,
                "length_m": length_m,
                "block_m": block_m,
                "lane_width_m": settings.lane_width_m,
                "left": settings.left_turn_probability * turning,
                "right": settings.right_turn_probability * turning,
            }
        )
        log_weights = np.cumsum(np.log(mean / np.arange(1, self.vehicle_slots + 1)))
        weights = np.append(0.0, np.exp(log_weights - log_weights.max()))
        weights[:least_vehicles] = 0
        self._count_cdf = np.cumsum(weights) / weights.sum()

    def allocate(self, num_worlds: int) -> None:
        self._turns = np.zeros((num_worlds, self.vehicle_slots), np.int8)

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        _drop(self._packed, fleet.keys, fleet.vehicles, self._turns, self._count_cdf, start, stop)

    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        travel_m = f32(self._settings.speed_kmh / 3.6 * elapsed_ms / 1000)
        _move(self._packed, *fleet, self._turns, travel_m, time_ms, start, stop)

    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        _mark_same_street(self._packed, roles, senders, clear, start, stop)

    def streets(self) -> Array:
        settings, half_m = self._settings, self.extent_m[1]
        count = settings.streets_each_way
        centres_m = (np.arange(count) - (count - 1) / 2) * 2 * half_m / count
        lanes_m = centres_m[:, None] + settings.lanes_m
        along_x = np.array([[(-half_m, y_m), (half_m, y_m)] for y_m in lanes_m.ravel()])
        return along_x if settings.is_one_road else np.concatenate([along_x, along_x[..., ::-1]])


@inline
def _nearest_centre_m(roads: Record, offset_m: float) -> float:
    """Return the offset of the street centre that is nearest to `offset_m`."""
    last = f32(roads.streets - 1)
    index = np.floor(offset_m / roads.block_m + f32(0.5) * (last + f32(1)))
    index = index if index > f32(0) else f32(0)
    return ((index if index < last else last) - f32(0.5) * last) * roads.block_m


@inline
def _place(roads: Record, key: int, slot: int, along_m: float) -> tuple[float, float, float, float]:
    """Draw a lane, and return the x, y and heading of a vehicle that is `along_m` along it.

    The lowest two bits of the lane's number give its direction. The others give its street, and its
    place in that street.
    """
    lane = np.int32(draws.below(key, slot, 4 * roads.lanes_per_direction * roads.streets))
    sign = f32(1) if lane & 2 else f32(-1)
    heading_x = sign if (lane | np.int32(roads.along_x_only)) & 1 else f32(0)
    heading_y = sign - heading_x
    outward, per_street = f32(np.int32(lane >> 2)) + f32(0.5), f32(roads.lanes_per_direction)
    street = np.floor(outward / per_street)
    right_m = (outward - street * per_street) * roads.lane_width_m
    right_m += (street - f32(0.5) * f32(roads.streets - 1)) * roads.block_m
    x_m = along_m * heading_x + right_m * heading_y
    return x_m, along_m * heading_y - right_m * heading_x, heading_x, heading_y


@inline
def _plan_turn(draw: float, left_probability: float, right_probability: float) -> int:
    if draw < left_probability:
        return LEFT
    return RIGHT if draw < left_probability + right_probability else STRAIGHT


@kernel
def _drop(
    packed: Array,
    keys: Array,
    vehicles: Array,
    turns: Array,
    count_cdf: Array,
    start: int,
    stop: int,
) -> None:
    roads, slots = packed[0], vehicles.shape[2]
    length_m, left, right = roads.length_m, roads.left, roads.right
    for env_index in range(start, stop):
        count_draw = draws.uniform(draws.stream(keys[env_index], draws.VEHICLE_COUNT, 0), 0)
        count = 0
        for fewer in range(slots):
            count += count_cdf[fewer] < count_draw
        lane_key = draws.stream(keys[env_index], draws.LANE, 0)
        place_key = draws.stream(keys[env_index], draws.PLACE, 0)
        turn_key = draws.stream(keys[env_index], draws.TURN, 0)
        x_m = vehicles[env_index, X_M]
        y_m = vehicles[env_index, Y_M]
        heading_x = vehicles[env_index, HEADING_X]
        heading_y = vehicles[env_index, HEADING_Y]
        for slot in range(slots):
            along_m = (draws.uniform(place_key, slot) - f32(0.5)) * length_m
            x, y, dx, dy = _place(roads, lane_key, slot, along_m)
            x_m[slot] = x if slot < count else f32(np.nan)
            y_m[slot], heading_x[slot], heading_y[slot] = y, dx, dy
        plans = turns[env_index]
        for slot in range(slots):
            plans[slot] = _plan_turn(draws.uniform(turn_key, slot), left, right)


@kernel
def _move(
    packed: Array,
    keys: Array,
    all_vehicles: Array,
    all_holders: Array,
    turns: Array,
    travel_m: float,
    time_ms: int,
    start: int,
    stop: int,
) -> None:
    roads = packed[0]
    half_m, is_grid = roads.length_m * f32(0.5), roads.streets > 1
    for env_index in range(start, stop):
        vehicles = all_vehicles[env_index]
        holders = all_holders[env_index]
        turn_key = draws.stream(keys[env_index], draws.TURN, time_ms)
        for slot in range(vehicles.shape[1]):
            x_m, y_m = vehicles[X_M, slot], vehicles[Y_M, slot]
            if np.isnan(x_m):
                break
            dx, dy = vehicles[HEADING_X, slot], vehicles[HEADING_Y, slot]
            before_m, right_m = x_m * dx + y_m * dy, x_m * dy - y_m * dx
            along_m = before_m + travel_m
            junction_m = street_m = f32(0)
            plans = False
            if is_grid:
                junction_m = _nearest_centre_m(roads, before_m)
                street_m = _nearest_centre_m(roads, right_m)
                # A vehicle plans its next turn when it is halfway down a block.
                plans = _nearest_centre_m(roads, along_m) != junction_m
            turn = f32(turns[env_index, slot])
            # The corner is where this lane meets the matching lane of the other street.
            corner_m = junction_m + turn * (right_m - street_m)
            if (turn != STRAIGHT) & (before_m < corner_m) & (corner_m <= along_m):
                dx, dy = -turn * dy, turn * dx
                along_m -= corner_m + turn * right_m
                right_m = turn * corner_m
                turns[env_index, slot] = STRAIGHT
            x_m, y_m = along_m * dx + right_m * dy, along_m * dy - right_m * dx
            if along_m > half_m:
                lane_key = draws.stream(keys[env_index], draws.LANE, time_ms)
                x_m, y_m, dx, dy = _place(roads, lane_key, slot, along_m - f32(2) * half_m)
                plans = True
                for role in range(len(holders)):
                    if holders[role] == slot:
                        holders[role] = NOBODY
            if plans:
                draw = draws.uniform(turn_key, slot)
                turns[env_index, slot] = _plan_turn(draw, roads.left, roads.right)
            vehicles[X_M, slot], vehicles[Y_M, slot] = x_m, y_m
            vehicles[HEADING_X, slot], vehicles[HEADING_Y, slot] = dx, dy


@inline
def _street_of(roads: Record, roles: Array, role: int) -> float:
    """Return a number that identifies the street of a role's vehicle.

    It is 0 or 1 for the two streets through the middle of the map.
    """
    along_x = roles[HEADING_X, role] != 0
    if roads.streets == 1:
        return f32(along_x)
    across_m = roles[Y_M, role] if along_x else roles[X_M, role]
    return _nearest_centre_m(roads, across_m) + f32(along_x)


@kernel
def _mark_same_street(
    packed: Array, all_roles: Array, senders: int, clear: Array, start: int, stop: int
) -> None:
    """Mark a link as clear if both its ends are on one street.

    The base station is in sight from the streets that pass through the middle.
    """
    roads = packed[0]
    receivers = all_roles.shape[2] - senders
    for env_index in range(start, stop):
        roles = all_roles[env_index]
        for sender in range(senders):
            street = _street_of(roads, roles, sender)
            row = clear[env_index, sender * receivers :]
            for receiver in range(receivers):
                row[receiver] = _street_of(roads, roles, senders + receiver) == street
            clear[env_index, senders * receivers + sender] = 0 <= street <= 1
