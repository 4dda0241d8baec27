import dataclasses
import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from cv2x_agents.baselines import constant
from cv2x_agents.baselines.crossroad.centralized import (
    Centralized,
    ergodic_rate,
    outage_probability,
)
from cv2x_agents.baselines.crossroad.fitted import listen
from cv2x_agents.baselines.crossroad.turns import BlindTurns, Turns
from cv2x_agents.baselines.random_choice import RandomSelection
from cv2x_agents.catalogue import READY_MADE
from cv2x_agents.loading import load_policy
from cv2x_env import (
    TASKS,
    BatchEnv,
    HybridSpace,
    Platoons,
    Scenario,
    Task,
    decode_action,
    decode_observation,
    evaluate,
    per_step,
    play_episode,
)


def test_random_selection_draws_evenly_among_the_five_quietest_rbs():
    scenario = Scenario()
    observations = np.zeros((500, 10, 34), np.float32)
    observations[..., :10] = [0.9, 0.1, 0.8, 0.2, 0.7, 0.3, 0.6, 0.4, 0.95, 0.5]
    rb, mode, level = decode_action(
        scenario, RandomSelection(scenario)(observations, np.ones((500, 10, 80)))
    )
    assert np.bincount(rb.ravel()) / 5000 == pytest.approx([0, 0.2] * 5, abs=0.02)
    assert (mode == 0).all() and (level == 3).all()


def test_blind_turns_by_hand():
    scenario = Scenario(num_pairs=6, num_rbs=7)
    policy, schedule = BlindTurns(scenario, layout=(5, 5), mode=1), []
    for time_left in np.arange(10, 0, -1) / 10:
        actions = policy(np.full((1, 6, 25), time_left), np.ones((1, 6, 56)))
        rb, _, level = decode_action(scenario, actions[0])
        schedule.append([np.flatnonzero((rb == f) & (level > 0)).item() for f in (5, 6)])
    assert np.transpose(schedule).tolist() == [[0] * 4 + [2] * 3 + [4] * 3, [1] * 5 + [3] * 5]


def test_turns_takes_the_faster_mode():
    env = BatchEnv(300, num_pairs=5)
    observations, info = env.reset(0)
    actions = Turns(env.scenario, (5, 5), 1.0, 0.0)(observations, info["action_mask"])
    seen = decode_observation(env.scenario, observations)
    lead_db = (seen.base_station_gain_db + 134.5) / 2 - (seen.own_gain_db + 134.5)
    clear = abs(lead_db) > 0.5
    assert (decode_action(env.scenario, actions).mode == (lead_db > 0))[clear].all()


@pytest.mark.integration
def test_the_baselines_rank_by_what_they_know():
    names = ("uniform", "random-selection", "blind-turns", "turns", "packing")
    scores = [evaluate(load_policy(n, Scenario()), "k10", 300).metrics["score"] for n in names]
    assert all(a["ci_high"] < b["ci_low"] for a, b in itertools.pairwise(scores))


@pytest.mark.parametrize("name", READY_MADE)
@pytest.mark.parametrize(
    "settings",
    [
        {"num_rbs": 2, "num_ivues": 2},
        {"message_probability": 0.5, "num_power_levels": 2, "deadline_ms": 6},
    ],
)
def test_baselines_keep_to_the_mask_in_odd_scenarios(name, settings):
    interface = READY_MADE[name].interface or "raw"
    env = BatchEnv(20, num_pairs=3, inactive_pairs=[1], interface=interface, **settings)
    policy, sent = load_policy(name, env.scenario), []
    assert getattr(policy, "centralized", False) == READY_MADE[name].centralized

    def checked(observations, masks):
        actions = policy(observations, masks, *[env.snapshot()] * READY_MADE[name].centralized)
        assert np.take_along_axis(masks, actions[..., None], axis=2).all()
        sent.append(actions.any())
        return actions

    play_episode(checked, env, *env.reset(0))
    has_nowhere_to_send = name.endswith("no-sharing") and settings.get("num_ivues") == 2
    assert any(sent) != has_nowhere_to_send


def test_the_outage_formula_against_simulation():
    signal, interference = np.random.default_rng(0).exponential([[50], [7]], (2, 400_000))
    simulated = (signal / (1 + interference) <= 2).mean()
    assert outage_probability(np.array(50), np.array(7), 2) == pytest.approx(simulated, abs=0.003)


@pytest.mark.parametrize(
    ("signal", "interference"), [(50, 7), (3e4, 3e4), (2, 0), (1e-3, 5), (1e9, 1e7)]
)
def test_the_ergodic_rate_against_simulation(signal, interference):
    x, y = np.random.default_rng(0).exponential(size=(2, 400_000))
    simulated = np.log2(1 + signal * x / (1 + interference * y)).mean()
    assert ergodic_rate(np.array(float(signal)), np.array(float(interference))) == pytest.approx(
        simulated, rel=0.01
    )


def _option(gain, pair, rb, least_rate):
    """Mode, level, whether rejected, outage if unreliable and I-VUE loss, for 3 I-VUEs."""
    top, threshold = 10**13.7, 10**0.3
    interference = top * gain[3 + rb, pair] if rb < 3 else 0
    relayed = rb >= 3 and np.log2(1 + top * gain[pair, 3]) / 2 > np.log2(1 + top * gain[pair, pair])
    own = gain[pair, 3 if relayed else pair]

    def outage(power):
        return 1 - np.exp(-threshold / (power * own)) / (
            1 + threshold * interference / (power * own)
        )

    least = brentq(lambda power: outage(power) - 0.01, 1, 1e30, maxiter=500)
    level = min(int(np.ceil(3 * least / top)), 3)
    ivue, added = top * gain[3 + rb, 3] if rb < 3 else 0, top * level / 3 * gain[pair, 3]
    rejected = rb < 3 and (least > top or ergodic_rate(ivue, added) < least_rate)
    loss = np.log2(1 + ivue) - np.log2(1 + ivue / (1 + added))
    return int(relayed), level, rejected, outage(top) * (least > top), loss


@pytest.mark.parametrize("least_rate", [0.5, 3])
def test_centralized_equals_exhaustive_search(least_rate):
    env = BatchEnv(
        40, num_pairs=3, num_ivues=3, num_rbs=6, ivue_min_rate_bps_hz=least_rate, pair_range_m=400
    )
    observations, info = env.reset(0)
    view = env.snapshot()
    chosen = decode_action(
        env.scenario, Centralized(env.scenario)(observations, info["action_mask"], view)
    )
    for gain, rbs, modes, levels in zip(view.gain.astype(float), *chosen, strict=True):
        options = [[_option(gain, pair, rb, least_rate) for rb in range(6)] for pair in range(3)]

        def cost(assignment, options=options):
            _, _, rejected, outage, loss = np.array(
                [options[k][rb] for k, rb in enumerate(assignment)]
            ).T
            return rejected.sum(), (outage > 0).sum(), outage.sum() * 1e6 + loss.sum()

        assert cost(rbs) == pytest.approx(min(map(cost, itertools.permutations(range(6), 3))))
        assert [options[k][rb][:2] for k, rb in enumerate(rbs)] == list(
            zip(modes, levels, strict=True)
        )


def test_centralized_keeps_c1_and_c6_and_lets_the_rest_wait():
    sharing = []
    for least_rate in (1, 3, 12):
        env = BatchEnv(40, num_pairs=25, ivue_min_rate_bps_hz=least_rate)
        observations, info = env.reset(0)
        gain = env.snapshot().gain[..., -1] * 10**13.7
        actions = Centralized(env.scenario)(observations, info["action_mask"], env.snapshot())
        rb, _, level = decode_action(env.scenario, actions)
        assert ((env.step(actions)[4]["sinr"] > 0) == (level > 0)).all() and (level == 0).any()
        added = ((rb[..., None] == np.arange(5)) * (level / 3 * gain[:, :25])[..., None]).sum(
            axis=1
        )
        assert (
            ergodic_rate(gain[:, 25:].astype(float), added)[added > 0] >= least_rate - 1e-3
        ).all()
        sharing.append(np.count_nonzero(added))
    assert sharing[0] > sharing[1] > sharing[2]


def _mean(policy, task, episodes):
    result = evaluate(policy, task, episodes)
    return result.metrics[result.metric]["mean"]


def test_send_if_quiet_starts_on_a_quiet_rb_and_keeps_to_it_until_an_outage():
    scenario = Scenario(num_pairs=30)
    env = BatchEnv(8, scenario, interface="shortlist")
    policy = load_policy("send-if-quiet", scenario)
    observations, info = env.reset(0)
    sent = np.zeros(observations.shape[:2], bool)
    decided_by_memory = 0
    for _ in range(9):
        is_quiet = observations[..., 0] < 0
        may_send = (observations[..., -3] == 0) & (info["action_mask"][..., 1] == 1)
        actions = policy(observations, info["action_mask"])
        np.testing.assert_array_equal(actions, may_send & (sent | is_quiet))
        decided_by_memory += (may_send & ~is_quiet).sum()
        sent = actions == 1
        observations, *_, info = env.step(actions)
    assert decided_by_memory


def test_send_if_quiet_plays_alike_with_a_continuous_power():
    discrete = Scenario(num_pairs=20)
    both = (discrete, discrete.replace(continuous_power=True))
    scores = [_mean(load_policy("send-if-quiet", one), one, 20) for one in both]
    assert scores[0] == pytest.approx(scores[1], abs=0.01) and scores[0] > 0.2


def test_age_threshold_by_hand():
    scenario = Platoons(num_platoons=2, continuous_power=False)
    observations = np.zeros((1, 2, scenario.observation_size), np.float32)
    observations[..., 1:4] = [0.3, 0.1, 0.5]
    observations[0, :, -2] = [0.02, 0.03]
    actions = load_policy("age-threshold", scenario)(observations, None)
    rb, mode, level = np.unravel_index(actions[0], (3, 2, 5))
    assert (rb.tolist(), mode.tolist(), level.tolist()) == ([2, 1], [1, 0], [4, 0])


@pytest.mark.integration
def test_best_fixed_is_the_best_constant_among_others():
    standard = _mean(load_policy("standard", "mixed-nr"), "mixed-nr", 4)
    assert _mean(load_policy("best-fixed", "mixed-nr"), "mixed-nr", 4) > standard - 0.01


@pytest.mark.parametrize(
    ("name", "task", "is_marked"),
    [
        ("blind", "transfer-traffic", True),
        ("blind", "mixed-unknown", True),
        ("blind", "dense", False),
        ("send-if-quiet", "mixed-unknown", False),
    ],
)
def test_a_rule_that_is_fitted_on_a_held_out_task_is_marked(name, task, is_marked):
    result = evaluate(load_policy(name, task), task, 1).result
    assert ("trained there" in result.marks) == is_marked


def _late(records):
    return 1 - (records["latency_ms"] <= 10).mean()


@pytest.mark.parametrize(
    ("metric", "function", "actions"),
    [
        ("mean_power_mw", None, [3, 6, 9, 12, 15, 18]),  # These have the least power.
        ("mean_latency_ms", None, range(1, 19)),  # Silence has no latency, and must not win.
        ("late", _late, range(1, 19)),
        ("own_rate", per_step(lambda info: info["rate"]), [0]),
    ],
)
def test_best_constant_is_the_best_by_the_tasks_own_ranking(metric, function, actions, monkeypatch):
    monkeypatch.setattr(constant, "_MOST_COPIES", 10)
    scenario = Scenario(num_pairs=3)
    metrics = function and {metric: function}
    task = Task("own", 1, scenario, metric, episodes=50, lower_is_better=True, metrics=metrics)
    source = BatchEnv(1, scenario, interface="shortlist")
    assert constant.best_constant(source, task=task).action in actions


def test_a_fitted_rule_leaves_its_stored_parameters_under_another_ranking():
    light = TASKS["light"]
    quick = dataclasses.replace(light, name="own", metric="mean_latency_ms", lower_is_better=True)
    usual, fitted = (_mean(load_policy("blind", one), quick, 4) for one in (light, quick))
    assert fitted < 0.95 * usual


@pytest.mark.integration
def test_a_fitted_rule_is_fitted_among_the_others():
    task = TASKS["mixed-unknown"]
    assert listen.parameters(task.scenario) != listen.parameters(task.scenario.unmixed())
    assert listen.parameters(task.scenario.replace(share=1)) == listen.parameters(
        task.scenario.unmixed()
    )


def test_a_rule_that_cannot_play_in_a_fleet_is_not_tried_there():
    mixed = TASKS["dense"].scenario.replace(others="uniform", share=0.5)
    with pytest.raises(ValueError, match=r"is centralized, and in a mixed fleet"):
        evaluate(load_policy("fair-packing", mixed), mixed, 1)
    assert listen.parameters(mixed.replace(share=0)) == listen.parameters(mixed.unmixed())


def test_best_constant_tries_every_continuous_control():
    tried = np.array(constant._actions_to_try(HybridSpace((3,), num_values=2)))
    assert tried.shape == np.unique(tried, axis=0).shape == (3 * 4 * 4, 3)
