"""Values that a wrapper appends below an interface."""

import numpy as np
import pytest

from cv2x_env import BatchEnv, BatchWrapper, evaluate, parallel_env
from cv2x_env.envs.stack import wrapped
from cv2x_env.interfaces.simulator import interface_in


class Numbered(BatchWrapper):
    """Each resource shows a thousandth of its index, and then the negative of that."""

    added_per_resource = 2
    added_own = 1

    def observation(self, observations, info):
        numbers = np.arange(len(self.space_layout().actions)) / 1000
        added = np.broadcast_to(
            [*numbers, *-numbers, 0.5], (*observations.shape[:2], 2 * len(numbers) + 1)
        )
        return np.concatenate([observations, added], axis=-1)


def parts(env, observations):
    layout = env.resource_layout
    own_from = layout.num_resources * layout.resource_features
    by_resource = observations[..., :own_from].reshape(*observations.shape[:2], -1, layout[1])
    return by_resource, observations[..., own_from:]


@pytest.mark.parametrize("task", ["manhattan-4", "platoon", "k5", "sidelink-100"])
@pytest.mark.parametrize("interface", ["per-resource", "shortlist"])
def test_each_value_is_shown_with_its_resource_and_the_rest_stays(task, interface):
    env = BatchEnv(2, Numbered(BatchEnv(1, task)), interface=interface)
    plain = BatchEnv(2, task, interface=interface)
    assert env.resource_layout.observation_size == env.observation_space.shape[0]
    assert env.action_space == plain.action_space
    env.reset(0)
    plain.reset(0)
    actions = np.array([[env.action_space.sample()] * env.num_agents] * 2)
    by_resource, own = parts(env, env.step(actions)[0])
    plain_by_resource, plain_own = parts(plain, plain.step(actions)[0])
    layout = plain.scenario.space_layout()
    each = 2 + (layout.period_steps > 1)  # A feature is shown with its mean, and a period ago.
    first = each * len(layout.resource_features)
    listed = interface_in(env).memory.listed
    assert by_resource[..., first] == pytest.approx(listed / 1000)
    assert by_resource[..., first + each] == pytest.approx(listed / -1000)
    assert (own[..., len(layout.own_features)] == 0.5).all()
    if interface == "per-resource":  # A shortlist breaks its ties by all that is observed.
        added = np.arange(first, first + 2 * each)
        np.testing.assert_array_equal(np.delete(by_resource, added, -1), plain_by_resource)
        added = [len(layout.own_features), 2 * len(layout.own_features) + 1]
        np.testing.assert_array_equal(np.delete(own, added, -1), plain_own)


def test_two_wrappers_add_up_in_every_way_of_making_the_stack():
    env = wrapped(BatchEnv(1, "manhattan-4").scenario, "shortlist", [Numbered, Numbered])
    assert env.resource_layout == (3, 9 + 8, 13 + 4, 3)
    assert parallel_env(env).reset(0)[0]["link_0"].shape == (3 * 17 + 17,)
    raw = Numbered(Numbered(BatchEnv(1, "manhattan-4")))
    assert raw.space_layout().own_features[-1].columns == raw.observation_space.shape[0] - 1
    assert env.space_layout() is None


@pytest.mark.parametrize("options", [{"anonymous": True}, {"others": "random", "share": 0.5}])
def test_an_evaluation_shows_them_and_marks_nothing(options):
    def policy(observations, masks):
        assert (observations[..., 6] == -observations[..., 8]).all()
        return np.ones(masks.shape[:2], int)

    env = BatchEnv(1, Numbered(BatchEnv(1, "manhattan-4")), interface="per-resource")
    result = evaluate(policy, env, 2, **options)
    expected = evaluate(
        lambda _, masks: masks[..., 1], "manhattan-4", 2, interface="per-resource", **options
    )
    assert result.metrics == expected.metrics
    assert not result.centralized and not result.changes


def test_values_that_cannot_be_placed_are_refused():
    with pytest.raises(ValueError, match="Numbered stands below the interface"):
        Numbered(BatchEnv(1, "manhattan-4", interface="shortlist"))
    with pytest.raises(ValueError, match="finds no layout"):
        Numbered(BatchEnv(1, "nr-periodic"))
    with pytest.raises(ValueError, match="added_own must be between"):
        type("Negative", (Numbered,), {"added_own": -1})(BatchEnv(1, "manhattan-4"))
    with pytest.raises(ValueError, match=r"observation returned shape \(1, 4, 40\), not"):
        type("Short", (Numbered,), {"added_own": 2})(BatchEnv(1, "manhattan-4")).reset(0)
