"""What the sidelink's tasks measure after the warm-up must never change.

If this fails, they need a new environment id or task version, not a new reference.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from cv2x_env import TASKS, BatchEnv

REFERENCE = Path(__file__).parents[1] / "data" / "sidelink_metrics.json"
CASES = {
    f"{name} v{task.version}": task for name, task in TASKS.items() if task.suite == "sidelink"
}


def measure(task):
    """Each vehicle moves every 13th period, and says so in the period before."""
    scenario = task.scenario
    env, vehicle = BatchEnv(1, scenario, autoreset=False), np.arange(scenario.num_agents)
    env.reset(2024, {"split": "evaluation"})
    for step in range(scenario.max_cycles):
        turn = (vehicle + step) % 13
        resource = (vehicle * 37 + step * 11) % scenario.num_resources
        observations = env.step((2 * (resource + 1) * (turn == 0) + (turn == 12))[None])[0]
    found = {name: float(values[0]) for name, values in env.metrics().items()}
    heard, reserved = (
        observations[0, :, : 2 * scenario.num_resources]
        .reshape(-1, 2, scenario.num_resources)
        .mean(axis=(0, 2), dtype=float)
    )
    return found | {"observed power": heard, "observed reservations": reserved}


@pytest.mark.parametrize("case", CASES)
def test_a_whole_episode_keeps_its_metrics(case):
    expected, found = json.loads(REFERENCE.read_text())[case], measure(CASES[case])
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-5, abs=1e-6)
