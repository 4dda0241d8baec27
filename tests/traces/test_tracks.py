"""Traces as trackers log them: at several rates, with samples lost, and in ms or frames."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cv2x_env import BatchEnv, Scenario, ScenarioWarning, Sidelink
from cv2x_env.roads.traces import load_trace

pytestmark = pytest.mark.filterwarnings("error")
CARS = range(6)


def drives(logs=lambda time_s, car: True, seconds=21):
    """(time, car, x): each drives east at 12 m/s, in the lane y = its number."""
    return [(t, car, 30 * car + 12 * t) for t in range(seconds) for car in CARS if logs(t, car)]


def as_csv(rows, speed=True):
    lines = (f"{t},{car},{x},{car}{',12' * speed}\n" for t, car, x in rows)
    return f"time,id,x,y{',speed' * speed}\n" + "".join(lines)


def as_headerless(rows, speed=True):
    return as_csv(rows, speed).partition("\n")[2]


def as_xml(rows, speed=True):
    tail = ' speed="12"' * speed
    steps = (
        f'<timestep time="{t}"><vehicle id="{car}" x="{x}" y="{car}"{tail}/></timestep>'
        for t, car, x in rows
    )
    return f"<fcd-export>{''.join(steps)}</fcd-export>"


def as_parquet(rows, speed=True):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    t, car, x = zip(*rows, strict=True)
    columns = {"time": t, "id": car, "x": x, "y": car} | ({"speed": [12] * len(t)} if speed else {})
    parquet.write_table(pyarrow.table(columns), sink := pyarrow.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def as_ns2(rows, speed=True):
    starts = (f"$node_({car}) set X_ {30 * car}\n$node_({car}) set Y_ {car}\n" for car in CARS)
    moves = (f'$ns_ at {t} "$node_({car}) setdest {x + 12} {car} 12"\n' for t, car, x in rows[:-6])
    return "".join([*starts, *moves])


TABLES = [as_csv, as_headerless, as_xml, as_parquet]


@pytest.fixture
def write(tmp_path):
    def written(content):
        path = tmp_path / f"trace{len(list(tmp_path.iterdir()))}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written


@pytest.fixture
def read(write):
    return lambda content, **settings: load_trace(
        trace=write(content), base_station_position=(0, 0), **settings
    )


def assert_on_their_tracks(trace):
    time_s = np.repeat(trace.steps.time_ms / 1000, np.diff(trace.steps.first_sample))
    x_m, car, east, _ = trace.steps.pose.T
    np.testing.assert_allclose(x_m, 30 * car + 12 * time_s, atol=1e-3)
    np.testing.assert_allclose(east, 1)


@pytest.mark.parametrize("form", TABLES)
def test_vehicles_at_several_rates_are_all_on_the_road(read, form):
    trace = read(form(drives(lambda t, car: t % (1, 2, 2, 4, 5, 5)[car] == 0)))
    assert trace.on_the_road.tolist() == [6] * 20 + [0]
    assert trace.summary(0)["gaps_bridged"] == 10 + 10 + 5 + 4 + 4
    assert_on_their_tracks(trace)


@given(st.sets(st.tuples(st.integers(1, 19), st.integers(1, 5))))
def test_lost_samples_change_nothing_on_a_steady_drive(read, lost):
    whole = read(as_csv(drives())).steps
    steps = read(as_csv(drives(lambda *sample: sample not in lost)), trace_gap_s=20).steps
    for found, expected in zip(steps, whole, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_both_environments_replay_a_bridged_trace(write):
    path = write(as_csv(drives(lambda t, car: car == 0 or t % 2 == 0)))
    assert BatchEnv(1, Sidelink(trace=path, max_cycles=40)).reset(0)[1]["active"].sum() == 6
    env = BatchEnv(1, Scenario(trace=path, num_pairs=2, num_ivues=2))
    env.reset(0)
    assert env.snapshot().active.all()


@pytest.mark.parametrize(("room", "step_ms"), [(10_000, 13), (250, 1000)])
def test_vehicles_on_clocks_of_their_own(read, monkeypatch, room, step_ms):
    monkeypatch.setattr("cv2x_env.roads.traces.samples.MAX_SAMPLES", room)
    rows = [(round(t + 0.013 * car, 3), car, x + 12 * 0.013 * car) for t, car, x in drives()]
    trace = read(as_csv(rows))
    assert np.median(np.diff(trace.steps.time_ms)) == step_ms and len(trace.steps.pose) <= room
    assert (trace.on_the_road[5:-6] == 6).all()
    assert_on_their_tracks(trace)


def test_what_is_not_bridged_is_told_or_refused(read, write):
    tunnel = as_csv(drives(lambda t, car: car > 1 or not 5 < t < 11))
    with pytest.warns(ScenarioWarning, match="10.0% of their time, in 2 gap.* 6 s; trace_gap_s=5"):
        assert read(tunnel).on_the_road[4:12].tolist() == [6, 4, 4, 4, 4, 4, 4, 6]
    assert read(tunnel, trace_gap_s=6).on_the_road[:-1].min() == 6
    no_fix = [(t, car, x + 5000 * (t == 9 and car < 3)) for t, car, x in drives()]
    with pytest.raises(ValueError, match=r"5% of their time, as they jump .* 6 pair"):
        read(as_csv(no_fix, speed=False))
    rarely = as_csv(drives(lambda t, car: car > 0 or t % 10 == 0))
    with pytest.raises(ValueError, match=r"trace_gap_s=5 .* some log more rarely"):
        read(rarely)
    assert read(rarely, trace_gap_s=10).on_the_road[:-1].min() == 6
    minutes = [(t / 60, car, 2 * x) for t, car, x in drives()]
    with pytest.raises(ValueError, match="set trace_time_unit_s"):
        Sidelink(trace=write(as_csv(minutes))).open_roads()


@pytest.mark.parametrize("speed", [",speed", ""])
def test_feet_are_refused_until_their_unit_is_given(read, speed):
    rows = (f"{t},{car},{x / 0.2},{car / 0.2}{',60' * bool(speed)}\n" for t, car, x in drives())
    table = f"time,id,x,y{speed}\n" + "".join(rows)
    with pytest.raises(ValueError, match=r"216 km/h.*set trace_length_unit_m"):
        read(table)
    assert_on_their_tracks(read(table, trace_length_unit_m=0.2))
    assert read(table, trace_length_unit_m=1).summary(0)["width_m"] == 1950


def test_speeds_in_a_unit_of_their_own_are_left_out_once_the_others_are_given(read):
    table = as_csv(drives()).replace(",12\n", ",43.2\n")
    with pytest.raises(ValueError, match=r"0\.278 times.*trace_time_unit_s.*trace_length_unit_m"):
        read(table)
    assert_on_their_tracks(read(table, trace_time_unit_s=1, trace_length_unit_m=1))
    assert_on_their_tracks(read(table.replace("speed", "speed (km/h)")))


def test_radians_are_refused_though_most_vehicles_drive_north(read):
    rows = [f"{t},{car},{4 * car},{200 + 12 * t},0" for t in range(9) for car in range(9)]
    rows += [f"{t},east,{12 * t},0,1.5708" for t in range(9)]
    table = "\n".join(["time,id,x,y,angle", *rows])
    with pytest.raises(ValueError, match="trace_angle_unit"):
        read(table)
    for unit in ("radians", "none"):
        headings = read(table, trace_angle_unit=unit).steps.pose[8:10, 2:]
        np.testing.assert_allclose(headings, [(0, 1), (1, 0)], atol=1e-4)


@pytest.mark.parametrize("speed", [True, False])
@pytest.mark.parametrize("hop_m", [36, 98])
def test_a_mesoscopic_trace_is_named_as_one(read, speed, hop_m):
    hops = [(t, car, 300 + hop_m * (x // hop_m)) for t, car, x in drives()]
    with pytest.raises(ValueError, match="mesoscopic"):
        read(as_xml(hops, speed))


def test_walkers_in_sumos_columns_are_refused(read):
    walks = [(t, "walker", 1.3 * t) for t in range(21)]
    rows = "".join(f"{t},{car},{x},0\n" for t, car, x in drives() + walks)
    with pytest.raises(ValueError, match=r"1 of its vehicles .* walk.*--person-fcd-output"):
        read("timestep_time,vehicle_id,vehicle_x,vehicle_y\n" + rows)


@pytest.mark.parametrize("per_s", [1000, 25, 10])
@pytest.mark.parametrize("speed", [True, False])
@pytest.mark.parametrize("form", [*TABLES, as_ns2])
def test_times_in_ms_or_frames_are_refused_and_can_be_read(read, form, speed, per_s):
    content = form([(t * per_s, car, x) for t, car, x in drives(seconds=5)], speed)
    with pytest.raises(ValueError, match=r"seconds.*set trace_time_unit_s"):
        read(content)
    trace = read(content, trace_time_unit_s=1 / per_s)
    assert trace.steps.time_ms.tolist() == [0, 1000, 2000, 3000, 4000]
    assert_on_their_tracks(trace)


def test_ns2_positions_that_are_set_and_not_driven_to(read):
    def jumps(per_s):
        lines = (f'$ns_ at {t * per_s} "$node_({car}) set X_ {x}"\n' for t, car, x in drives())
        return "".join([*(f"$node_({car}) set Y_ {car}\n" for car in CARS), *lines])

    assert read(jumps(1)).concerns == ()
    with pytest.raises(ValueError, match="stand for most of the time"):
        read(jumps(25))


def test_a_unix_time_in_ms_and_a_crawl_in_seconds(read):
    unix = as_csv([(1_700_000_000_000 + 1000 * t, car, x) for t, car, x in drives()])
    with pytest.raises(ValueError, match=r"line 2: .*set trace_time_unit_s"):
        read(unix)
    assert read(unix, trace_time_unit_s=0.001).summary(0)["duration_s"] == 20
    slow = [(10 * t, car, x) for t, car, x in drives()]
    assert read(as_csv(slow, speed=False), trace_time_unit_s=1).concerns == ()
    with pytest.raises(ValueError, match=r"0\.1 times as fast as their speed says"):
        read(as_csv(slow), trace_time_unit_s=1)


@pytest.mark.parametrize("frames_per_s", [10, 25])
def test_frames_are_refused_until_their_length_is_given(read, frames_per_s):
    rows = [(t, car, 200 + 30 * car + 12 * t / frames_per_s) for t, car, _ in drives(seconds=60)]
    with pytest.raises(ValueError, match="set trace_time_unit_s"):
        read(as_csv(rows, speed=False))
    for unit_s in (1 / frames_per_s, 1):  # With 1 it is a true crawl.
        trace = read(as_csv(rows, speed=False), trace_time_unit_s=unit_s)
        assert trace.summary(0)["duration_s"] == pytest.approx(59 * unit_s) and not trace.concerns


@pytest.mark.parametrize(
    ("lanes", "cars", "gap_m", "speed_m_s", "is_queue"),
    [
        (1, 8, 4, 1, True),
        (3, 8, 11, 3, True),
        (9, 1, 0, 1, True),
        (6, 8, 22, 1.4, False),  # This is 50 km/h at 10 frames a second.
        (3, 8, 7, 0.01, False),
    ],
)
def test_a_crawl_is_believed_where_it_is_packed(read, lanes, cars, gap_m, speed_m_s, is_queue):
    starts_m = 300 + gap_m * (np.arange(cars) + np.random.default_rng(0).random((lanes, 1)))
    lines = [
        f"{t};{lane}.{car};{start_m + speed_m_s * t};{3.5 * lane}"
        for t in range(0, 3000, 100)
        for (lane, car), start_m in np.ndenumerate(starts_m)
    ]
    text = "\n".join(["time;id;x;y", *lines])
    if is_queue:
        assert read(text).summary(0)["mean_speed_kmh"] == pytest.approx(3.6 * speed_m_s)
    else:
        with pytest.raises(ValueError, match="set trace_time_unit_s"):
            read(text)


def test_a_pause_of_the_whole_file_is_refused(read):
    paused = as_csv(drives(lambda time_s, car: not 4 < time_s < 15))
    with pytest.raises(ValueError, match="no sample for 11 s after 4 s"):
        read(paused)
    assert_on_their_tracks(read(paused, trace_gap_s=11))
