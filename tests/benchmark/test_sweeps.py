"""Leads, a second setting, and training in one place to be evaluated in others."""

import csv
import json
from pathlib import Path

import pytest

from cv2x_agents.reference import IPPO
from cv2x_env.benchmark.results import load_results

QUICK = ("--seeds", 1, "--episodes", 2, "--jobs", 1)


def rows(metric):
    table = csv.DictReader(Path("runs/sweep/sweep.csv").read_text().splitlines())
    return {(row["policy"], row["value"]): row for row in table if row["metric"] == metric}


@pytest.mark.integration
def test_a_second_setting_gives_a_line_for_each_value(cv2x):
    command = ("sweep", "fixed-rb", "--task", "manhattan-4", *QUICK)
    over = ("--over", "payload_bytes=2000,9000")
    assert cv2x(*command, *over, "--over", "ivue_power_dbm=10,23")[0] == 0
    lines = rows("sum_capacity_mbps")
    for power_dbm in (10, 23):
        assert cv2x(*command, *over, "--set", f"ivue_power_dbm={power_dbm}")[0] == 0
        for (_, value), row in rows("sum_capacity_mbps").items():
            assert lines[f"fixed-rb at ivue_power_dbm {power_dbm}", value]["mean"] == row["mean"]
    assert "given twice" in cv2x(*command, *over, "--over", "payload_bytes=1")[2]


def test_a_learner_trains_once_for_all_values_with_its_tuned_settings(cv2x, monkeypatch):
    made, init = [], IPPO.__init__
    monkeypatch.setattr(IPPO, "__init__", lambda *given: made.append(given[0]) or init(*given))
    command = ("sweep", "ippo", "--task", "manhattan-4", "--over", "num_vehicles=8,12", *QUICK)
    assert cv2x(*command, "--train-on", "manhattan-heavy", "--epochs", 1)[0] == 0
    (learner,) = made
    assert (learner.scenario.payload_bytes, learner.settings.entropy_weight) == (6360, 0.01)
    assert {row["trained_on"] for row in rows("score").values()} == {"manhattan-heavy"}
    assert [float(row["mean"]) for row in rows("messages").values()] == [8, 12]
    assert "cannot be evaluated in" in cv2x(*command, "--train-on", "light")[2]


@pytest.mark.integration
def test_a_factory_gets_every_scenario_and_is_called_once(cv2x, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def make(scenarios):\n"
        "    print([one.num_pairs for one in scenarios], file=open('calls', 'a'))\n"
        "    return lambda observations, masks: masks[..., 1]\n"
    )
    places = ("--tasks", "k5", "k10", "--train-on", "light", "dense", "--alone")
    assert cv2x("benchmark", "mine=mine:make", *places, *QUICK)[0] == 0
    assert (tmp_path / "calls").read_text() == "[10, 20]\n"
    stored = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*/results/mine*")]
    assert [one["settings"]["trains_on"] for one in stored] == [["light", "dense"]] * 2


@pytest.mark.integration
def test_a_swept_reward_reaches_the_training(cv2x, monkeypatch):
    made, init = [], IPPO.__init__
    monkeypatch.setattr(IPPO, "__init__", lambda *given: made.append(given[0]) or init(*given))
    over = ("--over", "reward=local,paper", "--train-on", "k10", "--epochs", 1)
    assert cv2x("sweep", "ippo", "--task", "k5", *over, *QUICK)[0] == 0
    assert [learner.scenario.reward for learner in made] == ["local", "paper"]


def test_a_point_that_equals_an_anonymous_task_is_evaluated_as_its_neighbours_are(cv2x, tmp_path):
    options = ("--over", "gap_m=24,25", "--seeds", 1, "--episodes", 2, "--jobs", 1)
    assert cv2x("sweep", "random", "--scenario", "CV2X-Platoon-v1", *options)[0] == 0
    assert [run.anonymous for run in load_results([tmp_path / "runs/sweep"])] == [True, True]
