"""The tasks. If their metrics change, they need a new version, not a new reference."""

import json
from pathlib import Path

import numpy as np
import pytest

from cv2x_agents.baselines.nrsidelink import typical_seeds
from cv2x_env import TASKS, BatchEnv

REFERENCE = Path(__file__).parents[1] / "data" / "nr_metrics.json"
CASES = {f"{name} v{task.version}": task for name, task in TASKS.items() if task.suite == "nr"}
PINNED = ("prr", "pdr_300m", "mean_age_ms", "peak_age_ms", "dropped_share", "channel_busy_ratio")


def measure(task):
    """Each vehicle takes another action every seventh step."""
    scenario = task.scenario
    env, vehicle = BatchEnv(1, scenario, autoreset=False), np.arange(scenario.num_agents)
    env.reset(2024, {"split": "evaluation"})
    for step in range(scenario.max_cycles):
        actions = (vehicle * 37 + (vehicle + step) // 7 * 11) % scenario.num_actions
        observations, rewards, *_ = env.step(actions[None])
    found = {name: float(env.metrics()[name][0]) for name in PINNED}
    return found | {"observed": float(observations.mean()), "reward": float(rewards.mean())}


@pytest.mark.parametrize("case", CASES)
def test_a_whole_episode_keeps_its_metrics(case):
    assert measure(CASES[case]) == pytest.approx(json.loads(REFERENCE.read_text())[case], rel=1e-5)


def test_best_fixed_is_searched_on_drops_at_even_quantiles_of_the_density():
    scenario = TASKS["nr-uneven"].scenario.replace(vehicles_per_km=50)
    vehicles = BatchEnv(4, scenario).reset(typical_seeds(scenario, 4))[1]["active"].sum(axis=1)
    quantiles = (np.arange(4) + 0.5) / 4  # The density is log-uniform from 10 to 100.
    assert vehicles == pytest.approx(10 * 10**quantiles, rel=0.12)
