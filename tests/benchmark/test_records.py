"""A row for each message, and the figures made of them."""

import csv

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, Manhattan, Scenario, Sidelink, evaluate
from cv2x_env.benchmark import record_plots
from cv2x_env.benchmark.record_files import read_records

CASES = {
    "indexed": ("turns", TASKS["bursty"].scenario, False),
    "shuffled": ("random-selection", TASKS["sporadic"].scenario.replace(max_cycles=120), True),
    "manhattan": ("random", Manhattan(deadline_ms=50), False),
}


@pytest.mark.parametrize("case", CASES)
def test_records_add_up_to_the_metrics(case):
    name, scenario, anonymous = CASES[case]
    result = evaluate(load_policy(name, scenario), scenario, 70, anonymous=anonymous, records=True)
    rows, metrics = result.records, result.per_episode

    def total(values):
        return np.bincount(rows["episode"], np.nan_to_num(values), 70)

    np.testing.assert_array_equal(total(np.ones(len(rows["episode"]))), metrics["messages"])
    delivered = total(rows["delivered"])
    np.testing.assert_allclose(delivered / metrics["messages"], metrics["delivery_rate"])
    satisfied = metrics.get("satisfied_rate", metrics["delivery_rate"])
    np.testing.assert_allclose(total(rows["satisfied"]) / metrics["messages"], satisfied)
    latency_ms = np.nan_to_num(metrics["mean_latency_ms"]) * delivered
    np.testing.assert_allclose(total(rows["latency_ms"]), latency_ms, rtol=1e-5)


def test_sidelink_records_add_up_and_sample_the_delivery_curve():
    scenario = Sidelink(vehicles_per_km=60, max_cycles=50, warmup_s=1)
    result = evaluate(load_policy("blind", scenario), scenario, 4, records=True)
    rows, metrics = result.records, result.per_episode
    received, receivers = (np.bincount(rows["episode"], rows[n]) for n in ("received", "receivers"))
    np.testing.assert_allclose(received / receivers, metrics["prr"])
    np.testing.assert_array_equal(np.bincount(rows["episode"]), metrics["messages"])
    # The receiver was sending.
    assert np.array_equal(np.isnan(rows["sinr_db"]), rows["loss_cause"] == 1)
    at_450_m = rows["delivered"][abs(rows["distance_m"] - 450) < 12.5]
    assert at_450_m.mean() == pytest.approx(metrics["pdr_450m"].mean(), abs=0.06)


def test_a_row_by_hand():
    """One pair alone on an unused RB, without fading: its SINR is its SNR."""
    scenario, seen = Scenario(num_pairs=1, fast_fading=False), []

    def policy(observations, masks, view):
        seen.append(view)
        return np.full((1, 1), 43) * masks[..., 43]

    policy.centralized = True
    row = {k: v.item() for k, v in evaluate(policy, scenario, 1, records=True).records.items()}
    sinr_db = 23 + 10 * np.log10(seen[0].gain[0, 0, 0]) + 114
    subframes = np.ceil(6400 / (180 * np.log2(1 + 10 ** (sinr_db / 10))))
    assert (row["sinr_db"], row["power_dbm"]) == pytest.approx((sinr_db, 23), abs=1e-3)
    assert (row["mode"], row["latency_ms"], row["satisfied"]) == (0, subframes, True)
    assert 100 < row["distance_m"] <= 150


def test_the_curves_by_hand():
    rows = {
        "episode": np.zeros(4),
        "pair": np.array([0, 0, 1, 1]),
        "satisfied": np.array([1, 1, 1, 0]),
        "latency_ms": np.array([2, 2, 5, np.nan]),
    }
    np.testing.assert_array_equal(record_plots.latency_cdf(rows), [[0, 2, 5], [0, 0.5, 0.75]])
    assert record_plots.service_by_agent(rows)[1][[50, 150]].tolist() == [0.5, 1]


def test_no_curve_draws_what_was_not_measured():
    rows = {
        "episode": np.zeros(4),
        "vehicle": np.array([0, 0, 0, 1]),
        "distance_m": np.array([50, 400, np.nan, np.nan]),  # Nobody was near the last two.
        "satisfied": np.array([1, 0, 0, 0]),
        "latency_ms": np.array([2, np.nan, np.nan, np.nan]),
        "sinr_db": np.array([20, -100.00001, np.nan, np.nan]),
    }
    assert record_plots.latency_cdf(rows)[1].tolist() == [0, 0.5]
    assert set(record_plots.service_by_agent(rows)[1]) == {0.5}
    sinr_db, shares = record_plots.sinr_cdf(rows)  # Half of those sent had no signal.
    assert set(sinr_db) == {20} and shares[[0, -1]].tolist() == [0.5, 1]


@pytest.mark.integration
def test_a_file_of_records_reads_back_and_its_name_stays_text(cv2x, tmp_path):
    name = "=1+$\\bad{$"
    assert (
        cv2x("evaluate", "turns", "--task", "k5", "--episodes", 30, "--records", f"{name}.csv")[0]
        == 0
    )
    expected = evaluate(load_policy("turns", TASKS["k5"].scenario), "k5", 30, records=True).records
    for column, values in read_records(tmp_path / f"{name}.csv").items():
        np.testing.assert_allclose(values, expected[column].astype(float), rtol=1e-4, atol=1e-3)
    assert cv2x("plot", f"{name}.csv", "uniform", "--task", "k5", "--out", "plots")[0] == 0
    for figure in ("delivery_against_distance", "sinr_cdf", "latency_cdf", "service_by_pair"):
        assert (tmp_path / "plots" / f"{figure}.pdf").stat().st_size > 1000
        with (tmp_path / "plots" / f"{figure}.csv").open(encoding="utf-8-sig") as file:
            assert {row["policy"] for row in csv.DictReader(file)} == {f"'{name}", "uniform"}


def test_columns_may_be_moved_renamed_and_added_in_a_spreadsheet(tmp_path):
    (tmp_path / "r.csv").write_text("Note;Distance M;Pair;Episode\nodd;12,5;3;7\n")
    found = [(name, *values) for name, values in read_records(tmp_path / "r.csv").items()]
    assert found == [("episode", 7), ("pair", 3), ("distance_m", 12.5)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2\n", "no file of records"),
        ("episode,pair\n1\n", "line 2: 1 fields"),
        ("episode,pair\n1,x\n", "'x' is no number"),
        ("episode,pair,distance_m\n1,1,inf\n", "'inf' is no number"),
        ("episode,pair,delivered\n1,1,\n", "delivered has an empty cell"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, text, words):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_records(tmp_path / "r.csv")
