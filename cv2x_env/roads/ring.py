"""A highway that closes on itself, so that no vehicle is near an edge."""

import numpy as np

from ..core import draws
from ..core.arrays import Array
from ..core.jit import kernel
from .base import HEADING_X, HEADING_Y, X_M, Y_M, Fleet, Roads
from .settings import RoadSettings

_PROFILE_POINTS = 1001


class Ring(Roads):
    """A ring road on which all vehicles drive at one speed.

    A drop spaces each lane's vehicles evenly, and then moves each by up to one gap.
    """

    def __init__(self, settings: RoadSettings, vehicles: float) -> None:
        self.vehicle_slots = round(vehicles)
        self.ring_m = settings.street_length_m
        self._lanes_m = settings.lanes_m
        self._speed_m_s = settings.speed_kmh / 3.6
        self.extent_m = (-self.ring_m / 2, self.ring_m / 2, self._lanes_m[0], self._lanes_m[-1])

    def allocate(self, num_worlds: int) -> None:
        self._speeds_m_s = np.full((num_worlds, self.vehicle_slots), self._speed_m_s)

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        _drop(fleet.keys, fleet.vehicles, self._lanes_m, self.ring_m, start, stop)

    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        vehicles, half_m = fleet.vehicles[start:stop], self.ring_m / 2
        moved_m = vehicles[:, HEADING_X] * self._speeds_m_s[start:stop] * elapsed_ms / 1000
        vehicles[:, X_M] = (vehicles[:, X_M] + moved_m + half_m) % self.ring_m - half_m

    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        clear[start:stop] = 1

    def streets(self) -> Array:
        return np.array(
            [[(self.extent_m[0], y_m), (self.extent_m[1], y_m)] for y_m in self._lanes_m]
        )


class RandomRing(Ring):
    """Vehicles at independent places, each with a Gaussian speed of its own.

    The density is 1 + `swing` times a sine along the road. Each drop has between `least_share` of
    the `vehicles` and all of them, evenly on a log scale.
    """

    def __init__(
        self,
        settings: RoadSettings,
        vehicles: float,
        deviation_kmh: float,
        swing: float,
        least_share: float,
    ) -> None:
        super().__init__(settings, vehicles)
        self._deviation_m_s = deviation_kmh / 3.6
        self._swing = swing
        self._least_share = least_share

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        slots, turns = self.vehicle_slots, np.linspace(0, 1, _PROFILE_POINTS)
        for env_index in range(start, stop):
            rng = draws.generator(fleet.keys[env_index], draws.PLACE, 0)
            vehicles = fleet.vehicles[env_index]
            count = max(round(slots * self._least_share ** rng.random()), 2)
            phase = rng.random()
            waves = np.cos(2 * np.pi * phase) - np.cos(2 * np.pi * (turns + phase))
            along = np.interp(rng.random(slots), turns + self._swing * waves / (2 * np.pi), turns)
            vehicles[X_M] = np.where(np.arange(slots) < count, (along - 0.5) * self.ring_m, np.nan)
            vehicles[Y_M] = rng.choice(self._lanes_m, slots)
            vehicles[HEADING_X], vehicles[HEADING_Y] = -np.sign(vehicles[Y_M]), 0
            speeds_m_s = rng.normal(self._speed_m_s, self._deviation_m_s, slots)
            self._speeds_m_s[env_index] = speeds_m_s.clip(0)


@kernel
def _drop(
    keys: Array, vehicles: Array, lanes_m: Array, ring_m: float, start: int, stop: int
) -> None:
    count, lanes = vehicles.shape[2], len(lanes_m)
    for env_index in range(start, stop):
        key = draws.stream(keys[env_index], draws.PLACE, 0)
        for slot in range(count):
            lane = slot % lanes
            in_lane = (count - 1 - lane) // lanes + 1
            share = (slot // lanes + draws.uniform(key, slot)) / in_lane
            vehicles[env_index, X_M, slot] = (share - 0.5) * ring_m
            vehicles[env_index, Y_M, slot] = lanes_m[lane]
            vehicles[env_index, HEADING_X, slot] = -np.sign(lanes_m[lane])
            vehicles[env_index, HEADING_Y, slot] = 0
