"""When a stored result stands, and when it must not."""

import csv
import subprocess
import sys
import time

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


@pytest.mark.parametrize(
    ("file", "content", "level"),
    [
        ("algorithm.py", "LEVEL = {}", "import algorithm; level = algorithm.LEVEL"),
        ("parts/deep.py", "LEVEL = {}", "from parts.deep import LEVEL as level"),
        ("weights.txt", "{}", "level = int(np.loadtxt('weig' + 'hts.txt'))"),
    ],
)
def test_an_edit_to_what_a_factory_reads_is_noticed(cv2x, tmp_path, file, content, level):
    (tmp_path / "entry.py").write_text(ENTRY.format(level=level))
    (tmp_path / file).parent.mkdir(exist_ok=True)

    def score():
        assert cv2x("benchmark", "entry:make", *SMALL, "--out", "out")[0] == 0
        (row,) = (r for r in rows(tmp_path / "out" / "runs.csv") if r["policy"] == "entry:make")
        return float(row["score"])

    (tmp_path / file).write_text(content.format(3))
    assert score() > 0.9
    (tmp_path / file).write_text(content.format(0))  # as long, and perhaps in the same second
    assert score() == 0
    with (tmp_path / "entry.py").open("a") as entry:
        entry.write("# edited\n")
    assert score() == 0
    assert cv2x("report", "out", "--out", "report")[0] == 0
    _, out, errors = cv2x("benchmark", "entry:make", *SMALL, "--out", "out")
    assert "--rerun" in out + errors


def test_a_users_row_stands_among_the_published_and_a_second_run_adds(cv2x, tmp_path):
    (tmp_path / "entry.py").write_text(ENTRY.format(level="level = 3"))
    for name in ("first", "second"):
        assert cv2x("benchmark", f"{name}=entry:make", "--tasks", "k10", "--jobs", 1)[0] == 0
    shown = {row["policy"] for row in rows(tmp_path / "runs/benchmark/runs.csv")}
    assert shown >= {"first", "second", "shared-ppo", "packing", "pretrained"}
    assert {r.policy for r in load_results([tmp_path / "runs/benchmark"])} == {"first", "second"}


@pytest.mark.parametrize("policy", ["turns", "listen", "fixed-rb"])
def test_a_published_row_is_what_the_code_gives(cv2x, tmp_path, policy):
    published = next(r for r in published_results() if r.policy == policy and r.seed == 0)
    cv2x("benchmark", policy, "--tasks", published.task, "--seeds", 1, "--jobs", 1, "--alone")
    (ours,) = (r for r in load_results([tmp_path / "runs/benchmark"]) if r.policy == policy)
    assert ours.metrics[ours.metric] == pytest.approx(published.metrics[ours.metric], abs=0.02)
    assert ours.episodes == published.episodes == TASKS[ours.task].episodes


def test_a_benchmark_takes_a_users_scenario(cv2x, tmp_path):
    Scenario(num_pairs=3, message_bytes=300).save(tmp_path / "=small.toml")
    assert cv2x("benchmark", "uniform", "--scenario=./=small.toml", *SMALL[2:])[0] == 0
    found = rows(tmp_path / "runs/benchmark/runs.csv")
    assert {row["policy"] for row in found} >= {"uniform", "packing"}
    assert not any(row["task"].startswith("=") for row in found)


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
    assert float(scores["'+$x^$", "800"]["lead_mean"]) == 0  # the same policy on the same worlds


def test_a_sweep_says_when_its_setting_changes_nothing(cv2x):
    arguments = ("--over", "revenue=1,2", "--seeds", 1, "--episodes", 5, "--jobs", 1)
    assert "revenue had no effect" in cv2x("sweep", "uniform", *arguments)[2]
