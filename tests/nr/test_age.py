"""Message intervals, energy and the rewards for age, against hand-worked cases and the records."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cv2x_agents.baselines.nrsidelink import CBRCopies, CBRInterval
from cv2x_env import TASKS, BatchEnv, NRSidelink, evaluate
from cv2x_env.worlds.nrsidelink.spaces import decode_action, decode_observation, encode_action

pytestmark = pytest.mark.filterwarnings("ignore::cv2x_env.ScenarioWarning")
INTERVALS_MS = (10, 20, 30, 100, 200)
QUIET = NRSidelink(
    interval_choices_ms=INTERVALS_MS,
    objective="age",
    vehicles_per_km=8,
    street_length_m=1050,
    prr_range_m=150,
    speed_kmh=0,
    speed_deviation_kmh=0,
    subcarrier_khz=15,
    bandwidth_mhz=10,
    max_cycles=30,
    warmup_s=0.6,
)
BUSY = QUIET.replace(vehicles_per_km=50, scheduling="dynamic", message_bytes=700, age_cap_ms=150)


def always(scenario, **values):
    action = encode_action(scenario, **values)
    return lambda observations, masks: action * masks[..., 1]


def play(scenario, policy, seed=0):
    env = BatchEnv(1, scenario, autoreset=False)
    observations, info = env.reset(seed)
    steps = []
    for _ in range(scenario.max_cycles):
        observations, rewards, _, _, info = env.step(policy(observations, info["action_mask"]))
        steps.append(info | {"rewards": rewards})
    return {key: np.concatenate([x[key] for x in steps]) for key in info.keys() | {"rewards"}}, env


@pytest.mark.parametrize("grant", ["keep", "dynamic"])
@pytest.mark.parametrize("interval_ms", [20, 30, 200])
def test_a_vehicle_makes_and_sends_a_message_in_each_interval(interval_ms, grant):
    policy = always(QUIET, interval_ms=interval_ms, grant=grant, power_dbm=17.0, transmissions=2)
    result = evaluate(policy, QUIET, 2, records=True)
    records, found = result.records, {name: x["mean"] for name, x in result.metrics.items()}
    first = (records["episode"] == 0) & (records["vehicle"] == 0)
    np.testing.assert_array_equal(np.diff(records["arrival_ms"][first]), interval_ms)
    assert found["dropped_share"] == 0 and found["prr"] > 0.97
    assert np.nanmax(records["latency_ms"]) <= min(interval_ms, 100)
    # Each message has two copies of 1 ms at 17 dBm.
    energy_mj_per_s = 2 * 10**1.7 * 1e-3 * 1000 / interval_ms
    assert found["energy_mj_per_s"] == pytest.approx(energy_mj_per_s, rel=0.03)
    age_ms = interval_ms / 2 + np.nanmean(records["latency_ms"])
    assert found["mean_age_ms"] == pytest.approx(age_ms, rel=0.15)
    assert found["cost_ms"] == pytest.approx(found["mean_age_ms"] + found["energy_mj_per_s"])
    assert result.metric == "cost_ms" and result.lower_is_better


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_no_message_is_lost_to_a_change_of_interval(seed):
    rng = np.random.default_rng(seed)
    _, env = play(QUIET, lambda x, masks: rng.integers(QUIET.num_actions, size=x.shape[:2]), seed)
    assert env.metrics()["dropped_share"] == 0


def test_energy_is_that_of_the_recorded_packets():
    road, rng = (
        QUIET.replace(subcarrier_khz=30, bandwidth_mhz=20, transmission_choices=()),
        np.random.default_rng(0),
    )
    result = evaluate(
        lambda x, _: rng.integers(road.num_actions, size=x.shape[:2]), road, 1, records=True
    )
    sent_mj = (10 ** (result.records["power_dbm"].astype(float) / 10) * 0.5e-3).sum()
    expected = sent_mj / road.num_agents / 2.4
    assert result.metrics["energy_mj_per_s"]["mean"] == pytest.approx(expected, rel=1e-4)


def test_first_messages_spread_over_a_long_interval():
    road = QUIET.replace(vehicles_per_km=100, warmup_s=0, max_cycles=6)
    arrival_ms = evaluate(always(road, interval_ms=200), road, 1, records=True).records[
        "arrival_ms"
    ]
    assert stats.kstest(arrival_ms[arrival_ms <= 200] / 200, "uniform").pvalue > 0.01


@pytest.mark.parametrize("interval_ms", [30, 200])
def test_the_rewards_average_to_minus_the_cost(interval_ms):
    """The metrics count ages up to each last packet, and the rewards up to the step's end."""
    road = BUSY.replace(energy_weight=3, warmup_s=0, max_cycles=50, speed_kmh=70)
    steps, env = play(road.replace(reward="team"), always(road, interval_ms=interval_ms))
    metrics = env.metrics()
    assert -steps["rewards"][3:].mean() == pytest.approx(metrics["cost_ms"][0], rel=0.04)
    assert 10 * steps["energy_mj"].mean() == pytest.approx(metrics["energy_mj_per_s"][0])
    local, _ = play(road, always(road, interval_ms=interval_ms))
    np.testing.assert_allclose(-local["rewards"], steps["age_ms"] + 30 * steps["energy_mj"], 1e-5)
    assert steps["age_ms"][3:].mean() == pytest.approx(metrics["mean_age_ms"][0], rel=0.06)
    assert steps["age_ms"].max() <= 150


def charges_ms(road, policy):
    own, team = (play(road.replace(reward=x), policy)[0]["rewards"] for x in ("difference", "team"))
    return (team - own)[6:].mean()


@pytest.mark.parametrize("interval_ms", [30, 10], ids=["busy", "congested"])
def test_the_difference_reward_charges_for_the_age_that_a_vehicle_adds(interval_ms):
    policy = always(BUSY, interval_ms=interval_ms)
    road = BUSY.replace(age_cap_ms=1000)
    # What one more vehicle adds to all ages is what the mean age gains with the density.
    ages_ms = [
        evaluate(policy, road.replace(vehicles_per_km=x), 3).metrics["mean_age_ms"]["mean"]
        for x in (35, 65)
    ]
    slope_ms = (ages_ms[1] - ages_ms[0]) / 30 * 50
    assert charges_ms(road, policy) == pytest.approx(slope_ms, rel=0.15)


def test_the_charge_follows_the_messages_and_not_a_reservation_that_nobody_makes():
    road = BUSY.replace(interval_choices_ms=None)
    usual_ms, long_ms = (
        charges_ms(road.replace(reservation_period_ms=x), always(road)) for x in (None, 500)
    )
    assert long_ms == pytest.approx(usual_ms, rel=0.15)


def test_the_interval_is_part_of_the_action_and_the_observation():
    action = encode_action(QUIET, interval_ms=20, power_dbm=11.0)
    decoded = decode_action(QUIET, action)
    assert (decoded.interval_ms, decoded.power_dbm, decoded.send_every) == (20, 11, 1)
    assert decode_action(QUIET, 0).interval_ms == 100 and len(decode_action(NRSidelink(), 0)) == 5
    env = BatchEnv(1, QUIET)
    env.reset(0)
    seen = decode_observation(QUIET, env.step(np.full((1, env.num_agents), action))[0])
    np.testing.assert_allclose(seen.send_every, 0.2, 1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"interval_choices_ms": (150,)}, "interval_choices_ms give a period of 150 ms"),
        ({"interval_choices_ms": (1,), "transmissions": 2}, "interval_choices_ms=1 leaves no room"),
        ({"messages": "cam"}, "interval_choices_ms needs messages="),
    ],
)
def test_intervals_that_cannot_work_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        QUIET.replace(**changes)


def test_the_rules_follow_the_busy_ratio():
    road, seen = TASKS["nr-age"].scenario, np.ones((1, 2, 26), np.float32)
    seen[0, :, 0], seen[0, :, -2] = (0.64, 0.66), 0
    assert decode_action(QUIET, CBRCopies(QUIET)(seen, None)).transmissions.tolist() == [[2, 1]]
    policy, seen[0, :, 0] = CBRInterval(road), (0.1, 0.8)
    actions = [policy(seen, None) for _ in range(60)]
    # At rest its rate is the gain times the CBR's margin, over the leak: 240 and 30 Hz.
    assert decode_action(road, actions[-1]).interval_ms.tolist() == [[10, 30]]
