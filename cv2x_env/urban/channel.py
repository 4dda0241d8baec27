"""The slow channel among the city blocks of `streets`: path loss and shadowing at 2 GHz.

Its arrays have the shape (copies, receivers, senders). The receivers are all the vehicles and then
the base station. With N senders, the senders are the first N vehicles.
"""

import math
from typing import Any

import numpy as np

from ..core import draws
from ..core.arrays import Array, Layout, Record
from ..core.jit import helper, inline, kernel
from ..core.vector_math import f32
from ..radio.own import Links, PathLoss, own_loss_db
from ..radio.shadowing import correlated
from .streets import VEHICLE

AnyState = Any  # An environment's named tuple, with `keys` and the arrays of `channel_layout`.
CARRIER_GHZ = 2.0
SAME_STREET_M = 7.0
SELF_LOSS_DB = 50.0
_HEIGHT_GAP_M = 23.5  # The base station's antenna is this much higher than a vehicle's.
_LEAST_M = 3.0
_BREAKPOINT_M = 20 / 3
_V2V_DECORRELATION_M = 10
_V2I_DECORRELATION_M = 50
_CARRIER_DECADES = math.log10(CARRIER_GHZ / 5)  # WINNER+ B1 is written for 5 GHz.


def channel_layout(vehicles: int, senders: int) -> Layout:
    """Return the shape and type of each of the channel's arrays, for one copy.

    `loss_db` is path loss and shadowing. `gain` is linear, with antenna gains and the noise figure.
    """
    matrices = dict.fromkeys(("shadowing_db", "loss_db", "gain"), ((vehicles + 1, senders), "f4"))
    return {"vehicles": ((vehicles,), VEHICLE), **matrices}


@inline
def _los_db(distance_m: float, corrected: bool) -> float:
    """Return WINNER+ B1's path loss with a line of sight.

    The original code takes antenna heights of 1.5 m beyond the breakpoint, but 0.5 m for the
    breakpoint itself, so its loss jumps there. With `corrected`, both take 0.5 m.
    """
    if distance_m < _BREAKPOINT_M:
        return 22.7 * math.log10(max(distance_m, _LEAST_M)) + 41 + 20 * _CARRIER_DECADES
    heights_db = 2 * 17.3 * math.log10(0.5 if corrected else 1.5)
    return 40 * math.log10(distance_m) + 9.45 - heights_db + 2.7 * _CARRIER_DECADES


@helper
def _v2v_db(constants: Record, dx_m: float, dy_m: float) -> float:
    corrected = constants.corrected != 0
    if min(dx_m, dy_m) < constants.same_street_m:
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
def offsets_m(vehicles: Array, one: int, other: int) -> tuple[float, float]:
    """Return how far apart two vehicles are, in x and in y."""
    here_m, there_m = vehicles[one].position_m, vehicles[other].position_m
    return abs(here_m[0] - there_m[0]), abs(here_m[1] - there_m[1])


@helper
def _v2i_db(constants: Record, vehicle: Record) -> float:
    dx_m = vehicle.position_m[0] - constants.base_station_m[0]
    dy_m = vehicle.position_m[1] - constants.base_station_m[1]
    return 128.1 + 37.6 * math.log10(math.sqrt(dx_m**2 + dy_m**2 + _HEIGHT_GAP_M**2) / 1000)


@kernel
def renew_losses(packed: Array, state: AnyState, clock_ms: int, start: int, stop: int) -> None:
    """Compute path loss and shadowing after a move, or after a drop if `clock_ms` is 0."""
    constants = packed[0]
    seconds = constants.deadline_ms / 1000
    senders = constants.num_senders
    for env_index in range(start, stop):
        vehicles = state.vehicles[env_index]
        shadowing_db = state.shadowing_db[env_index]
        loss_db = state.loss_db[env_index]
        radius_key = draws.stream(state.keys[env_index], draws.SHADOW_RADIUS, clock_ms)
        angle_key = draws.stream(state.keys[env_index], draws.SHADOW_ANGLE, clock_ms)
        for receiver in range(constants.base_station + 1):
            for sender in range(min(receiver + 1, senders)):
                fresh = draws.normal(radius_key, angle_key, receiver * senders + sender)
                moved_m = vehicles[sender].speed_m_s * seconds
                sigma_db = constants.v2v_shadowing_db
                if receiver == constants.base_station:
                    path_db = _v2i_db(constants, vehicles[sender])
                    sigma_db = constants.v2i_shadowing_db
                    kept = math.exp(-moved_m / _V2I_DECORRELATION_M)
                elif receiver == sender:
                    path_db = constants.self_loss_db
                    kept = 1.0
                else:
                    dx_m, dy_m = offsets_m(vehicles, sender, receiver)
                    path_db = _v2v_db(constants, dx_m, dy_m)
                    moved_m += vehicles[receiver].speed_m_s * seconds
                    kept = math.exp(-moved_m / _V2V_DECORRELATION_M)
                old_db = shadowing_db[receiver, sender] if clock_ms else f32(0)
                shadow_db = correlated(old_db, sigma_db * fresh, f32(kept if clock_ms else 0))
                shadowing_db[receiver, sender] = shadow_db
                loss_db[receiver, sender] = path_db + shadow_db
                if receiver < senders:
                    shadowing_db[sender, receiver] = shadow_db
                    loss_db[sender, receiver] = path_db + shadow_db


def apply_own_loss(
    path_loss: PathLoss,
    base_station_m: tuple[float, ...],
    same_street_m: float,
    state: AnyState,
    start: int,
    stop: int,
) -> None:
    """Replace the built-in path loss of every link by a user's, and keep the shadowing."""
    _, receivers, senders = state.gain.shape
    asked = ~np.eye(receivers, senders, dtype=bool)
    is_v2i = np.broadcast_to(np.arange(receivers)[:, None] == receivers - 1, asked.shape)
    for env_index in range(start, stop):
        places_m = state.vehicles["position_m"][env_index]
        apart_m = abs(np.vstack([places_m, base_station_m])[:, None] - places_m[:senders])
        distance_m = np.hypot(np.linalg.norm(apart_m, axis=2), _HEIGHT_GAP_M * is_v2i)
        los = (apart_m.min(axis=2) < same_street_m) | is_v2i
        links = Links(distance_m[asked].clip(_LEAST_M), los[asked], is_v2i[asked])
        path_db = own_loss_db(path_loss, links)
        state.loss_db[env_index][asked] = path_db + state.shadowing_db[env_index][asked]


def set_gains(state: AnyState, budgets_db: tuple[float, float], start: int, stop: int) -> None:
    """Turn the losses into linear gains, given the budgets at a vehicle and at the base station."""
    offset_db = np.full((state.gain.shape[1], 1), budgets_db[0])
    offset_db[-1] = budgets_db[1]
    state.gain[start:stop] = 10 ** ((offset_db - state.loss_db[start:stop]) / 10)
