"""Which task a scenario is, and the rules that hold for one that is no task."""

import dataclasses

from ..core.definition import WORSE_SIDE
from ..core.registry import TASKS, Task, get_environment, get_task, matching_task
from ..core.scenario import WorldSettings, warn
from ..core.simulator import Simulator
from ..envs.api import ScenarioLike, scenario_of


def ranking_metric(scenario: WorldSettings, anonymous: bool) -> str:
    """What ranks a scenario that is no task. In a mixed fleet it is the worse side's."""
    world = scenario.definition
    metric = (anonymous and world.anonymous_metric) or next(iter(scenario.main_metrics()))
    has_sides = scenario.is_mixed and world.simulator.metrics_of is not Simulator.metrics_of
    return WORSE_SIDE * has_sides + metric


def task_of(scenario: WorldSettings, anonymous: bool, name: str = "") -> Task:
    """The rules for a scenario that is no registered task, taken from its environment's tasks."""
    world = scenario.definition
    metric = ranking_metric(scenario, anonymous)
    tasks = (task for one in (world, *world.extended_worlds()) for task in one.tasks)
    alike = min(tasks, key=lambda task: task.anonymous != anonymous, default=Task("", 1, scenario))
    # The version rises with that task's, so that results from before a correction stand apart.
    return Task(
        name,
        alike.version,
        scenario,
        metric,
        anonymous,
        episodes=alike.episodes,
        lower_is_better=world.less_is_better(metric),
    )


def changed_task(task: Task, scenario: WorldSettings, anonymous: bool, name: str = "") -> Task:
    """The task, if this is still its problem; else one of that name, under the task's rules."""
    if task.anonymous == anonymous and task.scenario.same_physics(scenario):
        return dataclasses.replace(task, scenario=scenario)
    kept = {"episodes", "metrics", "trains_on"}
    if task.metric != ranking_metric(task.scenario, task.anonymous):  # It has a ranking of its own.
        kept |= {"metric", "lower_is_better"}
    return dataclasses.replace(
        task_of(scenario, anonymous, name), **{k: vars(task)[k] for k in kept}
    )


def source_and_task(task: ScenarioLike, scenario: ScenarioLike) -> tuple[ScenarioLike, Task]:
    """What to play and under which rules, from those two arguments of `evaluate`."""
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
    """A task that was made by hand must not pass for the registered one of its name and version."""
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
