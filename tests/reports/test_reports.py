"""What a report or a sweep says of its rows, and what it does to the files in its folder."""

import csv
import dataclasses
import json
from pathlib import Path

import pytest
from helpers import SMALL_WORLDS

from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, Manhattan, evaluate, write_report
from cv2x_env.benchmark import plots, report, report_pages, report_sweeps
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.record_files import check_records_path
from cv2x_env.benchmark.record_plots import check_plot_folder
from cv2x_env.benchmark.report import check_report_folder, runs_frame
from cv2x_env.benchmark.report_sweeps import Sweep, check_sweep_folder, write_sweep
from cv2x_env.benchmark.results import Result, load_results
from cv2x_env.core.files import write_columns
from cv2x_env.core.scenario import ScenarioWarning


def result(policy, score, seed=0, task="k5", **more):
    metrics = {"score": score, "sum_capacity": 70.0, "satisfied_rate": score}
    return dataclasses.replace(Result(policy, False, task, 1, seed, 1000, metrics), **more)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def cells(table):
    return [dict(zip(table.header, row, strict=True)) for row in table.rows]


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time."""
    monkeypatch.setattr(report_pages, "_write_figures", lambda *_: ())
    monkeypatch.setattr(report_sweeps.Sweep, "figures", lambda _: {})


def test_an_older_version_of_a_task_has_a_table_of_its_own(no_figures, tmp_path):
    assert TASKS["manhattan-4"].version == 2
    old = result("ippo", 0.9, task="manhattan-4", environment="CV2X-Manhattan-v0")
    new = result("ippo", 0.6, task="manhattan-4", environment="CV2X-Manhattan-v1", task_version=2)
    present, older = write_report([old, new], tmp_path).sections
    assert cells(present.scores())[0]["manhattan-4"] == "0.600 [no interval]"
    assert cells(older.scores())[0]["manhattan-4"] == "0.900 [no interval]"
    assert "older version 1" in older.scores().title and "older" not in present.title
    assert "older version 1" in Leaderboard([old]).sections[0].title
    assert {row["task_version"] for row in rows(tmp_path / "runs.csv")} == {"1", "2"}


def test_two_versions_under_one_id_stay_apart_in_marl_evals_file():
    both = [result("a", 0.1), result("a", 0.2, task_version=2)]
    (tasks,) = report.marl_eval_data(both).values()
    scores = {name: x["a"]["seed_0"]["absolute_metrics"]["score"] for name, x in tasks.items()}
    assert scores == {"k5": [0.2], "k5, version 1": [0.1]}


def test_a_row_says_what_it_did_and_nothing_else(no_figures, tmp_path):
    did = {"reward": "local", "interface": "shortlist", "wrappers": ("Lag",), "trained_on": "k10"}
    runs = [
        result("learner", 0.9, stated_steps=5000, **did),
        result("unknown", 0.5),
        result("rule", 0.1, stated_steps=0),
    ]
    detail = cells(write_report(runs, tmp_path).sections[0].detail("k5"))
    columns = ("reward", "interface", "wrappers", "trained on", "training subframes")
    assert [[row[name] for name in columns] for row in detail] == [
        ["local", "shortlist", "Lag", "k10", "5,000"],
        ["not stated", "raw", "-", "not stated", "not stated"],
        ["-", "raw", "-", "-", "none"],
    ]
    columns = ("reward", "interface", "wrappers", "trained_on", "training_steps")
    assert {row["policy"]: [row[x] for x in columns] for row in rows(tmp_path / "runs.csv")} == {
        "learner": ["local", "shortlist", "Lag", "k10", "5000"],
        "unknown": ["", "raw", "", "", ""],
        "rule": ["", "raw", "", "", "0"],
    }
    assert runs_frame(runs)["policy"].tolist() == ["learner", "unknown", "rule"]


def test_a_label_is_printed_as_given_with_the_marks_that_warn():
    run = result("mine", 0.5, interface="shortlist", wrappers=("Lag",), centralized=True)
    labels = {"mine": "Ours"}
    for table in (
        Leaderboard([run], labels).sections[0].scores(),
        Sweep("x", [(1, run)], labels).table(),
    ):
        (row,) = cells(table)
        assert row["policy"] == "Ours (centralized)"
        assert (row["interface"], row["wrappers"]) == ("shortlist", "Lag")


def test_a_second_report_adds_to_the_first(no_figures, tmp_path):
    write_report([result("a", 0.1), result("b", 0.2)], tmp_path)
    write_report([result("a", 0.1), result("a", 0.3, seed=1), result("c", 0.4)], tmp_path)
    found = [(row["policy"], row["score"]) for row in rows(tmp_path / "runs.csv")]
    assert found == [("a", "0.1"), ("a", "0.3"), ("b", "0.2"), ("c", "0.4")]
    assert not (tmp_path / "superseded").exists()


@pytest.mark.parametrize("changes", [{}, {"settings": {"epochs": 2}}])
def test_a_row_that_is_contradicted_gives_way_whole_and_is_kept(no_figures, tmp_path, changes):
    write_report([result("a", 0.1), result("a", 0.2, seed=1), result("b", 0.3)], tmp_path)
    write_report([result("a", 0.9, **changes)], tmp_path)
    assert [row["score"] for row in rows(tmp_path / "runs.csv")] == ["0.9", "0.3"]
    kept = load_results([tmp_path / "superseded"])
    assert [run.metrics["score"] for run in kept] == [0.1, 0.2, 0.3]


def test_a_second_sweep_adds_to_the_first_or_keeps_it_aside(no_figures, tmp_path):
    def sweep(policy, setting="x", values=(1, 2), **more):
        runs = [(x, result(policy, x / 10, task=f"{setting}={x}", **more)) for x in values]
        write_sweep(setting, runs, tmp_path)
        return {(row["policy"], row["value"]) for row in rows(tmp_path / "sweep.csv")}

    sweep("a")
    assert sweep("b", values=(2, 3)) == {("a", "1"), ("a", "2"), ("b", "2"), ("b", "3")}
    assert not (tmp_path / "superseded").exists()
    assert sweep("b", values=(1,), specification={"method": 9}) == {
        ("a", "1"),
        ("a", "2"),
        ("b", "1"),
    }
    assert sweep("c", specification={"problem": "another"}) == {("c", "1"), ("c", "2")}
    kept = [rows(path) for path in sorted(tmp_path.glob("superseded/*/sweep.csv"))]
    assert [len({(row["policy"], row["value"]) for row in one}) for one in kept] == [4, 3]


def test_a_sweep_gives_intervals_only_over_what_varied():
    def estimate(*runs):
        return list(Sweep("x", [(1, run) for run in runs]).estimate("a", 1, "score").values())

    over_episodes = {"intervals": {"score": (0.4, 0.6)}}
    assert estimate(result("a", 0.5, stated_steps=0, **over_episodes)) == [0.5, 0.4, 0.6]
    assert estimate(result("a", 0.5, stated_steps=9, **over_episodes)) == [0.5, None, None]
    trained = [result("a", 0.5 + seed / 100, seed, stated_steps=9) for seed in range(3)]
    half = 4.3027 * 0.01 / 3**0.5  # Student's t for two degrees of freedom, from a printed table.
    assert estimate(*trained) == pytest.approx([0.51, 0.51 - half, 0.51 + half], abs=1e-5)
    once = [dataclasses.replace(run, training_id="same") for run in trained]
    assert estimate(*once)[1:] == [None, None]


def test_a_sweep_pairs_shared_seeds_and_keeps_a_later_points_metric():
    runs = [(1, result("a", 0.1 * seed, seed)) for seed in range(3)]
    runs += [(1, result("b", 0.5, 2)), (2, result("b", 0.5, metrics={"score": 0, "cost_ms": 7}))]
    sweep = Sweep("x", runs)
    assert sweep.lead("b", 1, "score")["mean"] == pytest.approx(0.3)
    assert [row["mean"] for row in sweep.points() if row["metric"] == "cost_ms"] == [7]


@pytest.mark.parametrize(
    ("check", "name"),
    [
        (check_report_folder, "runs.csv"),
        (check_report_folder, "results.json"),
        (check_report_folder, "learning_curves.png"),
        (check_sweep_folder, "sweep.csv"),
        (check_sweep_folder, "score.pdf"),
        (check_plot_folder, "SINR_CDF.csv"),
        (check_plot_folder, "latency_cdf.png"),
        (lambda folder: check_records_path(folder / "t[1].csv"), "t[1].csv"),
    ],
)
def test_no_output_replaces_a_users_file_and_a_bad_folder_is_found(tmp_path, check, name):
    check(tmp_path / "new" / "deeper")
    assert not list(tmp_path.iterdir())
    (tmp_path / name).write_text("episode,vehicle,time,x,y\n0,0,0,0,0\n")
    with pytest.raises(ValueError, match="would be replaced"):
        check(tmp_path)
    with pytest.raises(OSError, match="below"):
        check(tmp_path / name / "below")


@pytest.mark.parametrize("name", [name for name in SMALL_WORLDS if name.startswith("CV2X-")])
def test_records_may_replace_earlier_records(tmp_path, name):
    scenario = SMALL_WORLDS[name]
    records = evaluate(load_policy("uniform", scenario), scenario, 1, records=True).records
    write_columns(tmp_path / "r.csv", records)
    check_records_path(tmp_path / "r.csv")
    (tmp_path / "curve.csv").write_text("epoch,steps,satisfied_rate\n")
    with pytest.raises(ValueError, match=r"curve\.csv would be replaced"):
        check_records_path(tmp_path / "curve.csv")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("plot sinr_cdf.csv --out .", "would be replaced"),
        ("plot sinr_cdf.csv --episodes 3", "leave out every option"),
        ("reproduce double-dqn --out .", "would be replaced"),
        ("reproduce nr --out double-dqn.md/below", "Not a directory"),
    ],
)
def test_commands_refuse_before_the_work(cv2x, tmp_path, line, words):
    files = {"sinr_cdf.csv": "episode,pair,sinr_db\n0,0,3\n", "double-dqn.md": "# My notes\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    code, _, error = cv2x(*line.split())
    assert code and words in error
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_a_changed_first_policy_stays_the_one_that_leads_are_over(no_figures, tmp_path):
    for score in (0.2, 0.4):
        ours = result("ours", score, specification={"method": score})
        write_sweep("x", [(1, ours), (1, result("base", 0.5))], tmp_path)
    write_sweep("x", [(1, result("ours", 0.25, specification={"method": 3}))], tmp_path)
    scores = [row for row in rows(tmp_path / "sweep.csv") if row["metric"] == "score"]
    assert [(row["lead_over"], float(row["lead_mean"])) for row in scores] == [
        ("ours", 0),
        ("ours", 0.25),
    ]


def test_a_label_may_be_the_rows_own_name():
    runs = [(1, result("DQN", 0.5, interface="shortlist"))]
    assert Sweep("x", runs, {"DQN": "DQN"}).table().rows[0][0] == "DQN"
    assert Sweep("x", runs, ["DQN"]).table().rows[0][0] == "DQN (shortlist)"


def test_a_bundle_keeps_the_mark_of_a_row_that_trained_on_its_drops(no_figures, tmp_path):
    scenario = Manhattan(drops=2)
    policy = load_policy("random", scenario)
    policy.training_drops = scenario.fixed_drops()
    write_report([evaluate(policy, scenario, 1)], tmp_path)
    assert [run.marks for run in load_results([tmp_path])] == [("trained there",)]


@pytest.mark.parametrize("version", range(1, 6))
def test_a_result_of_every_format_opens_and_reports(no_figures, tmp_path, version):
    path = Path(__file__).parents[1] / f"data/format_{version}/result.json"
    stored = json.loads(path.read_text())
    write_report(load_results([path]), tmp_path)
    (row,) = rows(tmp_path / "runs.csv")
    assert (row["policy"], row["track"]) == (stored["policy"], "team" if version == 5 else "open")
    assert float(row["score"]) == stored["metrics"]["score"]["mean"]
    assert f"| {stored['policy']}" in (tmp_path / "leaderboard.md").read_text()


def test_a_lead_uses_the_seeds_that_can_be_normalised():
    def runs(policy, scores, **more):
        more |= {"suite": "anonymous", "episodes": 8}
        tasks = ("light", "dense")
        return [result(policy, x, seed, t, **more) for t in tasks for seed, x in enumerate(scores)]

    ends = runs("uniform", [0.1]) + runs("fair-packing", [0.6], centralized=True)
    (section,) = Leaderboard(ends + runs("a", [0.4, 0.1]) + runs("b", [0.3, 0.9])).sections
    lead = section.lead("a", "b")
    assert (lead.difference["mean"], lead.seeds) == (pytest.approx(0.2), 1)
    assert "run uniform and fair-packing" in section.newcomers_leads().title


def test_the_larger_of_the_stated_and_the_reported_steps_counts():
    curve = {50: {"score": 0.1}}
    assert [result("a", 0.1, curve=curve, stated_steps=x).training_steps for x in (10, 90)] == [
        50,
        90,
    ]


def test_a_level_line_says_if_its_training_is_not_known():
    (section,) = Leaderboard([result("mine", 0.5), result("rule", 0.1, stated_steps=0)]).sections
    (legend,) = plots.learning_curves(section, ["k5"]).legends
    assert [text.get_text().strip() for text in legend.texts] == ["mine, steps not stated", "rule"]


def test_ablations_do_not_change_the_names_of_the_figures(monkeypatch, tmp_path):
    suffixes = []
    monkeypatch.setattr(report_pages, "_write_figures", lambda *x: suffixes.append(x[-1]) or ())
    ablation = next(iter(TASKS["k5"].scenario.definition.ablations))
    assert len(write_report([result("a", 0.1), result(ablation, 0.2)], tmp_path).sections) == 2
    assert suffixes == [""]


def on_city(policy, score, digest, seed=0):
    return result(policy, score, seed, task="city.toml", scenario_digest=digest)


def test_a_row_on_an_edited_scenario_replaces_its_earlier_runs(no_figures, tmp_path):
    write_report([on_city("a", 0.1, "slow"), on_city("a", 0.2, "slow", seed=1)], tmp_path)
    with pytest.warns(ScenarioWarning, match=r"earlier runs of a\b.*results-1.json"):
        write_report([on_city("a", 0.9, "fast")], tmp_path)
    found = [(row["task"], row["score"]) for row in rows(tmp_path / "runs.csv")]
    assert found == [("city.toml", "0.9")]
    assert [run.score for run in load_results([tmp_path / "superseded"])] == [0.1, 0.2]


def test_two_scenarios_of_one_name_are_never_averaged(no_figures, tmp_path):
    slow = [on_city("a", 0.2, "slow"), on_city("b", 0.1, "slow")]
    fast = [on_city("a", 0.9, "fast"), on_city("b", 0.4, "fast")]
    with pytest.warns(ScenarioWarning, match="different settings"):
        board = write_report(slow + fast, tmp_path)
    assert [one.tasks for one in board.sections] == [["city.toml (fast)"], ["city.toml (slow)"]]
    leads = {row["namesake"]: float(row["lead"]) for row in rows(tmp_path / "improvement.csv")}
    assert leads == pytest.approx({"city.toml (fast)": 0.5, "city.toml (slow)": 0.1})
    assert board.sections[0].title.endswith("on city.toml (fast)")


def test_a_scenario_gets_its_name_back_once_every_row_is_on_it(no_figures, tmp_path):
    write_report([on_city("a", 0.2, "slow"), on_city("b", 0.1, "slow")], tmp_path)
    with pytest.warns(ScenarioWarning, match="different settings"):
        write_report([on_city("a", 0.9, "fast")], tmp_path)
    write_report([on_city("b", 0.4, "fast")], tmp_path)
    found = [(row["task"], row["score"]) for row in rows(tmp_path / "runs.csv")]
    assert found == [("city.toml", "0.9"), ("city.toml", "0.4")]


def test_an_anonymous_run_does_not_replace_the_plain_run_of_its_file(no_figures, tmp_path):
    write_report([on_city("a", 0.2, "plain")], tmp_path)
    shuffled = dataclasses.replace(on_city("a", 0.1, "shuffled"), anonymous=True)
    with pytest.warns(ScenarioWarning, match="different settings"):
        write_report([shuffled], tmp_path)
    assert sorted(row["score"] for row in rows(tmp_path / "runs.csv")) == ["0.1", "0.2"]


def test_figures_that_the_new_report_does_not_show_are_set_aside(tmp_path):
    write_report([on_city("a", 0.2, "slow"), on_city("b", 0.1, "slow")], tmp_path)
    (tmp_path / "learning_curves_mine.png").write_text("mine")
    with pytest.warns(ScenarioWarning):
        write_report([on_city("a", 0.9, "fast")], tmp_path)
    stems = {path.stem for path in tmp_path.glob("learning_curves*")}
    assert stems == {f"learning_curves_{end}" for end in ("0_own", "1_own", "mine")}
    assert len(list(tmp_path.glob("superseded/learning_curves-1.p??"))) == 2
