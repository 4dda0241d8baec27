"""Finding the task that a scenario belongs to, and the rules for a scenario that is not a task."""

import dataclasses

from ..core.definition import WORSE_SIDE
from ..core.registry import TASKS, Task, get_environment, get_task, matching_task
from ..core.scenario import WorldSettings, warn
from ..core.simulator import Simulator
from ..envs.api import ScenarioLike, scenario_of


def ranking_metric(scenario: WorldSettings, anonymous: bool) -> str:
    """Return the metric that ranks a scenario which is not a task.

    In a mixed fleet it is the metric of the side that does worse.
    """
    definition = scenario.definition
    metric = (anonymous and definition.anonymous_metric) or next(iter(scenario.main_metrics()))
    has_sides = scenario.is_mixed and definition.simulator.metrics_of is not Simulator.metrics_of
    return WORSE_SIDE * has_sides + metric


def task_of(scenario: WorldSettings, anonymous: bool, name: str = "") -> Task:
    """Make a task for a scenario that has none, with the rules of its environment's tasks."""
    definition = scenario.definition
    metric = ranking_metric(scenario, anonymous)
    tasks = (task for one in (definition, *definition.extended_worlds()) for task in one.tasks)
    alike = min(tasks, key=lambda task: task.anonymous != anonymous, default=Task("", 1, scenario))
    # The version rises with that task's, so that results from before a correction stand apart.
    return Task(
        name,
        alike.version,
        scenario,
        metric,
        anonymous,
        episodes=alike.episodes,
        lower_is_better=definition.less_is_better(metric),
    )


def changed_task(task: Task, scenario: WorldSettings, anonymous: bool, name: str = "") -> Task:
    """Return the task with this scenario, or a new task called `name` if the problem changed.

    The new task keeps the old one's episodes, metrics and training tasks.
    """
    if task.anonymous == anonymous and task.scenario.same_physics(scenario):
        return dataclasses.replace(task, scenario=scenario)
    kept = {"episodes", "metrics", "trains_on"}
    if task.metric != ranking_metric(task.scenario, task.anonymous):  # It has a ranking of its own.
        kept |= {"metric", "lower_is_better"}
    return dataclasses.replace(
        task_of(scenario, anonymous, name), **{k: vars(task)[k] for k in kept}
    )


def source_and_task(task: ScenarioLike, scenario: ScenarioLike) -> tuple[ScenarioLike, Task]:
    """Turn the arguments `task` and `scenario` of `evaluate` into what to play, and its rules."""
    if task is not None and scenario is not None:
        raise ValueError("give a task or a scenario, not both")
    source = task if scenario is None else scenario
    source = get_environment().default_task if source is None else source
    if isinstance(source, str) and (scenario is None or source in TASKS):
        source = get_task(source)
    if isinstance(source, Task):
        return source.scenario, source
    settings = scenario_of(source)
    found = matching_task(settings)
    # An anonymous task's own scenario must not be a way round its protocol.
    if found and (scenario is None or found.anonymous):
        return source, found
    return source, task_of(settings, anonymous=False)


def checked_task(task: Task) -> Task:
    """Check a task that may have been made by hand.

    If it has the name and version of a registered task but differs from it, it loses that name.
    """
    is_cost = task.scenario.definition.less_is_better(task.metric)
    if is_cost and not task.lower_is_better and task.metric not in (task.metrics or {}):
        raise ValueError(
            f"{task.name} would rank more {task.metric} higher: set lower_is_better=True"
        )
    known = TASKS.get(task.name, task)
    rules = ("metric", "lower_is_better", "anonymous")
    is_same = all(vars(known)[rule] == vars(task)[rule] for rule in rules)
    if known.version != task.version or (is_same and known.scenario.same_physics(task.scenario)):
        return task
    warn(f"this is not the task {task.name}, whose settings differ: give yours another name")
    return dataclasses.replace(task, name="")
