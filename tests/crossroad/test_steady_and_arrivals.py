"""The settings behind the anonymous suite, and its metrics and rewards."""

import numpy as np
import pytest
from helpers import random_actions, wait
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cv2x_env import BatchEnv, Scenario, encode_action, evaluate


def link_lengths_m(view):
    return np.linalg.norm(view.transmitter_positions_m - view.receiver_positions_m, axis=2)


@pytest.mark.parametrize(
    "settings", [{}, {"receiver": "nearest"}, {"traffic": "grid"}, {"traffic": "highway"}]
)
@pytest.mark.integration
def test_a_steady_drop_starts_like_one_that_has_run_for_minutes(settings):
    # A subframe here moves the traffic as 100 do by default.
    fast = {
        "num_pairs": 4,
        "world": "persistent",
        "update_period_ms": 8,
        "speed_kmh": 450,
        "street_length_m": 500,
    }
    new, old, steady = (BatchEnv(150, **fast, **settings, steady=on) for on in (False, False, True))
    new.reset(0), old.reset(1000), steady.reset(2000)
    wait(old, 8 * 1200)
    new_m, old_m, steady_m = (link_lengths_m(env.snapshot()).ravel() for env in (new, old, steady))
    assert stats.ks_2samp(steady_m, old_m).pvalue > 1e-3 > stats.ks_2samp(new_m, old_m).pvalue


@pytest.mark.integration
def test_nothing_drifts_in_the_first_minute_of_a_steady_drop():
    from cv2x_agents.studies.drift import satisfied_rate_by_window

    rates = satisfied_rate_by_window(Scenario(steady=True))
    assert len(rates) == 30 and abs(rates - rates.mean()).max() < 0.02


def test_a_persistent_crossroad_is_steady_unless_told_otherwise(tmp_path):
    assert Scenario(world="persistent").steady and not Scenario().steady
    assert not Scenario(steady=False).replace(world="persistent").steady
    Scenario().save(tmp_path / "saved.toml")
    assert Scenario.load(tmp_path / "saved.toml", world="persistent").steady


def test_the_drift_comes_from_links_that_all_start_long():
    def drift(**settings):
        """How much the links' mean length changes in 7.5 s of default traffic."""
        fast = {"update_period_ms": 1, "speed_kmh": 500}
        env = BatchEnv(200, world="persistent", max_cycles=540, **fast, **settings)
        env.reset(0)
        before = link_lengths_m(env.snapshot()).mean()
        wait(env, 539)
        return link_lengths_m(env.snapshot()).mean() - before

    assert drift(steady=False) < -40
    assert abs(drift()) < 4


def test_the_age_of_a_starved_pair_stops_at_a_second():
    env = BatchEnv(1, num_pairs=2, max_cycles=4000, autoreset=False)
    env.reset(0)
    wait(env, 4000)
    assert env.metrics()["mean_age_ms"] == pytest.approx((500 + 3 * 1000) / 4)


def free_distances_m(view, pair):
    roles = np.concatenate(
        [view.transmitter_positions_m, view.receiver_positions_m, view.ivue_positions_m]
    )
    taken = (view.vehicle_positions_m[:, None] == roles).all(-1).any(-1)
    distances_m = np.linalg.norm(
        view.vehicle_positions_m[~taken] - view.transmitter_positions_m[pair], axis=1
    )
    return distances_m[distances_m <= 150]


def test_nearest_and_random_receivers():
    ranks = {}
    for receiver in ("nearest", "random"):
        env = BatchEnv(600, num_pairs=1, receiver=receiver)
        env.reset(0)
        views = env.snapshot()
        ranks[receiver] = [
            (free_distances_m(views.world(i), 0) < length_m).mean()
            for i, (length_m,) in enumerate(link_lengths_m(views))
        ]
    assert max(ranks["nearest"]) == 0
    assert stats.chisquare(np.histogram(ranks["random"], 3, (0, 1))[0]).pvalue > 1e-3


def arrival_times(worlds=200, steps=600, **settings):
    env = BatchEnv(worlds, max_cycles=steps, autoreset=False, **settings)
    seen = [env.reset(0)[0], *(env.step(np.zeros((worlds, 10), int))[0] for _ in range(steps - 1))]
    load, time_left = np.array([one[..., -2:] for one in seen]).reshape(steps, -1, 2).T
    return [np.flatnonzero(row) for row in (load == 1) & (time_left == 1)], load, time_left


def test_staggered_arrivals_have_a_uniform_phase_and_their_own_deadline():
    times, load, time_left = arrival_times(steps=60, arrivals="staggered", deadline_ms=4)
    assert {gap for own in times for gap in np.diff(own)} == {10}
    assert stats.chisquare(np.bincount([own[0] for own in times])).pvalue > 1e-3
    first = times[3][0]
    assert load[3, first : first + 5].tolist() == [1, 1, 1, 1, 0]
    assert time_left[3, first : first + 5].tolist() == [1, 0.75, 0.5, 0.25, 0]


@pytest.mark.parametrize(("settings", "mean_ms"), [({}, 10), ({"mean_wait_ms": 3}, 3)])
def test_random_arrivals_wait_a_geometric_time_from_the_very_start(settings, mean_ms):
    times, _, _ = arrival_times(arrivals="random", **settings)
    waits = np.concatenate([np.diff(own[:12]) for own in times]) - 10
    expected = stats.geom(1 / (1 + mean_ms), loc=-1)
    counts = np.bincount(waits.clip(max=15))
    assert (
        stats.chisquare(
            counts, len(waits) * np.append(expected.pmf(range(15)), expected.sf(14))
        ).pvalue
        > 1e-3
    )
    per_ms = np.bincount(np.concatenate(times))[:40].reshape(8, 5).sum(axis=1)
    np.testing.assert_allclose(per_ms, 2000 * 5 / (10 + mean_ms), rtol=0.15)


def test_own_arrivals_start_in_their_steady_state():
    """A stationary renewal process first fires at t with probability P(gap > t) / mean gap."""

    def in_bursts(rng, pairs):
        return np.where(rng.random(len(pairs)) < 0.8, 10, 60 + 50 * (pairs % 2))

    times, _, _ = arrival_times(steps=110, arrivals=in_bursts)
    for odd, long_ms in enumerate((60, 110)):
        counts = np.bincount([own[0] // 10 for own in times[odd::2]])
        weights = np.r_[1, np.full(long_ms // 10 - 1, 0.2)]
        assert stats.chisquare(counts, 1000 * weights / weights.sum()).pvalue > 1e-3


@given(
    st.integers(0, 2**32),
    st.sampled_from(["together", "staggered", "random"]),
    st.sampled_from([1, 0.3]),
)
def test_info_fairness_and_rewards_against_the_messages_themselves(seed, arrivals, probability):
    scenario = Scenario(
        num_pairs=6,
        arrivals=arrivals,
        message_probability=probability,
        max_cycles=73,
        update_period_ms=20,
    )
    envs = {
        r: BatchEnv(1, scenario, reward=r, autoreset=False) for r in ("score", "fair", "fair-local")
    }
    observations, *_ = (env.reset(seed)[0] for env in envs.values())
    rng, paid = np.random.default_rng(seed), dict.fromkeys(envs, 0)
    done, outcomes, outage = np.zeros((2, 6)), [[] for _ in range(6)], np.zeros(6, bool)
    for step in range(1, 74):
        before, actions = envs["fair"].snapshot().world(0), random_actions(envs["fair"], rng) | 43
        rewards = {name: env.step(actions % 80) for name, env in envs.items()}
        info = rewards["fair"][4]
        paid = {name: paid[name] + rewards[name][1][0] for name in envs}
        assert rewards["fair-local"][1].sum() == pytest.approx(rewards["fair"][1][0, 0], abs=1e-6)
        finishes = (before.load_bits > 0) & (info["rate"][0] * 180 >= before.load_bits)
        outage = before.had_outage | (info["sinr"][0] <= 10**0.3)
        assert (info["delivered"][0] == finishes).all() and (
            info["satisfied"][0] == finishes & ~outage
        ).all()
        done += info["delivered"][0], info["satisfied"][0]
        for pair in np.flatnonzero(
            before.has_message & (np.rint(observations[0, :, -1] * 10) == 1)
        ):
            outcomes[pair].append((step, *done[:, pair]))
            done[:, pair] = 0
        observations = rewards["fair"][0]
    metrics = {name: values[0] for name, values in envs["fair"].metrics().items()}
    served = [np.array(own) for own in outcomes if own]
    rates = np.array([own[:, 2].mean() for own in served])
    if not rates.any():
        return
    kept = metrics["score"] / metrics["satisfied_rate"]
    assert metrics["delivery_rate"] == pytest.approx(np.concatenate(served)[:, 1].mean())
    assert metrics["fair_score"] == pytest.approx(np.sqrt(rates).mean() ** 2 * kept)
    assert metrics["jain_index"] == pytest.approx(rates.mean() ** 2 / (rates**2).mean())
    marks = [[own[0, 0] - 10, *own[own[:, 2] == 1, 0], own[-1, 0]] for own in served]
    assert metrics["longest_gap_ms"] == max(np.diff(own).max() for own in marks)
    totals = (paid["score"][0], paid["fair"][0], paid["fair-local"].sum())
    assert totals == pytest.approx(
        (metrics["score"], metrics["fair_score"], metrics["fair_score"]), abs=1e-5
    )


def test_starving_half_the_pairs_halves_the_fair_score():
    scenario = Scenario(num_pairs=4, max_cycles=50, pair_range_m=30, fast_fading=False)
    everyone = encode_action(scenario, np.arange(5, 9), 0, 3)
    for served, score, fair, gap_ms in ((4, 1, 1, 10), (2, 0.5, 0.25, 50)):
        result = evaluate(
            lambda _, m, n=served: everyone * (np.arange(4) < n) * m[..., 1], scenario, 20
        )
        found = [result.metrics[name]["mean"] for name in ("score", "fair_score", "longest_gap_ms")]
        assert found == pytest.approx([score, fair, gap_ms])


def test_the_local_fair_reward_goes_to_who_earned_it():
    env = BatchEnv(
        200, num_pairs=3, reward="fair-local", max_cycles=100, autoreset=False, pair_range_m=30
    )
    env.reset(0)
    # Alone on an unused RB; silent; and on an I-VUE's RB.
    earned = sum(env.step(np.tile([43, 0, 3], (200, 1)))[1] for _ in range(100)).mean(axis=0)
    assert earned[0] > earned[2] + 0.01 and earned[2] > 0.1 > abs(earned[1])


def test_continuous_power_equals_the_levels_that_it_passes_through():
    continuous, discrete = BatchEnv(5, continuous_power=True), BatchEnv(5)
    continuous.reset(0), discrete.reset(0)
    rng = np.random.default_rng(0)
    for _ in range(9):
        rb, mode, level = (rng.integers(count, size=(5, 10)) for count in (10, 2, 4))
        box = np.stack(
            [(rb + rng.random()) / 5 - 1, mode - 0.5, np.where(level, level / 3, -0.4)], -1
        )
        ours, theirs = (
            continuous.step(box),
            discrete.step(encode_action(discrete.scenario, rb, mode, level)),
        )
        np.testing.assert_allclose(ours[4]["sinr"], theirs[4]["sinr"], rtol=1e-4)


@pytest.mark.parametrize(
    ("unit", "penalty"), [("bits", np.log2(199.5)), ("db", 23.0), ("linear", 198.5)]
)
def test_a_silent_pairs_reliability_term_in_each_unit(unit, penalty):
    env = BatchEnv(1, margin_unit=unit)
    env.reset(0)
    assert env.step(np.zeros((1, 10), int))[4]["reward_reliability"] == pytest.approx(
        -penalty, rel=1e-3
    )


def test_grid_vehicles_keep_to_their_lanes_and_turn_at_every_junction():
    env = BatchEnv(
        4,
        traffic="grid",
        street_length_m=600,
        world="persistent",
        update_period_ms=10,
        speed_kmh=360,
        max_cycles=10**6,
    )
    env.reset(0)
    track = []
    for _ in range(400):
        track.append(env.snapshot().vehicle_positions_m)
        wait(env, 10)
    track = np.array(track)[:, ~np.isnan(track[0][..., 0])]
    from_street_m = (track + 100) % 200 - 100
    assert (
        np.isclose(abs(from_street_m)[..., None], (1.75, 5.25), atol=1e-2).any(axis=(-1, -2)).all()
    )
    moves = np.diff(track, axis=0)
    straight = np.isclose(abs(moves).max(axis=-1), 1, atol=1e-3) & (abs(moves).min(axis=-1) < 1e-3)
    assert (
        np.isclose(abs(moves).sum(axis=-1), 1, atol=1e-3) | (abs(track[1:]).max(axis=-1) > 298)
    ).all()
    on_the_right = (
        moves[..., 0] * from_street_m[1:, :, 1] - moves[..., 1] * from_street_m[1:, :, 0] < 0
    )
    assert on_the_right[straight].all()
    turns = (~straight & (abs(track[1:]).max(axis=-1) < 290)).sum()
    # There is a junction every 200 m.
    assert turns / (moves[..., 0].size / 200) == pytest.approx(0.5, abs=0.04)
    view = env.snapshot()
    centred = (abs(view.transmitter_positions_m) < 7).any(axis=2)
    assert (view.los[:, :10, -1] <= centred).all() and 0 < view.los[:, :10, -1].mean() < 1
