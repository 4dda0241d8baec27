"""What shuffling the agents hides from a policy, and what it leaves."""

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_agents.paper.dqn import DQN, DQNSettings
from cv2x_env import TASKS, BatchEnv, BatchWrapper, encode_action, evaluate

SHORT = TASKS["light"].scenario.replace(max_cycles=100)
# Three pairs have a message on average, and there are three RBs that no I-VUE holds.
TIGHT = SHORT.replace(num_pairs=3, num_ivues=7)


def fair_score(policy, scenario, episodes, anonymous=True, seed=0):
    found = evaluate(policy, scenario, episodes, seed, anonymous=anonymous)
    return found.metrics["fair_score"]["mean"]


def by_rank(observations, masks):
    """Cheats: reads the other rows of its copy, so that no two pairs share an RB."""
    rank = observations[..., 31].argsort(axis=1).argsort(axis=1)
    return encode_action(TIGHT, 7 + rank, 0, 3) * masks[..., 1]


def by_index(observations, masks):
    """Cheats: takes its place in the array for a name."""
    return encode_action(TIGHT, 7 + np.arange(3), 0, 3) * masks[..., 1]


def by_own_row(observations, masks):
    """Honest: its own gain picks its RB."""
    return encode_action(TIGHT, 7 + (observations[..., 31] * 1e5).astype(int) % 3, 0, 3)


@pytest.mark.parametrize("cheat", [by_rank, by_index])
@pytest.mark.parametrize(("episodes", "seeds"), [(512, 1), (1, 50)])
@pytest.mark.integration
def test_other_rows_and_the_index_are_worth_nothing(cheat, episodes, seeds):
    def mean(policy, anonymous):
        return np.mean([fair_score(policy, TIGHT, episodes, anonymous, s) for s in range(seeds)])

    honest = mean(by_own_row, True)
    assert mean(cheat, False) > honest + 0.15
    assert mean(cheat, True) == pytest.approx(honest, abs=0.04 if seeds == 1 else 0.08)


def test_a_policy_of_its_own_row_scores_the_same_either_way():
    shuffled, plain = (evaluate(by_own_row, TIGHT, 70, anonymous=flag) for flag in (True, False))
    for name, values in plain.per_episode.items():
        np.testing.assert_array_equal(shuffled.per_episode[name], values)


def test_a_tasks_own_scenario_is_no_way_round_its_protocol():
    silent, scenario = (lambda _, masks: 0 * masks[..., 0]), TASKS["light"].scenario
    assert evaluate(silent, scenario=scenario.replace(reward="fair"), episodes=1).anonymous
    assert evaluate(silent, "light", 1, anonymous=False).task is None


def test_a_wrapper_gets_the_same_shuffled_rows_as_the_policy():
    class Ranks(BatchWrapper):
        def action(self, _):
            return by_rank(*self.last)

        def observation(self, observations, info):
            self.last = observations, info["action_mask"]
            return observations

    assert fair_score(by_own_row, Ranks(BatchEnv(1, TIGHT)), 8) == fair_score(by_rank, TIGHT, 8)


def test_a_vehicle_gets_one_of_the_learners_networks_at_random():
    policy = DQN(TIGHT, DQNSettings(epochs=1), 0).policy()
    shuffled, plain = (evaluate(policy, TIGHT, 64, anonymous=flag) for flag in (True, False))
    same = shuffled.per_episode["sum_capacity"] == plain.per_episode["sum_capacity"]
    assert same.mean() < 0.3


@pytest.mark.parametrize("name", ["blind", "retry", "listen"])
def test_a_decentralized_baseline_reads_no_other_row(name):
    env, rng = BatchEnv(4, TASKS["light"].scenario), np.random.default_rng(0)
    honest, misled = (load_policy(name, env.scenario, 0) for _ in range(2))
    observations, info = env.reset(0)
    for _ in range(60):
        masks, others = info["action_mask"], observations.copy()
        others[1:, :, :30] = rng.random(others[1:, :, :30].shape)
        actions = honest(observations, masks)
        if name != "listen":  # The draws of `listen` depend on how many rows need one.
            assert np.array_equal(misled(others, masks), actions)
        observations, *_, info = env.step(actions)
    shuffled, plain = (fair_score(honest, env.scenario, 64, flag) for flag in (True, False))
    assert shuffled == pytest.approx(plain, abs=0.05)


@pytest.mark.integration
def test_the_baselines_rank_by_what_they_know():
    scenario = TASKS["dense"].scenario
    blind, retry, listen, packing = (
        fair_score(load_policy(name, scenario), scenario, 16)
        for name in ("blind", "retry", "listen", "fair-packing")
    )
    assert blind + 0.04 < retry < listen - 0.1 < packing - 0.2


@pytest.mark.parametrize("lever", ["mode", "power", "sharing"])
def test_a_scheduler_without_a_lever_never_pulls_it(lever):
    scenario = TASKS["relay" if lever == "mode" else "reuse"].scenario

    def pulls(name):
        env, policy, found = BatchEnv(4, scenario), load_policy(name, scenario), 0
        observations, info = env.reset(0)
        for _ in range(30):
            actions = policy(observations, info["action_mask"], env.snapshot())
            (rb, mode), level = np.divmod(actions // top, 2), actions % top
            used = {"mode": mode, "power": level < top - 1, "sharing": rb < scenario.num_ivues}
            found += (used[lever] * (level > 0)).sum()
            observations, *_, info = env.step(actions)
        return found

    top = scenario.num_power_levels
    assert pulls(f"fair-packing-no-{lever}") == 0 < pulls("fair-packing")
