"""A trace as flat arrays of timesteps, in which each sample points at the vehicle's next one."""

import functools
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.registry import resolve_scenario
from ...core.scenario import WorldSettings, warn
from ..settings import TraceSettings
from .coordinates import Projection, choose_projection
from .fcd import read_samples
from .headings import set_headings
from .samples import ANGLE_DEG, TIME_S, VEHICLE, X, Y
from .tracks import Moves, bridged, doubt_of_time, losses, outage


class Timesteps(NamedTuple):
    """N timesteps with S samples in all, sorted by time."""

    time_ms: Array  # (N,)
    first_sample: Array  # (N + 1,)
    pose: Array  # (S, 4) x, y in metres from the base station, and the heading's x, y
    successor: Array  # (S,) the same vehicle's sample in the next timestep, or NOBODY


@dataclass(frozen=True)
class Trace:
    """The part of a trace that lies in a scenario's time window."""

    steps: Timesteps
    projection: Projection
    vehicles: int
    extent_m: tuple[float, float, float, float]  # of the whole file: x from, x to, y from, y to
    concerns: tuple[str, ...]  # what reading it found that a user should hear
    gaps_bridged: int = 0

    @functools.cached_property
    def on_the_road(self) -> Array:
        """How many vehicles are there from each timestep to the next."""
        return np.diff(np.append(0, np.cumsum(self.steps.successor >= 0))[self.steps.first_sample])

    def summary(self, num_ivues: int) -> dict[str, float | str | list[float]]:
        """What `cv2x trace` prints. Times are those of the first and last vehicle samples."""
        start_s, end_s = (self.steps.time_ms[[0, -1]] / 1000).tolist()
        width_m, height_m = np.ptp(self.steps.pose[:, :2], axis=0).tolist()
        most = int(self.on_the_road.max())
        return {
            "vehicles": self.vehicles,
            "samples": len(self.steps.pose),
            "gaps_bridged": self.gaps_bridged,
            "start_s": start_s,
            "end_s": end_s,
            "duration_s": round(end_s - start_s, 3),
            "width_m": round(width_m, 2),
            "height_m": round(height_m, 2),
            "coordinates": "degrees" if self.projection.degrees else "metres",
            "base_station_position": list(self.projection.origin),
            "most_vehicles_at_once": most,
            "max_pairs": max((most - num_ivues) // 2, 0),
        }


def load_trace(
    scenario: str | PathLike[str] | WorldSettings | None = None, **settings: object
) -> Trace:
    """Read the trace of a scenario, given as to a front, and warn of its `concerns`."""
    trace = read_trace(resolve_scenario(scenario, **settings))  # type: ignore[arg-type]
    for concern in trace.concerns:
        warn(concern)
    return trace


def read_trace(scenario: TraceSettings) -> Trace:
    """The last two traces stay in memory while their files are unchanged."""
    if scenario.trace is None:
        raise ValueError("the scenario has no trace")
    status = Path(scenario.trace).stat()
    reading = TraceSettings(
        trace=scenario.trace,
        trace_coordinates=scenario.trace_coordinates,
        trace_time_unit_s=scenario.trace_time_unit_s,
        trace_start_s=scenario.trace_start_s,
        trace_end_s=scenario.trace_end_s,
        trace_gap_s=scenario.trace_gap_s,
        base_station_position=scenario.base_station_position,
    )
    return _load(reading, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(maxsize=2)
def _load(scenario: TraceSettings, _file_state: tuple[int, ...]) -> Trace:
    path, window_s = str(scenario.trace), (scenario.trace_start_s, scenario.trace_end_s)
    samples = read_samples(path, *window_s, scenario.trace_time_unit_s)
    rows = samples.take_rows()
    if not len(rows):
        raise ValueError(
            f"{scenario.trace} has vehicles from {samples.low[0]:g} s to {samples.high[0]:g} s, "
            "and none between trace_start_s and trace_end_s"
        )
    projection = choose_projection(scenario, samples)
    times_s = np.array(sorted(samples.times_s))
    times_s = times_s[(times_s >= rows[:, TIME_S].min()) & (times_s <= rows[:, TIME_S].max())]
    rows[:, X : Y + 1] = projection.to_metres(rows[:, X : Y + 1])
    timestep = _sort(path, rows, times_s, samples.ids)
    moves = Moves.of(rows)
    skips = moves.skips(timestep)
    is_too_long = skips & (moves.gap_s > np.float32(scenario.trace_gap_s))
    doubt = doubt_of_time(rows, moves, samples.knows_time_unit)
    concerns = [*samples.concerns, *filter(None, [doubt])]
    concerns += losses(moves, is_too_long, scenario.trace_gap_s)
    concerns += outage(times_s, scenario.trace_gap_s)
    if gaps := int(np.count_nonzero(skips & ~is_too_long & moves.is_drive)):
        drives = Moves._make(values[moves.is_drive & ~is_too_long] for values in moves)
        rows, times_s = bridged(rows, times_s, drives)
        timestep = _sort(path, rows, times_s, samples.ids)
        moves = Moves.of(rows)
    successor = moves.successors(timestep)
    del moves  # the headings need its room

    pose = np.empty((len(rows), 4), np.float32)
    pose[:, :2] = rows[:, X : Y + 1]
    first_sample = np.searchsorted(timestep, np.arange(len(times_s) + 1))
    steps = Timesteps(np.rint(times_s * 1000).astype(np.int64), first_sample, pose, successor)
    concerns += set_headings(pose, successor, rows[:, ANGLE_DEG])
    (x_from, y_from), (x_to, y_to) = projection.to_metres([samples.low[1:], samples.high[1:]])
    vehicles = int(np.count_nonzero(np.bincount(rows[:, VEHICLE].astype(int))))
    return Trace(steps, projection, vehicles, (x_from, x_to, y_from, y_to), tuple(concerns), gaps)


def _sort(path: str, rows: Array, times_s: Array, ids: list[str]) -> Array:
    """Sort the rows in place, and return each one's timestep.

    Within a timestep they go by id, so that their order in the file changes nothing.
    """
    rank = np.argsort(sorted(range(len(ids)), key=ids.__getitem__))
    key = np.searchsorted(times_s, rows[:, TIME_S]) * len(ids) + rank[rows[:, VEHICLE].astype(int)]
    order = np.argsort(key, kind="stable")
    key = key[order]
    for column in rows.T:
        column[:] = column[order]
    for repeat in np.flatnonzero(key[1:] == key[:-1])[:1]:
        vehicle, time_s = ids[int(rows[repeat, VEHICLE])], rows[repeat, TIME_S]
        raise ValueError(f"{path}: vehicle {vehicle!r:.40} stands twice at {time_s:g} s")
    return (key // len(ids)).astype(np.int32)
