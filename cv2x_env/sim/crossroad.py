"""The paper's traffic: Poisson vehicles that drive on the right along two crossing streets."""

import math
from typing import Any

import numpy as np

from ..scenario import Scenario
from . import draws
from .jit import inline, kernel
from .state import HEADING_X, HEADING_Y, NOBODY, X_M, Y_M, Array, Scene
from .vector_math import f32

LEFT, STRAIGHT, RIGHT = 1, 0, -1
_COUNT_DEVIATIONS = 6  # a drop exceeds its slots less than once in 100 million


class Crossroad:
    """The built-in `Traffic`."""

    def __init__(self, scenario: Scenario) -> None:
        mean = scenario.mean_vehicles
        self.vehicle_slots = math.ceil(mean + _COUNT_DEVIATIONS * (math.sqrt(mean) + 1))
        half_m = scenario.street_length_m / 2
        self.extent_m = (-half_m, half_m, -half_m, half_m)
        lanes = scenario.lanes_per_direction
        self._lane_offsets_m = (np.arange(-lanes, lanes) + 0.5) * scenario.lane_width_m
        # The Poisson law, given that there are enough vehicles for the roles.
        log_weights = np.cumsum(np.log(mean / np.arange(1, self.vehicle_slots + 1)))
        weights = np.append(0.0, np.exp(log_weights - log_weights.max()))
        weights[: scenario.num_roles] = 0
        self._count_cdf = np.cumsum(weights) / weights.sum()

    def allocate(self, num_worlds: int) -> None:
        self._turns = np.zeros((num_worlds, self.vehicle_slots), np.int8)

    def drop(self, packed: Array, scene: Scene, start: int, stop: int) -> None:
        _drop(packed, scene.keys, scene.vehicles, self._turns, self._count_cdf, start, stop)

    def move(self, packed: Array, scene: Scene, clock_ms: int, start: int, stop: int) -> None:
        _move(packed, scene, self._turns, clock_ms, start, stop)

    def mark_clear(self, packed: Array, scene: Scene, start: int, stop: int) -> None:
        _mark_same_street(packed, scene.roles, scene.clear, start, stop)

    def streets(self) -> Array:
        half_m = self.extent_m[1]
        along_x = np.array([[(-half_m, y_m), (half_m, y_m)] for y_m in self._lane_offsets_m])
        return np.concatenate([along_x, along_x[..., ::-1]])

    def buildings(self) -> list[Array]:
        return []


@inline
def _place(lane: Any, lane_width_m: Any, along_m: Any) -> tuple[Any, Any, Any, Any]:
    """Position and heading in a lane. Its low two bits give the direction, the rest the offset."""
    sign = f32(1) if lane & 2 else f32(-1)
    heading_x = sign if lane & 1 else f32(0)
    heading_y = sign - heading_x
    right_m = (f32(np.int32(lane >> 2)) + f32(0.5)) * lane_width_m
    x_m = along_m * heading_x + right_m * heading_y
    return x_m, along_m * heading_y - right_m * heading_x, heading_x, heading_y


@inline
def _plan_turn(draw: Any, left_probability: Any, right_probability: Any) -> int:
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
    constants = packed[0]
    lanes = 4 * constants.lanes_per_direction
    length_m, width_m = constants.street_length_m, constants.lane_width_m
    left, right = constants.left_turn_probability, constants.right_turn_probability
    slots = vehicles.shape[2]
    for world in range(start, stop):
        count_draw = draws.uniform(draws.stream(keys[world], draws.VEHICLE_COUNT, 0), 0)
        count = 0
        for fewer in range(slots):
            count += count_cdf[fewer] < count_draw
        lane_key = draws.stream(keys[world], draws.LANE, 0)
        place_key = draws.stream(keys[world], draws.PLACE, 0)
        turn_key = draws.stream(keys[world], draws.TURN, 0)
        x_m, y_m = vehicles[world, X_M], vehicles[world, Y_M]
        heading_x, heading_y = vehicles[world, HEADING_X], vehicles[world, HEADING_Y]
        for slot in range(slots):
            along_m = (draws.uniform(place_key, slot) - f32(0.5)) * length_m
            x, y, dx, dy = _place(draws.below(lane_key, slot, lanes), width_m, along_m)
            x_m[slot] = x if slot < count else f32(np.nan)
            y_m[slot], heading_x[slot], heading_y[slot] = y, dx, dy
        plans = turns[world]
        for slot in range(slots):
            plans[slot] = _plan_turn(draws.uniform(turn_key, slot), left, right)


@kernel
def _move(packed: Array, scene: Scene, turns: Array, clock_ms: int, start: int, stop: int) -> None:
    constants = packed[0]
    half_m = constants.street_length_m * f32(0.5)
    for world in range(start, stop):
        key, vehicles, holders = scene.keys[world], scene.vehicles[world], scene.holders[world]
        for slot in range(vehicles.shape[1]):
            x_m, y_m = vehicles[X_M, slot], vehicles[Y_M, slot]
            if np.isnan(x_m):
                break
            dx, dy = vehicles[HEADING_X, slot], vehicles[HEADING_Y, slot]
            before_m, right_m = x_m * dx + y_m * dy, x_m * dy - y_m * dx
            along_m = before_m + constants.travel_per_update_m
            turn = f32(turns[world, slot])
            corner_m = turn * right_m  # where this lane meets its like in the other street
            if turn != STRAIGHT and before_m < corner_m <= along_m:
                dx, dy = -turn * dy, turn * dx
                along_m -= f32(2) * corner_m
                turns[world, slot] = STRAIGHT
            x_m, y_m = along_m * dx + right_m * dy, along_m * dy - right_m * dx
            if along_m > half_m:  # it leaves, and a new vehicle arrives in its slot
                lane_key = draws.stream(key, draws.LANE, clock_ms)
                lane = draws.below(lane_key, slot, 4 * constants.lanes_per_direction)
                x_m, y_m, dx, dy = _place(lane, constants.lane_width_m, along_m - f32(2) * half_m)
                turns[world, slot] = _plan_turn(
                    draws.uniform(draws.stream(key, draws.TURN, clock_ms), slot),
                    constants.left_turn_probability,
                    constants.right_turn_probability,
                )
                for role in range(len(holders)):
                    if holders[role] == slot:
                        holders[role] = NOBODY
            vehicles[X_M, slot], vehicles[Y_M, slot] = x_m, y_m
            vehicles[HEADING_X, slot], vehicles[HEADING_Y, slot] = dx, dy


@kernel
def _mark_same_street(packed: Array, roles: Array, clear: Array, start: int, stop: int) -> None:
    constants = packed[0]
    pairs = constants.num_pairs
    senders = pairs + constants.num_ivues
    for world in range(start, stop):
        receiver_heading = roles[world, HEADING_X, senders:]
        for sender in range(senders):
            along_x = roles[world, HEADING_X, sender] != 0
            row = clear[world, sender * pairs :]
            for receiver in range(pairs):
                row[receiver] = (receiver_heading[receiver] != 0) == along_x
            clear[world, senders * pairs + sender] = 1  # the mast looks down both streets
