"""Reading ns-2 mobility files as ns-3's Ns2MobilityHelper does: `setdest` starts a drive."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from . import samples as limits
from .samples import (
    CRAWL_M_S,
    MAX_COORDINATE,
    MAX_TIME_S,
    TIME_REMEDY,
    TIME_S,
    VEHICLE,
    Samples,
    X,
    Y,
)
from .text import LineError

_COMMAND = re.compile(
    r'(?:\$ns_\s+at\s+(\S+)\s+"?\s*)?\\?\$\w+\((\w+)\)\s+(set\s+[XYZ]_|setdest)\s+([^"]*?)[\s";]*'
)
_MAX_LINES = 20_000_000
_JUMP_S, _SAME_M = 1e-6, 0.01
_LEAST_MOVES, _SELDOM_DRIVING = 3, 0.2
_STILL_S = 60.0  # A file in which nothing moves lasts this long.


class _Command(NamedTuple):
    time_s: float
    axis: int | None  # The command sets this coordinate. A setdest command has None.
    values: tuple[float, ...]


class _Node(NamedTuple):
    start_m: list[float]
    commands: list[_Command]


def is_mobility(head: str) -> bool:
    """Return whether a file that starts with `head` is an ns-2 mobility file."""
    return re.search(r"^\s*\$(\w+\(|ns_\s+at\s)", head, re.MULTILINE) is not None


def read_mobility(path: str, lines: Iterator[str], samples: Samples) -> None:
    """Sample each node's track: every second, or every 0.1 s if a command falls in between."""
    nodes = _parse(path, lines, samples.time_unit_s, samples.concerns)
    _settle_starts(path, nodes, samples.concerns)
    tracks = {name: _track(node) for name, node in nodes.items()}
    if not samples.knows_time_unit and _mostly_stand(nodes, tracks):
        raise ValueError(
            f"{path}: the nodes stand for most of the time between their moves, so the times may "
            f"not be seconds; {TIME_REMEDY}, or 1 if they are seconds"
        )
    samples.knows_time_unit = True  # The tracks have the file's own speeds, however slow.
    samples.may_hop = True
    times_s = sorted({time_s for node in nodes.values() for time_s, *_ in node.commands})
    per_s = 1 if all(time_s.is_integer() for time_s in times_s) else 10
    if spans_s := _sumo_spans_s(nodes, times_s):
        samples.concerns.append(
            f"{path} looks like the work of SUMO's traceExporter, so its nodes come and go as in "
            "SUMO; ns-3 would keep them standing at both ends of their trips"
        )
    else:
        end_s = _end_s(list(tracks.values()), max(times_s, default=0), *samples.window_s)
        spans_s = dict.fromkeys(nodes, (0, end_s))
    steps = {}
    for name, (first_s, last_s) in spans_s.items():
        first_s, last_s = max(first_s, samples.window_s[0]), min(last_s, samples.window_s[1])
        # Rounded positions and speeds make a drive end a little late.
        steps[name] = range(
            math.floor(first_s * per_s + 1e-6), math.ceil(last_s * per_s - 0.05) + 1
        )
    if sum(map(len, steps.values())) > limits.MAX_SAMPLES:
        raise ValueError(
            f"{path} is over the limit of {limits.MAX_SAMPLES:,} samples; "
            f"set trace_start_s and trace_end_s. If its times are not seconds, {TIME_REMEDY}"
        )
    samples.says_degrees = False
    for name, knots in tracks.items():
        at_s = np.arange(steps[name].start, steps[name].stop) / per_s
        rows = np.full((len(at_s), 6), np.nan)
        rows[:, TIME_S] = at_s
        rows[:, VEHICLE] = samples.numbers[name]
        for column, places in zip((X, Y), knots.T[1:], strict=True):
            rows[:, column] = np.interp(at_s, knots[:, 0], places)
        samples.times_s.update(at_s.tolist())
        samples.add_rows(rows)
        samples.widen_extent(knots)


def _parse(path: str, lines: Iterator[str], unit_s: float, concerns: list[str]) -> dict[str, _Node]:
    nodes: dict[str, _Node] = defaultdict(lambda: _Node([math.nan, math.nan], []))
    number = skipped = 0
    first_skipped = open_quote = ""
    try:
        for number, line in enumerate(lines, start=1):
            text = line.partition("#")[0].strip()
            if number > _MAX_LINES:
                raise LineError(f"over the limit of {_MAX_LINES:,} lines; export less of it")
            if not text or "$god_" in text:
                continue
            open_quote = f"line {number}: {text!r:.80}" if text.count('"') % 2 else ""
            found = _COMMAND.fullmatch(text)
            if not found or not (command := _command(found[1], found[3], found[4], unit_s)):
                first_skipped = first_skipped or f"line {number}: {text!r:.80}"
                skipped += 1
                continue
            node = nodes[found[2].lstrip("0") or "0"]
            if command.axis == 2:
                continue
            if found[1] is None and command.axis is not None:
                node.start_m[command.axis] = command.values[0]
            else:
                node.commands.append(command)
    except LineError as error:
        raise ValueError(f"{path}, line {number}: {error}") from None
    if open_quote:
        raise ValueError(f"{path}, {open_quote} is no whole ns-2 command; is the file cut off?")
    if not nodes:
        raise ValueError(f"{path} has no ns-2 command that sets or moves a node; {first_skipped}")
    if skipped:
        concerns.append(
            f"{path}: skipped {skipped:,} line(s) that ns-3 skips too, first {first_skipped}"
        )
    return nodes


def _command(time: str | None, verb: str, arguments: str, unit_s: float) -> _Command | None:
    """Parse one command, or return None for one that ns-3 skips."""
    axis = None if verb == "setdest" else "XYZ".index(verb[-2])
    try:
        time_s, values = round(float(time or 0) * unit_s, 12), tuple(map(float, arguments.split()))
    except ValueError:
        return None
    is_untimed_drive = time is None and axis is None
    if len(values) != (3 if axis is None else 1) or is_untimed_drive or time_s < 0:
        return None
    if not all(abs(value) < MAX_COORDINATE for value in values):
        raise LineError(f"{arguments!r:.60} must be {len(values)} finite number(s)")
    if not time_s < MAX_TIME_S:
        raise LineError(f"the time {time!r:.40} must be a finite number")
    if axis is None and values[2] < 0:
        raise LineError(f"the speed {values[2]:g} is negative")
    return _Command(time_s, axis, values)


def _settle_starts(path: str, nodes: dict[str, _Node], concerns: list[str]) -> None:
    """Put the commands in order, and give every node a start."""
    unplaced = []
    for name, (start_m, commands) in nodes.items():
        commands.sort(key=lambda command: command.time_s)
        while commands and (axis := commands[0].axis) is not None and math.isnan(start_m[axis]):
            start_m[axis] = commands.pop(0).values[0]
        if math.isnan(sum(start_m)):
            start_m[:] = np.nan_to_num(start_m).tolist()
            unplaced.append(name)
    if unplaced:
        concerns.append(
            f"{path}: {len(unplaced):,} node(s) lack set X_ or set Y_, and start at 0 as in ns-3, "
            f"first node {unplaced[0]}"
        )


def _mostly_stand(nodes: dict[str, _Node], tracks: dict[str, Array]) -> bool:
    """Whether most moves take little of the time to the next command, and so average a crawl."""
    is_slow = []
    for name, (_, commands) in nodes.items():
        at_s, (time_s, *place_m) = np.unique([one.time_s for one in commands]), tracks[name].T
        moving_s = np.append(0, np.cumsum(np.diff(time_s) * np.diff(place_m).any(axis=0)))
        driven_s, *moved_m = (np.diff(np.interp(at_s, time_s, x)) for x in (moving_s, *place_m))
        length_m, gap_s = np.hypot(*moved_m), np.diff(at_s)
        slow = (driven_s < _SELDOM_DRIVING * gap_s) & (length_m < CRAWL_M_S * gap_s)
        is_slow += slow[length_m > 0].tolist()
    return len(is_slow) >= _LEAST_MOVES and 2 * sum(is_slow) > len(is_slow)


def _sumo_spans_s(nodes: dict[str, _Node], times_s: list[float]) -> dict[str, tuple[float, float]]:
    """Return when each vehicle is on the road, if SUMO wrote the file and some come or go.

    It writes a `setdest` at every timestep of a trip, the first to where the vehicle stands.
    """
    step_of, spans_s = {time_s: step for step, time_s in enumerate(times_s)}, {}
    for name, (start_m, commands) in nodes.items():
        steps = [step_of[time_s] for time_s, axis, _ in commands if axis is None]
        if (
            not steps
            or steps != list(range(steps[0], steps[0] + len(commands)))
            or math.dist(commands[0].values[:2], start_m) >= _SAME_M
        ):
            return {}
        spans_s[name] = commands[0].time_s, commands[-1].time_s
    if len(set(spans_s.values())) == 1:
        return {}
    step_s = float(np.diff(times_s).min())  # The last drive takes one timestep.
    return {name: (first_s, last_s + step_s) for name, (first_s, last_s) in spans_s.items()}


def _end_s(tracks: list[Array], last_command_s: float, from_s: float, to_s: float) -> float:
    """Choose the time at which the trace ends, since an ns-2 file does not say.

    Waiting for the last drive to finish would replay a time in which most nodes stand still.
    """
    arrivals_s = [knots[-1, 0] for knots in tracks if np.ptp(knots[:, 1:], axis=0).any()]
    if not arrivals_s:
        return to_s if to_s < math.inf else max(last_command_s, max(from_s, 0) + _STILL_S)
    end_s = max(last_command_s, statistics.median_high(arrivals_s))
    return max(end_s, *arrivals_s) if to_s < math.inf or from_s >= end_s else end_s


def _track(node: _Node) -> Array:
    """Return the points (time, x, y) between which the node drives straight."""
    place = list(node.start_m)
    knots = [(0.0, *place)]
    for time_s, axis, values in node.commands:
        if knots[-1][0] > time_s:  # The last drive is cut short.
            (from_s, *origin), (to_s, *goal) = knots[-2], knots.pop()
            share = (time_s - from_s) / (to_s - from_s)
            place = [a + share * (b - a) for a, b in zip(origin, goal, strict=True)]
        knots.append((time_s, *place))
        if axis is not None:
            place = [values[0] if index == axis else place[index] for index in range(2)]
            knots[-1:] = [(time_s - _JUMP_S, *knots[-1][1:])] * (knots[-2][0] < time_s) + [
                (time_s, *place)
            ]
        elif values[2] > 0 and (length_m := math.dist(place, values[:2])) > 0:
            place = list(values[:2])
            knots.append((time_s + length_m / values[2], *place))
    return np.array(knots)
