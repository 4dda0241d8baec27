"""Who runs on each suite unless a user names policies."""

from collections.abc import Mapping

from cv2x_env import WorldSettings
from cv2x_env.core.registry import suite_tasks

from ..catalogue import LINEUPS, learner_class
from .task_spec import TaskSpec


def suite_baselines(scenario: WorldSettings, anonymous: bool, suite: str = "") -> list[str]:
    """Those that stand in every table: of that suite, or of the world's with the same protocol."""
    world, suite = scenario.definition, "mixed" if scenario.is_mixed else suite
    if suite in world.baselines or scenario.is_mixed:
        return list(world.baselines.get(suite, ()))
    alike = sorted(world.tasks, key=lambda task: task.anonymous != anonymous)
    return list(world.baselines.get(alike[0].suite, ())) if alike else []


def default_policies(task_spec: TaskSpec, tasks_were_named: bool) -> list[str]:
    """The learners first, as they take longest."""
    task = task_spec.task
    if task.suite not in {place for places in LINEUPS.values() for place in places}:
        return ["uniform"]
    alike = (
        x for x in suite_tasks(task.suite) if x.scenario.definition.id == task_spec.environment
    )
    siblings = [one.name for one in alike] if tasks_were_named else []
    places = {task.suite, task.name, *siblings}
    return [name for name, its_places in LINEUPS.items() if places.intersection(its_places)]


def default_settings(
    learner: str,
    scenario: WorldSettings,
    anonymous: bool,
    given: Mapping[str, object] | None = None,
) -> dict[str, object]:
    """A learner's settings in this world and its epochs for the world's budget, under `given`."""
    return learner_class(learner).changes_for(scenario, anonymous, given or {})
