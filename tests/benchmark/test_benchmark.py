"""`cv2x benchmark` and `cv2x report`."""

import csv
import json
import re
from pathlib import Path

import pytest

from cv2x_agents.experiments.jobs import Job, run_jobs
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.merging import merge
from cv2x_env.benchmark.report import marl_eval_data
from cv2x_env.benchmark.results import Result, load_results

SMALL = ("--tasks", "k5", "--seeds", 2, "--episodes", 20, "--jobs", 1, "--alone")
STORED = Path(__file__).parents[1] / "data" / "format_1" / "result.json"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def variant(path, **changes):
    path.write_text(json.dumps(json.loads(STORED.read_text()) | changes))
    return path


@pytest.mark.integration
def test_one_failure_loses_nothing_and_a_rerun_does_only_what_is_missing(cv2x, tmp_path):
    (tmp_path / "flaky.py").write_text(
        "import os\ndef make(seed):\n"
        "    assert seed == 0 or os.path.exists('fixed'), 'out of luck'\n"
        "    return lambda observations, masks: masks.argmax(-1)\n"
    )
    command = ("benchmark", "dqn", "mine=flaky:make", "--epochs", 10, "--out", "out", *SMALL)
    code, out, err = cv2x(*command)
    assert code == 1 and "mine k5 seed 1" in err and "out of luck" in err
    assert all(name in out for name in ("blind-turns", "turns", "packing (centralized)"))
    assert "mine [incomplete]" in out and "k5 seed 1 failed" in out
    assert "k5 seed 1 failed" in cv2x("report", "out", "--out", "again")[1]
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "out" / "results").iterdir()}
    (tmp_path / "fixed").touch()
    code, out, _ = cv2x(*command, "--resume")
    assert code == 0 and "failed" not in out
    assert len(before) == 9 and all(path.stat().st_mtime_ns == ns for path, ns in before.items())
    assert len(rows(tmp_path / "out" / "runs.csv")) == 10

    (kept,) = (tmp_path / "out" / "policies").glob("dqn-k5-seed-1-*")
    again = json.loads(cv2x("evaluate", kept, "--seed", 1, "--episodes", 20, "--json")[1])
    (row,) = (
        r for r in rows(tmp_path / "out" / "runs.csv") if (r["policy"], r["seed"]) == ("dqn", "1")
    )
    assert again["metrics"]["score"]["mean"] == float(row["score"])

    exported = json.loads((tmp_path / "out" / "marl_eval.json").read_text())["CV2X-Crossroad-v0"][
        "k5"
    ]
    run = exported["dqn"]["seed_1"]
    assert [run[f"step_{n}"]["step_count"] for n in range(1, 6)] == [20, 40, 60, 80, 100]
    assert run["step_5"]["score"] == run["absolute_metrics"]["score"]
    assert run.keys() == exported["turns"]["seed_0"].keys()


@pytest.mark.integration
def test_a_killed_process_costs_only_its_own_run(tmp_path):
    def work(number):
        import os

        return lambda: {"square": number**2} if number != 1 else os._exit(9)

    jobs = [Job(f"job {n}", 1, {"n": n}, work(n)) for n in range(6)]
    results, failures = run_jobs(jobs, tmp_path, workers=2)
    assert [result["square"] for result in results] == [0, 4, 9, 16, 25]
    assert failures == ["job 1: its process was killed"]


def test_results_merge_and_a_format_1_result_opens_whole(cv2x, tmp_path):
    (tmp_path / "theirs.json").write_text(cv2x("evaluate", "uniform", "--task", "k5", "--json")[1])
    assert cv2x("report", STORED, STORED, "theirs.json", "--out", "both")[0] == 0
    stored, theirs = rows(tmp_path / "both" / "runs.csv")
    assert (stored["policy"], stored["training_steps"], theirs["policy"]) == (
        "dqn",
        "100",
        "uniform",
    )
    assert float(stored["score"]) == json.loads(STORED.read_text())["metrics"]["score"]["mean"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1, "settings": {}}, "differ in their settings"),
        ({"format_version": 6}, "format_version 6"),
        ({"seed": "one"}, "seed must be a whole number"),
        ({"metrics": {}}, "lacks 'score'"),
        ({"anonymous": True, "policy": "other"}, "differ in their anonymous"),
    ],
)
def test_results_that_do_not_belong_together_are_refused(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        Leaderboard(load_results([STORED, variant(tmp_path / "other.json", **changes)]))


def test_two_evaluations_under_one_name_and_seed_must_agree(tmp_path):
    def evaluation(score):
        metrics = json.loads(STORED.read_text())["metrics"] | {"score": {"mean": score}}
        return variant(tmp_path / f"{score}.json", settings=None, metrics=metrics)

    assert len(merge(load_results([evaluation(0.5), evaluation(0.500001)]))) == 1
    with pytest.raises(ValueError, match="two results named 'dqn' on 'k5' with seed 0 differ"):
        merge(load_results([evaluation(0.5), evaluation(0.6)]))


@pytest.mark.integration
def test_one_run_claims_no_interval(cv2x, tmp_path):
    code, out, _ = cv2x("report", STORED, variant(tmp_path / "r.json", policy="twin"), "--out", "o")
    assert code == 0 and "0.313 [no interval]" in out and out.count("0.50 [no interval]") == 2
    assert {row["ci_low"] for row in rows(tmp_path / "o" / "summary.csv")} == {""}


def test_marl_eval_gets_the_same_metrics_at_every_step(tmp_path):
    curve = json.loads(STORED.read_text())["curve"]
    curve[1]["metrics"]["mean_latency_ms"] = None  # Nothing was delivered.
    other = variant(tmp_path / "r.json", policy="quiet", curve=curve)
    task = marl_eval_data(load_results([STORED, other]))["CV2X-Crossroad-v0"]["k5"]
    steps = [step for runs in task.values() for step in runs["seed_0"].values()]
    (names,) = {frozenset(step) - {"step_count"} for step in steps}
    assert names == set(curve[0]["metrics"]) - {"mean_latency_ms"}


def uneven_curves(folder):
    def curve(steps):
        names = json.loads(STORED.read_text())["metrics"]
        return [{"steps": n, "metrics": dict.fromkeys(names, n / 1e4)} for n in steps]

    curves = {"long": curve([1000, 2000, 3000, 4000]), "short": curve([500, 2500]), "rule": []}
    files = [variant(folder / f"{name}.json", policy=name, curve=x) for name, x in curves.items()]
    return marl_eval_data(load_results(files))


def test_marl_eval_gets_every_curve_at_the_same_steps(tmp_path):
    task = uneven_curves(tmp_path)["CV2X-Crossroad-v0"]["k5"]
    steps = {name: list(runs["seed_0"].values())[:-1] for name, runs in task.items()}
    assert {tuple(step["step_count"] for step in run) for run in steps.values()} == {
        (1000, 2000, 3000, 4000)
    }
    assert [step["score"][0] for step in steps["short"]] == pytest.approx([0.1, 0.2, 0.25, 0.25])


@pytest.mark.integration
def test_marl_evals_own_loader_finds_that_axis(tmp_path):
    from marl_eval.utils.data_processing_utils import data_process_pipeline

    extra = data_process_pipeline(uneven_curves(tmp_path), ["score"])["extra"]
    assert (extra["evaluation_interval"], extra["number_of_steps"]) == (
        {"cv2x-crossroad-v0": 1000},
        4,
    )


def test_a_result_on_a_scenario_merges_with_one_from_before_a_setting_was_added(cv2x, tmp_path):
    command = "evaluate random --task CV2X-Manhattan-v0 --set payload_bytes=9 --episodes 2 --json"
    now = json.loads(cv2x(*command.split())[1])
    before = now | {"policy": "old", "format_version": 2, "scenario": dict(now["scenario"])}
    del before["scenario"]["reward"]
    assert len(Leaderboard(map(Result.from_dict, (now, before))).sections[0].tasks) == 1


def test_users_text_stays_text(cv2x, tmp_path):
    name = r"=1+1 <script>|$\bad{_$ [a](b) 5%"
    assert cv2x("report", variant(tmp_path / "r.json", policy=name), "--out", "out")[1].count(name)
    page, markdown, latex = (
        (tmp_path / "out" / file).read_text()
        for file in ("report.html", "leaderboard.md", "leaderboard.tex")
    )
    assert (
        "&lt;script&gt;" in page
        and "<script>" not in page
        and "http" not in page.split("base64")[0]
    )
    assert r"\<script\>\|\$\\bad{\_\$ [a\](b)" in markdown
    assert (
        r"\textless{}script\textgreater{}\textbar{}\$\textbackslash{}bad\{\_\$ [a](b) 5\%" in latex
    )
    braces = re.sub(r"\\.|%.*", "", latex)  # Remove escapes and comments.
    assert braces.count("{") == braces.count("}")
    assert rows(tmp_path / "out" / "summary.csv")[0]["policy"] == f"'{name}"
