"""Which vehicles are the I-VUEs, the transmitters and the receivers."""

from typing import Any

import numpy as np

from . import draws
from .jit import helper, kernel
from .state import NOBODY, X_M, Y_M, Array, Record, Scene
from .vector_math import bits_of, f32

_TRIES = 32


@helper
def _any_free(free_x_m: Array, key: Any, role: int) -> int:
    """A free vehicle at random, or NOBODY."""
    slots = len(free_x_m)
    slot = 0
    for attempt in range(_TRIES + slots):
        # When the draws keep missing, a scan finds the few that are left.
        if attempt < _TRIES:
            slot = draws.below(key, role * _TRIES + attempt, slots)
        else:
            slot = (slot + 1) % slots
        if not np.isnan(free_x_m[slot]):
            return slot
    return NOBODY


@helper
def _farthest_free(free_x_m: Array, y_m: Array, from_x_m: Any, from_y_m: Any, range_m: Any) -> int:
    """The farthest free vehicle within range, or NOBODY."""
    best: Any = NOBODY
    for slot in range(len(free_x_m)):
        dx, dy = free_x_m[slot] - from_x_m, y_m[slot] - from_y_m
        squared = dx * dx + dy * dy
        # Distance and slot in one integer: a plain maximum vectorises, an arg-max does not.
        ranked = (np.int64(bits_of(squared)) << 32) | slot
        best = max(best, ranked if squared <= range_m * range_m else NOBODY)
    return NOBODY if best == NOBODY else best & 0xFFFFFFFF


@helper
def _any_couple(free_x_m: Array, y_m: Array, range_m: Any, first_slot: int) -> tuple[int, int]:
    """Two free vehicles within range of each other, or NOBODY twice."""
    for offset in range(len(free_x_m)):
        slot = (first_slot + offset) % len(free_x_m)
        x_m = free_x_m[slot]
        if not np.isnan(x_m):
            free_x_m[slot] = np.nan
            receiver = _farthest_free(free_x_m, y_m, x_m, y_m[slot], range_m)
            free_x_m[slot] = x_m
            if receiver != NOBODY:
                return slot, receiver
    return NOBODY, NOBODY


@helper
def _release_broken_pairs(constants: Record, holders: Array, x_m: Array, y_m: Array) -> None:
    senders = constants.num_pairs + constants.num_ivues
    for pair in range(constants.num_pairs):
        transmitter, receiver = holders[pair], holders[senders + pair]
        if transmitter == NOBODY or receiver == NOBODY:
            holders[senders + pair] = NOBODY
            continue
        dx, dy = x_m[receiver] - x_m[transmitter], y_m[receiver] - y_m[transmitter]
        if dx * dx + dy * dy > constants.pair_range_m * constants.pair_range_m:
            holders[senders + pair] = NOBODY


@helper
def _fill_vacancies(
    constants: Record,
    key: Any,
    holders: Array,
    x_m: Array,
    y_m: Array,
    free_x_m: Array,
    moved_m: Array,
) -> None:
    pairs, range_m = constants.num_pairs, constants.pair_range_m
    senders = pairs + constants.num_ivues
    for order in range(senders):
        role = (order + pairs) % senders  # I-VUEs first, should vehicles run short
        if holders[role] == NOBODY:
            holders[role] = _any_free(free_x_m, key, role)
            if holders[role] != NOBODY:
                free_x_m[holders[role]] = np.nan
    for pair in range(pairs):
        transmitter: Any = np.int64(holders[pair])
        if transmitter == NOBODY or holders[senders + pair] != NOBODY:
            continue
        receiver = _farthest_free(free_x_m, y_m, x_m[transmitter], y_m[transmitter], range_m)
        if receiver == NOBODY:  # nobody is in range, so the pair moves to other vehicles
            free_x_m[transmitter] = x_m[transmitter]
            transmitter, receiver = _any_couple(free_x_m, y_m, range_m, transmitter)
            moved_m[pair] = np.inf
        holders[pair], holders[senders + pair] = transmitter, receiver
        if receiver != NOBODY:
            free_x_m[transmitter] = free_x_m[receiver] = np.nan


@kernel
def assign_roles(
    packed: Array, scene: Scene, free_x_m: Array, clock_ms: int, start: int, stop: int
) -> None:
    """Give every vacant role a vehicle, and record where each holder is and how far it moved.

    `free_x_m` (V,) is scratch: the vehicles' x, with NaN for those that hold a role.
    """
    constants = packed[0]
    for world in range(start, stop):
        vehicles, holders = scene.vehicles[world], scene.holders[world]
        roles, moved_m = scene.roles[world], scene.moved_m[world]
        x_m, y_m = vehicles[X_M], vehicles[Y_M]
        if clock_ms == 0:
            for role in range(len(holders)):
                holders[role] = NOBODY
        _release_broken_pairs(constants, holders, x_m, y_m)
        for slot in range(len(x_m)):
            free_x_m[slot] = x_m[slot]
        for role in range(len(holders)):
            slot = holders[role]
            moved_m[role] = np.inf
            if slot != NOBODY:
                free_x_m[slot] = np.nan
                dx, dy = x_m[slot] - roles[X_M, role], y_m[slot] - roles[Y_M, role]
                moved_m[role] = np.sqrt(dx * dx + dy * dy)
        key = draws.stream(scene.keys[world], draws.ROLE, clock_ms)
        _fill_vacancies(constants, key, holders, x_m, y_m, free_x_m, moved_m)
        for role in range(len(holders)):
            slot = holders[role]
            for row in range(len(roles)):
                roles[row, role] = f32(np.nan) if slot == NOBODY else vehicles[row, slot]
