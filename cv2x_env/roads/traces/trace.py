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
from .samples import ANGLE_DEG, SPEED_M_S, TIME_S, VEHICLE, X, Y
from .text import LineError
from .tracks import Moves, bridged, check_gaps, check_motion

_READ_WITH = (
    "trace",
    "trace_coordinates",
    "trace_time_unit_s",
    "trace_length_unit_m",
    "trace_angle_unit",
    "trace_start_s",
    "trace_end_s",
    "trace_gap_s",
    "base_station_position",
)


class Timesteps(NamedTuple):
    """N timesteps with S samples in all, sorted by time."""

    time_ms: Array  # (N,)
    first_sample: Array  # (N + 1,)
    # A pose is x and y in metres from the base station, and the heading's x and y.
    pose: Array  # (S, 4)
    successor: Array  # (S,) This is the same vehicle's sample in the next timestep, or NOBODY.


@dataclass(frozen=True)
class Trace:
    """The part of a trace that lies in a scenario's time window."""

    steps: Timesteps
    projection: Projection
    vehicles: int
    # This is the whole file's extent: x from, x to, y from, y to.
    extent_m: tuple[float, float, float, float]
    concerns: tuple[str, ...]  # Reading the file gave these warnings.
    gaps_bridged: int = 0

    @functools.cached_property
    def on_the_road(self) -> Array:
        """How many vehicles are there from each timestep to the next."""
        return np.diff(np.append(0, np.cumsum(self.steps.successor >= 0))[self.steps.first_sample])

    def summary(self, num_ivues: int) -> dict[str, float | str | list[float]]:
        """Return the figures that `cv2x trace` prints.

        The times are those of the first and the last sample of a vehicle.
        """
        start_s, end_s = (self.steps.time_ms[[0, -1]] / 1000).tolist()
        width_m, height_m = np.ptp(self.steps.pose[:, :2], axis=0).tolist()
        most = int(self.on_the_road.max())
        time_ms, _, pose, successor = self.steps
        goes_on = successor >= 0
        moved_m = np.hypot(*(pose[successor[goes_on], :2] - pose[goes_on, :2]).T).sum(dtype=float)
        driven_ms = np.diff(time_ms) @ self.on_the_road[:-1]
        return {
            "vehicles": self.vehicles,
            "samples": len(self.steps.pose),
            "gaps_bridged": self.gaps_bridged,
            "start_s": start_s,
            "end_s": end_s,
            "duration_s": round(end_s - start_s, 3),
            "width_m": round(width_m, 2),
            "height_m": round(height_m, 2),
            "mean_speed_kmh": round(3600 * float(moved_m) / max(int(driven_ms), 1), 1),
            "coordinates": "degrees" if self.projection.degrees else "metres",
            "base_station_position": list(self.projection.origin),
            "most_vehicles_at_once": most,
            "max_pairs": max((most - num_ivues) // 2, 0),
        }


def load_trace(
    scenario: str | PathLike[str] | WorldSettings | None = None, **settings: object
) -> Trace:
    """Read the trace of a scenario, given as to `parallel_env`, and warn of its `concerns`."""
    trace = read_trace(resolve_scenario(scenario, **settings))  # type: ignore[arg-type]
    for concern in trace.concerns:
        warn(concern)
    return trace


def read_trace(scenario: TraceSettings) -> Trace:
    """Read a scenario's trace. The last two stay in memory while their files are unchanged."""
    if scenario.trace is None:
        raise ValueError("the scenario has no trace")
    status = Path(scenario.trace).stat()
    reading = TraceSettings(**{name: getattr(scenario, name) for name in _READ_WITH})
    return _load(reading, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(maxsize=2)
def _load(scenario: TraceSettings, _file_state: tuple[int, ...]) -> Trace:
    try:
        return _assemble(scenario)
    except LineError as error:
        raise ValueError(f"{scenario.trace}: {error}") from None


def _assemble(scenario: TraceSettings) -> Trace:
    samples = read_samples(scenario)
    rows = samples.rows()
    ids = list(samples.numbers)
    if not len(rows):
        raise ValueError(
            f"{scenario.trace} has vehicles from {samples.low[0]:g} s to {samples.high[0]:g} s, "
            "and none between trace_start_s and trace_end_s"
        )
    projection = choose_projection(scenario, samples)
    times_s = np.array(sorted(samples.times_s))
    times_s = times_s[(times_s >= rows[:, TIME_S].min()) & (times_s <= rows[:, TIME_S].max())]
    rows[:, X : Y + 1] = projection.to_metres(rows[:, X : Y + 1])
    rows[:, SPEED_M_S] *= scenario.trace_length_unit_m or 1
    rows[:, ANGLE_DEG] *= {"radians": 180 / np.pi, "none": np.nan}.get(
        str(scenario.trace_angle_unit), 1
    )
    timestep = _sort(rows, times_s, ids)
    moves = Moves.of(rows)
    if not check_motion(rows, moves, samples, projection.degrees):
        rows[:, SPEED_M_S] = np.nan  # They are in a unit of their own, such as km/h.
        moves = Moves.of(rows)
    skips = moves.skips(timestep)
    concerns = samples.concerns + check_gaps(rows, moves, skips, times_s, scenario.trace_gap_s)
    is_too_long = skips & (moves.gap_s > np.float32(scenario.trace_gap_s))
    if gaps := int(np.count_nonzero(skips & ~is_too_long & moves.is_drive)):
        drives = Moves._make(values[moves.is_drive & ~is_too_long] for values in moves)
        rows, times_s = bridged(rows, times_s, drives)
        timestep = _sort(rows, times_s, ids)
        moves = Moves.of(rows)
    successor = moves.successors(timestep)
    del moves  # This frees the memory that the headings need.

    pose = np.empty((len(rows), 4), np.float32)
    pose[:, :2] = rows[:, X : Y + 1]
    first_sample = np.searchsorted(timestep, np.arange(len(times_s) + 1))
    steps = Timesteps(np.rint(times_s * 1000).astype(np.int64), first_sample, pose, successor)
    concerns += set_headings(
        pose, successor, rows[:, ANGLE_DEG], scenario.trace_angle_unit is not None
    )
    (x_from, y_from), (x_to, y_to) = projection.to_metres([samples.low[1:], samples.high[1:]])
    vehicles = int(np.count_nonzero(np.bincount(rows[:, VEHICLE].astype(int))))
    return Trace(steps, projection, vehicles, (x_from, x_to, y_from, y_to), tuple(concerns), gaps)


def _sort(rows: Array, times_s: Array, ids: list[str]) -> Array:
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
        raise LineError(f"vehicle {vehicle!r:.40} stands twice at {time_s:g} s")
    return (key // len(ids)).astype(np.int32)
