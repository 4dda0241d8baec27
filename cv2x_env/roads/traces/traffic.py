"""A trace as a source of traffic."""

import numpy as np

from ...core.arrays import Array
from ...core.scenario import warn
from ..base import Fleet, Roads
from ..settings import TraceSettings
from . import replay
from .trace import read_trace

_SETTLING_MS = 60_000
_STREET_GRID_M = 4
_MAX_DRAWN_SAMPLES = 300_000


class TraceTraffic(Roads):
    """Each world starts at a seeded time with enough vehicles for all the roles."""

    def __init__(
        self, scenario: TraceSettings, least_vehicles: int, span_ms: int, steady: bool
    ) -> None:
        trace = self.trace = read_trace(scenario)
        self._steps, self.extent_m = trace.steps, trace.extent_m
        self._half_width_m = np.float32(scenario.street_half_width_m)
        self.vehicle_slots = int(np.diff(trace.steps.first_sample).max())
        enough = trace.on_the_road[:-1] >= least_vehicles
        if not enough.any():
            raise ValueError(
                f"too few vehicles: the roles need {least_vehicles}, and {scenario.trace} has at "
                f"most {trace.on_the_road.max()} from one timestep to the next"
                + "".join(f". Perhaps because {concern}" for concern in trace.concerns[:1])
            )
        time_ms = trace.steps.time_ms
        earliest_ms = time_ms[enough.argmax()]
        usable_ms = time_ms[-1] - earliest_ms
        self.settling_ms = int(min(_SETTLING_MS, usable_ms // 3))
        if usable_ms < span_ms + self.settling_ms * steady:
            settling = f", of which steady=True takes {self.settling_ms / 1000:g} s" * steady
            warn(
                f"{scenario.trace} gives {usable_ms / 1000:g} s of traffic{settling}, and an "
                f"episode lasts {span_ms / 1000:g} s: the vehicles start again in mid-episode, "
                "with no warm-up; use a longer trace or window, or lower max_cycles"
            )
        # A running count of the milliseconds to start at, leaving room for an episode if possible.
        latest_ms = max(time_ms[-1] - span_ms - self.settling_ms * steady, earliest_ms + 1)
        self._starts_ms = np.append(0, np.cumsum(np.diff(time_ms.clip(max=latest_ms)) * enough))
        self._buildings = None
        if scenario.trace_buildings is not None:
            from .buildings import Buildings

            self._buildings = Buildings(scenario.trace_buildings, trace.projection)

    def allocate(self, num_worlds: int) -> None:
        self._cursors = np.zeros((num_worlds, 2), np.int64)

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        self.move(fleet, 0, 0, start, stop)

    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        replay.seek(fleet, *self._steps, self._starts_ms, self._cursors, time_ms, start, stop)

    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        if self._buildings is None:
            replay.mark_same_street(roles, senders, clear, self._half_width_m, start, stop)
            return
        for world in range(start, stop):  # one by one, as each link becomes a Python object
            places_m = roles[world, :2].T
            clear[world] = self._buildings.clear(places_m[:senders], places_m[senders:])

    def streets(self) -> Array:
        pose, successor = self._steps.pose, self._steps.successor
        drawn = np.flatnonzero(successor >= 0)
        drawn = drawn[:: len(drawn) // _MAX_DRAWN_SAMPLES + 1]
        moves_m = np.stack([pose[drawn, :2], pose[successor[drawn], :2]], axis=1)
        cells = np.rint(moves_m.mean(axis=1) / _STREET_GRID_M)
        return moves_m[np.unique(cells, axis=0, return_index=True)[1]]

    def buildings(self) -> list[Array]:
        return self._buildings.outlines if self._buildings else []
