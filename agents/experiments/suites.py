"""Who runs on each suite unless a user names policies, and for how long learners train."""

from collections.abc import Mapping
from typing import Any

from cv2x_env import WorldSettings
from cv2x_env.core.registry import suite_tasks
from cv2x_env.worlds import crossroad, manhattan, nrsidelink, sidelink

from ..catalogue import LINEUPS, learner_class
from .task_spec import TaskSpec

_PAPERS = ("dqn", "dqn-no-mode", "federated-dqn")
# Of training, over all worlds. A step on the sidelink is a period of hundreds of vehicles.
_USUAL_STEPS = 100_000
_ONE_ROAD = {"num_envs": 1, "rollout_steps": 8, "discount": 0.0}
_ONE_ROAD_Q = _ONE_ROAD | {"minibatch_worlds": 1, "initial_exploration": 0.1}
_FOUR_ROADS = {"num_envs": 4, "rollout_steps": 5, "discount": 0.5}  # twenty would pass 2 GB
# Where a search on training drops moved a learner off its defaults. `mappo` extends `ippo`.
_TUNED: dict[tuple[str, str | None], dict[str, Any]] = {
    (crossroad.ENV_ID, "ippo"): {
        "discount": 0.8,
        "entropy_weight": 0.015,
        "passes": 3,
        "learning_rate": 0.005,
    },
    (crossroad.ENV_ID, "iql"): {"discount": 0.8},
    (crossroad.ENV_ID, "vdn"): {"discount": 0.8, "trace_decay": 0.2},
    (manhattan.ENV_ID, "ippo"): {"entropy_weight": 0.01},
    (sidelink.ENV_ID, "ippo"): _ONE_ROAD,
    **{(nrsidelink.ENV_ID, name): _FOUR_ROADS for name in ("ippo", "iql", "vdn", "qmix")},
    (sidelink.ENV_ID, "iql"): _ONE_ROAD_Q | {"discount": 0.5},
    (sidelink.ENV_ID, "vdn"): _ONE_ROAD_Q,
    (sidelink.ENV_ID, "qmix"): _ONE_ROAD_Q,
}


def suite_baselines(scenario: WorldSettings, anonymous: bool) -> list[str]:
    """Those that stand in every table: of the world's suite that has the same protocol."""
    world = scenario.definition
    alike = sorted(world.tasks, key=lambda task: task.anonymous != anonymous)
    discrete = not scenario.action_space().shape
    return list(world.baselines.get(alike[0].suite, ())) if alike and discrete else []


def default_policies(task_spec: TaskSpec, tasks_were_named: bool) -> list[str]:
    """The learners first, as they take longest."""
    task = task_spec.task
    if task.suite not in {place for places in LINEUPS.values() for place in places}:
        return ["uniform"]
    siblings = [one.name for one in suite_tasks(task.suite)] if tasks_were_named else []
    places = {task.suite, task.name, *siblings}
    return [name for name, its_places in LINEUPS.items() if places.intersection(its_places)]


def default_settings(
    learner: str, scenario: WorldSettings, anonymous: bool, given: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """A learner's settings in this world and its epochs for the world's budget, under `given`."""
    kind, world = learner_class(learner), scenario.definition.id
    if learner in _PAPERS and anonymous:  # the paper counts epochs of 10 steps
        return {"epochs": max(_USUAL_STEPS // scenario.max_cycles, 1), **(given or {})}
    # A user's subclass starts from the settings of the learner that it extends.
    names = [vars(parent).get("name") for parent in kind.__mro__]
    tuned = next((_TUNED[world, name] for name in names if (world, name) in _TUNED), {})
    settings = {**tuned, **(given or {})}
    budget_steps = scenario.definition.training_steps
    epochs = kind.epochs_for(budget_steps, scenario, kind.settings_type(**settings))
    return settings if epochs is None else {"epochs": epochs} | settings
