"""A trace as a source of traffic, split in time between training and evaluation."""

import filecmp
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core import draws
from ...core.arrays import Array, Real
from ...core.jit import inline, kernel
from ...core.vector_math import f32
from ..base import HEADING_X, HEADING_Y, NOBODY, X_M, Y_M, Fleet, Roads, in_corridor
from ..settings import TraceSettings
from .trace import read_trace

_SETTLING_MS = 60_000
# Traffic changes slowly, so some of it between the two parts is left unused.
_UNUSED_SHARE = 0.05
_MOST_UNUSED_MS = 30_000
_STREET_GRID_M = 4
_MAX_DRAWN_SAMPLES = 300_000
_TIMESTEP, _OFFSET_MS, _BEGAN_MS = range(3)  # These are the columns of a copy's cursor.


class _Part(NamedTuple):
    """The time that training, or evaluation, may replay."""

    first_ms: int  # This is the earliest start.
    end_ms: int
    starts_ms: Array  # (N,) This counts the start times that lie before each timestep.


class TraceTraffic(Roads):
    """Replays a trace.

    Each drop starts at a seeded time in the part for training or for evaluation, at which there are
    enough vehicles for all the roles.
    """

    def __init__(
        self, scenario: TraceSettings, least_vehicles: int, span_ms: int, steady: bool
    ) -> None:
        trace = read_trace(scenario)
        self._steps = trace.steps
        self.extent_m = trace.extent_m
        self._half_width_m = np.float32(scenario.street_half_width_m)
        self.vehicle_slots = int(np.diff(trace.steps.first_sample).max())
        enough = trace.on_the_road[:-1] >= least_vehicles
        if not enough.any():
            raise ValueError(
                f"too few vehicles: the roles need {least_vehicles}, and {scenario.trace} has at "
                f"most {trace.on_the_road.max()} from one timestep to the next"
            )
        time_ms = trace.steps.time_ms
        self.settling_ms = int(min(_SETTLING_MS, (time_ms[-1] - time_ms[enough.argmax()]) // 3))
        head_start_ms = self.settling_ms * steady
        # There must still be enough vehicles once the traffic has settled.
        enough &= enough[np.searchsorted(time_ms[1:-1], time_ms[:-1] + head_start_ms, "right")]

        training_ms, (from_ms, last_ms) = _parts_ms(scenario)
        # Nobody observes a head start, so evaluation's may lie in training's time.
        bounds_ms = training_ms, (from_ms - head_start_ms, last_ms)
        self._parts = []
        for use, (first_ms, end_ms) in zip(("training", "evaluation"), bounds_ms, strict=True):
            room_ms = np.diff(time_ms.clip(first_ms, end_ms - head_start_ms - span_ms)) * enough
            starts = np.append(0, room_ms.cumsum())
            if not starts[-1]:
                left_ms = np.diff(time_ms.clip(first_ms, end_ms - head_start_ms)) @ enough
                raise ValueError(
                    f"{scenario.trace} is too short: with the {least_vehicles} vehicles that are "
                    f"needed it leaves {use} {left_ms / 1000:g} s of traffic, and an episode "
                    f"lasts {span_ms / 1000:g} s. Use a longer trace, fewer agents or a lower "
                    "max_cycles, or change trace_end_s or trace_evaluation_share"
                    + f"; steady=False would free {head_start_ms / 1000:g} s"
                    * steady
                )
            self._parts.append(_Part(first_ms, end_ms, starts))
        self._buildings = None
        if scenario.trace_buildings is not None:
            from .buildings import Buildings

            self._buildings = Buildings(scenario.trace_buildings, trace)

    def allocate(self, num_worlds: int) -> None:
        self._cursors = np.zeros((num_worlds, 3), np.int64)

    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        self.move(fleet, 0, 0, start, stop)

    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        part = self._parts[self.is_evaluation]
        _seek(fleet, *self._steps, part, self._cursors, time_ms, start, stop)

    def restarted(self, time_ms: int, head_start_ms: int, start: int, stop: int) -> Iterable[int]:
        env_indices = start + np.flatnonzero(self._cursors[start:stop, _BEGAN_MS] == time_ms)
        self._cursors[env_indices, _OFFSET_MS] += head_start_ms
        return env_indices.tolist()

    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        if self._buildings is None:
            _mark_same_street(roles, senders, clear, self._half_width_m, start, stop)
            return
        # Take the copies one by one, as each link becomes a Python object.
        for env_index in range(start, stop):
            places_m = roles[env_index, :2].T
            clear[env_index] = self._buildings.clear(places_m[:senders], places_m[senders:])

    def streets(self) -> Array:
        pose, successor = self._steps.pose, self._steps.successor
        drawn = np.flatnonzero(successor >= 0)
        drawn = drawn[:: len(drawn) // _MAX_DRAWN_SAMPLES + 1]
        moves_m = np.stack([pose[drawn, :2], pose[successor[drawn], :2]], axis=1)
        cells = np.rint(moves_m.mean(axis=1) / _STREET_GRID_M)
        return moves_m[np.unique(cells, axis=0, return_index=True)[1]]

    def buildings(self) -> list[Array]:
        return self._buildings.outlines if self._buildings else []


def _parts_ms(scenario: TraceSettings) -> list[tuple[int, int]]:
    """Return the start and the end of training's part of the trace, and then of evaluation's.

    No setting of the vehicles' roles or of the episodes may move these, or one scenario would be
    evaluated on what another trained on. The share is of the time that vehicles spend on the road,
    since many traces end on empty roads.
    """
    trace, share = read_trace(scenario), scenario.trace_evaluation_share
    time_ms = trace.steps.time_ms
    if not share:
        return [(time_ms[0], time_ms[-1])] * 2
    driven_ms = np.append(0, np.cumsum(np.diff(time_ms) * trace.on_the_road[:-1]))
    before = (1 - share - np.array([_UNUSED_SHARE, 0])) * driven_ms[-1]
    until_ms, from_ms = np.interp(before, driven_ms, time_ms).round().astype(np.int64)
    return [(time_ms[0], max(until_ms, from_ms - _MOST_UNUSED_MS)), (from_ms, time_ms[-1])]


def check_unmet(name: str, trained: dict[str, Any], scenario: TraceSettings) -> None:
    """Raise if the evaluation's part has seconds that a policy with these settings trained on."""
    before, now = Path(trained["trace"]), Path(str(scenario.trace))
    # A file that has been moved is known by its name.
    if not (filecmp.cmp(before, now) if before.is_file() else before.name == now.name):
        return
    met_ms = _parts_ms(TraceSettings(**trained).replace(trace=scenario.trace))[0]
    tested_ms = _parts_ms(scenario)[1]
    first_s, last_s = max(met_ms[0], tested_ms[0]) / 1000, min(met_ms[1], tested_ms[1]) / 1000
    if first_s < last_s:
        raise ValueError(
            f"{name} trained on the seconds {first_s:g} to {last_s:g} of {now.name}, which this "
            "evaluation would replay. Keep its trace_start_s, trace_end_s and "
            "trace_evaluation_share, or set that share to 0 for a score that is not held out"
        )


@kernel
def _seek(
    fleet: Fleet,
    time_ms: Array,
    first_sample: Array,
    pose: Array,
    successor: Array,
    part: _Part,
    cursors: Array,  # (W, 3)
    clock_ms: int,
    start: int,
    stop: int,
) -> None:
    """Interpolate the vehicles' positions at `clock_ms`.

    A new drop picks a random start time, and so does a copy that has reached the end of its part.
    """
    for env_index in range(start, stop):
        holders = fleet.holders[env_index]
        vehicles = fleet.vehicles[env_index]
        step = cursors[env_index, _TIMESTEP]
        now_ms = cursors[env_index, _OFFSET_MS] + clock_ms
        if clock_ms == 0 or now_ms >= part.end_ms:
            key = draws.stream(fleet.keys[env_index], draws.TRACE_START, clock_ms)
            pick = np.int64(key % np.uint64(part.starts_ms[-1]))
            step = np.searchsorted(part.starts_ms, pick, "right") - 1
            now_ms = max(time_ms[step], part.first_ms) + pick - part.starts_ms[step]
            cursors[env_index, _BEGAN_MS] = clock_ms
            for role in range(len(holders)):
                holders[role] = NOBODY
        while now_ms >= time_ms[step + 1]:
            for role in range(len(holders)):
                if holders[role] != NOBODY:
                    sample = successor[first_sample[step] + holders[role]]
                    stays = successor[sample] != NOBODY
                    holders[role] = sample - first_sample[step + 1] if stays else NOBODY
            step += 1
        cursors[env_index, _TIMESTEP], cursors[env_index, _OFFSET_MS] = step, now_ms - clock_ms

        share = f32((now_ms - time_ms[step]) / (time_ms[step + 1] - time_ms[step]))
        for slot in range(vehicles.shape[1]):
            sample = first_sample[step] + slot
            if sample >= first_sample[step + 1] or successor[sample] == NOBODY:
                vehicles[X_M, slot] = np.nan
                continue
            before, later = pose[sample], pose[successor[sample]]
            for row in (X_M, Y_M):
                vehicles[row, slot] = before[row] + share * (later[row] - before[row])
            for row in (HEADING_X, HEADING_Y):
                vehicles[row, slot] = before[row] if share < 0.5 else later[row]


@inline
def _in_corridor(roles: Array, role: int, x_m: float, y_m: float, half_width_m: Real) -> bool:
    """Whether a point lies on the street along which a role's holder drives."""
    dx, dy = x_m - roles[X_M, role], y_m - roles[Y_M, role]
    return in_corridor(dx, dy, roles[HEADING_X, role], roles[HEADING_Y, role], half_width_m)


@kernel
def _mark_same_street(
    all_roles: Array, senders: int, all_clear: Array, half_width_m: Real, start: int, stop: int
) -> None:
    """Mark a link as clear if each of its vehicles is in the other's corridor.

    An uplink is clear if the base station is in its sender's corridor.
    """
    pairs = all_roles.shape[2] - senders
    for env_index in range(start, stop):
        roles = all_roles[env_index]
        clear = all_clear[env_index]
        for sender in range(senders):
            x_m, y_m = roles[X_M, sender], roles[Y_M, sender]
            for pair in range(pairs):
                receiver = senders + pair
                clear[sender * pairs + pair] = _in_corridor(
                    roles, sender, roles[X_M, receiver], roles[Y_M, receiver], half_width_m
                ) and _in_corridor(roles, receiver, x_m, y_m, half_width_m)
            clear[senders * pairs + sender] = _in_corridor(
                roles, sender, f32(0), f32(0), half_width_m
            )
