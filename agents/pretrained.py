"""The shipped `shared-ppo` weights: for each task, those of training seed 0."""

from pathlib import Path

from cv2x_env import TASKS, Policy, Scenario

from .runs import StoredPolicy
from .shared_ppo import SharedPPO

PRETRAINED_TASKS = ("k10", "k20", "bursty")


def pretrained(scenario: Scenario, seed: int = 0) -> Policy:
    """The weights of the task that has the scenario's pairs, I-VUEs, RBs, levels and deadline."""
    for task in PRETRAINED_TASKS:
        trained = TASKS[task].scenario
        if all(getattr(trained, f) == getattr(scenario, f) for f in SharedPPO.shape_fields):
            policy = StoredPolicy.read(Path(__file__).parent / "weights" / task).build(scenario)
            policy.name = "pretrained"  # type: ignore[attr-defined]
            return policy
    found = ", ".join(f"{field}={getattr(scenario, field)}" for field in SharedPPO.shape_fields)
    raise ValueError(
        f"pretrained has weights for the tasks {', '.join(PRETRAINED_TASKS)}, and none fit "
        f"{found}; train your own with cv2x train shared-ppo"
    )
