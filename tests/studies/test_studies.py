"""`cv2x reproduce` and `cv2x speed`."""

import csv

import numpy as np
import pytest

from cv2x_agents.studies import double_dqn_study, speed
from cv2x_agents.studies.paper import crossroad
from cv2x_agents.studies.paper.claims import Claim
from cv2x_agents.studies.shared import Request, per_seed
from cv2x_env import Manhattan


@pytest.mark.parametrize(
    ("values", "bounds", "verdict"),
    [
        ([4, 5, 6], (), "holds"),  # The interval is 5 +- 2.48.
        ([1, 2, 3], (), "within noise"),
        ([-4, -5, -6], (), "fails"),
        ([1, 2, 3], (1e-9, np.inf, 4), "within noise"),  # 2 +- 2.48 may still be 4.
        ([1, 2, 3], (1e-9, np.inf, 5), "fails"),
        ([4, 5, 6], (1e-9, np.inf, 9), "holds"),
        ([4, 5, 6], (-8, 8), "holds"),
        ([4, 5, 6], (-7, 7), "within noise"),
        ([4, 5, 6], (-2, 2), "fails"),
    ],
)
def test_a_claims_verdict(values, bounds, verdict):
    assert Claim("", "", np.array(values), *bounds).verdict == verdict


def test_lookups_pair_by_seed():
    results = [{"seed": seed, "row": row, "x": seed} for seed in (2, 0, 1) for row in "ab"]
    assert per_seed(results, "x", row="b").tolist() == [0, 1, 2]


def test_a_figure_plans_only_its_own_runs():
    def count(figure):
        return len(crossroad.plan(Request(2, figure=figure)))

    assert count("clusters") == 0
    # The factors are the seeds, the methods and the numbers of pairs.
    assert count("sum_capacity_vs_pairs") == 2 * 4 * 4
    assert count("federated_learning") == 2 * 5


def test_the_study_of_the_original_learner_keeps_to_the_originals_physics():
    assert double_dqn_study._TASK.scenario.definition.id == "CV2X-Manhattan-v0"


@pytest.mark.integration
def test_reproduce_writes_eight_figures_and_reruns_only_what_changed(cv2x, tmp_path):
    folder = tmp_path / "runs" / "paper-quick"

    def stored():
        return {path.name: path.stat().st_mtime_ns for path in (folder / "runs").iterdir()}

    assert cv2x("reproduce", "--quick", "--epochs", 10)[0] == 0
    assert [len(list(folder.glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [8, 8, 8]
    rows = csv.DictReader((folder / "sum_capacity_vs_threshold_db.csv").read_text().splitlines())
    # The drops and draws are the same at every threshold.
    assert len({r["mean_sum_capacity"] for r in rows if r["method"] == "random-selection"}) == 1
    first = stored()
    assert cv2x("reproduce", "--quick", "--epochs", 10)[0] == 0 and stored() == first
    one = ("reproduce", "--quick", "--epochs", 11, "--figure", "new_pair_sum_capacity")
    # Three teams have two seeds each.
    assert cv2x(*one)[0] == 0 and len(stored()) == len(first) + 6


@pytest.mark.integration
def test_a_quick_study_fills_its_table(cv2x, tmp_path):
    study = "double-dqn"
    code, _, errors = cv2x("reproduce", study, "--quick", "--jobs", 1)
    assert code == 0, errors
    rows = (tmp_path / "runs" / study / f"{study}.md").read_text().split("| --- ")[-1]
    assert rows.count("\n") == 11 and all(" to " in row for row in rows.splitlines()[1:])


@pytest.mark.integration
def test_speed_measures_every_api_with_and_without_the_aids():
    more = {"more": {"num_vehicles": 8}}
    case = speed.Case(Manhattan(), 4, fading_draws=80, variations=more)
    apis, variations = speed.environment_tables(0, {"grid": case})
    plain, aided = (dict(zip(apis.header, row, strict=True)) for row in apis.rows)
    for name in ("BatchEnv", "two threads", "parallel_env", "AEC", "ratio to drawing"):
        assert float(plain[name].replace(",", "")) > 0 and float(aided[name].replace(",", "")) > 0
    assert aided["make_vec"] == "-" != plain["make_vec"]
    assert variations.rows[0][:2] == ["grid", "more"] and float(variations.rows[0][3]) > 1
