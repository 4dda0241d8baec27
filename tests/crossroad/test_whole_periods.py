"""The crossroad's metrics cover whole periods of the messages, and its default episode is fair."""

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, Scenario, play_episode


def played(scenario, copies=8):
    env = BatchEnv(copies, scenario, autoreset=False)
    returns = play_episode(load_policy("random-selection", scenario), env, *env.reset(0))
    return env.metrics(), returns


@pytest.mark.parametrize("reward", ["score", "fair"])
def test_a_period_that_is_cut_off_changes_no_score(reward):
    (cut, returns), (whole, _) = (played(Scenario(max_cycles=x, reward=reward)) for x in (25, 20))
    for name in cut.keys() - {"mean_age_ms", "peak_age_ms"}:
        np.testing.assert_equal(cut[name], whole[name], name)
    metric = cut["score" if reward == "score" else "fair_score"]
    np.testing.assert_allclose(returns[:, 0], metric, atol=1e-5)
    assert metric.mean() > 0


@pytest.mark.parametrize(("period_ms", "steps"), [(6, 12), (10, 10), (20, 20)])
def test_the_default_episode_holds_whole_periods(period_ms, steps):
    scenario = Scenario(message_period_ms=period_ms, deadline_ms=period_ms)
    assert scenario.max_cycles == steps
    assert scenario.replace(max_cycles=10).max_cycles == 10


@pytest.mark.parametrize("arrivals", ["staggered", "random"])
def test_the_default_episode_scores_as_a_long_one_where_pairs_have_their_own_clocks(arrivals):
    scenario = Scenario(arrivals=arrivals, steady=True)
    default, long = (played(x)[0]["score"] for x in (scenario, scenario.replace(max_cycles=1000)))
    assert default.mean() == pytest.approx(long.mean(), abs=0.02)
