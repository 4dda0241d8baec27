"""What CV2X-Crossroad-v0 and each task version simulate must never change.

If this fails, the dynamics changed: they need a new environment id, not a new reference.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from cv2x_env import ENV_ID, TASKS, BatchEnv, Scenario

REFERENCE = Path(__file__).parents[1] / "data" / f"{ENV_ID}.json"
CASES = {f"{name} v{task.version}": task.scenario for name, task in TASKS.items()}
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
