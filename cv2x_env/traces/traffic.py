"""A trace as the simulator's `Traffic`."""

import numpy as np

from ..scenario import Scenario
from ..sim import replay
from ..sim.state import Array, Scene
from .trace import load_trace

_STREET_GRID_M = 4
_MAX_DRAWN_SAMPLES = 300_000


class TraceTraffic:
    """Each world starts at a seeded time with enough vehicles for all the roles."""

    def __init__(self, scenario: Scenario) -> None:
        trace = load_trace(scenario)
        self._steps, self.extent_m = trace.steps, trace.extent_m
        self._half_width_m = np.float32(scenario.street_half_width_m)
        self.vehicle_slots = int(np.diff(trace.steps.first_sample).max())
        enough = trace.on_the_road[:-1] >= scenario.num_roles
        if not enough.any():
            raise ValueError(
                f"too few vehicles: num_pairs={scenario.num_pairs} and num_ivues="
                f"{scenario.num_ivues} need {scenario.num_roles}, and {scenario.trace} has at most "
                f"{trace.on_the_road.max()} from one timestep to the next"
            )
        # A running count of the milliseconds to start at, leaving room for an episode if possible.
        time_ms = trace.steps.time_ms
        latest_ms = max(time_ms[-1] - scenario.max_cycles, time_ms[enough.argmax()] + 1)
        self._starts_ms = np.append(0, np.cumsum(np.diff(time_ms.clip(max=latest_ms)) * enough))
        self._buildings = None
        if scenario.trace_buildings is not None:
            from .buildings import Buildings

            self._buildings = Buildings(scenario.trace_buildings, trace.projection)

    def allocate(self, num_worlds: int) -> None:
        self._cursors = np.zeros((num_worlds, 2), np.int64)

    def drop(self, packed: Array, scene: Scene, start: int, stop: int) -> None:
        self.move(packed, scene, 0, start, stop)

    def move(self, packed: Array, scene: Scene, clock_ms: int, start: int, stop: int) -> None:
        replay.seek(scene, *self._steps, self._starts_ms, self._cursors, clock_ms, start, stop)

    def mark_clear(self, packed: Array, scene: Scene, start: int, stop: int) -> None:
        if self._buildings is None:
            replay.mark_same_street(packed, scene, self._half_width_m, start, stop)
            return
        pairs = int(packed["num_pairs"][0])
        for world in range(start, stop):  # one by one, as each link becomes a Python object
            places_m = scene.roles[world, :2].T
            scene.clear[world] = self._buildings.clear(places_m[:-pairs], places_m[-pairs:])

    def streets(self) -> Array:
        pose, successor = self._steps.pose, self._steps.successor
        drawn = np.flatnonzero(successor >= 0)
        drawn = drawn[:: len(drawn) // _MAX_DRAWN_SAMPLES + 1]
        moves_m = np.stack([pose[drawn, :2], pose[successor[drawn], :2]], axis=1)
        cells = np.rint(moves_m.mean(axis=1) / _STREET_GRID_M)
        return moves_m[np.unique(cells, axis=0, return_index=True)[1]]

    def buildings(self) -> list[Array]:
        return self._buildings.outlines if self._buildings else []
