"""Which vehicles are the I-VUEs, the transmitters and the receivers."""

from typing import Any

import numpy as np

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, kernel
from ...core.vector_math import bits_of, f32
from ...roads.base import NOBODY, X_M, Y_M
from .state import NEAREST, RANDOM_RECEIVER, Scene

_TRIES = 32
_LARGEST_INT32 = 2**31 - 1


@helper
def _any_free(free_x_m: Array, key: int, role: int) -> int:
    """Return a random vehicle that has no role, or NOBODY."""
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
def _pick_receiver(
    constants: Record, key: int, free_x_m: Array, y_m: Array, x: float, y: float
) -> int:
    """Return the free vehicle within range of (x, y) that the scenario prefers, or NOBODY."""
    reach = constants.pair_range_m * constants.pair_range_m
    reverse = np.int32(_LARGEST_INT32 if constants.receiver == NEAREST else 0)
    at_random = constants.receiver == RANDOM_RECEIVER
    best: Any = NOBODY
    for slot in range(len(free_x_m)):
        dx, dy = free_x_m[slot] - x, y_m[slot] - y
        squared = dx * dx + dy * dy
        merit = bits_of(draws.uniform(key, slot) if at_random else squared) ^ reverse
        # The merit and the slot share one integer, because a plain maximum vectorises and an
        # arg-max does not.
        best = max(best, (np.int64(merit) << 32) | slot if squared <= reach else NOBODY)
    return NOBODY if best == NOBODY else best & 0xFFFFFFFF


@helper
def _release_broken_pairs(constants: Record, holders: Array, x_m: Array, y_m: Array) -> None:
    senders = constants.num_senders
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
    key: int,
    holders: Array,
    x_m: Array,
    y_m: Array,
    free_x_m: Array,
    moved_m: Array,
) -> None:
    pairs, slots = constants.num_pairs, len(free_x_m)
    senders = constants.num_senders
    for order in range(senders):
        role = (order + pairs) % senders  # The I-VUEs come first, in case vehicles run short.
        if holders[role] == NOBODY:
            holders[role] = _any_free(free_x_m, key, role)
            if holders[role] != NOBODY:
                free_x_m[holders[role]] = np.nan
    for pair in range(pairs):
        first = np.int64(holders[pair])
        if first == NOBODY or holders[senders + pair] != NOBODY:
            continue
        pair_key = draws.stream(key, draws.RECEIVER, pair)
        free_x_m[first], holders[pair] = x_m[first], NOBODY
        for offset in range(slots):  # If nobody is in range, the pair moves to other vehicles.
            slot = (first + offset) % slots
            if np.isnan(free_x_m[slot]):
                continue
            free_x_m[slot] = np.nan
            receiver = _pick_receiver(constants, pair_key, free_x_m, y_m, x_m[slot], y_m[slot])
            if receiver != NOBODY:
                holders[pair], holders[senders + pair] = slot, receiver
                free_x_m[receiver] = np.nan
                break
            free_x_m[slot], moved_m[pair] = x_m[slot], np.inf


@kernel
def assign_roles(
    packed: Array, scene: Scene, free_x_m: Array, time_ms: int, start: int, stop: int
) -> None:
    """Give every vacant role a vehicle, and record where each holder is and how far it moved.

    `time_ms` counts from the drop. `free_x_m` (V,) is scratch: the vehicles' x, with NaN for
    those that hold a role.
    """
    constants = packed[0]
    for env_index in range(start, stop):
        vehicles = scene.vehicles[env_index]
        holders = scene.holders[env_index]
        roles = scene.roles[env_index]
        moved_m = scene.moved_m[env_index]
        x_m, y_m = vehicles[X_M], vehicles[Y_M]
        if time_ms == 0:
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
        key = draws.stream(scene.keys[env_index], draws.ROLE, time_ms)
        _fill_vacancies(constants, key, holders, x_m, y_m, free_x_m, moved_m)
        for role in range(len(holders)):
            slot = holders[role]
            for row in range(len(roles)):
                roles[row, role] = f32(np.nan) if slot == NOBODY else vehicles[row, slot]
