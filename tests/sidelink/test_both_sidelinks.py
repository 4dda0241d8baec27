"""What holds on LTE and on NR: capped ages, the range of interference, a legal action for all."""

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, NRSidelink, Sidelink, evaluate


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
@pytest.mark.parametrize(("cap", "cap_ms"), [({}, 1000), ({"age_cap_ms": 500}, 500)])
def test_a_link_that_never_hears_ages_up_to_the_cap(kind, cap, cap_ms):
    for steps in (40, 80):
        result = played(two_parked(kind, 190, max_cycles=steps, **cap))
        # For this share of the time, the mean age is half the cap.
        ramp_share = cap_ms / (100 * steps)
        expected = pytest.approx(cap_ms * (1 - ramp_share / 2), rel=0.003)
        assert result.per_episode["mean_age_ms"] == expected


def test_the_mean_age_on_a_busy_road_does_not_grow_with_the_episode():
    short, long = (
        evaluate(load_policy("standard", road), road, 1, anonymous=False).per_episode["mean_age_ms"]
        for road in (NRSidelink(street_length_m=1050, max_cycles=steps) for steps in (60, 180))
    )
    assert long < 1.15 * short


def test_the_default_cap_leaves_a_healthy_link_with_rare_messages_alone():
    scenario = two_parked(NRSidelink, 60, messages="cam", scheduling="dynamic", max_cycles=100)
    result = played(scenario)  # A parked vehicle sends once a second.
    assert result.per_episode["peak_age_ms"] > 1000
    uncapped = played(scenario.replace(age_cap_ms=1_000_000))
    assert result.per_episode["peak_age_ms"] == uncapped.per_episode["peak_age_ms"]


def free_space(links):
    return 47.8 + 20 * np.log10(links.distance_m)


@pytest.mark.parametrize(
    ("kind", "settings", "reach_m"),
    [
        (Sidelink, {}, 1250),
        (NRSidelink, {}, 1250),
        (Sidelink, {"interference_range_m": 3000}, 3000),
        # Each is where the loss uses up the power, the antennas' gains and the noise's depth.
        (Sidelink, {"power_levels_dbm": (0, 33)}, 10 ** ((33 + 101.99 - 3.551) / 40)),
        (Sidelink, {"noise_dbm": -115}, 10 ** ((20 + 115 - 3.551) / 40)),
        (Sidelink, {"path_loss": free_space}, 10 ** ((20 + 101.99 - 47.8) / 20)),
        (NRSidelink, {"channel": "highway"}, 10 ** ((23 + 6 + 99.437 - 47.8) / 20)),
        # This is half the ring.
        (NRSidelink, {"channel": "highway", "street_length_m": 4000}, 2000),
    ],
)
def test_packets_interfere_as_far_as_they_stay_above_the_noise(kind, settings, reach_m):
    scenario = kind(**{"street_length_m": 30_000, "vehicles_per_km": 5} | settings)
    assert scenario.reach_m == pytest.approx(reach_m, abs=1.5)


@pytest.mark.parametrize(
    ("kind", "channel"),
    [(Sidelink, {"path_loss": free_space}), (NRSidelink, {"channel": "highway"})],
)
def test_a_channel_that_carries_far_gives_the_figures_of_the_whole_road(kind, channel):
    road = kind(street_length_m=8000, vehicles_per_km=40, warmup_s=0, max_cycles=4, **channel)
    default, whole = (
        played(scenario).per_episode for scenario in (road, road.replace(interference_range_m=4000))
    )
    for metric in ("prr", "channel_busy_ratio"):
        assert default[metric] == whole[metric]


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


@pytest.mark.parametrize(("kind", "own"), [(Sidelink, {}), (NRSidelink, {"message_bytes": 100})])
def test_a_trace_that_begins_anew_gets_a_new_warm_up(tmp_path, kind, own):
    lines = (f"{t},{car},{50 * car + 10 * t},0" for t in range(4) for car in range(2))
    (tmp_path / "t.csv").write_text("\n".join(["time,id,x,y", *lines]))
    trace = {"trace": tmp_path / "t.csv", "trace_evaluation_share": 0}
    scenario = kind(world="persistent", max_cycles=1, warmup_s=0.3, **trace, **own)
    env = BatchEnv(3, scenario, autoreset=False, num_threads=2)
    env.reset(0)
    steps_driven, restarts = np.zeros(3), 0
    for _ in range(70):
        before_m = env.snapshot().vehicle_positions_m[:, 0, 0]
        env.step(np.zeros((3, 2), int))
        steps_driven += 1
        is_measured = env.metrics()["messages"] > 0
        assert not is_measured[steps_driven <= 3].any()
        assert is_measured[steps_driven > 3].all()
        has_jumped = env.snapshot().vehicle_positions_m[:, 0, 0] < before_m + 0.5
        steps_driven[has_jumped] = 0
        restarts += has_jumped.sum()
        env.reset()
    assert restarts >= 6


@pytest.mark.parametrize("name", ["blind", "sps", "sps-nr"])
def test_a_second_evaluation_gives_the_first_ones_figures(name):
    scenario = Sidelink(vehicles_per_km=20, max_cycles=15, warmup_s=0)
    policy = load_policy(name, scenario)
    first, second = (evaluate(policy, scenario, 1).per_episode["pir_mean_ms"] for _ in range(2))
    assert first == second
