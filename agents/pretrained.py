"""The shipped `shared-ppo` weights: for each task, those of training seed 0."""

from pathlib import Path
from typing import Any

from cv2x_env import TASKS, Policy, Scenario

from .runs import StoredPolicy
from .shared_ppo import SharedPPO

PRETRAINED_TASKS = ("k10", "k20", "bursty")
_FIELDS = (*Scenario.shape_fields, *SharedPPO.shape_fields)


def fitting_task(scenario: Scenario) -> str | None:
    """The task whose weights fit: it has the same pairs, I-VUEs, RBs, levels and deadline."""
    for task in PRETRAINED_TASKS:
        trained = TASKS[task].scenario
        if all(getattr(trained, f) == getattr(scenario, f) for f in _FIELDS):
            return task
    return None


def pretrained(scenario: Scenario, seed: int = 0) -> Policy:
    """The shipped policy that fits the scenario."""
    task = fitting_task(scenario)
    if task is None:
        found = ", ".join(f"{field}={getattr(scenario, field)}" for field in _FIELDS)
        raise ValueError(
            f"pretrained has weights for the tasks {', '.join(PRETRAINED_TASKS)}, and none fit "
            f"{found}; train your own with cv2x train shared-ppo"
        )
    stored = StoredPolicy.read(Path(__file__).parent / "weights" / task)
    policy: Any = stored.build(scenario)
    trained = stored.run.flat()
    policy.name = "pretrained"
    policy.training_steps = trained["epochs"] * trained["num_envs"] * trained["deadline_ms"]
    return policy
