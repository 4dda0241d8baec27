"""What holds on LTE and on NR: capped ages, a legal action for all, and repeatable baselines."""

import warnings

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, BatchEnv, NRSidelink, ScenarioWarning, Sidelink, evaluate


class TwoParked:
    def drop(self, rng):
        return np.array([[0, 0], [250, 0]])

    def move(self, vehicles, seconds, rng):
        return vehicles

    def clear(self, from_m, to_m):
        return np.ones(len(from_m))


def two_parked(kind, loss_db, **settings):
    def path_loss(links):
        return np.where(links.distance_m < 300, loss_db, 200)

    return kind(traffic=TwoParked(), path_loss=path_loss, warmup_s=0, **settings)


def played(scenario):
    policy = load_policy("blind" if isinstance(scenario, Sidelink) else "standard", scenario)
    return evaluate(policy, scenario, 1, anonymous=False, records=True)


@pytest.mark.parametrize("cap_ms", [60, 250])
@pytest.mark.parametrize(
    ("kind", "loss_db", "own"),
    [
        (Sidelink, 111, {}),
        (NRSidelink, 126, {"decoding": "bler", "message_bytes": 100, "shadowing_db": 0}),
    ],
)
def test_capped_ages_follow_from_the_records(kind, loss_db, own, cap_ms):
    result = played(two_parked(kind, loss_db, max_cycles=60, age_cap_ms=cap_ms, **own))
    rows, ages_ms, peaks_ms = result.records, [], []
    assert 0.2 < rows["delivered"].mean() < 0.8
    for vehicle in range(2):
        got = (rows["vehicle"] == vehicle) & rows["delivered"]
        made_ms = np.append(0, rows["arrival_ms"][got])
        at_ms = made_ms[1:] + rows["latency_ms"][got]
        now_ms = np.arange(0.05, 6000, 0.1)
        ages_ms += [now_ms - made_ms[np.searchsorted(at_ms, now_ms)]]
        peaks_ms += (at_ms - made_ms[:-1]).tolist()
    # On NR the count ends with each vehicle's last packet, up to 200 ms before the episode.
    mean_ms = pytest.approx(
        np.minimum(ages_ms, cap_ms).mean(), rel=1e-6 if kind is Sidelink else 0.015
    )
    assert result.per_episode["mean_age_ms"] == mean_ms
    assert result.per_episode["peak_age_ms"] == pytest.approx(np.minimum(peaks_ms, cap_ms).mean())


@pytest.mark.parametrize("kind", [Sidelink, NRSidelink])
def test_links_that_never_hear_get_a_warning_or_a_cap(kind):
    with pytest.warns(ScenarioWarning, match="mean age .* set age_cap_ms"):
        uncapped = played(two_parked(kind, 190, max_cycles=40))
    assert uncapped.per_episode["mean_age_ms"] == pytest.approx(2000, abs=80)
    with warnings.catch_warnings(action="error"):
        played(two_parked(kind, 60, max_cycles=40))
        for steps in (40, 80):  # the first 500 ms are half as old
            capped = played(two_parked(kind, 190, max_cycles=steps, age_cap_ms=500))
            assert capped.per_episode["mean_age_ms"] == pytest.approx(500 - 1250 / steps, abs=1.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.integration
def test_a_task_has_one_length_and_gets_no_warning():
    evaluate(load_policy("standard", TASKS["nr-uneven"].scenario), "nr-uneven", 2, anonymous=False)


@pytest.mark.parametrize(
    ("scenario", "interface"),
    [
        *(
            (Sidelink(power_levels_dbm=levels), interface)
            for levels in ((20,), (10, 20), (0, 10, 20))
            for interface in ("raw", "per-resource", "shortlist")
        ),
        (NRSidelink(), "raw"),
    ],
)
def test_an_agent_without_a_vehicle_may_take_action_0(tmp_path, scenario, interface):
    cars = ((t, car) for t in range(10) for car in range(2 + (t > 7)))
    lines = (f"{t},{car},{50 * car + 10 * t},0" for t, car in cars)
    (tmp_path / "t.csv").write_text("\n".join(["time,id,x,y", *lines]))
    scenario = scenario.replace(trace=tmp_path / "t.csv", max_cycles=5, warmup_s=0)
    observations, info = BatchEnv(4, scenario, interface=interface).reset(0)
    masks, is_vacant = info["action_mask"], info["active"] == 0
    assert is_vacant.any() and masks[..., 0].all()
    if interface != "raw":
        assert not masks[is_vacant, 1:].any()
    elif isinstance(scenario, Sidelink):
        assert not load_policy("blind", scenario)(observations, masks)[is_vacant].any()


@pytest.mark.parametrize("name", ["blind", "sps", "sps-nr"])
def test_a_second_evaluation_gives_the_first_ones_figures(name):
    scenario = Sidelink(vehicles_per_km=20, max_cycles=15, warmup_s=0)
    policy = load_policy(name, scenario)
    first, second = (evaluate(policy, scenario, 1).per_episode["pir_mean_ms"] for _ in range(2))
    assert first == second
