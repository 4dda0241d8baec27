"""A figure stays with the scenario, the code and the training that produced it."""

import collections
import csv
import dataclasses
import json
import operator
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import cv2x_env
from cv2x_env import Manhattan, Scenario, ScenarioWarning, evaluate, write_report
from cv2x_env.benchmark.identity import content_digest, scenario_digest
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.merging import differences, merge
from cv2x_env.benchmark.report_sweeps import Sweep, write_sweep
from cv2x_env.benchmark.results import Result, load_results, published_results
from cv2x_env.benchmark.statistics import mean_estimate

DATA = Path(__file__).parents[1] / "data"


def sender(_observations, masks):
    return masks[..., 1]


def result(scenario="k5", name="mine", seed=0, **options):
    found = evaluate(sender, scenario, 2, seed, **options)
    return dataclasses.replace(found.result, policy=name)


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def write_trace(path, gap_m):
    lines = (f"{t},{i},{gap_m * i + 15 * t},0,90,15\n" for t in range(5) for i in range(30))
    path.write_text("time,id,x,y,angle,speed\n" + "".join(lines))
    return Scenario(num_pairs=5, trace=path)


def test_a_trace_is_known_by_its_content_and_not_by_its_path(tmp_path):
    old = result(write_trace(tmp_path / "cars.csv", 5))
    copy = result(write_trace(tmp_path / "copy.csv", 5), "other")
    new = result(write_trace(tmp_path / "cars.csv", 20), "third")
    assert old.task == copy.task != new.task
    named = [dataclasses.replace(one, task="s.toml") for one in (old, copy, new)]
    with pytest.warns(ScenarioWarning, match="different settings, files or parts"):
        first, second, third = (one.task for one in merge(named))
    assert first == second != third


def test_a_part_is_known_by_its_code_and_the_values_that_it_uses():
    def law(exponent):
        return lambda links: 40 + exponent * np.log10(links.distance_m)

    same, again, other = (result(Manhattan(path_loss=law(x))).task for x in (30, 30, 20))
    assert same == again != other


def test_weights_and_settings_of_an_object_count_but_not_its_address():
    class Law:
        def __init__(self, table):
            self.table = np.array(table)

    assert content_digest(Law([1, 2])) == content_digest(Law([1, 2])) != content_digest(Law([1, 3]))


@pytest.mark.parametrize("world", json.loads((DATA / "released_settings.json").read_text()))
def test_new_settings_at_their_defaults_keep_a_released_scenarios_digest(world):
    """The fixture has each environment's settings as format 3 stored them."""
    released = json.loads((DATA / "released_settings.json").read_text())[world]
    now = cv2x_env.WORLDS[world].settings().to_dict()
    assert scenario_digest(now, False, world) == scenario_digest(released, False, world)


def test_seeds_that_share_their_weights_are_marked_and_say_where_they_trained(tmp_path):
    def trained(name, training_id):
        def policy(observations, masks):
            return sender(observations, masks)

        policy.name, policy.training_id, policy.trained_on = name, training_id, "k10"
        return policy

    both = [(trained("once", "a"), trained("twice", str(seed)), seed) for seed in (0, 1)]
    write_report([evaluate(p, "k5", 2, seed) for *two, seed in both for p in two], tmp_path)
    found = {(r["policy"], r["marks"], r["trained_on"]) for r in rows(tmp_path / "runs.csv")}
    assert found == {("once", "one training", "k10"), ("twice", "", "k10")}
    assert "once (one training)" in (tmp_path / "leaderboard.md").read_text()


def test_rows_of_other_code_are_told_apart():
    ours = result(metrics={"size": lambda records: 1})
    theirs = result(name="theirs", metrics={"size": lambda records: 2})
    assert ours.release.startswith(f"{cv2x_env.__version__}+") and not differences([ours])
    assert "versions of the metric size" in differences([ours, theirs])[0]
    (released,) = load_results([DATA / "format_3" / "result.json"])
    assert "0.2.0 with format 3" in differences([ours, released])[0]


def test_a_result_comes_back_whole_from_its_file():
    ours = result(Manhattan(num_rbs=2), metrics={"size": lambda records: 7})
    stored = json.loads(json.dumps(ours.to_dict()))
    assert json.loads(json.dumps(Result.from_dict(stored).to_dict())) == stored


@pytest.mark.parametrize("seeds", [2, 3, 5])
def test_an_interval_over_a_few_seeds_covers_the_truth(seeds):
    found = map(mean_estimate, np.random.default_rng(0).normal(size=(400, seeds)))
    assert 0.92 < np.mean([one["ci_low"] < 0 < one["ci_high"] for one in found]) < 0.99


@pytest.mark.integration
def test_an_own_metric_keeps_its_range_and_leaves_our_columns_and_files_alone(tmp_path):
    names = ("bit_rate", "seed", "Score", "step_count")
    metrics = {name: lambda records: 10 + records["distance_m"].mean() for name in names}
    evaluations = [evaluate(sender, "k5", 2, seed, metrics=metrics) for seed in (0, 1)]
    runs = [one.result for one in evaluations]
    sweep = Sweep("x", [(1, run) for run in runs])
    board = Leaderboard(runs).sections[0].estimates["sender", "k5", "bit_rate"]
    for one in (evaluations[0].metrics["bit_rate"], board, sweep.estimate("sender", 1, "bit_rate")):
        assert one["ci_low"] < one["mean"] < one["ci_high"] and one["mean"] > 10
    # A mean inside the range of our rates does not make the range its own.
    spread = evaluate(sender, "k5", 2, metrics={"bit_rate": lambda x: x["episode"][0] + 0.25})
    assert spread.metrics["bit_rate"]["ci_low"] < 0 < 1 < spread.metrics["bit_rate"]["ci_high"]
    write_report(evaluations, tmp_path)
    first = rows(tmp_path / "runs.csv")[0]
    assert first["seed"] == "0" and float(first["own_seed"]) > 10
    exported = json.loads((tmp_path / "marl_eval.json").read_text())
    assert exported[cv2x_env.ENV_ID]["k5"]["sender"]["seed_0"]["step_1"]["step_count"] == 0
    write_sweep("x", [(1, run) for run in runs], tmp_path / "sweep")
    assert {"score.png", "own_Score.png"} <= {path.name for path in (tmp_path / "sweep").iterdir()}


def test_an_edited_wrapper_is_told_apart():
    class Lag(cv2x_env.BatchWrapper):
        def __init__(self, env, steps):
            super().__init__(env)
            self.steps = steps

    one, same, other = (result(Lag(cv2x_env.BatchEnv(1, "k5"), x)) for x in (1, 1, 2))
    assert not differences([one, same]) and "the wrapper Lag" in differences([one, other])[0]


@pytest.mark.parametrize(
    "holder", [collections.deque, scipy.sparse.csr_array, lambda x: operator.itemgetter(*x[0])]
)
def test_what_a_librarys_object_holds_counts(holder):
    first, again, other = (content_digest(holder([[1, x]])) for x in (2, 2, 3))
    assert first == again != other


def test_a_stored_report_takes_a_row_that_has_since_been_published_anew():
    now = [one for one in published_results() if (one.policy, one.task) == ("vdn", "relay")]
    stored = [dataclasses.replace(one, settings={"learner": "vdn"}) for one in now]
    assert merge([*stored, *now]) == now


def test_a_scenarios_result_from_before_its_ages_were_capped_gets_a_table_of_its_own():
    now = result(cv2x_env.Sidelink(vehicles_per_km=6, max_cycles=8, warmup_s=0)).to_dict()
    before = now | {"policy": "old", "format_version": 4, "task_version": None}
    assert len(Leaderboard(map(Result.from_dict, (now, before))).sections) == 2
