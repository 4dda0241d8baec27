"""The shipped `shared-ppo` weights: for each task, those of training seed 0."""

from pathlib import Path

from cv2x_env import TASKS, Policy, Scenario

from .runs import StoredPolicy
from .shared_ppo import SharedPPO

PRETRAINED_TASKS = ("k10", "k20", "bursty")


def fitting_task(scenario: Scenario) -> str | None:
    """The task whose weights fit: it has the same pairs, I-VUEs, RBs, levels and deadline."""
    for task in PRETRAINED_TASKS:
        trained = TASKS[task].scenario
        if all(getattr(trained, f) == getattr(scenario, f) for f in SharedPPO.shape_fields):
            return task
    return None


def pretrained(scenario: Scenario, seed: int = 0) -> Policy:
    """The shipped policy that fits the scenario."""
    task = fitting_task(scenario)
    if task is None:
        found = ", ".join(f"{field}={getattr(scenario, field)}" for field in SharedPPO.shape_fields)
        raise ValueError(
            f"pretrained has weights for the tasks {', '.join(PRETRAINED_TASKS)}, and none fit "
            f"{found}; train your own with cv2x train shared-ppo"
        )
    policy = StoredPolicy.read(Path(__file__).parent / "weights" / task).build(scenario)
    policy.name = "pretrained"  # type: ignore[attr-defined]
    return policy
