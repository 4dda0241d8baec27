"""What notebooks and other libraries do with an environment."""

import copy
import json
import os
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
    if vars(scenario).get("reward") == "difference":  # A single controller refuses that reward.
        scenario = scenario.replace(reward=type(scenario).reward)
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
cv2x_env.register(cv2x_env.Task("eight", 1, Wide(num_vehicles=8)))
envs = gymnasium.make_vec("Wide-v0", 1, "async", {"context": "spawn"}, scenario="eight")
assert envs.step(envs.reset(seed=0) and envs.action_space.sample())[-1]["sinr"].shape == (1, 8)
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


def test_a_result_shows_itself_as_a_small_table():
    def silent(observations, masks):
        return masks[..., 0] * 0

    silent.name = "<b>mine</b>"
    result = cv2x_env.evaluate(silent, "light", 2)
    title, _, first, *rest = str(result).splitlines()
    assert title == "<b>mine</b> on light, anonymous, 2 of the task's 64 episodes"
    assert first.split()[:2] == ["fair_score", "(ranks;"] and "0.000 [" in first and len(rest) == 5
    assert "&lt;b&gt;mine" in result._repr_html_() and "<td>fair_score" in result._repr_html_()


def test_the_command_puts_the_ranking_metric_first(cv2x):
    printed = cv2x("evaluate", "uniform", "--task", "light", "--episodes", 2)[1]
    assert printed.index("fair_score (ranks; higher is better)") < printed.index(" score ")


@pytest.mark.integration
def test_compiling_is_announced_once_and_logs_nothing(tmp_path):
    code = """
import logging, numba, numpy as np
from cv2x_env.core import draws
logging.basicConfig(level=logging.DEBUG)
draws.key_drops(np.zeros(1, np.uint64), 0, 0, np.zeros(1, np.uint64))
draws.fill_words(np.zeros(1, np.uint64), 0, np.zeros((1, 1), np.uint32))
logging.warning("and now the user's own")
numba.njit(lambda: 1)()
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=variables, capture_output=True, text=True
    )
    ours, theirs = done.stderr.split("WARNING:root:and now")
    assert ours == "cv2x: compiling, which takes a while and is needed only once\n"
    assert "DEBUG:numba" in theirs
