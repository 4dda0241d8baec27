"""The Gymnasium and PettingZoo APIs beside those libraries' own classes."""

import copy
import subprocess
import sys

import gymnasium
import numpy as np
import pettingzoo
import pettingzoo.test as checks
import pytest
from gymnasium import wrappers

import cv2x_env
from cv2x_env import ENV_ID

pytestmark = pytest.mark.filterwarnings("error", "ignore:there is nothing to measure")


def test_max_cycles():
    checks.max_cycles_test(cv2x_env)


@pytest.mark.skipif(not hasattr(pettingzoo, "make"), reason="PettingZoo has one from 1.27 on")
def test_pettingzoo_registry():
    assert pettingzoo.make("parallel", ENV_ID, num_pairs=2).possible_agents == ["pair_0", "pair_1"]
    assert isinstance(pettingzoo.make("aec", ENV_ID), pettingzoo.AECEnv)


def twins(autoreset_mode="NextStep", **settings):
    mode = {"autoreset_mode": gymnasium.vector.AutoresetMode(autoreset_mode)}
    settings = {"num_pairs": 4, "reward": "local"} | settings
    return (
        gymnasium.make_vec(ENV_ID, 3, **mode, **settings),
        gymnasium.make_vec(ENV_ID, 3, "sync", mode, **settings),
    )


def assert_same(ours, theirs):
    """An object array of arrays needs a look inside."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) is np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("autoreset_mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("world", ["fresh", "persistent"])
@pytest.mark.parametrize(
    "wrapper",
    [
        lambda env: env,
        wrappers.vector.NormalizeReward,
        wrappers.vector.DictInfoToList,
        lambda env: wrappers.vector.ClipReward(env, -5, 5),
    ],
)
def test_native_vector_env_equals_gymnasiums_loop_over_single_ones(world, autoreset_mode, wrapper):
    native, loop = twins(autoreset_mode, world=world)
    assert not isinstance(native, gymnasium.vector.SyncVectorEnv)
    for name in (
        "observation_space",
        "action_space",
        "single_action_space",
        "metadata",
        "autoreset_mode",
    ):
        assert getattr(native, name) == getattr(loop, name)
    native, loop = wrapper(native), wrapper(loop)
    assert_same(native.reset(seed=5), loop.reset(seed=5))
    native.action_space.seed(0)
    for _ in range(25):
        actions = native.action_space.sample()
        assert_same(native.step(actions), loop.step(actions))
    assert_same(native.reset(seed=[None] * 3), loop.reset(seed=[None] * 3))


def test_the_vector_envs_other_methods_equal_gymnasiums():
    answers = []
    for env in twins("Disabled", render_mode="rgb_array"):
        env.reset(seed=[7, 3, 9])
        env.call("set_active", 1, False)
        for _ in range(10):
            env.step(np.full((3, 4), 43))
        env.set_attr("label", ["a", "b", "c"])
        found = [env.call(name) for name in ("metrics", "state", "action_masks", "label")]
        found += [env.render(), env.get_attr("render_mode"), env.np_random_seed]
        found += [
            [rng.random() for rng in env.np_random],
            [s.num_pairs for s in env.get_attr("scenario")],
        ]
        found.append(env.reset(options={"reset_mask": np.ones(3, bool)}))
        env.close()
        answers.append([*found, env.closed])
    assert_same(*answers)


def test_the_vector_env_refuses_what_one_clock_forbids():
    env, _ = twins()
    env.reset(seed=0)
    for words, call in (
        ("one clock", lambda: env.reset(options={"reset_mask": np.array([True, False, True])})),
        ("one clock", lambda: env.reset(seed=[1, None, 2])),
        ("one clock", lambda: env.call("reset")),
        ("cannot set speed_kmh", lambda: env.set_attr("speed_kmh", 3)),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("limit", [12, 50])
def test_max_episode_steps_sets_the_episodes_length(limit):
    for env in (
        gymnasium.make(ENV_ID, max_episode_steps=limit),
        gymnasium.make_vec(ENV_ID, 2, max_episode_steps=limit),
    ):
        env.reset(seed=0)
        over = [np.all(env.step(env.action_space.sample())[3]) for _ in range(limit)]
        assert over == [False] * (limit - 1) + [True]
    timed = wrappers.TimeAwareObservation(gymnasium.make(ENV_ID, max_cycles=limit))
    assert timed.observation_space.high[-1] == limit


@pytest.mark.parametrize("options", [{"num_pairs": 4, "other": 1}, {"interface": "shortlist"}])
def test_a_setting_in_the_options_of_reset_is_refused(options):
    for env in (cv2x_env.parallel_env(), gymnasium.make(ENV_ID), gymnasium.make_vec(ENV_ID, 2)):
        with pytest.raises(ValueError, match=f"cannot change {next(iter(options))}:"):
            env.reset(seed=0, options=options)


def test_importing_and_evaluating_need_no_heavy_library():
    program = (
        "import sys, cv2x_env;"
        "cv2x_env.evaluate(lambda o, m: m.argmax(-1), 'k5', 2).to_dict();"
        "assert not {'torch', 'matplotlib', 'rich', 'cv2x_agents', 'shapely'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_max_episode_steps_reaches_a_subclass_or_is_refused():
    from cv2x_env.envs.central import GymEnv

    class Mine(GymEnv):
        def __init__(self, **settings):
            super().__init__(num_pairs=2, **settings)

    spec = gymnasium.envs.registration.EnvSpec
    assert (
        gymnasium.make(spec("Mine-v0", Mine), max_episode_steps=25).unwrapped.scenario.max_cycles
        == 25
    )
    assert (
        gymnasium.make(spec("Mine-v0", Mine, max_episode_steps=30)).unwrapped.scenario.max_cycles
        == 30
    )
    with pytest.raises(ValueError, match="end at max_cycles=10, before max_episode_steps=25"):
        gymnasium.make(spec("Mine-v0", lambda: Mine()), max_episode_steps=25)


@pytest.mark.parametrize(
    "scenario", [cv2x_env.Scenario(num_pairs=3), cv2x_env.Platoons(deadline_ms=10)]
)
def test_turns_go_as_in_pettingzoos_own_conversion(scenario):
    ours = cv2x_env.env(scenario, max_cycles=10)
    theirs = pettingzoo.utils.parallel_to_aec(cv2x_env.parallel_env(scenario, max_cycles=10))
    shown = ("agents", "agent_selection", "rewards", "terminations", "truncations")
    for seed in (0, None):
        ours.reset(seed), theirs.reset(seed)
        for agent in ours.agent_iter():
            np.testing.assert_equal(*(env.last()[:4] for env in (ours, theirs)))
            assert all(getattr(ours, name) == getattr(theirs, name) for name in shown)
            action = None if ours.truncations[agent] else ours.action_space(agent).sample()
            ours.step(action), theirs.step(copy.copy(action))
            if isinstance(action, np.ndarray):
                action[:] = 0  # The caller may use its array again.
        assert theirs.agents == []


def test_turns_out_of_order_are_refused():
    env = cv2x_env.env(num_pairs=2)
    for call in (lambda: env.step(0), lambda: env.observe("pair_0"), env.agent_iter().__next__):
        with pytest.raises(RuntimeError, match=r"call reset\(\)"):
            call()
    env.reset()
    with pytest.raises(RuntimeError, match="in each round"):
        list(env.agent_iter())
    for _ in env.agent_iter(20):
        env.step(0)
    with pytest.raises(ValueError, match="only action for pair_0 is None"):
        env.step(0)


def test_an_episode_that_is_lengthened_after_its_reset_is_measured_whole():
    def capacity(env):
        env.reset(seed=0)
        env.max_cycles = 30
        while env.agents:
            env.step(dict.fromkeys(env.agents, 3))
        return env.metrics()["sum_capacity"]

    assert capacity(cv2x_env.parallel_env(max_cycles=15)) == capacity(
        cv2x_env.parallel_env(max_cycles=30)
    )


def test_the_turns_cannot_be_read_before_a_reset():
    with pytest.raises(RuntimeError, match="reset"):
        cv2x_env.env().last()
