"""ns-2 mobility files, against what ns-3's Ns2MobilityHelper makes of them."""

import itertools
import json
import warnings

import numpy as np
import pytest

from cv2x_env import ScenarioWarning
from cv2x_env.roads.traces import load_trace


def start(node, x_m, y_m=0):
    return f"$node_({node}) set X_ {x_m}\n$node_({node}) set Y_ {y_m}\n$node_({node}) set Z_ 0\n"


def drive(time_s, node, x_m, y_m, speed_m_s):
    return f'$ns_ at {time_s} "$node_({node}) setdest {x_m} {y_m} {speed_m_s}"\n'


TWO = (
    f"# from setdest\n{start(0, 0)}$god_ set-dist 0 1 1\n"
    + drive(1.0, 0, 100, 0, 10)
    + drive(3.0, 0, 20, 30, 15)
    + drive(2.0, 1, 5, 7, 0)
    + drive(3.0, 1, 15, 7, 10)
    + start(1, 5, 7)
)
MINUTE = "".join(
    start(node, 10 * node)
    + "".join(drive(t, node, 10 * (node + t + 10), 0, 10) for t in range(0, 60, 10))
    for node in range(5)
) + drive(59, 0, 0, 0, 1)


@pytest.fixture
def read(tmp_path):
    def load(content, **settings):
        (tmp_path / "nodes.tcl").write_text(content)
        return load_trace(trace=tmp_path / "nodes.tcl", **settings)

    return load


@pytest.fixture
def places(read):
    def by_timestep(content):
        steps = read(content, base_station_position=(0, 0)).steps
        return [steps.pose[a:b, :2].tolist() for a, b in itertools.pairwise(steps.first_sample)]

    return by_timestep


def test_drives_by_hand_and_every_node_is_there_throughout(read, places):
    with warnings.catch_warnings(action="error"):
        assert places(TWO) == [
            [[0, 0], [5, 7]],
            [[0, 0], [5, 7]],
            [[10, 0], [5, 7]],
            [[20, 0], [5, 7]],  # Node 0's first drive is cut short.
            [[20, 15], [15, 7]],
            [[20, 30], [15, 7]],
        ]
    assert read(TWO.replace("at 1.0", "at 1.5")).steps.time_ms[1] == 100


@pytest.mark.parametrize(
    ("content", "window", "end_s"),
    [
        (MINUTE, {}, 60),
        (MINUTE.replace("at 59", "at 70"), {}, 70),
        (MINUTE + drive(59, 1, 0, 0, 1e-7), {}, 60),
        (MINUTE + "".join(start(node, node) for node in range(5, 30)), {}, 60),
        (MINUTE, {"trace_end_s": 200}, 200),
        (MINUTE, {"trace_end_s": 1e9}, 649),
        (MINUTE, {"trace_start_s": 100}, 649),
        ("".join(start(n, 0, n) + drive(0, n, 50 * n + 50, n, 5) for n in range(3)), {}, 20),
        (start(0, 0) + start(1, 30), {}, 60),
        (start(0, 0) + start(1, 30), {"trace_end_s": 90}, 90),
    ],
    ids=range(10),
)
@pytest.mark.filterwarnings("ignore:.*never move")
def test_the_end(read, content, window, end_s):
    trace = read(content, **window)
    assert trace.steps.time_ms[-1] == 1000 * end_s
    assert trace.projection == read(content).projection


@pytest.mark.parametrize(
    "line",
    [
        "set opt(nn) 2",
        '$ns_ at 9 "$g(0) start"; # SUMO-ID: a',
        "$node_(0) random-motion 0",
        "$node_(1) setdest 900 900 30",
        drive(-1, 1, 900, 900, 30),
        drive("soon", 1, 900, 900, 30),
        drive(1, 1, 900, 900, ""),
        drive(1, 1, 900, "$y", 30),
        drive(1, -1, 900, 900, 30),
    ],
)
def test_a_line_that_ns3_skips_is_skipped_and_named(places, line):
    with pytest.warns(ScenarioWarning, match=r"skipped 1 line.*line 1: "):
        assert places(f"{line}\n{TWO}") == places(TWO)


def test_spellings_that_ns3_takes(places):
    assert places(TWO.replace("$node_", "$n")) == places(TWO)
    assert places(TWO.replace("(1) setdest", "(01) setdest")) == places(TWO)
    assert places(TWO.replace('0"\n', '0 " ; # no "$god_\n')) == places(TWO)


def test_a_node_without_a_start_is_at_the_origin(places):
    with pytest.warns(ScenarioWarning, match="1 node.* start at 0.* node 0"):
        assert places(TWO.replace(start(0, 0), "")) == places(TWO)


def test_sumos_export_keeps_its_departures_and_arrivals(read):
    exported = "".join(
        start(node, 0) + "".join(drive(t, node, 10 * (t - times[0]), 0, 10) for t in times)
        for node, times in enumerate([range(4), range(2, 7)])
    )
    with pytest.warns(ScenarioWarning, match="traceExporter.*ns-3"):
        steps = read(exported).steps
    assert np.diff(steps.first_sample).tolist() == [1, 1, 2, 2, 2, 1, 1, 1]


def test_the_command_lists_what_was_skipped(cv2x, tmp_path):
    (tmp_path / "nodes.tcl").write_text(f"{MINUTE}puts done\n")
    said = json.loads(cv2x("trace", "nodes.tcl", "--json")[1])
    assert said["end_s"] == 60 and "puts done" in said["warnings"][0]
