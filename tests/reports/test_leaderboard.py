"""The headline counts every task, and rows are compared on the drops that they share."""

import csv
import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cv2x_env import TASKS, write_report
from cv2x_env.benchmark import report_pages
from cv2x_env.benchmark.headline import headline, solved_tasks
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.report_sweeps import Sweep
from cv2x_env.benchmark.results import Result, published_results, read_results, write_bundle
from cv2x_env.benchmark.tables import Best

SIX = ("light", "dense", "jam", "sporadic", "reuse", "relay")
# These are the scores of fair-packing, while uniform has 0.1.
BOUNDS = np.array([1.0, 0.9, 0.5, 0.9, 0.9, 0.8])


def row(policy, scores, tasks=SIX, on=None, **more):
    """The runs with these scores (seeds, tasks), on the track `on`."""
    results = []
    for (seed, place), score in np.ndenumerate(np.atleast_2d(scores)):
        task = TASKS[tasks[place]]
        metrics = dict.fromkeys((task.metric, "sum_capacity", "satisfied_rate"), float(score))
        run = Result(policy, False, task.name, task.version, seed, task.episodes, metrics)
        facts = {name: vars(task)[name] for name in ("suite", "metric", "lower_is_better")}
        facts |= {"environment": task.scenario.definition.id, "anonymous": task.anonymous}
        facts |= {"track": on or "open", "asked_track": on, "stated_steps": 100_000}
        results.append(dataclasses.replace(run, **facts | more))
    return results


def references(seeds=1, **more):
    return [
        *row("uniform", np.full((seeds, 6), 0.1), stated_steps=0, **more),
        *row("fair-packing", [BOUNDS] * seeds, stated_steps=0, centralized=True, **more),
    ]


def section(*rows):
    (found,) = Leaderboard([run for one in rows for run in one]).sections
    return found


def cells(table):
    return {line[0]: dict(zip(table.header, line, strict=True)) for line in table.rows}


def in_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report_pages, "_write_figures", lambda *_: ())


@pytest.mark.parametrize("silent", range(6))
def test_going_silent_on_any_task_lowers_the_headline(silent):
    half_way = (BOUNDS + 0.1) / 2
    quits = np.where(np.arange(6) == silent, 0.1, half_way)
    board = section(references(), row("whole", half_way), row("quits", quits))
    assert board.mean("whole", "all tasks") == pytest.approx(0.5)
    assert board.mean("quits", "all tasks") == pytest.approx(0.5 * 5 / 6)
    assert board.policies == ["fair-packing", "whole", "quits", "uniform"]


def test_a_suite_without_references_has_a_plain_mean_and_an_undefined_task_is_not_skipped():
    tasks = ("k5", "k10", "k20", "k40")
    board = section(row("a", [1, 0.8, 0.6, 0], tasks), row("b", [1, 1, 1, np.nan], tasks))
    assert board.mean("a", "all tasks") == pytest.approx(0.6)
    assert board.mean("b", "all tasks") is None


def test_the_references_are_the_plain_rules_on_the_same_drops():
    ours = {(x.row, x.task): x.score for x in published_results() if x.seed == 0}
    listen = [ours["listen", task] for task in SIX]
    low, high = (np.array([ours[x, task] for task in SIX]) for x in ("uniform", "fair-packing"))
    expected = np.mean((listen - low) / (high - low))
    altered = row("uniform", [0.5] * 6, interface="shortlist")
    board = section(row("mine", listen), altered, row("brief", listen, episodes=2))
    assert board.mean("mine", "all tasks") == pytest.approx(expected)
    assert board.mean("brief", "all tasks") is None
    assert board.lead("mine", "brief") is None


def test_a_copy_on_fewer_seeds_ties_with_its_original():
    costs = [[39.0], [41.0], [42.0]]
    rival = row("rival", np.add(costs, [[1], [2], [3]]), ["nr-age"])
    board = section(row("original", costs, ["nr-age"]), row("copy", costs[:1], ["nr-age"]), rival)
    shown = {name: line["nr-age"] for name, line in cells(board.scores()).items()}
    assert shown["copy"] == shown["original"] == "39.0 [no interval]"
    assert [isinstance(cell, Best) for cell in shown.values()] == [True, True, False]
    tie = board.lead("copy", "original")
    assert (tie.difference["mean"], tie.probability["mean"]) == (0, 0.5)
    # Two rows that have more seeds are still compared on them all, and less cost is a lead.
    assert board.lead("original", "rival").difference["mean"] == pytest.approx(2)


def test_a_sweep_shows_the_seeds_that_its_lines_share():
    runs = row("original", [[0.1], [0.9]], ["k5"]) + row("copy", [0.1], ["k5"])
    shown = cells(Sweep("x", [(1, run) for run in runs]).table())
    assert shown["original"]["x=1"] == shown["copy"]["x=1"]


def test_a_row_on_one_easy_task_is_ranked_by_that_task_alone():
    whole = row("good", BOUNDS - 0.05) + row("poor", BOUNDS - 0.3)
    board = section(references(), whole, row("one", [0.8], ["light"]))
    assert board.policies == ["fair-packing", "good", "one", "poor", "uniform"]


def test_a_longer_evaluation_has_a_table_of_its_own():
    runs = row("usual", [0.5], ["dense"]) + row("long", [0.6], ["dense"], episodes=200)
    assert sorted(one.policies for one in Leaderboard(runs).sections) == [["long"], ["usual"]]


def test_a_lead_is_the_paired_t_interval(no_figures, tmp_path):
    rng = np.random.default_rng(0)
    first, second = 0.4 + rng.normal(0, 0.05, (5, 6)) + rng.normal(0, 0.01, (2, 5, 6))
    rows = row("a", first + 0.02, on="team") + row("b", second, on="team")
    write_report(references(5) + rows, tmp_path)
    means = [((x - 0.1) / (BOUNDS - 0.1)).mean(axis=1) for x in (first + 0.02, second)]
    expected = stats.ttest_rel(*means).confidence_interval()
    (found,) = (
        x
        for x in in_csv(tmp_path / "improvement.csv")
        if x["rival"] == "b@team" and x["policy"] == "a@team"
    )
    assert [float(found[f"lead_ci_{end}"]) for end in ("low", "high")] == pytest.approx(expected)
    for page in ("leaderboard.md", "leaderboard.tex", "report.html"):
        assert "[{:.3f}, {:.3f}]".format(*expected) in (tmp_path / page).read_text()


@pytest.mark.parametrize("seeds", [2, 5])
def test_the_intervals_cover_the_truth_when_a_seed_moves_all_its_tasks(seeds):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(300):
        drops = rng.normal(0, 0.05, (seeds, 6))
        noise = rng.normal(0, 0.03, (2, seeds, 1)) + rng.normal(0, 0.02, (2, seeds, 6))
        first, second = 0.1 + (BOUNDS - 0.1) * (np.reshape([0.6, 0.5], (2, 1, 1)) + drops + noise)
        board = section(references(seeds), row("a", first), row("b", second))
        overall = board.scale.overall(board.rows["a"].runs)
        lead = board.lead("a", "b").difference
        covered.append([x["ci_low"] < t < x["ci_high"] for x, t in ((overall, 0.6), (lead, 0.1))])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.035)


def test_the_first_table_sets_algorithms_against_tracks():
    def share(part):
        return 0.1 + (BOUNDS - 0.1) * part

    left = {"track": "open", "off_track": ("has the wrapper Lag",)}
    table = headline(
        section(
            references(),
            row("ippo", share(0.7), on="guided") + row("ippo", share(0.4), on="raw"),
            row("iql", share(0.6), on="guided"),
            row("mine", share(0.9), on="guided", **left),
            row("partial", [0.9], ["dense"], on="guided"),
        )
    )
    assert table.header == ["policy", "guided", "raw", "open", "training steps"]
    assert [[line[0], *(x.split()[0] for x in line[1:4])] for line in table.rows] == [
        ["ippo", "0.700", "0.400", "-"],
        ["iql", "0.600", "-", "-"],
        ["mine@guided (open, as it has the wrapper Lag)", "-", "-", "0.900"],
        ["fair-packing (centralized)", "-", "-", "1.000"],
        ["uniform", "-", "-", "0.000"],
    ]
    assert [cell for line in table.rows for cell in line if isinstance(cell, Best)] == [
        "0.700 [no interval]"
    ]


def test_a_task_is_solved_if_a_rule_of_a_vehicle_all_but_matches_the_best_row():
    rule = row("rule", BOUNDS * [0.96, 0.94, 0.5, 0.5, 0.5, 0.5], stated_steps=0)
    board = section(references(), rule, row("learner", BOUNDS * 0.9))
    assert solved_tasks(board) == {"light": ("rule", "fair-packing")}
    costs = row("rule", [41], ["nr-age"], stated_steps=0)
    assert not solved_tasks(section(costs))
    assert solved_tasks(section(costs, row("learner", [40], ["nr-age"])))
    assert not solved_tasks(section(costs, row("learner", [30], ["nr-age"])))


def test_a_rule_that_was_fitted_on_a_held_out_task_is_marked():
    fitted = row("rule", [0.5], ["transfer-road"], stated_steps=0, trained_on="transfer-road")
    assert list(cells(section(fitted).scores())) == ["rule (trained there)"]


def test_returns_stand_side_by_side_only_if_they_add_up_the_same_reward(tmp_path):
    def learner(name, reward):
        (run,) = row(name, [0.5], ["dense"], return_settings=reward)
        metrics = run.metrics | {"return": 7.0}
        return dataclasses.replace(run, metrics=metrics, curve={10: metrics, 20: metrics})

    for name, reward, is_shown in (("same", "fair", True), ("other", "paper", False)):
        board = write_report([learner("a", "fair"), learner("b", reward)], tmp_path / name)
        assert ("return" in board.sections[0].detail("dense").header) == is_shown
        assert (tmp_path / name / "learning_curves_return.png").exists() == is_shown
        assert (
            "return" in {x["metric"] for x in in_csv(tmp_path / name / "summary.csv")}
        ) == is_shown


def test_publishing_adds_replaces_drops_and_rounds(tmp_path):
    publish = runpy.run_path(Path(__file__).parents[2] / "tools/publish.py")["publish"]
    places = {"file": tmp_path / "published.json", "pages": tmp_path / "pages"}

    def five(name, score, tasks=("k5", "k40"), **more):
        return row(name, np.full((5, len(tasks)), score), tasks, **more)

    old = five("kept", 0.1) + five("gone", 0.2) + five("redone", 0.3, task_version=0)
    write_bundle([dataclasses.replace(run, published=True) for run in old], places["file"])
    rule = five("rule", 0.4, ["k5"], stated_steps=0)
    write_bundle(five("redone", 1 / 3) + rule + row("short", [1], ["k5"]), tmp_path / "new.json")
    with pytest.raises(SystemExit, match="short on k5 is incomplete"):
        publish(tmp_path / "new.json", **places)
    publish(tmp_path / "new.json", drop=["short", "gone:indexed", "kept:k5"], **places)
    found = {(x.row, x.task, x.score, x.published) for x in read_results(places["file"])}
    assert {one[:3] for one in found if one[3]} == {
        ("kept", "k40", 0.1),
        ("redone", "k5", 0.33333),
        ("redone", "k40", 0.33333),
        ("rule", "k5", 0.4),
    }
    main, appendix = (places["pages"] / "leaderboard.md").read_text().split("## Appendix")
    assert "| k40 |" in main and "| k5 |" not in main and "| k5 | rule |" in appendix
