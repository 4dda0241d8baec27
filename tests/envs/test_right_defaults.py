"""Seeds that share no drop, clipped actions, and refusals in place of wrong results."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

import cv2x_env
from cv2x_env import ENV_ID, BatchEnv, BatchWrapper, Graph, training_seed
from cv2x_env.core import arrays
from cv2x_env.core.seeds import consecutive
from cv2x_env.envs.team import TEAM_ID

GRID = cv2x_env.Manhattan(continuous_power=True)


@pytest.mark.parametrize("options", [None, {"split": "evaluation"}])
def test_batches_with_different_seeds_share_no_drop(options):
    env, seeds = BatchEnv(64, "k5"), (0, 1, 2, 63, training_seed(1))
    drops = {copy.tobytes() for seed in seeds for copy in env.reset(seed, options)[0]}
    assert len(drops) == 64 * len(seeds)


def test_copy_0_is_the_single_environment_and_consecutive_seeds_are_on_offer():
    single, batch = gymnasium.make(ENV_ID, scenario="k5"), BatchEnv(3, "k5")
    expected = [single.reset(seed=seed)[0] for seed in (7, 8, 9)]
    np.testing.assert_array_equal(batch.reset(7)[0][0].ravel(), expected[0])
    np.testing.assert_array_equal(batch.reset(7, consecutive())[0].reshape(3, -1), expected)


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_one_controller_refuses_rewards_that_add_up_to_no_teams(make):
    with pytest.raises(ValueError, match="pays for jamming"):
        make(ENV_ID, scenario="dense", reward="difference")
    fleet = {"scenario": "dense", "others": "uniform", "share": 0.5}
    for reward in ("local", "fair-local"):
        with pytest.raises(ValueError, match='leave the others out: take reward="fair"'):
            make(ENV_ID, reward=reward, **fleet)
    make(ENV_ID, reward="fair", **fleet)


def test_the_team_api_pays_each_agent_its_own_difference_reward():
    team = gymnasium.make(TEAM_ID, scenario="k5", reward="difference")
    batch = BatchEnv(1, "k5", reward="difference")
    team.reset(seed=0), batch.reset(0)
    assert team.step([43] * 5)[1] == batch.step([[43] * 5])[1][0].tolist()


def step_in_turn(env, action):
    for _ in env.agents:
        env.step(action)
    return env.observe(env.agents[0])


@pytest.mark.parametrize(
    ("make", "step"),
    [
        (lambda: BatchEnv(1, GRID), lambda env, x: env.step([[x] * 4])[0]),
        (lambda: BatchEnv(1, GRID, interface="shortlist"), lambda env, x: env.step([[x] * 4])[0]),
        (lambda: cv2x_env.parallel_env(GRID), lambda e, x: e.step(dict.fromkeys(e.agents, x))[0]),
        (lambda: cv2x_env.env(GRID), step_in_turn),
        (lambda: gymnasium.make(GRID.definition.id, scenario=GRID), lambda e, x: e.step(x * 4)[0]),
        (lambda: gymnasium.make(TEAM_ID, scenario=GRID), lambda env, x: env.step([x] * 4)[0]),
        (
            lambda: gymnasium.make_vec(GRID.definition.id, 1, scenario=GRID),
            lambda env, x: env.step([x * 4])[0],
        ),
    ],
    ids=["batch", "shortlist", "parallel", "aec", "gymnasium", "team", "vector"],
)
def test_a_continuous_action_is_clipped_and_nan_is_refused(make, step):
    env, seen = make(), []
    for action in ([-3, 2.5], [-1, 1], [-1, 0]):
        env.reset(seed=0)
        seen.append(step(env, action))
    np.testing.assert_equal(seen[0], seen[1])
    assert repr(seen[1]) != repr(seen[2])
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match=f"must be finite, not {bad}"):
            step(env, [0, bad])


def test_a_wrappers_action_method_gets_only_actions_of_its_space():
    class Remembers(BatchWrapper):
        def action(self, actions):
            self.given = actions
            return np.zeros((1, 5), int)

    env = Remembers(BatchEnv(1, "k5"))
    env.reset(0)
    env.action_space = Box(0, 2, (1,))
    env.step([[[-1], [0], [1], [2], [3]]])
    assert env.given.ravel().tolist() == [0, 0, 1, 2, 2]
    env.action_space = Discrete(3)
    with pytest.raises(ValueError, match="range 0 to 2, not -1"):
        env.step([[-1] * 5])


def test_arrays_that_cannot_fit_are_refused_with_the_setting(monkeypatch):
    env = BatchEnv(2, cv2x_env.Manhattan(num_vehicles=40, num_rbs=40))
    env.reset(0)
    monkeypatch.setattr(arrays, "_ALWAYS_FITS_BYTES", 0)
    monkeypatch.setattr(arrays, "memory_limit_bytes", lambda: 10_000)
    for words, call in (
        ("num_envs=2 copies", lambda: BatchEnv(2, "dense")),
        ("snapshot.*num_rbs", env.snapshot),
        ("leave_one_out.*num_envs", lambda: env.leave_one_out(np.zeros((2, env.num_agents), int))),
        ("graph.*range", lambda: Graph.in_range(np.zeros((1, 4000, 2)), 1.0, None)),
    ):
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
@pytest.mark.integration
def test_the_memory_limit_follows_the_address_space():
    program = (
        "import resource, cv2x_env;"
        "resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30));"
        "cv2x_env.core.arrays.require_memory(4 << 30, 'it', 'lower that')"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ValueError: it would need 4.0 GiB" in done.stderr
