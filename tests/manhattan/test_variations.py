"""The grid as other papers change it."""

import csv

import numpy as np
import pytest
from helpers import any_actions
from scipy import stats

from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, BatchEnv, Manhattan, Platoons, Scenario, evaluate

YE = TASKS["manhattan-ye"].scenario


class OneRandomRB:
    def reset(self):
        self.rbs = None

    def __call__(self, observations, masks):
        if self.rbs is None:
            self.rbs = np.random.default_rng(0).integers(20, size=masks.shape[:2])
        return self.rbs


@pytest.mark.parametrize(
    ("policy", "capacity_bps_hz", "delivery"),
    [(None, (153.4, 1.2), (0.878, 0.004)), (OneRandomRB(), (137.8, 1.4), (0.825, 0.005))],
    ids=["random", "one RB"],
)
def test_yes_reference_values(policy, capacity_bps_hz, delivery):
    found = evaluate(policy or load_policy("random", YE), "manhattan-ye", 80).per_episode
    for ours, (mean, error) in (
        (found["sum_capacity_mbps"] / 1.5, capacity_bps_hz),
        (found["delivery_rate"], delivery),
    ):
        assert abs(ours.mean() - mean) <= 3 * np.hypot(error, stats.sem(ours))


def test_payloads_come_on_each_links_own_clock():
    scenario = YE.replace(max_cycles=1000, num_rbs=2)
    records = evaluate(load_policy("random", scenario), scenario, 8, records=True).records
    order = np.lexsort((records["arrival_ms"], records["link"], records["episode"]))
    link, arrival_ms = records["link"][order], records["arrival_ms"][order]
    goes_on = np.append(False, np.diff(link) == 0)
    waits_ms = np.diff(arrival_ms, prepend=0)[goes_on] - 100
    assert waits_ms.min() == 0 and waits_ms.mean() == pytest.approx(20, abs=1.5)
    assert waits_ms.std() == pytest.approx(20, abs=2)
    assert arrival_ms[~goes_on].mean() == pytest.approx(50, abs=7)


def test_receivers_are_drawn_evenly_from_the_nearest_without_repeats():
    env = BatchEnv(100, YE, num_vehicles=40, corrected=True)
    env.reset(0)
    view = env.snapshot()
    places_m = view.vehicle_positions_m
    apart_m = np.linalg.norm(places_m[:, :, None] - places_m[:, None], axis=3)
    receivers = view.receiver.reshape(100, 40, 3)
    ranks = np.take_along_axis(apart_m.argsort(2, kind="stable").argsort(2), receivers, 2)
    assert (np.diff(np.sort(receivers, 2)) > 0).all()
    np.testing.assert_allclose(np.bincount(ranks.ravel())[1:] / ranks.size, [1 / 7] * 7, atol=0.01)


def test_other_constants_and_yes_observation_match_a_plain_transcription():
    scenario = YE.replace(
        **{"num_vehicles": 8, "num_neighbours": 1, "num_rbs": 5, "num_ivues": 3, "noise_dbm": -110},
        **{"arrivals": "together", "ivue_power_dbm": 17, "payload_bytes": 10**5},
        continuous_power=True,
    )
    env, rng, base_station = BatchEnv(1, scenario), np.random.default_rng(0), 8
    env.reset(0)

    def heard_mw(receiver, sender, rb, dbm):
        loss_db = view.loss_db[receiver, sender] - (6 if receiver == base_station else -3)
        return 10 ** ((dbm - loss_db) / 10) * view.fading[receiver, sender, rb]

    def disturbance_mw(receiver, rb, link=None):
        uplink_mw = heard_mw(receiver, rb, rb, 17) if rb < 3 and receiver != base_station else 0
        others = (k for k in range(8) if k != link and rbs[k] == rb)
        return 1e-11 + uplink_mw + sum(heard_mw(receiver, k, rb, dbm[k]) for k in others)

    for step in range(1, 6):
        view, actions = env.snapshot().world(0), any_actions(env, rng)
        actions[0, 0, 1] = -1
        rbs = ((actions[0, :, 0] + 1) * 2.5).astype(int)
        dbm = np.append(-np.inf, 3 + 20 * actions[0, 1:, 1])
        observations, *_, info = env.step(actions)
        sinr = [
            heard_mw(to, k, rbs[k], dbm[k]) / disturbance_mw(to, rbs[k], k)
            for k, to in enumerate(view.receiver)
        ]
        np.testing.assert_allclose(info["rate_mbps"][0], 1.5 * np.log2(np.add(1, sinr)), atol=1e-3)
        unfaded_mw = 10 ** ((17 + 6 - view.loss_db[base_station, :3]) / 10)
        uplinks = np.log2(1 + unfaded_mw / [disturbance_mw(base_station, rb) for rb in range(3)])
        assert info["sum_capacity_mbps"][0, 0] == pytest.approx(1.5 * uplinks.sum(), rel=1e-4)

        view = env.snapshot().world(0)
        for link, to in enumerate(view.receiver):
            full_db = view.loss_db[[base_station, to], link, None] - 10 * np.log10(
                view.fading[[base_station, to], link]
            )
            heard_dbm = 10 * np.log10([disturbance_mw(to, rb, link) for rb in range(5)])
            used = (np.arange(5) == rbs[to]) & (to != 0)  # Only its nearest vehicle's link counts.
            shares = (view.load_bits[link] / 8e5, 1 - step / 100)
            parts = ((full_db[0] - 80) / 60, (-heard_dbm - 60) / 60, (full_db[1] - 80) / 60)
            expected = np.concatenate([*parts, used, shares])
            np.testing.assert_allclose(observations[0, link], expected, atol=1e-3)


def test_the_map_the_base_station_and_the_speed():
    scenario = Manhattan(map_scale=3, base_station_position=(10, 20), speed_kmh=72)
    env = BatchEnv(2000, scenario, world="persistent", deadline_ms=10, max_cycles=10)
    env.reset(0)
    before = env.snapshot()
    assert before.vehicle_positions_m.max(axis=(0, 1)) == pytest.approx([1125, 1948], abs=4)
    distance_m = np.hypot(np.linalg.norm(before.vehicle_positions_m - (10, 20), axis=2), 23.5)
    shadowing_db = before.loss_db[:, 4] - 128.1 - 37.6 * np.log10(distance_m / 1000)
    assert (shadowing_db.mean(), shadowing_db.std()) == pytest.approx((0, 8), abs=0.25)
    for _ in range(10):
        env.step(np.zeros((2000, 4), int))
    moved_m = abs(env.snapshot().vehicle_positions_m - before.vehicle_positions_m).sum(axis=2)
    assert np.median(moved_m) == pytest.approx(0.2)


@pytest.mark.parametrize("kind", [Manhattan, Scenario])
def test_without_uplinks_the_score_is_what_is_delivered(kind):
    scenario = kind(num_ivues=0)
    found = evaluate(load_policy("uniform", scenario), scenario, 50).per_episode
    served = found.get("satisfied_rate", found["delivery_rate"])
    np.testing.assert_array_equal(found["score"], served)
    assert served.mean() > 0.1 and not any(found[x].any() for x in found if "sum_capacity" in x)


@pytest.mark.parametrize("interface", ["raw", "per-resource", "shortlist"])
@pytest.mark.parametrize("home", [Manhattan(), Manhattan(observation="per-rb"), Platoons()])
@pytest.mark.parametrize("delay_ms", [1, 4])
def test_nothing_that_an_agent_sees_depends_on_newer_fading(interface, home, delay_ms):
    """From one subframe on, a twin gets the draws of other seeds. Nothing else is drawn then."""
    scenario = home.replace(csi_delay_ms=delay_ms, payload_bytes=1000)
    with pytest.warns(UserWarning, match="says nothing of the coming one"):
        one, twin = (BatchEnv(20, scenario, interface=interface) for _ in range(2))
    one.reset(0), twin.reset(0)
    known, rng, parted_ms = scenario.space_layout().known_info, np.random.default_rng(0), 6
    keys, world = twin.simulator.keys.copy(), twin.simulator
    run = world._run

    def play_on_other_fading(frame, span, actions, observes=True):
        world.keys[:] = keys + (world.clock > parted_ms)
        run(frame, span, actions, observes=False)
        world.keys[:] = keys + (world.clock - delay_ms >= parted_ms)
        run(frame, span, observes=observes)

    world._run = play_on_other_fading
    world._call.get = lambda kernel: None  # No step may go round `_run`.
    for clock_ms in range(1, parted_ms + delay_ms + 1):
        actions = any_actions(one, rng)
        (ours, *_, our_info), (theirs, *_, their_info) = one.step(actions), twin.step(actions)
        same = np.array_equal(ours, theirs) and all(
            np.array_equal(our_info[key], their_info[key]) for key in (*known, "action_mask")
        )
        assert same == (clock_ms < parted_ms + delay_ms)
    assert not np.array_equal(our_info["sinr"], their_info["sinr"])


def test_the_observed_fading_is_exactly_that_old():
    env = BatchEnv(3, Manhattan(csi_delay_ms=3, fading_correlation="doppler"))
    env.reset(0)
    then = env.snapshot().fading[:, 4]
    for _ in range(3):
        observations = env.step(np.zeros((3, 4), int))[0]
    np.testing.assert_allclose(observations[..., :4], (10 - 10 * np.log10(then)) / 35, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"num_rbs": 0}, "num_rbs"),
        ({"num_rbs": 2, "num_ivues": 3}, r"num_ivues \(3\)"),
        ({"power_levels_dbm": [5, 5]}, "power_levels_dbm"),
        ({"power_levels_dbm": [-100]}, "power_levels_dbm"),
        ({"base_station_position": [1]}, "base_station_position"),
        ({"min_speed_m_s": 20}, "min_speed_m_s"),
        ({"csi_error": 2}, "csi_error"),
        ({"rate_law": "shanon"}, "rate_law"),
        ({"fading_correlation": "jakes"}, "fading_correlation"),
    ],
)
def test_a_setting_that_cannot_work_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        Manhattan(**settings)


@pytest.mark.integration
def test_plot_draws_an_episode_whose_loads_fall_by_its_rates(cv2x, tmp_path):
    heavy = ("--task", "CV2X-Manhattan-v0", "--set", "payload_bytes=6360")
    assert cv2x("plot", "fixed-rb", *heavy, "--episodes", 2)[0] == 0
    with (tmp_path / "runs/plots/episode_fixed_rb.csv").open() as file:
        table = np.array([row[3:] for row in csv.reader(file)][1:], float).reshape(-1, 4, 2)
    load_kbit, rate_mbps = table[..., 0], table[..., 1]
    np.testing.assert_allclose(load_kbit, (50.88 - rate_mbps.cumsum(0)).clip(0), atol=1e-3)
    assert len(table) == 99 and rate_mbps.sum() > 50
