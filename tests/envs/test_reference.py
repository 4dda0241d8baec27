"""What CV2X-Crossroad-v0 and each task version simulate must never change.

If this fails, the dynamics changed: they need a new environment id, not a new reference.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from cv2x_env import ENV_ID, TASKS, BatchEnv, Scenario

REFERENCE = Path(__file__).parents[1] / "data" / f"{ENV_ID}.json"
CASES = {
    f"{name} v{task.version}": task.scenario
    for name, task in TASKS.items()
    if task.suite == "indexed"
}
NEWER = {
    f"{name} v{task.version}": task.scenario
    for name, task in TASKS.items()
    if task.suite not in ("indexed", "nr", "own")
}
CASES["moving"] = Scenario(
    world="persistent", update_period_ms=2, speed_kmh=500, street_length_m=200
)


def trajectory(scenario, split):
    env = BatchEnv(4, scenario)
    env.reset(2024, {"split": split})
    rows = []
    for step in range(24):
        actions = np.arange(4 * env.num_pairs).reshape(4, -1) * 37 + step * 11
        observations, rewards, _, _, info = env.step(actions % scenario.num_actions)
        weights = np.cos(np.arange(observations.size))
        rows.append([observations.ravel() @ weights, rewards.mean(), info["rate"].sum()])
    return np.array(rows, float)


@pytest.mark.parametrize("split", ["training", "evaluation"])
@pytest.mark.parametrize("case", CASES)
def test_reference_trajectory(case, split):
    expected = json.loads(REFERENCE.read_text())[f"{case}, {split}"]
    np.testing.assert_allclose(trajectory(CASES[case], split), expected, rtol=1e-5, atol=2e-4)


def summary(scenario):
    """Long enough for a slow update, in any world."""
    env = BatchEnv(2, scenario, world="persistent", autoreset=False, max_cycles=1000)
    env.reset(2024, {"split": "evaluation"})
    steps = 3 if env.num_agents > 100 else 110
    for step in range(steps):
        actions = np.arange(2 * env.num_agents).reshape(2, -1) * 37 + step * 11
        actions %= scenario.num_actions
        if env.action_space.shape:
            actions = env.action_space.encode(actions, np.cos(actions + step))
        observations, rewards, *_ = env.step(actions)
    weights = np.cos(np.arange(observations.size))
    return [float(np.abs(observations.ravel() * weights).mean()), float(rewards.mean())]


@pytest.mark.parametrize("case", NEWER)
def test_newer_tasks_keep_their_trajectories(case):
    expected = json.loads(REFERENCE.with_name("tasks.json").read_text())[case]
    np.testing.assert_allclose(summary(NEWER[case]), expected, rtol=1e-4)
