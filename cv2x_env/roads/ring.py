"""A highway that closes on itself, so that no vehicle is near an edge."""

import numpy as np

from ..core import draws
from ..core.arrays import Array
from ..core.jit import kernel
from .base import HEADING_X, HEADING_Y, X_M, Y_M, Fleet, Roads
from .settings import RoadSettings


class Ring(Roads):
    """Each lane's vehicles are evenly spaced, and then each is moved by up to one gap."""

    def __init__(self, settings: RoadSettings, vehicles: float) -> None:
        self.vehicle_slots, self.ring_m = round(vehicles), settings.street_length_m
        lanes = settings.lanes_per_direction
        self._lanes_m = (np.arange(-lanes, lanes) + 0.5) * settings.lane_width_m
        self._speed_m_s = settings.speed_kmh / 3.6
        self.extent_m = (-self.ring_m / 2, self.ring_m / 2, self._lanes_m[0], self._lanes_m[-1])

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        _drop(fleet.keys, fleet.vehicles, self._lanes_m, self.ring_m, start, stop)

    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        vehicles, half_m = fleet.vehicles[start:stop], self.ring_m / 2
        along_m = (
            vehicles[:, X_M]
            + vehicles[:, HEADING_X].astype(float) * self._speed_m_s * elapsed_ms / 1000
        )
        vehicles[:, X_M] = (along_m + half_m) % self.ring_m - half_m

    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        clear[start:stop] = 1

    def streets(self) -> Array:
        return np.array(
            [[(self.extent_m[0], y_m), (self.extent_m[1], y_m)] for y_m in self._lanes_m]
        )


@kernel
def _drop(
    keys: Array, vehicles: Array, lanes_m: Array, ring_m: float, start: int, stop: int
) -> None:
    count, lanes = vehicles.shape[2], len(lanes_m)
    for world in range(start, stop):
        key = draws.stream(keys[world], draws.PLACE, 0)
        for slot in range(count):
            lane = slot % lanes
            in_lane = (count - 1 - lane) // lanes + 1
            share = (slot // lanes + draws.uniform(key, slot)) / in_lane
            vehicles[world, X_M, slot], vehicles[world, Y_M, slot] = (
                (share - 0.5) * ring_m,
                lanes_m[lane],
            )
            vehicles[world, HEADING_X, slot], vehicles[world, HEADING_Y, slot] = (
                -np.sign(lanes_m[lane]),
                0,
            )
