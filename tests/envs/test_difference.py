"""Each environment's difference reward against playing the step again without each agent."""

import copy

import numpy as np
import pytest
from helpers import any_actions

from cv2x_env import TASKS, BatchEnv, Manhattan, Sidelink
from cv2x_env.worlds.sidelink.spaces import encode_action


def info_without(env, actions, agent, silence):
    changed = actions.copy()
    changed[:, agent] = silence
    return copy.deepcopy(env).step(changed)[-1]


@pytest.mark.parametrize("task", ["dense", "reuse"])
def test_at_the_crossroad(task):
    scenario = TASKS[task].scenario.replace(num_pairs=12, reward="difference")
    env, rng, kinds = BatchEnv(3, scenario), np.random.default_rng(0), np.zeros(4, int)
    _, info = env.reset(0)
    for step in range(45):
        actions = (rng.random(info["action_mask"].shape) * info["action_mask"]).argmax(axis=2)
        view = env.snapshot()
        others = [info_without(env, actions, k, 0) for k in range(12)] if step >= 35 else []
        _, rewards, _, _, info = env.step(actions)

        # The slope of (mean of sqrt(s))^2 in each s, with a prior of two messages at one half.
        roots = np.sqrt((view.messages_satisfied + 1) / (view.messages_due + 2))
        mean_root = np.average(roots, 1, view.active, keepdims=True)
        weights = mean_root / roots * ~view.had_outage
        capacity = np.log2(1 + view.gain[:, 12:, -1] * 10 ** (137 / 10)).sum(axis=1)
        price = mean_root[:, 0] ** 2 * view.active.sum(axis=1) / 10 / capacity
        for k, without in enumerate(others):
            fine = (without["sinr"] > scenario.outage_threshold) * weights
            spoiled = fine * (info["sinr"] <= scenario.outage_threshold)
            bits = [np.minimum(180 * one["rate"], view.load_bits) for one in (without, info)]
            slowed = fine * (bits[0] - bits[1]) / 6400
            taken = without["sum_capacity"][:, 0] - info["sum_capacity"][:, 0]
            terms = [
                weights[:, k] * info["satisfied"][:, k],
                -0.4 * spoiled.sum(axis=1),
                -0.2 * slowed.sum(axis=1),
                -price * taken,
            ]
            np.testing.assert_allclose(rewards[:, k], sum(terms), atol=2e-4)
            kinds += np.count_nonzero(terms, axis=1)
    assert kinds.all()


def test_a_starved_pair_earns_more_for_a_message():
    env, earned = BatchEnv(8, "light", reward="difference"), []
    _, info = env.reset(0)
    for step in range(230):
        actions = np.zeros((8, 10), int)
        actions[:, :2] = [43, 51 * (step >= 200)]  # Each is alone on its RB.
        _, rewards, _, _, info = env.step(actions)
        earned.append(np.where(info["satisfied"], rewards, np.nan)[:, :2])
    served, starved = np.nanmean(earned[200:], axis=(0, 1))
    assert starved > 3 * served


@pytest.mark.parametrize("neighbours", [1, 2])
def test_on_the_manhattan_grid(neighbours):
    scenario = Manhattan(num_neighbours=neighbours, reward="difference")
    env, rng, links = BatchEnv(6, scenario), np.random.default_rng(0), 4 * neighbours
    env.reset(0)
    for _ in range(5):
        actions, view = any_actions(env, rng), env.snapshot()
        others = [info_without(env, actions, link, 12) for link in range(links)]
        _, rewards, _, _, info = env.step(actions)
        price = links / 100 / np.log2(1 + view.gain[:, -1] * 10 ** (137 / 10)).sum(axis=1)
        value = [
            np.minimum(1000 * one["rate_mbps"], view.load_bits).sum(axis=1) / (8 * 2120)
            + price * one["sum_capacity_mbps"][:, 0]
            for one in (info, *others)
        ]
        np.testing.assert_allclose(rewards.T, value[0] - value[1:], atol=2e-4)
        assert rewards.min() < 0 < rewards.max()


@pytest.mark.parametrize("traffic", ["ring", "crossroad"])
def test_on_the_sidelink(traffic):
    scenario = Sidelink(
        vehicles_per_km=8,
        traffic=traffic,
        rate_hz=50,
        warmup_s=0,
        power_levels_dbm=(14, 20),
        reward="difference",
    )
    env, rng = BatchEnv(2, scenario), np.random.default_rng(0)
    shape = (2, env.num_agents)
    env.reset(0)
    actions = encode_action(scenario, rng.integers(10, size=shape), 0, rng.integers(2, size=shape))
    # In a subframe of its own, it harms nobody and hears everyone.
    alone = encode_action(scenario, 79)
    others = [info_without(env, actions, agent, alone) for agent in range(env.num_agents)]
    active = env.snapshot().active
    _, rewards, _, _, info = env.step(actions)
    for agent, without in enumerate(others):
        rest = np.delete(without["received"], agent, axis=1).sum(axis=1)
        per_packet = info["receivers"].sum(axis=1) / active.sum(axis=1)
        expected = (info["received"].sum(axis=1) - rest) / per_packet
        np.testing.assert_allclose(rewards[:, agent], expected, atol=1e-5)
    assert rewards.min() < 0 < rewards.max()


@pytest.mark.parametrize("task", ["light", "manhattan-4", "sidelink-100"])
def test_the_reward_changes_nothing_else(task):
    plain, charged = BatchEnv(1, task), BatchEnv(1, task, reward="difference")
    plain.reset(0), charged.reset(0)
    for _ in range(3):
        actions = any_actions(plain, np.random.default_rng(0))
        np.testing.assert_equal(plain.step(actions)[::2], charged.step(actions)[::2])
