"""What every registered environment must do, a user's own included."""

import copy
import functools
import gc
import importlib.util
import os
import pickle
import subprocess
import sys
import warnings
import weakref

import gymnasium
import numpy as np
import pettingzoo
import pettingzoo.test as checks
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import SMALL_WORLDS, any_actions

import cv2x_env
from cv2x_env import WORLDS, BatchEnv, BatchWrapper, evaluate
from cv2x_env.core.seeds import consecutive

pytestmark = pytest.mark.filterwarnings("error")
BUILT_IN = [case for case in SMALL_WORLDS if case.startswith("CV2X")]
every_world = pytest.mark.parametrize("scenario", SMALL_WORLDS.values(), ids=SMALL_WORLDS)


def test_every_registered_id_is_covered():
    covered = {scenario.definition.name for scenario in SMALL_WORLDS.values()}
    assert covered == {world.name for world in WORLDS.values()}


@every_world
@pytest.mark.parametrize(
    "check", ["parallel_api", "api", "seed", "parallel_seed", "state", "gymnasium"]
)
def test_library_check(scenario, check):
    if isinstance(scenario, cv2x_env.NRSidelink):  # An agent without a vehicle observes zeros.
        warnings.filterwarnings("ignore", "Observation numpy array is all zeros")
    warnings.filterwarnings("ignore", ".*-v0 is out of date")
    name = scenario.definition.id
    team = {"reward": type(scenario).reward} if scenario.names_reward else {}
    aec, parallel = (
        functools.partial(pettingzoo.make, kind, name, scenario=scenario)
        if hasattr(pettingzoo, "make")  # PettingZoo has `make` from version 1.27 on.
        else functools.partial(direct, scenario)
        for kind, direct in (("aec", cv2x_env.env), ("parallel", cv2x_env.parallel_env))
    )
    {
        "parallel_api": lambda: checks.parallel_api_test(parallel(), num_cycles=40),
        "api": lambda: checks.api_test(aec(), num_cycles=40),
        "seed": lambda: checks.seed_test(aec, num_cycles=40),
        "parallel_seed": lambda: checks.parallel_seed_test(parallel, num_cycles=40),
        "state": lambda: checks.state_test(aec(), parallel(), num_cycles=5),
        "gymnasium": lambda: check_env(
            gymnasium.make(name, scenario=scenario, **team).unwrapped, skip_render_check=True
        ),
    }[check]()


@pytest.mark.parametrize("name", BUILT_IN)
def test_pictures(name):
    warnings.filterwarnings("ignore", ".*has no windows")
    env = gymnasium.make(name, scenario=SMALL_WORLDS[name], render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.action_space.seed(0)
    env.step(env.action_space.sample())
    assert before.shape == (640, 1100, 3) and (before != env.render()).any()
    checks.render_test(
        functools.partial(
            cv2x_env.env, SMALL_WORLDS[name].replace(world="persistent", max_cycles=99)
        )
    )


def play(env, seed, steps=30):
    rng = np.random.default_rng(0)
    return [env.reset(seed), *(env.step(any_actions(env, rng)) for _ in range(steps))]


@every_world
def test_equal_seeds_repeat_whatever_came_before(scenario):
    used = BatchEnv(2, scenario)
    other = play(used, 99)
    np.testing.assert_equal(play(used, 1), play(BatchEnv(2, scenario), 1))
    assert not np.array_equal([step[0] for step in other], [step[0] for step in play(used, 1)])


@every_world
@pytest.mark.parametrize("world", ["fresh", "persistent"])
def test_a_batch_on_two_threads_equals_its_single_environments(scenario, world):
    batch = BatchEnv(3, scenario, num_threads=2, world=world, autoreset=False)
    singles = [cv2x_env.parallel_env(scenario, world=world) for _ in range(3)]
    rng = np.random.default_rng(0)
    for seed in (5, None):
        first = [env.reset(seed and seed + i)[0] for i, env in enumerate(singles)]
        ours = batch.reset(seed, consecutive())[0]
        np.testing.assert_equal(ours, [list(seen.values()) for seen in first])
        for _ in range(scenario.max_cycles):
            actions = any_actions(batch, rng)
            observations, rewards, _, truncated, info = batch.step(actions)
            assert all(batch.observation_space.contains(seen) for seen in observations[0])
            for i, env in enumerate(singles):
                seen, earned, _, over, infos = env.step(
                    dict(zip(env.agents, actions[i], strict=True))
                )
                np.testing.assert_equal(list(seen.values()), observations[i])
                assert [*earned.values(), *over.values()] == [*rewards[i], *truncated[i]]
                last = infos[env.possible_agents[-1]]
                np.testing.assert_equal(last, {key: info[key][i, -1] for key in last})
        np.testing.assert_equal(singles[2].metrics(), {k: v[2] for k, v in batch.metrics().items()})


@every_world
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_carries_on_identically(scenario, duplicate):
    env = BatchEnv(2, scenario)
    play(env, 0, 3)
    twin, actions = duplicate(env), any_actions(env, np.random.default_rng(1))
    for _ in range(scenario.max_cycles):
        np.testing.assert_equal(env.step(actions), twin.step(actions))


@every_world
def test_looking_and_bad_input_change_nothing(scenario):
    env, twin = BatchEnv(2, scenario), BatchEnv(2, scenario)
    with pytest.raises(RuntimeError, match="reset"):
        env.metrics()
    play(env, 0, 3), play(twin, 0, 3)
    good = any_actions(env, np.random.default_rng(1))
    # Continuous actions are clipped to their bounds.
    outside = () if env.action_space.shape else (good + scenario.num_actions, -2 - abs(good))
    for bad in (good[0], good * np.nan, None, *outside):
        with pytest.raises(ValueError, match="actions"):
            env.step(bad)
    assert env.state_space.contains(env.state()[0])
    np.testing.assert_equal(env.step(good), twin.step(good))
    with pytest.raises(ValueError, match="did you mean 'max_cycles'"):
        BatchEnv(1, scenario, max_cycle=3)
    with pytest.raises(ValueError, match="limit of 8 GiB"):
        BatchEnv(10**9, scenario)


@pytest.mark.parametrize("name", WORLDS)
@pytest.mark.parametrize("value", [float("nan"), -1e301, {}])
def test_no_setting_takes_nonsense(name, value):
    kind = WORLDS[name].settings
    for field in kind().to_dict():
        with pytest.raises(ValueError, match=field):
            kind(**{field: value})


@every_world
def test_files_and_evaluation(scenario, tmp_path):
    scenario.save(tmp_path / "s.toml")
    env = BatchEnv(1, tmp_path / "s.toml")
    assert env.scenario == scenario
    from cv2x_agents.loading import load_policy

    result = evaluate(load_policy("uniform", scenario), scenario, 3, anonymous=False)
    assert all(
        np.isfinite(result.per_episode[name]).any()
        for name in list(scenario.definition.metrics)[:2]
    )


def test_a_scenario_of_another_environment_is_refused(tmp_path):
    cv2x_env.Manhattan().save(tmp_path / "s.toml")
    for scenario in ("dense", cv2x_env.Sidelink()):
        with pytest.raises(ValueError, match="not of CV2X-Manhattan-v1"):
            gymnasium.make("CV2X-Manhattan-v1", scenario=scenario)
    with pytest.raises(ValueError, match="is a scenario of CV2X-Manhattan-v1"):
        cv2x_env.Scenario.load(tmp_path / "s.toml")
    with pytest.raises(ValueError, match="did you mean 'dense'"):
        cv2x_env.parallel_env("dens")


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.integration
def test_making_one_environment_compiles_no_others_kernels(name):
    program = f"""
import gc, numba, cv2x_env
env = cv2x_env.BatchEnv(1, {name!r})
env.reset(0), env.step([[env.action_space.sample()] * env.num_agents])
kernels = [x for x in gc.get_objects() if isinstance(x, numba.core.dispatcher.Dispatcher)]
modules = [x.__module__ for x in kernels if x.signatures]
used = {{module.split(".")[2] for module in modules if ".worlds." in module}}
assert used == {{{name.split("-")[1].lower()!r}}}, used
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ)


@every_world
@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="RLlib has its own environment")
@pytest.mark.filterwarnings("default")
def test_rllib(scenario):
    import ray
    from ray.rllib.utils.pre_checks.env import check_multiagent_environments

    from cv2x_env.adapters.rllib import RLlibEnv

    env = RLlibEnv({"scenario": scenario})
    check_multiagent_environments(env)
    assert all(
        env.get_observation_space(a).contains(seen) for a, seen in env.reset(seed=0)[0].items()
    )
    assert not ray.is_initialized()


@every_world
@pytest.mark.parametrize("wrap", [lambda env: env, BatchWrapper], ids=["plain", "wrapped"])
def test_a_dropped_batch_frees_its_arrays_without_the_collector(scenario, wrap):
    def used_and_dropped():
        has_lists = scenario.space_layout() and not scenario.action_space().shape
        env = wrap(BatchEnv(1, scenario, interface="shortlist" if has_lists else "raw"))
        env.reset(0)
        env.state()
        return weakref.ref(env.simulator.keys)

    used_and_dropped()  # Compiling leaves cycles of its own.
    gc.disable()
    try:
        assert used_and_dropped()() is None
    finally:
        gc.enable()
