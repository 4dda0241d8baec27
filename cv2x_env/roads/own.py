"""A user's own traffic, which is written in plain NumPy for one drop at a time."""

import numpy as np

from ..core import draws
from ..core.arrays import Array
from ..core.parts import PartError, call_part, part_name
from .base import NOBODY, X_M, Y_M, Fleet, Roads
from .settings import MAX_VEHICLES, Traffic

_REACH_M = 1e6
# A longer jump than these allow is a vehicle that left and another that came.
_TOP_SPEED_M_S, _SLACK_M = 150, 15
_SETTLING_MS = 200_000
_LINKS_AT_ONCE = 1 << 20


class OwnTraffic(Roads):
    """Calls a `Traffic` for each copy, and checks what it returns."""

    settling_ms = _SETTLING_MS
    longest_move_ms = 4000

    def __init__(self, traffic: Traffic, least_vehicles: int) -> None:
        self._traffic = traffic
        self._has_buildings = hasattr(traffic, "clear")
        self._least_vehicles = least_vehicles
        self.vehicle_slots = MAX_VEHICLES
        sample = self._dropped(np.random.default_rng(0))
        self.vehicle_slots = min(int(getattr(traffic, "max_vehicles", len(sample))), MAX_VEHICLES)
        low_m, high_m = sample[:, :2].min(axis=0, initial=0), sample[:, :2].max(axis=0, initial=0)
        self.extent_m = (low_m[0], high_m[0], low_m[1], high_m[1])

    def allocate(self, num_worlds: int) -> None:
        self._rows: list[Array] = [np.zeros((0, 2))] * num_worlds

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        for env_index in range(start, stop):
            rng = draws.generator(fleet.keys[env_index], draws.OWN_TRAFFIC, 0)
            self._store(fleet, env_index, self._dropped(rng))

    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        seconds = elapsed_ms / 1000
        for env_index in range(start, stop):
            before = self._rows[env_index]
            rng = draws.generator(fleet.keys[env_index], draws.OWN_TRAFFIC, time_ms)
            after = self._call("move", before.shape, before.copy(), seconds, rng)
            moved_m = np.hypot(*(after[:, :2] - before[:, :2]).T)
            holders = fleet.holders[env_index]
            holders[(moved_m > _TOP_SPEED_M_S * seconds + _SLACK_M)[holders]] = NOBODY
            self._store(fleet, env_index, after)

    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        clear[start:stop] = 1
        for env_index in range(start, stop) if self._has_buildings else ():
            clear[env_index] = self.are_clear(
                *link_ends_m(np.nan_to_num(roles[env_index]), senders)
            )

    def mark_clear_within(self, places_m: Array, reach_m: float, clear: Array) -> None:
        """Note in `clear` (count, count) which links among `places_m` (count, 2) are not blocked.

        The traffic's `clear` is asked once for each two vehicles within `reach_m` of each other.
        """
        places_m, count = places_m.astype(float), len(places_m)
        clear[:] = 1
        rows = max(_LINKS_AT_ONCE // count, 1)
        for first in range(0, count, rows):
            dx_m, dy_m = (axis[first : first + rows, None] - axis for axis in places_m.T)
            one, other = np.nonzero(np.triu(dx_m**2 + dy_m**2 <= reach_m**2, first + 1))
            if len(one):
                one += first
                clear[one, other] = clear[other, one] = self.are_clear(
                    places_m[one], places_m[other]
                )

    def are_clear(self, from_m: Array, to_m: Array) -> Array:
        """What the traffic's `clear` says of links between these ends (links, 2)."""
        if not self._has_buildings:
            return np.ones(len(from_m), bool)
        return self._call("clear", (len(from_m),), from_m, to_m) != 0

    def _dropped(self, rng: np.random.Generator) -> Array:
        rows, label = self._call("drop", None, rng), self._label("drop")
        if rows.ndim != 2 or rows.shape[1] < 2:
            raise PartError(f"{label} returned shape {rows.shape}, not (vehicles, 2 or more)")
        if len(rows) < self._least_vehicles:
            raise PartError(
                f"{label} returned {len(rows)} vehicles, and {self._least_vehicles} are needed"
            )
        if len(rows) > self.vehicle_slots:
            raise PartError(
                f"{label} returned {len(rows):,} vehicles, more than {self.vehicle_slots:,}; "
                f"give it an attribute max_vehicles, of at most {MAX_VEHICLES:,}"
            )
        return rows

    def _label(self, method: str) -> str:
        return f"traffic {part_name(self._traffic)}.{method}"

    def _call(self, method: str, shape: tuple[int, ...] | None, *arguments: object) -> Array:
        function, limits = getattr(self._traffic, method), (-_REACH_M, _REACH_M)
        return call_part(self._label(method), function, *arguments, shape=shape, limits=limits)

    def _store(self, fleet: Fleet, env_index: int, rows: Array) -> None:
        self._rows[env_index] = rows
        fleet.vehicles[env_index, X_M : Y_M + 1, : len(rows)] = rows[:, :2].T
        fleet.vehicles[env_index, X_M, len(rows) :] = np.nan


def link_ends_m(roles: Array, senders: int) -> tuple[Array, Array]:
    """Return the two ends (links, 2) of each link in a row of `clear`.

    `roles` (4, R) holds one copy's senders, and then its receivers.
    """
    places_m = roles[X_M : Y_M + 1].T.astype(float)
    from_m, to_m = places_m[:senders], places_m[senders:]
    return (
        np.concatenate([from_m.repeat(len(to_m), axis=0), from_m]),
        np.concatenate([np.tile(to_m, (senders, 1)), np.zeros_like(from_m)]),
    )
