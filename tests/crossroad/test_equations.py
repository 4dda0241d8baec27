"""The kernels against the oracle, over random scenarios and actions."""

import numba
import numpy as np
import oracle
import pytest
from helpers import random_actions
from hypothesis import given
from hypothesis import strategies as st

from cv2x_env import BatchEnv, Scenario, decode_observation
from cv2x_env.core import draws

TERMS = ("reward_capacity", "reward_ivue_rate", "reward_reliability", "reward_latency")


@numba.njit
def _fading_draws(drop_key, clock_ms, count):
    key = draws.stream(drop_key, draws.FADING, clock_ms)
    return np.array([draws.exponential(key, counter) for counter in range(count)])


def fading_of(env, clock_ms):
    """The fading of every (RB, sender, receiver), whoever transmits."""
    s = env.scenario
    shape = (s.num_rbs, s.num_pairs + s.num_ivues, s.num_pairs + 1)
    if not s.fast_fading:
        return np.ones(shape)
    return _fading_draws(env.simulator.keys[0], clock_ms, np.prod(shape)).reshape(shape)


def expected_subframe(env, actions):
    view = env.snapshot().world(0)
    fading = fading_of(env, int(view.clock_ms))
    given = (actions[0], view.load_bits, view.time_left_ms, view.active)
    return view, oracle.subframe(env.scenario, view.gain, fading, *given)


@st.composite
def scenarios(draw):
    pairs, rbs = draw(st.integers(1, 9)), draw(st.integers(1, 6))
    period = draw(st.integers(1, 10))
    return Scenario(
        num_pairs=pairs,
        num_rbs=rbs,
        num_ivues=draw(st.integers(1, rbs)),
        num_power_levels=draw(st.integers(2, 5)),
        inactive_pairs=sorted(draw(st.sets(st.integers(0, pairs - 1), max_size=2))),
        fast_fading=draw(st.booleans()),
        v2i_los=draw(st.sampled_from(["street", "umi"])),
        outage_threshold_db=draw(st.floats(-5, 12)),
        message_probability=draw(st.sampled_from([1, 0.5])),
        message_bytes=draw(st.sampled_from([100, 800])),
        message_period_ms=period,
        deadline_ms=draw(st.integers(1, period)),
        update_period_ms=draw(st.sampled_from([3, 100])),
        max_cycles=draw(st.integers(1, 24)),
        revenue=draw(st.sampled_from([1, 2.5])),
    )


@given(scenarios(), st.integers(0, 2**64 - 1))
def test_sinr_rate_reward_and_observation_follow_the_paper(scenario, seed):
    env, rng = BatchEnv(1, scenario, autoreset=False), np.random.default_rng(seed)
    env.reset(seed)
    for _ in range(scenario.max_cycles):
        actions = random_actions(env, rng)
        before, expected = expected_subframe(env, actions)
        observations, rewards, _, _, info = env.step(actions)
        np.testing.assert_allclose(info["sinr"][0], expected.sinr, rtol=1e-5)
        np.testing.assert_allclose(info["rate"][0], expected.rate, atol=1e-5)
        np.testing.assert_allclose(info["sum_capacity"][0], expected.ivue_rate.sum(), atol=1e-4)
        np.testing.assert_allclose(rewards[0], expected.reward, atol=2e-4)
        np.testing.assert_array_equal(info["invalid_action"][0], expected.refused)
        if before.active.any():
            np.testing.assert_allclose([info[t].sum() for t in TERMS], expected.terms, atol=2e-4)

        seen, view = decode_observation(scenario, observations[0]), env.snapshot().world(0)
        heard_dbm = 10 * np.log10(expected.heard_mw)
        np.testing.assert_allclose(seen.interference_dbm, heard_dbm[:-1], atol=1e-3)
        np.testing.assert_allclose(seen.base_station_power_dbm[-1], heard_dbm[-1], atol=1e-3)
        places = view.transmitter_positions_m
        near = (np.linalg.norm(places[:, None] - places, axis=2) <= 150) & ~np.eye(
            len(places), dtype=bool
        )
        np.testing.assert_array_equal(seen.neighbours, near @ expected.allocation)
        gain_db = 10 * np.log10(view.gain[: scenario.num_pairs])
        np.testing.assert_allclose(seen.own_gain_db, gain_db.diagonal(), atol=1e-3)
        np.testing.assert_allclose(seen.base_station_gain_db, gain_db[:, -1], atol=1e-3)
        age_ms = view.clock_ms % scenario.message_period_ms
        assert (seen.time_left_ms == max(scenario.deadline_ms - age_ms, 0)).all()
        if 0 < age_ms < scenario.deadline_ms:
            left = np.maximum(before.load_bits - expected.rate * 180, 0)
            np.testing.assert_allclose(seen.load_bits, left, atol=0.01)
        assert (info["action_mask"][0].sum(axis=1) == 1).tolist() == (seen.load_bits == 0).tolist()


@given(scenarios(), st.integers(0, 2**32))
def test_metrics_and_score_reward_match_a_count_by_hand(scenario, seed):
    env, rng = BatchEnv(1, scenario, reward="score", autoreset=False), np.random.default_rng(seed)
    env.reset(seed)
    steps, messages, paid = [], [], 0
    for clock_ms in range(scenario.max_cycles):
        actions = random_actions(env, rng)
        view, expected = expected_subframe(env, actions)
        paid += env.step(actions)[1][0, 0]
        steps.append(expected)
        if clock_ms % scenario.message_period_ms == 0:
            arrived = np.flatnonzero(view.load_bits)
        if view.time_left_ms == 1:
            window = steps[-scenario.deadline_ms :]
            for k in arrived:
                sent = np.cumsum([180 * step.rate[k] for step in window]) >= scenario.message_bits
                ok = not any(step.outage[k] for step in window)
                strong = not any(step.weak[k] for step in window)
                messages.append((sent[-1], sent[-1] and ok, sent[-1] and strong, sent.argmax() + 1))

    def mean(values):
        return np.mean(values) if len(values) else np.nan

    # Only whole periods count.
    steps = steps[: len(steps) - len(steps) % scenario.message_period_ms] or steps
    capacity = sum(step.ivue_rate.sum() for step in steps)
    satisfied = mean([m[1] for m in messages])
    expected = {
        "score": satisfied * capacity / sum(step.undisturbed for step in steps),
        "sum_capacity": capacity / len(steps),
        "satisfied_rate": satisfied,
        "strict_satisfied_rate": mean([m[2] for m in messages]),
        "delivery_rate": mean([m[0] for m in messages]),
        "ivue_satisfied_rate": np.mean([step.ivue_rate >= 3 for step in steps]),
        "v2i_mode_share": mean([r for step in steps for r in step.relayed[step.power_mw > 0]]),
        "mean_latency_ms": mean([m[3] for m in messages if m[0]]),
        "mean_power_mw": mean([p for step in steps for p in step.power_mw if p > 0]),
        "messages": len(messages),
    }
    measured = {name: env.metrics()[name][0] for name in expected}
    assert measured == pytest.approx(expected, abs=1e-4, nan_ok=True)
    assert paid == pytest.approx(np.nan_to_num(expected["score"]), abs=1e-5)


@given(scenarios(), st.integers(0, 2**32))
def test_leaving_a_pair_out_equals_silencing_it(scenario, seed):
    env = BatchEnv(1, scenario)
    env.reset(seed)
    actions, pairs = random_actions(env, np.random.default_rng(seed)), scenario.num_pairs
    sinr, rate = env.leave_one_out(actions)
    for absent in range(pairs + 1):
        _, expected = expected_subframe(env, actions * (np.arange(pairs) != absent))
        np.testing.assert_allclose(sinr[0, absent, :pairs], expected.sinr, rtol=1e-5)
        np.testing.assert_allclose(
            rate[0, absent], [*expected.rate, *expected.ivue_rate], atol=1e-5
        )
    np.testing.assert_array_equal(env.step(actions)[4]["sinr"], sinr[:, -1, :pairs])


def test_local_rewards_add_up_to_the_papers():
    paper, local = (BatchEnv(8, reward=kind, inactive_pairs=[2]) for kind in ("paper", "local"))
    paper.reset(0), local.reset(0)
    for step in range(10):
        actions = random_actions(paper, np.random.default_rng(step))
        team, shares = paper.step(actions)[1], local.step(actions)[1]
        np.testing.assert_allclose(shares.sum(axis=1), team[:, 0], atol=1e-3)
        assert (shares[:, 2] == 0).all()


def test_a_new_drop_has_heard_the_ivues_alone():
    env = BatchEnv(1, fast_fading=False)
    seen = decode_observation(env.scenario, env.reset(3)[0][0])
    _, silence = expected_subframe(env, np.zeros((1, 10), int))
    np.testing.assert_allclose(
        seen.interference_dbm, 10 * np.log10(silence.heard_mw[:-1]), atol=1e-3
    )
    assert not seen.neighbours.any()


def test_two_relayed_pairs_on_one_rb_both_fail_and_still_interfere():
    env = BatchEnv(1, num_pairs=3, fast_fading=False)
    env.reset(1)
    gain = env.snapshot().gain[0].astype(float)
    relayed, direct = (7 * 2 + 1) * 4 + 3, (7 * 2) * 4 + 3
    sinr = env.step([[relayed, relayed, direct]])[4]["sinr"][0]
    expected = gain[2, 2] / (gain[0, 2] + gain[1, 2] + 10 ** (-13.7))
    assert sinr.tolist() == pytest.approx([0, 0, expected], rel=1e-5)


def test_listed_power_levels_are_used():
    env = BatchEnv(1, num_pairs=1, fast_fading=False, power_levels_dbm=[-10, 5, 20])
    env.reset(0)
    gain_db = 10 * np.log10(env.snapshot().gain[0, 0, 0])
    sinr = env.step([[9 * 8 + 2]])[4]["sinr"][0, 0]
    assert 10 * np.log10(sinr) == pytest.approx(5 + gain_db + 114, abs=1e-3)
