"""The shipped weights, all of training seed 0. Reading and running them needs no torch."""

import json
from pathlib import Path

import numpy as np
import safetensors.numpy

from cv2x_env import TASKS, Policy, Scenario, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.policy import PolicyInfo, declare
from cv2x_env.envs.meaning import keep_meaning, scenario_values

from ..runs.checksums import read_checked, training_id
from .scorer.crossroad.policy import CrossroadPolicy
from .scorer.sidelink.policy import SidelinkPolicy
from .shared_ppo.policy import SharedPolicy

PRETRAINED_TASKS = ("k10", "k20", "bursty")  # These tasks have weights of `shared-ppo`.
# A timetable holds only with the same sizes and shared clock, and the same powers.
_FIELDS = (*Scenario.shape_fields, "deadline_ms", "arrivals", "power_levels_mw", "continuous_power")
# At the crossroad the policies turn observations back into physical values by these.
_SCALES = ("num_pairs", "message_bytes", "deadline_ms")
_FOLDER = Path(__file__).parent / "weights"


def fitting_task(scenario: WorldSettings) -> str | None:
    """Return the task whose `shared-ppo` weights fit the scenario, or None."""
    is_whole = not scenario.is_part_of_fleet
    for task in PRETRAINED_TASKS if is_whole and isinstance(scenario, Scenario) else ():
        if scenario_values(TASKS[task].scenario, _FIELDS) == scenario_values(scenario, _FIELDS):
            return task
    return None


def pretrained(scenario: WorldSettings, seed: int = 0) -> Policy:
    """Load the `shared-ppo` policy that fits the scenario, or else its environment's scorer."""
    task = fitting_task(scenario)
    scorer = CrossroadPolicy if isinstance(scenario, Scenario) else SidelinkPolicy
    folder = _FOLDER / (task or scorer.name)
    weights = _read_weights(folder / "weights.safetensors")
    settings = json.loads((folder / "run.json").read_text())["settings"]
    policy: Policy
    if task and isinstance(scenario, Scenario):
        policy = SharedPolicy(scenario, weights)
        steps = settings["epochs"] * settings["num_envs"] * scenario.deadline_ms
    else:
        policy = scorer(scenario, weights, seed)
        steps = int((folder / "curve.csv").read_text().split()[-1].split(",")[1])
    tasks = task or "; ".join(settings["other_tasks"])
    declare(policy, name="pretrained", training_steps=steps, trained_on=tasks)
    keep_meaning(declare(policy, training_id=training_id(weights)), [scenario])
    declared = PolicyInfo.of(policy)

    def for_scenario(other: WorldSettings) -> Policy:
        for name in _SCALES if isinstance(other, Scenario) else ():
            if getattr(other, name) != getattr(scenario, name, None):
                raise ValueError(
                    f"pretrained was loaded for another {name}, so it would misread its "
                    "observations here: load it for this scenario"
                )
        return declared.acting(policy, other)

    return declare(policy, for_scenario=for_scenario)


def _read_weights(path: Path) -> dict[str, Array]:
    weights = read_checked(path, safetensors.numpy.load)
    if not all(np.isfinite(values).all() for values in weights.values()):
        raise ValueError(f"{path} is damaged: its weights are not finite")
    return weights
