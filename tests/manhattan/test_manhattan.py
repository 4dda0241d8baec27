"""The Manhattan grid against the original's measured values, and a plain transcription."""

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, Drop, Manhattan, evaluate
from cv2x_env.core.arrays import pack
from cv2x_env.urban.streets import DOWN, LANES_M, LEFT, RIGHT, UP, VEHICLE, move_vehicles
from cv2x_env.worlds.manhattan.scenario import ManhattanV0

BASE_STATION = 4
# Policy, bytes; then sum V2I rate and delivery, each with its standard error. An error that is
# not given is half of the last digit.
REFERENCE = [
    ("random", 1060, 33.72, 0.19, 0.878, 0.004),
    ("random", 2120, 31.67, 0.18, 0.758, 0.005),
    ("random", 4240, 29.56, 0.17, 0.606, 0.006),
    ("no-v2v", 2120, 38.86, 0.21, 0, 0.0005),
    ("fixed-rb", 1060, 34.89, 0.19, 0.999, 0.0005),
    ("fixed-rb", 2120, 31.24, 0.18, 0.992, 0.001),
    ("fixed-rb", 4240, 24.35, 0.15, 0.966, 0.002),
]


@pytest.mark.parametrize("reference", REFERENCE, ids=lambda row: f"{row[0]}-{row[1]}")
def test_reference_values(reference):
    name, payload_bytes, *values = reference
    scenario = ManhattanV0(payload_bytes=payload_bytes)
    found = evaluate(load_policy(name, scenario, 0), scenario, 2000).per_episode
    for metric, (mean, error) in (("sum_capacity_mbps", values[:2]), ("delivery_rate", values[2:])):
        combined = np.hypot(error, found[metric].std() / np.sqrt(2000))
        assert abs(found[metric].mean() - mean) <= 3 * combined


def test_quantiles_of_the_losses():
    env = BatchEnv(8000, "CV2X-Manhattan-v0")
    env.reset(0)
    view, links = env.snapshot(), np.arange(4)
    into = np.take_along_axis(view.loss_db, view.receiver[..., None], 1)  # (W, link, sender)
    own = links[:, None] == links
    others = ~own & (links != view.receiver[..., None])
    for losses, expected in (
        (into[:, own], [76.4, 97.0, 112.6, 124.6, 135.4]),
        (into[others], [86.5, 110.1, 124.4, 132.3, 142.2]),
        (view.loss_db[:, BASE_STATION], [90.3, 104.6, 112.5, 119.7, 129.2]),
    ):
        np.testing.assert_allclose(np.percentile(losses, [5, 25, 50, 75, 95]), expected, atol=0.9)


def loss_db(dx_m, dy_m, corrected):
    drop = Drop([(0, 0), (dx_m, dy_m)], [(0, 1)])
    env = BatchEnv(1, Manhattan(drops=drop, corrected=corrected, v2v_shadowing_db=0))
    env.reset(0)
    return env.snapshot().loss_db[0, 1, 0]


def test_path_loss_by_hand():
    assert loss_db(1.0, 0.0, False) == pytest.approx(22.7 * np.log10(3) + 33.041, abs=0.01)
    assert loss_db(100.0, 0.0, False) == pytest.approx(82.283, abs=0.01)
    n = 2.8 - 0.24
    corner = 82.283 + 20 - 12.5 * n + 20 * n + 3 * np.log10(0.4)
    assert loss_db(100.0, 100.0, False) == pytest.approx(corner, abs=0.01)
    for corrected, step_db in ((False, -16.5), (True, 0)):
        step = loss_db(6.67, 0.0, corrected) - loss_db(6.66, 0.0, corrected)
        assert step == pytest.approx(step_db, abs=0.1)


def received_mw(view, dbm, sender, receiver, rb):
    level_dbm = dbm - view.loss_db[receiver, sender] + (6 if receiver == BASE_STATION else -3)
    return 10 ** (level_dbm / 10) * view.fading[receiver, sender, rb]


def disturbance_mw(view, sending, receiver, rb, link=None):
    """`sending` maps each active link to its (vehicle, RB, dBm)."""
    total = 10**-11.4 + (0 if receiver == BASE_STATION else received_mw(view, 23, rb, receiver, rb))
    return total + sum(
        received_mw(view, dbm, vehicle, receiver, rb)
        for other, (vehicle, its_rb, dbm) in sending.items()
        if other != link and its_rb == rb
    )


@pytest.mark.parametrize("neighbours", [1, 2])
def test_rates_rewards_and_observations_match_a_plain_transcription(neighbours):
    scenario = Manhattan(num_neighbours=neighbours, v2i_weight=0.1, payload_bytes=4000)
    env, rng, count = BatchEnv(1, scenario), np.random.default_rng(0), 4 * neighbours
    env.reset(3)
    load_bits = np.full(count, 32000.0)
    for step in range(1, 31):
        view, actions = env.snapshot().world(0), rng.integers(16, size=count)
        sending = {
            link: (link // neighbours, action % 4, (23, 15, 5, -100)[action // 4])
            for link, action in enumerate(actions)
            if load_bits[link] > 0
        }
        v2i = sum(
            np.log2(
                1
                + received_mw(view, 23, m, BASE_STATION, m)
                / disturbance_mw(view, sending, BASE_STATION, m)
            )
            for m in range(4)
        )
        rates = np.zeros(count)
        for link, (vehicle, rb, dbm) in sending.items():
            to = view.receiver[link]
            signal_mw = received_mw(view, dbm, vehicle, to, rb)
            rates[link] = np.log2(1 + signal_mw / disturbance_mw(view, sending, to, rb, link))
        load_bits = np.maximum(load_bits - 1000 * rates, 0)
        observations, rewards, *_, info = env.step(actions[None])
        np.testing.assert_allclose(info["rate_mbps"][0], rates, atol=1e-3)
        earned = np.where(load_bits > 0, rates / 10, 1).mean()
        np.testing.assert_allclose(rewards, 0.1 * v2i / 40 + 0.9 * earned, atol=1e-4)

        view, sending = (
            env.snapshot().world(0),
            {k: v for k, v in sending.items() if load_bits[k] > 0},
        )
        for link, to in enumerate(view.receiver):
            vehicle = link // neighbours
            heard_mw = [disturbance_mw(view, sending, to, rb, link) for rb in range(4)]
            expected = [
                (10 - 10 * np.log10(view.fading[BASE_STATION, vehicle])) / 35,
                (10 - 10 * np.log10(view.fading[to].ravel())) / 35,
                (-10 * np.log10(heard_mw) - 60) / 60,
                [(view.loss_db[BASE_STATION, vehicle] - 80) / 60],
                (view.loss_db[to] - 80) / 60,
                [1 - step / 100, load_bits[link] / 32000],
            ]
            np.testing.assert_allclose(observations[0, link], np.concatenate(expected), atol=1e-3)
    assert (load_bits == 0).sum() > 0


def drive(position_m, heading, elapsed_ms, corrected=False):
    vehicles = np.zeros((4000, 1), VEHICLE)
    vehicles["position_m"], vehicles["heading"], vehicles["speed_m_s"] = position_m, heading, 10
    packed = pack(Manhattan(corrected=corrected).constants())
    move_vehicles(packed, np.arange(4000, dtype=np.uint64), vehicles, 100, elapsed_ms, 0, 4000)
    return vehicles[:, 0]


def test_a_street_of_four_lanes_is_crossed_with_probability_013():
    after = drive((LANES_M[UP, 2], 213.0), UP, 700)
    assert (after["position_m"][:, 0] == LANES_M[UP, 2]).mean() == pytest.approx(0.6**4, abs=0.02)


@pytest.mark.parametrize(("corrected", "along_m"), [(False, 1.25), (True, 0.75)])
def test_leftover_travel_after_a_right_turn(corrected, along_m):
    after = drive((125.875, 213.625), UP, 100, corrected)
    turned = after[after["heading"] == RIGHT]
    assert len(turned) / 4000 == pytest.approx(0.4, abs=0.03)
    np.testing.assert_allclose(turned["position_m"] - (125.875 + along_m, 213.875), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("heading", "start_m", "turned", "end_m"),
    [
        (UP, (125.875, 648.9), RIGHT, (125.875, 648.625)),
        (RIGHT, (374.9, 213.875), DOWN, (374.125, 213.875)),
        (DOWN, (122.375, 0.2), LEFT, (122.375, 0.875)),
        (LEFT, (0.2, 217.375), UP, (0.875, 217.375)),
    ],
)
def test_leaving_the_map_turns_clockwise_onto_the_rim(heading, start_m, turned, end_m):
    after = drive(start_m, heading, 100)[0]
    assert (after["heading"], *after["position_m"]) == (turned, *end_m)


def test_the_central_search_beats_every_other_choice_of_rbs():
    scenario, best = Manhattan(), []
    env = BatchEnv(4, scenario)
    for actions in (None, *np.ndindex(4, 4, 4, 4)):
        observations, info = env.reset(0)
        if actions is None:
            policy = load_policy("max-v2v", scenario, 0)
            actions = policy(observations, info["action_mask"], env.snapshot())
        best.append(env.step(np.broadcast_to(actions, (4, 4)))[-1]["rate_mbps"].sum(1))
    np.testing.assert_allclose(best[0], np.max(best[1:], axis=0), rtol=1e-4)
