"""`WithControls`: the link model must get exactly the control that each agent chose."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from pettingzoo.test import parallel_api_test

import cv2x_env
from cv2x_env import BatchEnv, BatchWrapper, HybridSpace, LinkModel, WithControls, evaluate
from cv2x_env.envs.stack import wrapped

KINDS = (cv2x_env.Manhattan, cv2x_env.Platoons)
DEFAULT = 2


class Echo(LinkModel):
    """A link's rate is a thousandth of a number that spells its controls."""

    default_controls = DEFAULT

    def __init__(self, controls):
        self.controls = controls

    def rates(self, step):
        spelt = step.controls if step.controls.ndim == 2 else step.controls @ [1, 10]
        return spelt / 1000, spelt / 1000


def echoing(controls=None, kind=cv2x_env.Manhattan, **settings):
    link_model = Echo(Discrete(3) if controls is None else controls)
    return kind(link_model=link_model, rb_bandwidth_hz=1e6, max_cycles=5, deadline_ms=5, **settings)


def echoed(info):
    return 1000 * info["rate_mbps"]


def random_actions(env, rng):
    space = env.action_space
    if isinstance(space, Discrete):
        return rng.integers(1, space.n, (env.num_envs, env.num_agents))
    return rng.uniform(-0.9, 1, (env.num_envs, env.num_agents, *space.shape)).astype(np.float32)


def joined(inner_space, actions, control_space, rng):
    """Add random controls to the actions, as the docstring says; and spell those controls."""
    shape = actions.shape[:2]
    if isinstance(control_space, Discrete):
        spelt = rng.integers(3, size=shape)
        if isinstance(inner_space, Discrete):
            return actions * 3 + spelt, spelt
        numbers = ((2 * spelt + 1) / 3 - 1)[..., None]
    else:
        numbers = rng.uniform(-1, 1, (*shape, 2))
        spelt = (3 + 2 * numbers) @ [1, 10]
    if isinstance(inner_space, Discrete):
        return np.dstack([(2 * actions + 1) / inner_space.n - 1, numbers]), spelt
    return np.dstack([actions[..., :-1], numbers, actions[..., -1]]), spelt


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("continuous_power", [False, True])
@pytest.mark.parametrize("controls", [Discrete(3), Box(1, 5, (2,))], ids=["discrete", "box"])
@pytest.mark.parametrize("interface", ["raw", "shortlist"])
def test_the_action_and_the_controls_both_arrive(kind, continuous_power, controls, interface):
    scenario = echoing(controls, kind, continuous_power=continuous_power)
    plain = BatchEnv(3, scenario, interface=interface)
    above = WithControls(BatchEnv(3, scenario, interface=interface))
    below = BatchEnv(3, WithControls(BatchEnv(1, scenario)), interface=interface)
    assert above.action_space == below.action_space
    rng = np.random.default_rng(0)
    actions = random_actions(plain, rng)
    both, spelt = joined(plain.action_space, actions, controls, rng)
    plain.reset(0)
    expected = plain.step(actions)[-1]
    sends = expected["power_mw"] > 0
    assert echoed(expected)[sends] == pytest.approx(DEFAULT * (11 if controls.shape else 1))
    for env in (above, below):
        env.reset(0)
        info = env.step(both)[-1]
        assert echoed(info)[sends] == pytest.approx(spelt[sends], rel=1e-5)
        np.testing.assert_array_equal(info["power_mw"], expected["power_mw"])
        np.testing.assert_array_equal(env.snapshot().rb, plain.snapshot().rb)


class Rounded(BatchWrapper):
    below_interface = True

    def observation(self, observations, info):
        return observations.round(1)


class NoFirstAction(BatchWrapper):
    def mask(self, masks, info):
        return masks * (np.arange(masks.shape[2]) > 0)


def test_it_moves_above_the_interface_unless_a_wrapper_there_reads_its_actions():
    env = wrapped(echoing(), "shortlist", [WithControls, Rounded])
    assert [type(one) for one in env.wrappers()] == [Rounded, WithControls]
    assert env.action_space == Discrete(10 * 3)
    with pytest.raises(ValueError, match="stand inside WithControls"):
        wrapped(echoing(), "shortlist", [WithControls, NoFirstAction, Rounded])


def test_a_masked_action_is_masked_with_every_control():
    masks = WithControls(NoFirstAction(BatchEnv(1, echoing()))).reset(0)[1]["action_mask"]
    assert masks[0, 0].tolist() == [0] * 3 + [1] * 45


def test_controls_hold_for_one_step_and_are_checked():
    env = BatchEnv(1, echoing())
    env.reset(0)
    env.set_controls([[0, 1, 1, 0]])
    assert echoed(env.step([[0] * 4])[-1])[0] == pytest.approx([0, 1, 1, 0])
    assert echoed(env.step([[0] * 4])[-1]) == pytest.approx(DEFAULT)
    with pytest.raises(ValueError, match=r"controls\[0, 1\] must be a whole number"):
        env.set_controls([[0, 3, 1, 0]])
    with pytest.raises(ValueError, match="link_model has controls"):
        WithControls(BatchEnv(1, "manhattan-4"))
    with pytest.raises(ValueError, match="link_model has controls"):
        BatchEnv(1, "k5").set_controls([[0] * 5])


def test_a_hybrid_space_with_several_values_decodes_what_it_encodes():
    space = HybridSpace((4, 2), num_values=2)
    actions = space.encode([3, 7], [[0.5, -1], [0, 1]])
    assert actions.tolist() == [[-0.25, 0.5, 0.5, -1], [0.75, 0.5, 0, 1]]
    assert [x.tolist() for x in space.decode(actions)] == [[3, 7], [[0.5, -1], [0, 1]]]


def test_the_other_apis_carry_the_controls():
    env = WithControls(BatchEnv(1, echoing()))
    parallel_api_test(cv2x_env.parallel_env(env), num_cycles=6)
    parallel = cv2x_env.parallel_env(env)
    parallel.reset(0)
    infos = parallel.step(dict(zip(parallel.agents, [0, 1, 2, 1], strict=True)))[-1]
    assert [echoed(info) for info in infos.values()] == pytest.approx([0, 1, 2, 1])
    name = env.scenario.definition.id
    single = gymnasium.make(name, scenario=env)
    single.reset(seed=0)
    assert echoed(single.step(np.array([0, 1, 2, 1]))[-1]) == pytest.approx([0, 1, 2, 1])
    vector = gymnasium.make_vec(name, 2, scenario=env)
    vector.reset(seed=0)
    actions = np.array([[0, 1, 2, 1], [2, 2, 0, 0]])
    assert echoed(vector.step(actions)[-1]) == pytest.approx(actions)


def by_own_loss(observations, masks):
    """It sends at full power on the first RB, with a control that depends on the agent's row."""
    return (1000 * np.abs(observations[..., -7])).astype(int) % 3


def mean_control(source, policy=by_own_loss, **options):
    metrics = {"control": cv2x_env.per_step(lambda info: echoed(info) * [1, 2, 4, 8])}
    result = evaluate(policy, source, 4, metrics=metrics, **options)
    assert not result.centralized and not result.changes
    return result.per_episode["control"]


def test_an_evaluation_deals_and_replays_the_controls_with_their_rows():
    env = WithControls(BatchEnv(1, echoing()))
    in_order = mean_control(env)
    assert len(set(in_order)) > 1
    np.testing.assert_array_equal(mean_control(env, anonymous=True), in_order)
    without = mean_control(echoing(), lambda _, masks: 0 * masks[..., 0])
    assert without == pytest.approx(DEFAULT * 15 / 4)


def test_the_others_of_a_mixed_fleet_play_the_default():
    def first(observations, masks):
        return np.ones(masks.shape[:2], int)

    metrics = {
        side: cv2x_env.per_step(
            lambda info, is_mine=is_mine: np.where(info["mine"] == is_mine, echoed(info), np.nan)
        )
        for side, is_mine in (("mine", True), ("theirs", False))
    }
    env = WithControls(BatchEnv(1, echoing()))
    result = evaluate(first, env, 4, metrics=metrics, others=first, share=0.5, anonymous=True)
    assert result.per_episode["mine"] == pytest.approx(1)
    assert result.per_episode["theirs"] == pytest.approx(DEFAULT)
    assert not result.centralized and not result.changes


def test_an_uplinks_info_is_withheld_from_wrappers_and_never_shuffled():
    class Listens(BatchWrapper):
        def observation(self, observations, info):
            np.asarray(info["uplink_sinr"])
            return observations

    with pytest.warns(cv2x_env.ScenarioWarning, match="reads info..uplink_sinr"):
        assert evaluate(by_own_loss, Listens(BatchEnv(1, "manhattan-4")), 2).centralized
    metrics = {"sum": cv2x_env.per_step(lambda info: info["uplink_rate_mbps"].sum(axis=1))}
    found = evaluate(by_own_loss, "manhattan-4", 2, metrics=metrics, anonymous=True).per_episode
    assert found["sum"] == pytest.approx(found["sum_capacity_mbps"], rel=1e-5)


def test_the_vectorised_parallel_api_carries_the_controls():
    env = cv2x_env.parallel_vec_env(2, WithControls(BatchEnv(1, echoing())))
    env.reset(seed=0)
    infos = env.step({agent: np.array([2, 1]) for agent in env.possible_agents})[-1]
    assert echoed(infos["link_3"]) == pytest.approx([2, 1])


@pytest.mark.parametrize("controls", [Discrete(3), Box(1, 5, (2,))], ids=["discrete", "box"])
def test_torchrl_and_sb3_take_the_new_spaces(controls):
    specs = pytest.importorskip("torchrl.envs.utils")
    pytest.importorskip("stable_baselines3")
    from cv2x_env.adapters.sb3 import PairVecEnv
    from cv2x_env.adapters.torchrl import TorchEnv

    env = WithControls(BatchEnv(1, echoing(controls), interface="shortlist"))
    specs.check_env_specs(TorchEnv(2, env))
    slots = PairVecEnv(2, env)
    slots.reset()
    actions, spelt = joined(Discrete(10), np.ones((2, 4), int), controls, np.random.default_rng(0))
    infos = slots.step(actions.reshape(8, *actions.shape[2:]))[-1]
    assert [echoed(info) for info in infos] == pytest.approx(spelt.ravel(), rel=1e-5)
