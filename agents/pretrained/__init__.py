"""The shipped weights, all of training seed 0. Reading and running them needs no torch."""

import json
from pathlib import Path
from typing import Any

import safetensors.numpy

from cv2x_env import TASKS, Policy, Scenario, WorldSettings

from .scorer.crossroad.policy import CrossroadPolicy
from .scorer.sidelink.policy import SidelinkPolicy
from .shared_ppo.policy import SharedPolicy

PRETRAINED_TASKS = ("k10", "k20", "bursty")  # those with weights of `shared-ppo`
_FIELDS = (*Scenario.shape_fields, "deadline_ms", "arrivals", "steady")
_FOLDER = Path(__file__).parent / "weights"


def fitting_task(scenario: WorldSettings) -> str | None:
    """The task whose `shared-ppo` weights fit: it has the same sizes, and the same shared clock."""
    for task in PRETRAINED_TASKS if isinstance(scenario, Scenario) else ():
        trained = TASKS[task].scenario
        if all(getattr(trained, f) == getattr(scenario, f) for f in _FIELDS):
            return task
    return None


def pretrained(scenario: WorldSettings, seed: int = 0) -> Policy:
    """The timetable that fits the scenario, if one does, and otherwise its world's scorer."""
    task = fitting_task(scenario)
    scorer = CrossroadPolicy if isinstance(scenario, Scenario) else SidelinkPolicy
    folder = _FOLDER / (task or scorer.name)
    weights = safetensors.numpy.load_file(folder / "weights.safetensors")
    policy: Any
    if task and isinstance(scenario, Scenario):
        policy = SharedPolicy(scenario, weights)
        settings = json.loads((folder / "run.json").read_text())["settings"]
        policy.training_steps = settings["epochs"] * settings["num_envs"] * scenario.deadline_ms
    else:
        policy = scorer(scenario, weights, seed)
        policy.training_steps = int((folder / "curve.csv").read_text().split()[-1].split(",")[1])
    policy.name = "pretrained"
    return policy
