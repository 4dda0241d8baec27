"""PettingZoo's and Gymnasium's own checks, with warnings as errors."""

import subprocess
import sys

import gymnasium
import numpy as np
import pettingzoo
import pettingzoo.test as checks
import pytest
from gymnasium.utils.env_checker import check_env

import cv2x_env
from cv2x_env import ENV_ID

pytestmark = pytest.mark.filterwarnings("error")
CHECKS = {
    "parallel_api": lambda: checks.parallel_api_test(cv2x_env.parallel_env(), num_cycles=120),
    "api": lambda: checks.api_test(cv2x_env.env(), num_cycles=120),
    "seed": lambda: checks.seed_test(cv2x_env.env),
    "parallel_seed": lambda: checks.parallel_seed_test(cv2x_env.parallel_env),
    "state": lambda: checks.state_test(cv2x_env.env(), cv2x_env.parallel_env()),
    "render": lambda: checks.render_test(cv2x_env.env),
    "max_cycles": lambda: checks.max_cycles_test(cv2x_env),
    "gymnasium": lambda: check_env(gymnasium.make(ENV_ID).unwrapped),
    "persistent": lambda: check_env(
        gymnasium.make(ENV_ID, world="persistent").unwrapped, skip_render_check=True
    ),
}


@pytest.mark.parametrize("name", CHECKS)
def test_library_check(name):
    CHECKS[name]()


def test_pettingzoo_registry():
    assert pettingzoo.make("parallel", ENV_ID, num_pairs=2).possible_agents == ["pair_0", "pair_1"]
    assert isinstance(pettingzoo.make("aec", ENV_ID), pettingzoo.AECEnv)


@pytest.mark.parametrize("world", ["fresh", "persistent"])
def test_native_vector_env_equals_gymnasiums_loop_over_single_ones(world):
    native, loop = (
        gymnasium.make_vec(ENV_ID, 3, mode, num_pairs=4, reward="local", world=world)
        for mode in (None, "sync")
    )
    assert not isinstance(native, gymnasium.vector.SyncVectorEnv)
    assert native.metadata["autoreset_mode"] == loop.metadata["autoreset_mode"]
    assert (native.observation_space, native.action_space) == (
        loop.observation_space,
        loop.action_space,
    )
    np.testing.assert_equal(native.reset(seed=5), loop.reset(seed=5))
    native.action_space.seed(0)
    for _ in range(25):
        actions = native.action_space.sample()
        np.testing.assert_equal(native.step(actions), loop.step(actions))


def test_importing_and_evaluating_need_no_heavy_library():
    program = (
        "import sys, cv2x_env;"
        "cv2x_env.evaluate(lambda o, m: m.argmax(-1), 'k5', 2).to_dict();"
        "assert not {'torch', 'matplotlib', 'cv2x_agents', 'shapely'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
