"""Headings of vehicles whose trace has no angles."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cv2x_env import BatchEnv, Scenario, ScenarioWarning, Sidelink, evaluate
from cv2x_env.roads.traces import load_trace

SAMPLE = Path(__file__).parents[2] / "examples" / "grid" / "fcd.xml.gz"
FIXED = {"trace_coordinates": "metres", "base_station_position": (0, 0), "trace_time_unit_s": 1}
TURNS = st.floats(0, 2 * np.pi).map(lambda angle: np.exp(1j * angle))


def write(folder, places_m, step_s=1.0, angle=""):
    """`places_m` is (timesteps, vehicles), as x + iy."""
    path = Path(folder, "trace.csv")
    rows = (
        f"{step * step_s:.3f},{vehicle:03},{place.real:.4f},{place.imag:.4f},{angle}\n"
        for (step, vehicle), place in np.ndenumerate(places_m)
    )
    path.write_text("time,id,x,y,angle\n" + "".join(rows))
    return path


def headings(places_m, step_s=1.0):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        pose = load_trace(trace=write(folder, places_m, step_s), **FIXED).steps.pose
    return (pose[:, 2] + 1j * pose[:, 3]).reshape(np.shape(places_m))


def degrees_off_the_street(heading, street):
    return np.degrees(np.arcsin(np.abs((heading / street).imag).clip(max=1)))


@given(TURNS, st.floats(0.05, 40), st.sampled_from([0.02, 0.1, 1, 5]))
def test_a_straight_drive_at_any_speed_step_and_rotation(turn, speed_m_s, step_s):
    along_m = speed_m_s * step_s * np.arange(41)[:, None]
    along_m = along_m * max(1, 1.5 / along_m.max())
    np.testing.assert_allclose(headings(along_m * turn, step_s), turn, atol=1e-3)


@given(TURNS, st.integers(0, 2**32), st.integers(2, 10))
def test_a_winding_drive_does_not_depend_on_the_step_or_the_rotation(turn, seed, parts):
    rng = np.random.default_rng(seed)
    moves_m = rng.choice([0, 0.7, 3, 14], 30) * np.exp(1j * rng.uniform(-0.5, 0.5, 30).cumsum())
    coarse_m = moves_m.cumsum()
    fine_m = np.interp(np.arange(29 * parts + 1) / parts, np.arange(30), coarse_m)
    fine = headings(fine_m[:, None] * turn, 1 / parts)[::parts]
    np.testing.assert_allclose(fine / turn, headings(coarse_m[:, None]), atol=1e-3)


def test_a_corner_by_hand():
    """It waits at the corner facing east. 3 m past it, it was 5 m away 4 m before it."""
    found = headings(np.array([-40, -20, 0, 0, 0, 3j, 12j, 12j])[:, None])[:, 0]
    np.testing.assert_allclose(found, [1, 1, 1, 1, 1, 0.8 + 0.6j, 1j, 1j], atol=1e-5)


@given(TURNS)
def test_jitter_does_not_turn_a_vehicle_that_waits_or_is_parked(turn):
    along_m = np.r_[np.zeros(40), np.arange(60), np.full(40, 60)]
    places_m = np.stack([along_m, np.full(140, 30 + 5j)], axis=1)
    jitter_m = np.random.default_rng(0).uniform(-0.25, 0.25, (140, 2, 2)) @ (1, 1j)
    assert degrees_off_the_street(headings((places_m + jitter_m) * turn, 0.1), turn).max() < 7


@given(TURNS, st.sampled_from([(1, 40), (2, 15), (6, 7)]))
def test_where_nothing_moves_vehicles_face_along_their_row(turn, layout):
    lanes, gap_m = layout
    lane, rank = np.divmod(np.arange(lanes * 15), 15)
    row_m = 40 + gap_m * (rank + np.random.default_rng(0).random(len(rank)) / 2) + 3.5j * lane
    found = headings(np.tile(np.r_[row_m, 1j * row_m] * turn, (2, 1)))
    assert degrees_off_the_street(found, np.repeat([turn, 1j * turn], len(row_m))).max() < 1


def test_headings_from_rows_and_angles_of_another_convention_are_named(tmp_path):
    with pytest.warns(ScenarioWarning, match="8 of the 8 vehicles .* never move"):
        load_trace(trace=write(tmp_path, np.tile(40.0 * np.arange(8), (2, 1))), **FIXED)
    east_m = 10.0 * np.arange(5)[:, None]
    with pytest.raises(ValueError, match=r"90 degrees off .* clockwise from north"):
        load_trace(trace=write(tmp_path, east_m, angle=0), **FIXED)
    with warnings.catch_warnings(action="error"):
        load_trace(trace=write(tmp_path, east_m, angle=90.0), **FIXED)
        load_trace(trace=SAMPLE)


@pytest.mark.parametrize("speed_m_s", [0, 2])
@pytest.mark.filterwarnings("ignore:.*never move")
def test_a_slow_queue_is_in_sight_in_both_environments(tmp_path, speed_m_s):
    along_m = 15 * np.arange(12) + speed_m_s * np.arange(20)[:, None] / 10
    roads = {"trace": write(tmp_path, along_m * np.exp(0.5j), 0.1), **FIXED}
    env = BatchEnv(3, Scenario(num_pairs=2, v2v_los_probability_decay_per_m=0, **roads))
    env.reset(0)
    assert env.snapshot().los.all()
    sidelink = Sidelink(max_cycles=3, warmup_s=0, **roads)
    assert evaluate(lambda _, m: m.argmax(-1), sidelink, 1, records=True).records["los"].all()
