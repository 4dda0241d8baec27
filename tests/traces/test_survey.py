"""Traces that would spoil a run are named, by `cv2x trace` and by the run itself."""

import pytest

FAR_BUILDING = """<additional>
<poly id="far" type="building" shape="90000,90000 90020,90000 90020,90020 90000,90020"/>
</additional>"""
STREET = [(300 + 40 * index, 500, 1, 0) for index in range(8)]
SPARSE = [(400 * index, 500, 1, 0) for index in range(8)]
HALF_ALONE = [*STREET[:3], *((2000 + 400 * index, 500, 1, 0) for index in range(6))]
CORNER = [(200 + 40 * i, 200, 1, 0) for i in range(4)] + [
    (440, 320 + 40 * i, 0, 1) for i in range(4)
]


@pytest.fixture
def write(tmp_path):
    def write_trace(vehicles):
        lines = [
            f"{time},car{index},{x + time * dx},{y + time * dy}"
            for time in range(6)
            for index, (x, y, dx, dy) in enumerate(vehicles)
        ]
        (tmp_path / "t.csv").write_text("\n".join(["time,id,x,y", *lines]))
        (tmp_path / "far.poly.xml").write_text(FAR_BUILDING)

    return write_trace


@pytest.mark.parametrize("command", ["trace", "evaluate uniform --episodes 5 --trace"])
@pytest.mark.parametrize(
    ("vehicles", "setting", "words"),
    [
        (
            SPARSE,
            "num_pairs=1",
            "0% of the trace's vehicles have a neighbour within pair_range_m=150",
        ),
        (HALF_ALONE, "num_pairs=1", "only 33% of the trace's vehicles have a neighbour"),
        (CORNER, "num_pairs=1", "base_station_position"),
        (STREET, "trace_buildings=far.poly.xml", "trace_buildings block nothing"),
    ],
)
def test_what_spoils_a_run_is_named(cv2x, write, command, vehicles, setting, words):
    write(vehicles)
    _, out, errors = cv2x(*command.split(), "t.csv", "--set", "num_pairs=1", "--set", setting)
    assert words in " ".join((out + errors).split())


def test_a_sound_trace_gets_no_warning(cv2x, write):
    write(STREET)
    code, _, errors = cv2x("evaluate", "uniform", "--trace", "t.csv", "--set", "num_pairs=1")
    assert (code, errors) == (0, "")
