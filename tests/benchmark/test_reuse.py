"""When a stored result stands, and when it must not."""

import csv
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cv2x_env import TASKS, Scenario
from cv2x_env.benchmark.results import load_results, published_results

ENTRY = """
import numpy as np, cv2x_env
def make(scenario, seed):
    {level}
    actions = cv2x_env.encode_action(scenario, 5 + np.arange(scenario.num_pairs) % 5, 0, level)
    return lambda observations, masks: actions * masks[..., 1]
"""
SMALL = ("--tasks", "k5", "--seeds", 1, "--episodes", 20, "--jobs", 1, "--alone")


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def own_rows(cv2x, *arguments):
    """Run a benchmark; return its rows by policy, and what it said."""
    code, out, errors = cv2x("benchmark", *arguments, *SMALL, "--out", "out")
    assert code == 0, errors
    return {row["policy"]: row for row in rows(Path("out", "runs.csv"))}, out + errors


@pytest.mark.parametrize(
    ("file", "content", "level"),
    [
        ("parts/deep.py", "LEVEL = {}", "from parts.deep import LEVEL as level"),
        ("weights.txt", "{}", "level = int(np.loadtxt('weights.txt'))"),
    ],
)
@pytest.mark.integration
def test_users_code_runs_again_unless_resumed(cv2x, tmp_path, file, content, level):
    (tmp_path / "entry.py").write_text(ENTRY.format(level=level))
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(content.format(3))
    assert float(own_rows(cv2x, "mine=entry:make")[0]["mine"]["score"]) > 0.9
    assert "resume reuses 1" in own_rows(cv2x, "mine=entry:make", "--resume")[1]
    (tmp_path / file).write_text(content.format(0))
    resume = ["--resume"] * file.endswith(".py")  # Even --resume notices an edited module.
    assert float(own_rows(cv2x, "mine=entry:make", *resume)[0]["mine"]["score"]) == 0


PATCHES = """
import cv2x_env, entry
from cv2x_env.benchmark import results
from cv2x_env.worlds.crossroad import metrics, simulator
def helper(scenario, seed):
    cv2x_env.encode_action = lambda *_: 0
    return entry.make(scenario, seed)
def physics(scenario, seed):
    pack = simulator.pack_constants
    simulator.pack_constants = lambda scenario: pack(scenario.replace(message_bytes=9))
    return entry.make(scenario, seed)
def figures(scenario, seed):
    results.mean_estimate = lambda _: dict(mean=1, ci_low=1, ci_high=1)
    return entry.make(scenario, seed)
def saves(scenario, seed):
    open("entry.py", "a").write("# the next idea")
    return entry.make(scenario, seed)
"""


@pytest.mark.integration
def test_a_patch_reaches_neither_the_next_method_nor_the_replay_check(cv2x, tmp_path):
    (tmp_path / "entry.py").write_text(ENTRY.format(level="level = 1"))
    (tmp_path / "patches.py").write_text(PATCHES)
    alone = own_rows(cv2x, "honest=entry:make")[0]["honest"]["score"]
    entries = [f"{name}=patches:{name}" for name in ("helper", "physics", "figures")]
    found, said = own_rows(cv2x, *entries, "honest=entry:make")
    assert found["honest"]["score"] == found["figures"]["score"] == alone != "1.0"
    assert (found["physics"]["task"], found["physics"]["marks"]) == (
        "k5 (changed)",
        "changed the simulation",
    )
    assert "physics changed the simulation" in said

    both = ("plot", entries[0], "honest=entry:make", "--task", "k5", "--episodes", 20)
    assert cv2x(*both)[0] == 0
    latency = rows(tmp_path / "runs/plots/latency_cdf.csv")
    assert {r["policy"] for r in latency if float(r["share of all messages"]) > 0} == {"honest"}


@pytest.mark.integration
def test_a_module_saved_during_a_run_is_said_and_never_reused(cv2x, tmp_path):
    (tmp_path / "entry.py").write_text(ENTRY.format(level="level = 3"))
    (tmp_path / "patches.py").write_text(PATCHES)
    for flags in ((), ("--resume",)):
        found, said = own_rows(cv2x, "mine=patches:saves", *flags)
        assert "entry.py was saved during the run" in found["mine"]["incomplete"]
        assert "reuses" not in said


@pytest.mark.integration
def test_a_users_row_stands_among_the_published_and_a_second_run_adds(cv2x, tmp_path):
    (tmp_path / "entry.py").write_text(ENTRY.format(level="level = 3"))
    for name in ("first", "second"):
        assert cv2x("benchmark", f"{name}=entry:make", "--tasks", "k10", "--jobs", 1)[0] == 0
    shown = {row["policy"] for row in rows(tmp_path / "runs/benchmark/runs.csv")}
    assert shown >= {"first", "second", "shared-ppo", "packing", "pretrained"}
    assert {r.policy for r in load_results([tmp_path / "runs/benchmark"])} == {"first", "second"}


@pytest.mark.parametrize("policy", ["turns", "listen"])
@pytest.mark.integration
def test_a_published_row_is_what_the_code_gives(cv2x, tmp_path, policy):
    published = next(
        r
        for r in published_results()
        if (r.policy, r.seed, r.task_version) == (policy, 0, TASKS[r.task].version)
    )
    cv2x("benchmark", policy, "--tasks", published.task, "--seeds", 1, "--jobs", 1, "--alone")
    (ours,) = (r for r in load_results([tmp_path / "runs/benchmark"]) if r.policy == policy)
    assert ours.metrics[ours.metric] == pytest.approx(published.metrics[ours.metric], abs=0.02)
    assert ours.episodes == published.episodes == TASKS[ours.task].episodes


@pytest.mark.integration
def test_a_benchmark_takes_a_users_scenario(cv2x, tmp_path):
    Scenario(num_pairs=3, message_bytes=300).save(tmp_path / "=small.toml")
    assert cv2x("benchmark", "uniform", "--scenario=./=small.toml", *SMALL[2:])[0] == 0
    found = rows(tmp_path / "runs/benchmark/runs.csv")
    assert {row["policy"] for row in found} >= {"uniform", "packing"}
    assert not any(row["task"].startswith("=") for row in found)


@pytest.mark.integration
def test_a_killed_sweep_resumes_and_equals_an_unbroken_one(cv2x, tmp_path):
    sweep = "sweep uniform =$x$=uniform dqn --over message_bytes=200,800 --set num_pairs=3"
    sweep = [*sweep.replace("=$x$=", "+$x^$=").split(), "--seeds", "2", "--epochs", "60"]
    sweep += ["--episodes", "50", "--jobs", "1", "--out"]
    killed = subprocess.Popen([sys.executable, "-m", "cv2x_agents.cli", *sweep, "broken"])
    while not list(tmp_path.glob("broken/results/*.json")) and killed.poll() is None:
        time.sleep(0.01)
    killed.kill(), killed.wait()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("broken/results/*.json")}
    assert 0 < len(kept) < 12
    assert cv2x(*sweep, "broken")[0] == cv2x(*sweep, "whole")[0] == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    table = rows(tmp_path / "whole" / "sweep.csv")
    assert rows(tmp_path / "broken" / "sweep.csv") == table

    scores = {(r["policy"], r["value"]): r for r in table if r["metric"] == "score"}
    assert float(scores["uniform", "200"]["mean"]) > float(scores["uniform", "800"]["mean"])
    assert float(scores["'+$x^$", "800"]["lead_mean"]) == 0  # The same policy met the same drops.


@pytest.mark.integration
def test_a_sweeps_intervals_stay_inside_the_metrics_range(cv2x, tmp_path):
    over = ("--over", "message_bytes=100,4000", "--set", "num_pairs=2", "--episodes", 2)
    assert cv2x("sweep", "uniform", "random-selection", *over, "--seeds", 2, "--jobs", 1)[0] == 0
    table = [r for r in rows(tmp_path / "runs/sweep/sweep.csv") if r["ci_low"]]
    shares = [r for r in table if r["metric"].endswith(("score", "rate"))]
    assert min(float(r["ci_low"]) for r in table if r["metric"] != "return") == 0
    assert max(float(r["ci_high"]) for r in shares) == 1
    assert all(abs(float(r[f"lead_ci_{end}"])) <= 1 for r in shares for end in ("low", "high"))
