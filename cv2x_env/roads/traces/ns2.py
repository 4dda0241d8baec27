"""Reading ns-2 mobility files, with ns-2's meaning: `setdest` starts a straight drive."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from . import samples as limits
from .samples import MAX_COORDINATE, MAX_TIME_S, Samples
from .text import LineError

_NODE = r"\$node_\((\w+)\)\s+(set\s+[XYZ]_|setdest)\s+([^\"]*?)"
_COMMAND = re.compile(rf'(?:\$ns_\s+at\s+(\S+)\s+"\s*)?\\?{_NODE}\s*"?\s*(?:;?\s*#.*|;)?')
_MAX_COMMANDS = 20_000_000
_JUMP_S, _SAME_M = 1e-6, 0.01


class _Command(NamedTuple):
    time_s: float
    axis: int | None  # that it sets; None for a setdest
    values: tuple[float, ...]


def is_mobility(head: str) -> bool:
    """Whether a file that starts so is one."""
    return re.search(r"^\s*\$(node_\(|ns_\s+at\s)", head, re.MULTILINE) is not None


def read_mobility(path: str, lines: Iterator[str], samples: Samples) -> None:
    """Sample each node's track: every second, or every 0.1 s if a command falls in between."""
    starts, commands = _parse(path, lines)
    times_s = [command.time_s for own in commands.values() for command in own]
    tracks = {
        node: _track(path, node, starts[node], commands[node]) for node in (*starts, *commands)
    }
    per_s = 1 if all(time_s.is_integer() for time_s in times_s) else 10
    end_s = max((knots[-1, 0] for knots, _ in tracks.values()), default=0)
    spans = {
        node: knots[[0, -1], 0] if passes else (0, end_s)
        for node, (knots, passes) in tracks.items()
    }
    if sum(last_s - first_s for first_s, last_s in spans.values()) * per_s > limits.MAX_SAMPLES:
        raise ValueError(
            f"{path} is over the limit of {limits.MAX_SAMPLES:,} samples; export less of it"
        )
    samples.says_degrees = False
    for node, (first_s, last_s) in spans.items():
        # Rounded positions and speeds make a drive end a little late.
        steps = np.arange(math.floor(first_s * per_s + 1e-6), math.ceil(last_s * per_s - 0.05) + 1)
        knots = tracks[node][0]
        places_m = [np.interp(steps / per_s, knots[:, 0], knots[:, axis]) for axis in (1, 2)]
        samples.add_track(node, steps / per_s, np.transpose(places_m))


def _parse(
    path: str, lines: Iterator[str]
) -> tuple[dict[str, list[float]], dict[str, list[_Command]]]:
    starts: dict[str, list[float]] = defaultdict(lambda: [math.nan, math.nan])
    commands: dict[str, list[_Command]] = defaultdict(list)
    number = 0
    try:
        for number, line in enumerate(lines, start=1):
            text = line.strip()
            if not text or text.startswith("#") or "$god_" in text:
                continue
            found = _COMMAND.fullmatch(text)
            if found is None or text.count('"') % 2 or number > _MAX_COMMANDS:
                raise LineError(f"{text!r:.80} is no whole ns-2 command to set or move a node")
            time, node, verb, rest = found.groups()
            axis = None if verb == "setdest" else "XYZ".index(verb[-2])
            values = _numbers(rest, 3 if axis is None else 1, MAX_COORDINATE)
            if axis is None and values[2] < 0:
                raise LineError(f"the speed {values[2]:g} is negative")
            if axis == 2:
                continue
            if time is None and axis is not None:
                starts[node][axis] = values[0]
            else:
                commands[node].append(
                    _Command(_numbers(time or "0", 1, MAX_TIME_S)[0], axis, values)
                )
    except LineError as error:
        raise ValueError(f"{path}, line {number}: {error}") from None
    return starts, commands


def _numbers(text: str, count: int, limit: float) -> tuple[float, ...]:
    try:
        values = tuple(map(float, text.split()))
    except ValueError:
        values = ()
    if len(values) != count or not all(abs(value) < limit for value in values):
        raise LineError(f"{text!r:.60} must be {count} finite number(s)")
    return values


def _track(
    path: str, node: str, start: list[float], commands: list[_Command]
) -> tuple[Array, bool]:
    """Knots (time, x, y), and whether the node is there only between the first and the last.

    That is so where its first drive leads to where it stands, which is how SUMO lets one enter.
    """
    commands = sorted(commands, key=lambda command: command.time_s)
    place = list(start)
    while commands and commands[0].axis is not None and math.isnan(place[commands[0].axis]):
        place[commands[0].axis] = commands[0].values[0]
        del commands[0]
    if math.isnan(sum(place)):
        raise ValueError(f"{path}: node {node} has no start; it needs set X_ and set Y_")
    passes = (
        bool(commands)
        and commands[0].axis is None
        and math.dist(commands[0].values[:2], place) < _SAME_M
    )
    knots = [(commands[0].time_s if commands else 0.0, *place)]
    for time_s, axis, values in commands:
        if knots[-1][0] > time_s:  # the last drive is cut short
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
    return np.array(knots), passes
