"""Traces on the simulator."""

import contextlib
import copy
import json
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import oracle
import pytest
from helpers import NO_SHADOWING, wait
from pettingzoo.test import parallel_api_test

import cv2x_env
from cv2x_env import BatchEnv
from cv2x_env.core.policy import PolicyInfo
from cv2x_env.roads.choice import check_held_out
from cv2x_env.roads.settings import traces_of
from cv2x_env.roads.traces import load_trace

SAMPLE = Path(__file__).parents[2] / "examples" / "grid" / "fcd.xml.gz"
ALWAYS_LOS = {"v2v_los_probability_decay_per_m": 0}


@pytest.fixture
def world(tmp_path):
    """A batch on vehicles {id: {time: (x, y, angle)}}, with the base station at the origin."""

    def make(vehicles, worlds=1, **settings):
        lines = ["time;id;x;y;angle"]
        for name, track in vehicles.items():
            lines += [f"{time};{name};{x};{y};{angle}" for time, (x, y, angle) in track.items()]
        (tmp_path / "fcd.csv").write_text("\n".join(lines))
        fixed = {
            "num_pairs": 1,
            "num_ivues": 1,
            "world": "persistent",
            "steady": False,
            "trace_coordinates": "metres",
            "trace_evaluation_share": 0,
        }
        env = BatchEnv(
            worlds, trace=tmp_path / "fcd.csv", base_station_position=(0, 0), **fixed | settings
        )
        env.reset(0)
        return env

    return make


def parked(x, y, angle, times=(0, 1)):
    return dict.fromkeys(times, (x, y, angle))


def convoy(times, lanes="abc"):
    return {name: {t: (10 * t, 3 * i, 90) for t in times} for i, name in enumerate(lanes)}


def test_positions_are_interpolated_and_roles_follow_their_vehicles(world):
    visitor = parked(0, 900, 0, [20, 100])  # This vehicle only shifts the slots.
    with pytest.warns(cv2x_env.ScenarioWarning, match="gap"):
        env = world(convoy(range(0, 200, 2), "bcd") | {"a": visitor}, 20)
    before = env.snapshot()
    wait(env, 2500)
    moved_m = env.snapshot().ivue_positions_m - before.ivue_positions_m
    on_time = before.ivue_positions_m[:, 0, 0] < 1950
    np.testing.assert_allclose(moved_m[on_time], np.full((on_time.sum(), 1, 2), (25, 0)), atol=1e-3)
    assert len(np.unique(before.ivue_positions_m[..., 0] % 20)) > 10


def test_episodes_start_only_where_there_are_enough_vehicles_and_inside_the_window(world):
    vehicles = convoy(range(100), "ab") | {"c": convoy(range(20, 61))["c"]}
    start_s = world(vehicles, 500, trace_start_s=30).snapshot().ivue_positions_m[:, 0, 0] / 10
    assert 30 <= start_s.min() < 31 and 59 < start_s.max() < 60
    with pytest.raises(ValueError, match=r"too few vehicles: the roles need 5, .* at most 3"):
        world(vehicles, num_pairs=2)


def test_a_pair_whose_vehicle_leaves_goes_inactive_until_another_comes(world):
    times = np.arange(0, 31) / 10
    vehicles = convoy(times, "ab") | {"c": convoy(times[:2])["c"], "d": convoy(times[20:])["c"]}
    env = world(vehicles, 400)
    view = env.snapshot()
    early, ivue_leaves = view.ivue_positions_m[:, 0, 0] < 1, view.ivue_positions_m[:, 0, 1] == 6
    wait(env, 500)
    view = env.snapshot()
    assert view.active[early, 0].tolist() == ivue_leaves[early].tolist()
    assert (early & ~ivue_leaves).any() and not view.load_bits[~view.active].any()
    assert np.isfinite(env.state()).all()
    wait(env, 1600)
    assert env.snapshot().active[early].all()
    assert np.isfinite(env.snapshot().ivue_positions_m[early]).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"max_cycles": 9000}, "training 9 s of traffic, and an episode lasts 9 s"),
        ({"max_cycles": 3000, "trace_end_s": 4}, "1 s of traffic, and an episode lasts 3 s"),
        ({"max_cycles": 7000, "steady": True}, "6 s of traffic.*steady=False would free 3 s"),
        ({"max_cycles": 4000, "trace_evaluation_share": None}, "evaluation 3.3 s of traffic"),
    ],
)
def test_a_trace_shorter_than_the_episode_is_refused(world, settings, words):
    vehicles = convoy(range(13), "ab") | {"c": convoy(range(3, 13))["c"]}
    with pytest.raises(ValueError, match=words):
        world(vehicles, **settings)
    with warnings.catch_warnings(action="error"):
        world(vehicles, max_cycles=8999), world(vehicles, max_cycles=5999, steady=True)


def test_the_sidelink_refuses_a_short_window_too():
    with pytest.raises(ValueError, match=r"training 1\.\d+ s of traffic, and an episode lasts 8 s"):
        BatchEnv(1, cv2x_env.Sidelink(trace=SAMPLE, trace_start_s=150, trace_end_s=152))


def seconds_met(scenario, split, steps):
    """The traffic drives at 10 m/s from x = 0, so a position tells the time."""
    env = BatchEnv(200, scenario)
    env.reset(0, {"split": split})
    met = []
    for _ in range(steps):
        met.append(env.snapshot().vehicle_positions_m[:, 0, 0] / 10)
        wait(env, 1)
    return np.nanmin(met), np.nanmax(met)


@pytest.mark.parametrize("world_kind", ["fresh", "persistent"])
@pytest.mark.parametrize(
    ("scenario", "steps"),
    [
        (cv2x_env.Scenario(num_pairs=1, num_ivues=1, update_period_ms=50, steady=False), 700),
        (cv2x_env.Sidelink(max_cycles=2, warmup_s=0), 30),
        pytest.param(
            cv2x_env.NRSidelink(max_cycles=2, warmup_s=0), 30, marks=pytest.mark.integration
        ),
    ],
    ids=["crossroad", "lte", "nr"],
)
def test_training_and_evaluation_meet_other_seconds(world, scenario, steps, world_kind):
    written = world(convoy(range(11))).scenario
    roads = {"trace": written.trace, "base_station_position": (0, 0), "trace_coordinates": "metres"}
    scenario = scenario.replace(world=world_kind, **roads)
    assert seconds_met(scenario, "training", steps) == pytest.approx((0.1, 6.4), abs=0.101)
    assert seconds_met(scenario, "evaluation", steps) == pytest.approx((7.1, 9.9), abs=0.101)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("num_pairs", [1, 2])
def test_no_other_setting_moves_the_split(world, num_pairs, steady):
    # Of 2,400 vehicle-seconds, 65% have passed at 156 s and 70% at 168 s.
    vehicles = convoy(range(201), "abcdef") | convoy(range(301), "ghij")
    settings = {"num_pairs": num_pairs, "steady": steady, "trace_evaluation_share": None}
    scenario = world(vehicles, **settings).scenario
    assert seconds_met(scenario, "training", 1) == pytest.approx((60 * steady, 156), abs=2)
    end_s = 300 if num_pairs == 1 else 200  # After 200 s there are too few vehicles for two pairs.
    assert seconds_met(scenario, "evaluation", 1) == pytest.approx((168, end_s), abs=2)


def test_a_part_with_too_few_vehicles_is_refused(world):
    vehicles = convoy(range(21), "ab") | convoy(range(101), "cde")
    with pytest.raises(
        ValueError, match=r"the 5 vehicles that are needed it leaves evaluation 0 s"
    ):
        world(vehicles, num_pairs=2, trace_evaluation_share=None)


def test_traffic_that_begins_anew_settles_again(world):
    scenario = world(convoy(range(4)), steady=True, update_period_ms=50).scenario
    assert seconds_met(scenario, "training", 600) == pytest.approx((1.025, 2.975), abs=0.026)


def states(env):
    """{(sender's position, receiver's position): LOS} over all copies."""
    view, found = env.snapshot(), {}
    for w in range(env.num_envs):
        senders = [*view.transmitter_positions_m[w], *view.ivue_positions_m[w]]
        for row, sender in enumerate(senders):
            for column, receiver in enumerate([*view.receiver_positions_m[w], (0, 0)]):
                found[tuple(sender), tuple(receiver)] = view.los[w, row, column]
    return found


STREETS = {"a": parked(100, 2, 90), "b": parked(160, -2, 270), "c": parked(130, 60, 0)}
A, B, C, BASE_STATION = (100, 2), (160, -2), (130, 60), (0, 0)


def test_the_same_street_rule_decides_both_kinds_of_link(world):
    env = world(STREETS, 60, **ALWAYS_LOS, **NO_SHADOWING)
    los = states(env)
    assert los[A, B] and los[B, A] and los[A, BASE_STATION] and los[B, BASE_STATION]
    assert not (los[A, C] or los[C, B] or los[C, BASE_STATION])
    view = env.snapshot()
    off_street = (view.ivue_positions_m[:, 0] == C).all(axis=1)
    expected_db = oracle.path_loss_db("v2i", False, np.linalg.norm([*C, 8.5]))
    np.testing.assert_allclose(-10 * np.log10(view.gain[off_street, 1, -1]), expected_db, atol=1e-3)


def test_buildings_block_links(world, tmp_path):
    polygons = tmp_path / "poly.xml"
    polygons.write_text(
        '<additional><poly id="between" type="building.yes" shape="125,-9 135,-9 135,9 125,9"/>'
        '<poly id="roof" shape="-5,-5 5,-5 5,5 -5,5"/>'
        '<poly id="lake" type="water" shape="50,20 200,20 200,40 50,40"/></additional>'
    )
    los = states(world(STREETS, 60, trace_buildings=polygons, **ALWAYS_LOS))
    assert los[A, C] and los[C, B] and los[A, BASE_STATION] and los[C, BASE_STATION]
    assert not (los[A, B] or los[B, BASE_STATION])
    for content, words in (
        ('<poly id="p" type="water" shape="0,0 1,1 1,0"/>', r"only the types \['water'\]"),
        ('<poly id="p" shape="0,0 1 nan,0"/>', "line 1: the shape of polygon 'p'"),
        ('<poly id="p" geo="1" shape="0,0 1,1 1,0"/>', "export both alike"),
    ):
        polygons.write_text(f"<additional>{content}</additional>")
        with pytest.raises(ValueError, match=words):
            world(STREETS, trace_buildings=polygons)
    polygons.write_text("")
    with pytest.raises(ValueError, match="is empty"):
        world(STREETS, trace_buildings=polygons)


def test_every_api_takes_a_trace_with_the_same_spaces():
    parallel_api_test(cv2x_env.parallel_env(trace=SAMPLE), num_cycles=250)
    plain, traced = gymnasium.make(cv2x_env.ENV_ID), gymnasium.make(cv2x_env.ENV_ID, trace=SAMPLE)
    assert (plain.observation_space, plain.action_space) == (
        traced.observation_space,
        traced.action_space,
    )
    buildings = SAMPLE.with_name("buildings.poly.xml")
    batch = BatchEnv(3, trace=SAMPLE, trace_buildings=buildings, world="persistent", num_threads=2)
    single = BatchEnv(1, batch.scenario)
    batch.reset([7, 8, 9]), single.reset(9)
    single = copy.deepcopy(single)
    wait(batch, 300), wait(single, 300)
    np.testing.assert_array_equal(batch.state()[2], single.state()[0])


def test_the_commands_take_a_trace(cv2x):
    found = json.loads(cv2x("trace", SAMPLE, "--json")[1])
    assert found["max_pairs"] >= 20 and found["duration_s"] == 59
    assert cv2x("train", "dqn", "--trace", SAMPLE, "--epochs", 2, "--out", "run")[0] == 0
    assert cv2x("render", "run")[0] == 0
    result = json.loads(cv2x("evaluate", "run", "--episodes", 5, "--json")[1])
    assert result["scenario"]["trace"] == str(SAMPLE)


@pytest.mark.parametrize(
    ("trained", "tested", "seconds"),
    [
        ({}, {}, None),
        ({}, {"trace_end_s": 60}, "42 to 60"),
        ({}, {"trace_evaluation_share": 0.9}, "10 to 65"),
        ({}, {"trace_end_s": 60, "trace_evaluation_share": 0}, None),
        ({"trace_evaluation_share": 0}, {}, "70 to 100"),
        ({"trace_start_s": 60}, {"trace_end_s": 60}, None),
        ({"trace": "moved/fcd.csv"}, {"trace_end_s": 60}, "42 to 60"),
        ({"trace": SAMPLE}, {"trace_end_s": 60}, None),
    ],
)
def test_a_policy_is_not_evaluated_on_seconds_that_it_trained_on(world, trained, tested, seconds):
    scenario = world(convoy(range(101)), trace_evaluation_share=None).scenario
    policy = PolicyInfo("mine", training_traces=traces_of([scenario.replace(**trained)]))
    refusal = pytest.raises(ValueError, match=f"mine trained on the seconds {seconds} of fcd.csv")
    with refusal if seconds else contextlib.nullcontext():
        check_held_out(policy, scenario.replace(**tested))


def test_evaluate_refuses_seconds_that_were_trained_on(world):
    def silent(observations, masks):
        return np.zeros(masks.shape[:2], int)

    scenario = world(convoy(range(101)), trace_evaluation_share=None).scenario
    silent.training_traces = traces_of([scenario])
    cv2x_env.evaluate(silent, scenario, 1)
    with pytest.raises(ValueError, match="silent trained on the seconds 42 to 60"):
        cv2x_env.evaluate(silent, scenario.replace(trace_end_s=60), 1)


def test_the_summary_gives_the_mean_speed(world):
    scenario = world(convoy(range(11)) | {"d": parked(0, 50, 90, range(11))}).scenario
    # Three drive at 36 km/h, and one stands.
    assert load_trace(scenario).summary(0)["mean_speed_kmh"] == 27
