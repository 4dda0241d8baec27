"""Users' own metrics and tasks, and the figures and tables for a paper."""

import csv
import dataclasses
import re
import shutil

import numpy as np
import pytest
from helpers import EXAMPLES

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env import Scenario, Task, evaluate, write_report
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.record_plots import delivery_against_distance, delivery_interval
from cv2x_env.benchmark.results import load_results, published_results
from cv2x_env.core import registry
from cv2x_env.core.charts import in_words, new_chart, plain_labels, series_style

SCENARIO = Scenario(num_pairs=4, max_cycles=30)
FRESH = Task("fresh", 1, SCENARIO, "mean_age_ms", episodes=6, lower_is_better=True)


def silent(observations, masks):
    return np.zeros(masks.shape[:2], int)


@pytest.fixture
def own_tasks():
    before = dict(registry._TASKS)
    yield
    registry._TASKS.clear()
    registry._TASKS.update(before)


@pytest.mark.parametrize("anonymous", [False, True])
def test_an_own_metric_sees_one_episodes_records(anonymous):
    metrics = {
        "mine": lambda rows: rows["satisfied"].mean(),
        "which": lambda rows: rows["episode"].max(),
    }
    metrics["never"] = lambda rows: None
    result = evaluate(
        load_policy("uniform", SCENARIO), SCENARIO, 70, anonymous=anonymous, metrics=metrics
    )
    np.testing.assert_allclose(result.per_episode["mine"], result.per_episode["satisfied_rate"])
    assert result.per_episode["which"].tolist() == list(range(70))
    assert result.metrics["never"]["mean"] is None and result.records is None


@pytest.mark.parametrize(
    ("metrics", "problem"),
    [
        ({"late": lambda rows: rows["nothing"]}, r"metric 'late' \(<lambda>\).*raised KeyError"),
        ({"late": lambda rows: rows["satisfied"]}, r"metric 'late'.*returned shape \(12,\)"),
        ({"late": lambda rows: np.nan}, "metric 'late'.*NaN"),
        ({"late": lambda rows: "soon"}, "metric 'late'.*numbers"),
        ({"score": lambda rows: 1}, "score is a built-in metric"),
        ([len], "metrics must map names to functions"),
    ],
)
def test_a_faulty_metric_is_named(metrics, problem):
    with pytest.raises(ValueError, match=problem):
        evaluate(silent, SCENARIO, 2, metrics=metrics)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, policies = (
        tmp_path_factory.mktemp("report"),
        (silent, load_policy("random-selection", SCENARIO)),
    )
    runs = [evaluate(p, FRESH, seed=s, metrics={"rows": len}) for p in policies for s in range(3)]
    write_report(runs, folder, rows={"silent": "Quiet & co", "random-selection": "Ours"})
    return folder


def test_less_is_better_ranks_so_and_is_stored(report):
    board = Leaderboard(load_results([report])).sections[0]
    assert board.policies == ["random-selection", "silent"]
    assert board.leads["random-selection", "silent"].probability["mean"] == 1
    assert "rows" in board.detail(board.tasks[0]).header
    with pytest.raises(ValueError, match="lower_is_better=True"):
        evaluate(silent, dataclasses.replace(FRESH, lower_is_better=False), seed=3)
    backwards = dataclasses.replace(board.first, seed=3, lower_is_better=False)
    with pytest.raises(ValueError, match="differ in their lower_is_better"):
        Leaderboard([*load_results([report]), backwards])


def test_latex_has_booktabs_labels_and_the_best_in_bold(report):
    latex = (report / "leaderboard.tex").read_text()
    labels = re.findall(r"\\label\{(.*?)\}", latex)
    assert len(set(labels)) == latex.count(r"\toprule") == latex.count(r"\bottomrule") == 3
    assert re.search(r"^Ours & \\textbf", latex, re.M) and "\\hline" not in latex
    assert re.search(r"^Quiet \\& co & 15\.0 ", latex, re.M)


def test_figures_are_a_column_wide_without_type_3_fonts(report):
    content = (report / "learning_curves.pdf").read_bytes()
    assert b"/Type3" not in content and b"/FontFile2" in content
    assert re.search(rb"/MediaBox \[ 0 0 252 ", content)


def test_lines_differ_without_colour_and_axes_are_in_words():
    assert len({(str(x["linestyle"]), x["marker"]) for x in map(series_style, range(40))}) == 40
    names = (
        "num_pairs",
        "outage_threshold_db",
        "speed_kmh",
        "vehicles_per_km",
        "ivue_min_rate_bps_hz",
    )
    assert [in_words(name) for name in names] == [
        *("number of pairs", "outage threshold (dB)", "speed (km/h)"),
        *("vehicles per km", "I-VUE min rate (bit/s/Hz)"),
    ]


def test_a_long_label_stays_within_its_figure():
    figure, panels = new_chart(1, 3)
    plain_labels(panels[0], "x", "99th percentile of inter-reception time (ms)", "title")
    figure.draw_without_rendering()
    label, axes = panels[0].yaxis.label.get_window_extent(), panels[0].get_window_extent()
    assert label.height < 1.1 * axes.height


def test_a_crowded_figure_keeps_the_users_line_and_rows_can_be_chosen():
    published = [one for one in published_results() if one.task == "light"]
    worst = dataclasses.replace(
        published[0], policy="mine", published=False, metrics={"fair_score": 0}
    )
    board = Leaderboard([*published, worst]).sections[0]
    assert len(board.policies) > 15 and len(board.drawn) == 8 and board.drawn[0] == "mine"
    assert {"blind", "listen", "fair-packing"} < set(board.drawn)
    (chosen,) = Leaderboard(board.results, {"mine": "Proposed", "fair-packing": "Bound"}).sections
    assert [row[0] for row in chosen.scores().rows] == [
        "Bound (centralized)",
        "Proposed",
    ]
    with pytest.raises(ValueError, match="unknown row 'listn'; did you mean 'listen'"):
        Leaderboard(board.results, ["listn"])


def test_intervals_of_delivery_cover_the_truth_when_episodes_differ():
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        episode = np.repeat(np.arange(8), 2000)
        rows = {
            "episode": episode,
            "pair": episode * 0,
            "distance_m": rng.uniform(0, 100, len(episode)),
        }
        rows["delivered"] = rng.random(len(episode)) < rng.uniform(0.4, 0.8, 8)[episode]
        low, high = delivery_interval(rows, delivery_against_distance(rows, 100)[0], 100)
        covered.append((low < 0.6) & (high > 0.6))
        assert (high - low).max() < 0.4
    assert np.mean(covered) > 0.9  # Counting each message as independent covers about 0.55.


def test_a_task_cannot_take_a_fixed_name_or_suite(own_tasks):
    for task in (
        dataclasses.replace(FRESH, name="dense"),
        dataclasses.replace(FRESH, suite="anonymous"),
    ):
        with pytest.raises(ValueError, match=r"is taken|is fixed"):
            cv2x_env.register(task)


@pytest.mark.integration
def test_an_own_task_and_metric_reach_every_command(cv2x, tmp_path, own_tasks):
    shutil.copy(EXAMPLES / "own_objective.py", tmp_path / "aim.py")
    own = [
        "--import",
        "aim",
        "--metric",
        "again=aim:late",
        "--seeds",
        1,
        "--jobs",
        1,
        "--episodes",
        16,
    ]
    code, printed, errors = cv2x("benchmark", "uniform", "--tasks", "fresh-dense", *own)
    assert code == 0 and "mean_age_ms (lower is better)" in printed, errors
    with (tmp_path / "runs/benchmark/runs.csv").open() as file:
        rows = {row["policy"]: row for row in csv.DictReader(file)}
    assert rows.keys() == {"uniform", "blind", "send-if-quiet", "listen", "fair-packing"}
    assert all(row["late"] == row["again"] for row in rows.values())
    ranked = re.findall(r"^  (\S+)", printed.split("Probability")[0], re.M)[1:]
    assert ranked == sorted(rows, key=lambda name: float(rows[name]["mean_age_ms"]))

    code, printed, _ = cv2x(
        "sweep",
        "uniform",
        "--task",
        "fresh-dense",
        "--over",
        "num_pairs=3,4",
        *own,
        "--rows",
        "uniform=Chance",
    )
    assert code == 0 and "mean_age_ms: mean" in printed and "Chance" in printed
    assert {"again.pdf", "late.pdf", "sweep.tex"} < {
        path.name for path in tmp_path.glob("runs/sweep/*")
    }
    printed = cv2x("evaluate", "uniform", "--task", "fresh-dense", *own[:4])[1]
    assert "on fresh-dense" in printed and "again" in printed and "late" in printed
