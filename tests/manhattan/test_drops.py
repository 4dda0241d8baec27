"""A user's own drops, kept drops, and the link budget."""

import math

import numpy as np
import pytest
from system_models import CSV, drawn, scattered

import cv2x_env
from cv2x_env import BatchEnv, Drop, LinkModel, Manhattan, Platoons
from cv2x_env.core.registry import resolve_scenario
from cv2x_env.core.seeds import consecutive

# Vehicle 3 sends to 0, and 1 to 2. Vehicle 4 has the uplink on RB 0, and no link.
ROAD = Drop([(0, 0), (100, 0), (130, 0), (-20, 0), (400, 0)], [(3, 0), (1, 2)], [4])
STILL = {"fast_fading": False, "v2v_shadowing_db": 0, "v2i_shadowing_db": 0}
IN_CSV = Drop([(0, 0), (100, 0), (130, 0), (-20.5, 0), (400, 0)], [(1, 2), (3, 0)], [4])


def slow_channels(scenario, seed, copies=40, **options):
    """Each copy's positions and losses, as something that a set can hold."""
    env = BatchEnv(copies, scenario)
    env.reset(seed, consecutive(**options))
    view = env.snapshot()
    return [
        a.tobytes() + b.tobytes()
        for a, b in zip(view.vehicle_positions_m, view.loss_db, strict=True)
    ]


@pytest.mark.parametrize("model", [None, LinkModel()])
@pytest.mark.parametrize(
    ("budget", "at_vehicle_db", "at_base_station_db"),
    [
        ({}, -3, 6),
        ({"vehicle_antenna_gain_dbi": 1, "vehicle_noise_figure_db": 7}, -5, 4),
        ({"base_station_antenna_gain_dbi": 15, "base_station_noise_figure_db": 2}, -3, 16),
    ],
)
def test_the_rates_are_those_worked_by_hand(budget, at_vehicle_db, at_base_station_db, model):
    def v2v_mw(dbm, distance_m):
        return 10 ** ((dbm + at_vehicle_db - 40 * math.log10(distance_m) - 18.791) / 10)

    def v2i_mw(dbm, x_m):
        loss_db = 128.1 + 37.6 * math.log10(math.hypot(x_m, 35, 23.5) / 1000)
        return 10 ** ((dbm + at_base_station_db - loss_db) / 10)

    noise_mw = 10**-11.4
    sinr = [
        v2v_mw(23, 20) / (noise_mw + v2v_mw(15, 100) + v2v_mw(23, 400)),
        v2v_mw(15, 30) / (noise_mw + v2v_mw(23, 150) + v2v_mw(23, 270)),
    ]
    uplink_sinr = v2i_mw(23, 400) / (noise_mw + v2i_mw(23, 20) + v2i_mw(15, 100))
    settings = {"base_station_position": (0, -35), "link_model": model} | STILL | budget
    env = BatchEnv(1, Manhattan(drops=[ROAD], **settings))
    env.reset(0)
    observations, *_, info = env.step([[0, 1]])
    np.testing.assert_allclose(info["sinr"], [sinr], rtol=1e-3)
    np.testing.assert_allclose(info["rate_mbps"], np.log2(1 + np.array([sinr])), rtol=1e-3)
    np.testing.assert_allclose(info["uplink_sinr"], [[uplink_sinr]], rtol=1e-3)
    np.testing.assert_allclose(info["uplink_rate_mbps"], [[math.log2(1 + uplink_sinr)]], rtol=2e-3)
    np.testing.assert_allclose(info["power_mw"], [[10**2.3, 10**1.5]], rtol=1e-5)
    seen = cv2x_env.decode_observation(env.scenario, observations[0, 0])
    assert seen.interference_dbm == pytest.approx(
        10 * math.log10(v2v_mw(23, 20) / sinr[0]), abs=0.01
    )
    assert seen.loss_db == pytest.approx(40 * np.log10([20, 100, 400]) + 18.791, abs=0.01)


def test_without_buildings_all_vehicles_have_a_line_of_sight():
    def loss_db(**settings):
        env = BatchEnv(
            1, Manhattan(drops=[Drop([(0, 0), (30, 40)], [(0, 1)])], **STILL, **settings)
        )
        env.reset(0)
        return env.snapshot().loss_db[0, 1, 0]

    assert loss_db(buildings=False) == pytest.approx(40 * math.log10(50) + 18.791, abs=0.01)
    assert loss_db() > loss_db(buildings=False) + 10


@pytest.mark.parametrize("kind", [Manhattan, Platoons])
def test_the_shadowing_has_the_deviations_that_are_set(kind):
    views = []
    for settings in ({"v2v_shadowing_db": 6, "v2i_shadowing_db": 2}, STILL):
        env = BatchEnv(500, kind(**settings))
        env.reset(0)
        views.append(env.snapshot())
    shadowing_db = views[0].loss_db - views[1].loss_db
    assert (shadowing_db[:, :-1].std(), shadowing_db[:, -1].std()) == pytest.approx(
        (6, 2), rel=0.05
    )
    assert (views[1].fading == 1).all()


@pytest.mark.parametrize("observation", ["full", "per-rb"])
def test_a_built_in_drop_plays_alike_when_it_is_given_as_ones_own(observation):
    settings = {"v2v_shadowing_db": 0, "v2i_shadowing_db": 0, "observation": observation}
    built_in = BatchEnv(1, Manhattan(num_vehicles=7, reward="difference", **settings))
    built_in.reset(5)
    view = built_in.snapshot().world(0)
    drop = Drop(view.vehicle_positions_m, np.column_stack([view.sender, view.receiver]), range(7))
    own = BatchEnv(1, Manhattan(drops=drop, reward="difference", **settings))
    own.reset(5)
    for actions in np.random.default_rng(0).integers(28, size=(20, 1, 7)):
        expected, found = (env.step(actions) for env in (built_in, own))
        np.testing.assert_array_equal(found[1], expected[1])
        seen = [
            cv2x_env.decode_observation(x.scenario, y[0])
            for x, y in ((own, found), (built_in, expected))
        ]
        for name, values in seen[1]._asdict().items():
            if observation == "full" and name in ("fading_db", "loss_db"):
                # The links' senders come first, and then the uplinks'.
                values = np.concatenate([values, values], axis=2)
            np.testing.assert_array_equal(getattr(seen[0], name), values, name)


def test_renumbering_the_vehicles_changes_nothing():
    order = np.array([2, 4, 0, 1, 3])
    other = Drop(ROAD.positions_m[order.argsort()], order[ROAD.links], order[ROAD.uplinks])
    envs = [
        BatchEnv(1, Manhattan(drops=one, reward="difference", **STILL)) for one in (ROAD, other)
    ]
    np.testing.assert_array_equal(*(env.reset(0)[0] for env in envs))
    for one, two in zip(*(env.step([[0, 1]])[:2] for env in envs), strict=True):
        np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(*(env.graph().gain_db for env in envs))


def test_own_vehicles_stand_still():
    env = BatchEnv(1, Manhattan(drops=ROAD, world="persistent", deadline_ms=2, max_cycles=4))
    env.reset(0)
    for _ in range(9):
        env.step([[0, 0]])
    np.testing.assert_array_equal(env.snapshot().vehicle_positions_m[0], ROAD.positions_m)


@pytest.mark.parametrize(
    ("kind", "drops", "others"),
    [(Manhattan, 3, 4), (Platoons, 3, 4), (Manhattan, drawn(3), drawn(4, seed=1))],
)
def test_a_fixed_set_is_kept_under_every_seed_and_others_are_held_out(kind, drops, others):
    kept = set(slow_channels(kind(drops=drops), 0))
    assert len(kept) == 3
    assert set(slow_channels(kind(drops=drops), 99, split="evaluation")) == kept
    scenario = kind(drops=drops, evaluation_drops=others)
    assert set(slow_channels(scenario, 77)) == kept
    evaluated = slow_channels(scenario, 0, split="evaluation")
    assert [evaluated.count(one) for one in set(evaluated)] == [10] * 4
    assert kept.isdisjoint(evaluated)


def test_a_function_gives_each_copy_its_own_drop_whatever_the_batch():
    found = slow_channels(Manhattan(drops=scattered), 0)
    assert len(set(found)) == 40
    assert slow_channels(Manhattan(drops=scattered), 7, copies=2) == found[7:9]
    assert set(found).isdisjoint(slow_channels(Manhattan(drops=scattered), 0, split="evaluation"))


@pytest.mark.parametrize("name", ["liang", "parvini"])
def test_the_one_drop_files_are_one_drop(name, request):
    path = request.config.rootpath / f"examples/scenarios/{name}_one_drop.toml"
    found = slow_channels(path, 0) + slow_channels(path, 50, split="evaluation")
    assert len(set(found)) == 1


@pytest.mark.parametrize("count", [2, 5, 7])
def test_the_built_in_grid_takes_any_number_of_vehicles(count):
    env = BatchEnv(8, Manhattan(num_vehicles=count))
    env.reset(0)
    assert (env.step(np.zeros((8, count), int))[-1]["sinr"] > 0).all()


def test_scenario_files_hold_each_form_that_is_data(tmp_path):
    (tmp_path / "road.csv").write_text(CSV)
    (tmp_path / "a.toml").write_text('environment = "CV2X-Manhattan-v1"\ndrops = "road.csv"\n')
    from_file = resolve_scenario(tmp_path / "a.toml")
    assert slow_channels(from_file, 0, 1) == slow_channels(Manhattan(drops=[IN_CSV]), 0, 1)
    listed = Manhattan(drops=drawn(2), evaluation_drops=drawn(1, seed=1))
    for scenario in (from_file, listed, Manhattan(drops=5, evaluation_drops=2)):
        scenario.save(tmp_path / "b.toml")
        assert resolve_scenario(tmp_path / "b.toml") == scenario
    Manhattan(drops=scattered).save(tmp_path / "b.toml")
    with pytest.raises(ValueError, match="pass it again as drops="):
        resolve_scenario(tmp_path / "b.toml")


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        "My road\n\n" + CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n") + ";;;;\n",
        CSV.replace("x_m", "X (m)").replace(",1\n", ",TRUE\n").replace(",", "\t"),
        "drop,vehicle,x,y,receiver,uplink\n7,0,0,0,,\n7,1,100,0,2.0,\n7,2,130,0,,\n"
        "7,3,-20.5,0,0.0,\n7,4,400,0,,1.0",
    ],
)
def test_a_csv_file_may_be_saved_in_many_ways(text, tmp_path):
    (tmp_path / "road.csv").write_text(text, encoding="utf-16")
    found = slow_channels(Manhattan(drops=tmp_path / "road.csv"), 0, 1)
    assert found == slow_channels(Manhattan(drops=IN_CSV), 0, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a header"),
        (CSV.replace("x_m", "x_km"), "needs a header"),
        (CSV.replace("uplink", "uplinks"), "needs a header"),
        (CSV.replace("uplink", "uplink,x"), "the column x stands twice"),
        (CSV.replace("130", "far"), "line 4: x and y must be numbers"),
        (CSV.replace("130", "nan"), "drop 0: positions_m has NaN"),
        (CSV.replace("130", '"1,300"'), "line 4: .*thousands"),
        ("vehicle;x;y;receiver;uplink\na;1.340;2;b;\nb;9,5;2;;", "line 2: .*thousands"),
        (CSV.replace(",c,", ",z,"), "b sends to the unknown vehicle 'z'"),
        (CSV + "a,5,0,b,\n", "line 7: vehicle a stands at two places"),
        (CSV.replace(",1\n", ",2\n"), "line 6: uplink must be 1, 0 or empty"),
        (CSV[:-5], "line 6: 3 fields in 5 columns"),
        (CSV + "f,1,2,,,9\n", "malformed"),
    ],
)
def test_a_faulty_csv_file_gets_an_error_that_names_the_place(text, message, tmp_path):
    (tmp_path / "road.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"road\.csv.*{message}"):
        BatchEnv(1, Manhattan(drops=tmp_path / "road.csv"))


def bad(rng, positions_m=ROAD.positions_m, links=ROAD.links, uplinks=()):
    return Drop(positions_m, links, uplinks)


@pytest.mark.parametrize(
    ("drops", "message"),
    [
        (lambda rng: 1 / 0, "drops <lambda> raised ZeroDivisionError"),
        (lambda rng: ROAD.positions_m, r"drops <lambda> must be a cv2x_env\.Drop"),
        (lambda rng: bad(rng, np.zeros((5, 3))), r"<lambda>.*positions_m must have the shape"),
        (lambda rng: bad(rng, np.full((5, 2), np.nan)), "<lambda>.*positions_m has NaN"),
        (lambda rng: bad(rng, links=[(0, 5)]), "<lambda>.*links has the unknown vehicle 5"),
        (lambda rng: bad(rng, links=[(0, 1.5)]), "links has the unknown vehicle 1.5"),
        (lambda rng: bad(rng, links=[(1, 1)]), "vehicle 1 send to itself"),
        (lambda rng: bad(rng, links=[]), "links must have the shape"),
        (lambda rng: bad(rng, uplinks=[-1]), "uplinks has the unknown vehicle -1"),
        (lambda rng: bad(rng, uplinks=range(rng.integers(5))), "and the scenario's first drop has"),
        ([ROAD, *drawn(1)], r"drops\[1\] has 6 vehicles"),
        ([{"positions_m": [], "links": []}], r"drops\[0\]: positions_m must have"),
        ([], "drops must be a function, a list of Drops"),
        (0, "drops must be between 1"),
        (True, "drops must be a whole number"),
    ],
)
def test_a_faulty_drop_gets_an_error_that_names_it(drops, message):
    with pytest.raises(ValueError, match=message):
        BatchEnv(20, Manhattan(drops=drops)).reset(0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"drops": drawn(3), "evaluation_drops": drawn(1)}, "must be held out"),
        (
            {"drops": drawn(3), "evaluation_drops": ROAD},
            "evaluation_drops 1 drop .* has 5 vehicles",
        ),
        ({"drops": drawn(3), "evaluation_drops": 3}, "must both be your own"),
        ({"evaluation_drops": scattered}, "must both be your own"),
        ({"drops": scattered, "num_rbs": 1}, "2 uplinks, so num_rbs must not be 1"),
        ({"drops": scattered, "num_neighbours": 6}, "6 vehicles.*num_neighbours must be lower"),
    ],
)
def test_drops_that_do_not_fit_the_scenario_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        BatchEnv(1, Manhattan(**settings))


def test_the_picture_shows_the_users_vehicles():
    env = BatchEnv(1, Manhattan(drops=ROAD, base_station_position=(0, -35)))
    env.reset(0)
    axes = env.simulator.viewer().figure(env.snapshot().world(0)).axes[0]
    assert np.mean(axes.get_xlim()) == pytest.approx(190)
    assert any(np.array_equal(one.get_offsets(), ROAD.positions_m) for one in axes.collections)
