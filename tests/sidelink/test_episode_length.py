"""The default length of an episode."""

import copy

import pytest

from cv2x_agents.baselines.sidelink.sps import Blind
from cv2x_env import TASKS, NRSidelink, ScenarioWarning, Sidelink, evaluate, parallel_env


@pytest.mark.parametrize(
    ("settings", "periods"),
    [
        ({}, 80),
        ({"rate_hz": 20}, 160),
        ({"warmup_s": 7.9}, 129),
        ({"warmup_s": 1}, 80),
        ({"rate_hz": 50, "world": "persistent"}, 80),
        ({"rate_hz": 50, "max_cycles": 80}, 80),
        ({"rate_hz": 50}, 400),
        ({"warmup_s": 8}, 130),
        ({"rate_hz": 20, "warmup_s": 4}, 180),
    ],
)
def test_the_default_episode_outlasts_the_warm_up(settings, periods, tmp_path):
    scenario = Sidelink(**settings)
    assert scenario.max_cycles == periods and type(scenario.max_cycles) is int
    assert copy.deepcopy(Sidelink()).replace(**settings) == scenario
    assert TASKS["sidelink-200"].scenario.replace(**settings) == scenario
    scenario.save(tmp_path / "s.toml")
    assert Sidelink.load(tmp_path / "s.toml") == scenario


def test_a_given_length_stays_through_later_changes(tmp_path):
    Sidelink(max_cycles=80).save(tmp_path / "s.toml")
    assert Sidelink.load(tmp_path / "s.toml", rate_hz=50).max_cycles == 80
    assert Sidelink(max_cycles=80).replace(rate_hz=50).max_cycles == 80
    assert Sidelink(rate_hz=50).replace(rate_hz=10).max_cycles == 80
    with pytest.warns(ScenarioWarning, match="ends within the warm-up"):
        parallel_env("CV2X-Sidelink-v0", rate_hz=50, max_cycles=80)


def test_nr_outlasts_its_warm_up_too():
    assert [NRSidelink(warmup_s=s).max_cycles for s in (0, 2, 6)] == [60, 60, 100]
    assert NRSidelink(warmup_s=6, world="persistent").max_cycles == 60


def test_50_hz_gives_a_result():
    scenario = Sidelink(vehicles_per_km=8, rate_hz=50)
    assert evaluate(Blind(scenario), scenario, 1).metrics["messages"]["mean"] == 20 * 250
