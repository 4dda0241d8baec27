import numpy as np
import pytest
from scipy import stats

from cv2x_env import TASKS, BatchEnv, Scenario, evaluate, from_pettingzoo, training_seed
from cv2x_env.benchmark.statistics import (
    interquartile_mean,
    mean_estimate,
    probability_of_improvement,
)


class Spy:
    """Sends on the last RB, and keeps what it was shown."""

    def __init__(self):
        self.calls, self.resets = [], 0

    def reset(self):
        self.resets += 1

    def __call__(self, *arguments):
        self.calls.append(arguments)
        return np.where(arguments[1][..., 75], 75, 0)

    def drops(self):
        return {drop.tobytes() for call in self.calls[::10] for drop in call[0][..., 30:32]}


def test_every_policy_meets_the_same_drops_and_training_meets_none_of_them():
    first, second, other_seed, central = Spy(), Spy(), Spy(), Spy()
    central.centralized = True
    evaluate(first, "k5", 2000), evaluate(second, "k5", 50), evaluate(other_seed, "k5", 50, seed=1)
    assert len(first.drops()) == 2000 and first.resets == 2
    assert second.drops() < first.drops() and not other_seed.drops() & first.drops()
    trained = [
        {
            world.tobytes()
            for world in BatchEnv(2000, num_pairs=5).reset(training_seed(run))[0][..., 30:32]
        }
        for run in (0, 1)
    ]
    assert not trained[0] & trained[1] and not first.drops() & (trained[0] | trained[1])
    assert evaluate(central, "k5", 3).centralized
    assert len(first.calls[0]) == 2 and central.calls[0][2].gain.shape == (3, 10, 6)


def test_episodes_without_a_message_do_not_bias_the_mean():
    result = evaluate(Spy(), episodes=1200, scenario=Scenario(num_pairs=1, message_probability=0.2))
    assert len(result.per_episode["score"]) == 1200
    assert result.metrics["messages"]["mean"] == pytest.approx(0.2, abs=0.04)
    assert result.metrics["delivery_rate"]["mean"] > 0.99


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda m: np.zeros(5, int), r"must have shape \(4, 5\), not \(5,\)"),
        (lambda m: np.full((4, 5), 80), "0 to 79"),
        (lambda m: None, "not None"),
        (lambda m: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_policy_is_named(answer, words):
    def my_policy(observations, masks):
        return answer(masks)

    with pytest.raises(ValueError, match=f"my_policy.*{words}"):
        evaluate(my_policy, "k5", 4)


def test_a_dict_policy_scores_like_its_array_twin():
    def by_agent(observations, infos):
        return {agent: 75 * info["action_mask"][75] for agent, info in infos.items()}

    assert (
        evaluate(from_pettingzoo(by_agent), "k5", 20).metrics == evaluate(Spy(), "k5", 20).metrics
    )


def test_tasks_have_a_new_drop_in_each_episode():
    assert {task.scenario.world for task in TASKS.values()} == {"fresh"}


def test_interquartile_mean_and_improvement_against_scipy():
    rng = np.random.default_rng(0)
    first, second = rng.integers(9, size=(2, 3, 7))
    assert interquartile_mean(first.ravel()) == pytest.approx(stats.trim_mean(first.ravel(), 0.25))
    expected = stats.mannwhitneyu(first, second, axis=1).statistic.mean() / 49
    assert probability_of_improvement(first, second)["mean"] == pytest.approx(expected)


def test_a_means_interval_matches_the_normal_one():
    values = np.random.default_rng(0).normal(size=2000)
    half = 1.96 * stats.sem(values)
    expected = values.mean() + np.array([0, -half, half])
    assert list(mean_estimate(values).values()) == pytest.approx(expected, abs=half / 10)
