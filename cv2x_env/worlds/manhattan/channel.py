"""The slow channel, renewed with each move: receivers, path loss and shadowing."""

import math

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32
from ...radio.own import Links, own_loss_db
from ...radio.shadowing import correlated
from .scenario import AT_BASE_STATION_DB, AT_VEHICLE_DB, Manhattan
from .state import State

SAME_STREET_M = 7
_SELF_LOSS_DB, _MAST_ABOVE_M, _LEAST_M, _BREAKPOINT_M = 50.0, 23.5, 3.0, 20 / 3
_V2V_SIGMA_DB, _V2I_SIGMA_DB, _V2V_DECORRELATION_M, _V2I_DECORRELATION_M = 3, 8, 10, 50
_CARRIER_DECADES = math.log10(2 / 5)  # WINNER+ B1 is written for 5 GHz


@inline
def _los_db(distance_m: float, corrected: bool) -> float:
    """WINNER+ B1. The original's far branch takes heights of 1.5 m, and its breakpoint 0.5 m."""
    if distance_m < _BREAKPOINT_M:
        return 22.7 * math.log10(max(distance_m, _LEAST_M)) + 41 + 20 * _CARRIER_DECADES
    heights_db = 2 * 17.3 * math.log10(0.5 if corrected else 1.5)
    return 40 * math.log10(distance_m) + 9.45 - heights_db + 2.7 * _CARRIER_DECADES


@helper
def _v2v_db(dx_m: float, dy_m: float, corrected: bool) -> float:
    if min(dx_m, dy_m) < SAME_STREET_M:
        return _los_db(math.sqrt(dx_m * dx_m + dy_m * dy_m) + 0.001, corrected)
    least_db = math.inf
    for first_m, second_m in ((dx_m, dy_m), (dy_m, dx_m)):
        exponent = max(2.8 - 0.0024 * second_m, 1.84)
        corner_db = (
            20 - 12.5 * exponent + 10 * exponent * math.log10(second_m) + 3 * _CARRIER_DECADES
        )
        least_db = min(least_db, _los_db(first_m, corrected) + corner_db)
    return least_db


@inline
def _offsets_m(vehicles: Array, one: int, other: int) -> tuple[float, float]:
    here_m, there_m = vehicles[one].position_m, vehicles[other].position_m
    return abs(here_m[0] - there_m[0]), abs(here_m[1] - there_m[1])


@helper
def _choose_receivers(constants: Record, vehicles: Array, links: Array) -> None:
    """The nearest vehicles in turn. The original skips the first, which in a tie may be another."""
    for sender in range(len(vehicles)):
        last = (-1.0, -1)
        for rank in range(-1, constants.num_neighbours):
            nearest = (math.inf, -1)
            for other in range(len(vehicles)):
                dx_m, dy_m = _offsets_m(vehicles, sender, other)
                is_first = constants.corrected and other == sender
                candidate = (-0.5 if is_first else dx_m * dx_m + dy_m * dy_m, other)
                if last < candidate and candidate < nearest:
                    nearest = candidate
            last = nearest
            if rank >= 0:
                links[sender * constants.num_neighbours + rank].receiver = nearest[1]


@kernel
def renew_channel(packed: Array, state: State, clock_ms: int, start: int, stop: int) -> None:
    """Also gives each link its receiver."""
    constants, count = packed[0], state.vehicles.shape[1]
    seconds = constants.deadline_ms / 1000
    for world in range(start, stop):
        vehicles, shadowing_db, loss_db = (
            state.vehicles[world],
            state.shadowing_db[world],
            state.loss_db[world],
        )
        radius_key = draws.stream(state.keys[world], draws.SHADOW_RADIUS, clock_ms)
        angle_key = draws.stream(state.keys[world], draws.SHADOW_ANGLE, clock_ms)
        for receiver in range(count + 1):
            for sender in range(min(receiver + 1, count)):
                fresh = draws.normal(radius_key, angle_key, receiver * count + sender)
                moved_m = vehicles[sender].speed_m_s * seconds
                if receiver == count:
                    x_m, y_m = vehicles[sender].position_m[0], vehicles[sender].position_m[1]
                    squared = (x_m - constants.mast_x_m) ** 2 + (y_m - constants.mast_y_m) ** 2
                    path_db = 128.1 + 37.6 * math.log10(
                        math.sqrt(squared + _MAST_ABOVE_M**2) / 1000
                    )
                    sigma_db, kept = _V2I_SIGMA_DB, math.exp(-moved_m / _V2I_DECORRELATION_M)
                elif receiver == sender:
                    path_db, sigma_db, kept = _SELF_LOSS_DB, _V2V_SIGMA_DB, 1.0
                else:
                    dx_m, dy_m = _offsets_m(vehicles, sender, receiver)
                    path_db, sigma_db = _v2v_db(dx_m, dy_m, constants.corrected != 0), _V2V_SIGMA_DB
                    moved_m += vehicles[receiver].speed_m_s * seconds
                    kept = math.exp(-moved_m / _V2V_DECORRELATION_M)
                old_db = shadowing_db[receiver, sender] if clock_ms else f32(0)
                shadow_db = correlated(old_db, f32(sigma_db) * fresh, f32(kept if clock_ms else 0))
                shadowing_db[receiver, sender], loss_db[receiver, sender] = (
                    shadow_db,
                    path_db + shadow_db,
                )
                if receiver < count:
                    shadowing_db[sender, receiver], loss_db[sender, receiver] = (
                        shadow_db,
                        path_db + shadow_db,
                    )
        _choose_receivers(constants, vehicles, state.links[world])


def apply_own_loss(scenario: Manhattan, state: State, start: int, stop: int) -> None:
    """Replace the path loss between two vehicles, and to the base station."""
    count = scenario.num_vehicles
    asked = ~np.eye(count + 1, count, dtype=bool)
    to_mast = np.broadcast_to(np.arange(count + 1)[:, None] == count, asked.shape)
    assert callable(scenario.path_loss)
    for world in range(start, stop):
        places_m = state.vehicles["position_m"][world]
        offsets_m = abs(np.vstack([places_m, scenario.base_station_m])[:, None] - places_m)
        distance_m = np.hypot(np.linalg.norm(offsets_m, axis=2), _MAST_ABOVE_M * to_mast).clip(
            _LEAST_M
        )
        los = (offsets_m.min(axis=2) < SAME_STREET_M) | to_mast
        path_db = own_loss_db(
            scenario.path_loss, Links(distance_m[asked], los[asked], to_mast[asked])
        )
        state.loss_db[world][asked] = path_db + state.shadowing_db[world][asked]


@kernel
def set_gains(state: State, start: int, stop: int) -> None:
    """From the losses."""
    count = state.vehicles.shape[1]
    for world in range(start, stop):
        for receiver in range(count + 1):
            offset_db = AT_BASE_STATION_DB if receiver == count else AT_VEHICLE_DB
            for sender in range(count):
                state.gain[world, receiver, sender] = 10 ** (
                    (offset_db - state.loss_db[world, receiver, sender]) / 10
                )
