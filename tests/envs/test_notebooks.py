"""What notebooks and other libraries do with an environment."""

import copy
import json
import pickle
import subprocess
import sys

import gymnasium
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import SMALL_WORLDS

import cv2x_env
from cv2x_env import ENV_ID, Scenario, ScenarioWarning
from cv2x_env.core.files import write_atomically, write_csv

TEAM = "CV2X-Team-v0"


def recovered(env, make=gymnasium.make):
    return make(EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario


@pytest.mark.parametrize("scenario", SMALL_WORLDS.values(), ids=SMALL_WORLDS)
def test_a_scenario_object_comes_back_from_the_specs_json(scenario):
    name = scenario.definition.id
    assert recovered(gymnasium.make(name, scenario=scenario)) == scenario
    assert recovered(gymnasium.make(TEAM, scenario=scenario)) == scenario
    assert recovered(gymnasium.make_vec(name, 2, scenario=scenario), gymnasium.make_vec) == scenario


def test_a_task_and_a_path_come_back_too(tmp_path):
    task = cv2x_env.TASKS["manhattan-4"]
    task.scenario.save(tmp_path / "grid.toml")
    for source in (task, tmp_path / "grid.toml"):
        assert recovered(gymnasium.make(TEAM, scenario=source)) == task.scenario


def test_a_spec_stays_plain_json_and_can_be_copied():
    spec = gymnasium.make(ENV_ID, scenario=Scenario(num_pairs=4)).spec
    assert json.loads(spec.to_json())["entry_point"] == "cv2x_env.envs.central:GymEnv"
    assert copy.deepcopy(spec) == pickle.loads(pickle.dumps(spec)) == spec


CELL = """
import gymnasium, cv2x_env
class Wide(cv2x_env.Manhattan):
    pass
ours = cv2x_env.WORLDS["CV2X-Manhattan-v0"]
cv2x_env.register(cv2x_env.World("Wide-v0", Wide, ours.simulator, ours.metrics))
cv2x_env.register(cv2x_env.Task("five", 1, Wide(num_vehicles=5)))
envs = gymnasium.make_vec("Wide-v0", 1, "async", {"context": "spawn"}, scenario="five")
assert envs.step(envs.reset(seed=0) and envs.action_space.sample())[-1]["sinr"].shape == (1, 5)
envs.close()
"""


@pytest.mark.integration
def test_what_a_notebook_registers_reaches_a_spawned_worker():
    subprocess.run([sys.executable, "-c", CELL], check=True, timeout=300)


def test_human_rendering_without_a_window_says_so_and_leaves_no_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    before, env = pyplot.get_fignums(), cv2x_env.BatchEnv(1, "k5", render_mode="human")
    with pytest.warns(ScenarioWarning, match='render_mode="rgb_array"'):
        env.reset(0)
    assert pyplot.get_fignums() == before


def test_epymarl_is_told_that_an_episode_ended_at_its_limit():
    env = gymnasium.make(TEAM, scenario="k5")
    env.reset(seed=0)
    limits = [env.step([0] * 5)[-1].get("episode_limit") for _ in range(10)]
    assert limits == [None] * 9 + [True]


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_atomically(path, bytes(99_000)),
        lambda x: write_csv(x, [{"a": 1}] * 99_000),
    ],
)
def test_a_failed_write_names_its_file_and_keeps_the_old_one(tmp_path, write):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "kept.csv", resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large: .*kept\.csv"):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [("kept.csv", "old")]
