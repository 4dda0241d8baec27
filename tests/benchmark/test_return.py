"""The metric `return`, against rewards that are added up by hand."""

import numpy as np
import pytest

from cv2x_env import TASKS, BatchEnv, BatchWrapper, ScenarioWarning, evaluate, training_seed

EPISODES = 3
GRID = TASKS["manhattan-4"].scenario
CROSSROAD = TASKS["k5"].scenario.replace(max_cycles=20)


def by_observation(observations, masks):
    """It acts on each row alone, so shuffling changes nothing."""
    return (np.abs(observations).sum(axis=-1) * 1000).astype(int) % masks.shape[-1]


def summed_by_hand(scenario, policy=by_observation):
    """Each agent's summed reward in the evaluation's episodes."""
    env = BatchEnv(EPISODES, scenario, autoreset=False)
    options = {"split": "evaluation", "consecutive_seeds": True}
    observations, info = env.reset(training_seed(0), options)
    total = np.zeros(observations.shape[:2])
    for _ in range(scenario.max_cycles):
        observations, rewards, *_, info = env.step(policy(observations, info["action_mask"]))
        total += rewards
    return total


def returns(source, policy=by_observation, **options):
    return evaluate(policy, source, EPISODES, **options).per_episode["return"]


class Doubled(BatchWrapper):
    def reward(self, rewards, info):
        return 2 * rewards


class ReadsRewards(BatchWrapper):
    seen = None

    def step(self, actions):
        transition = super().step(actions)
        type(self).seen = np.array(transition[1])
        return transition


@pytest.mark.parametrize("anonymous", [False, True])
def test_the_return_counts_the_teams_reward_once(anonymous):
    expected = summed_by_hand(CROSSROAD)[:, 0]
    assert returns(CROSSROAD, anonymous=anonymous) == pytest.approx(expected)
    shares = CROSSROAD.replace(reward="local")
    assert returns(shares, anonymous=anonymous) == pytest.approx(summed_by_hand(shares).sum(axis=1))


def test_the_return_follows_the_problems_reward_and_no_wrapper():
    weighted = GRID.replace(v2i_weight=0.9)
    expected = summed_by_hand(weighted)[:, 0]
    assert expected != pytest.approx(summed_by_hand(GRID)[:, 0])
    assert returns(Doubled(BatchEnv(1, weighted))) == pytest.approx(expected)


def test_difference_rewards_are_never_added_up_but_a_wrapper_still_gets_them():
    difference = GRID.replace(reward="difference")
    expected = summed_by_hand(GRID)[:, 0]
    assert returns(difference) == pytest.approx(expected)
    with pytest.warns(ScenarioWarning, match="centralized"):
        result = evaluate(by_observation, ReadsRewards(BatchEnv(1, difference)), EPISODES)
    assert result.per_episode["return"] == pytest.approx(expected)
    assert not result.changes
    assert np.ptp(ReadsRewards.seen, axis=1).any()  # The team's reward is the same for all.


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_a_mixed_fleets_return_is_the_whole_roads(share):
    shares = CROSSROAD.replace(reward="local")
    found = returns(shares, others=by_observation, share=share)
    assert found == pytest.approx(summed_by_hand(shares).sum(axis=1))


def test_rows_with_other_rewards_have_the_problems_return():
    from cv2x_agents import Method, compare

    # Local definitions travel by value to the processes that run them.
    def first_rb(observations, masks):
        return np.zeros(masks.shape[:2], int)

    def factory(env):
        return first_rb

    class Halved(BatchWrapper):
        def reward(self, rewards, info):
            return rewards / 2

    methods = {
        "plain": first_rb,
        "weighted": Method(factory, settings={"v2i_weight": 0.9}),
        "wrapped": Method(factory, reward="difference", wrappers=[Halved]),
    }
    table = compare(methods, GRID, seeds=1, episodes=EPISODES, jobs=1)
    expected = summed_by_hand(GRID, first_rb)[:, 0].mean()
    assert table["return"].tolist() == pytest.approx([expected] * 3)
