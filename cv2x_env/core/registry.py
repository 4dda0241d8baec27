"""The registered environments and tasks, and finding the scenario that a user names."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from .definition import Task, World
from .scenario import WorldSettings, read_scenario_file
from .settings import SettingTypeError, unknown_name

_ENVIRONMENTS: dict[str, World] = {}
_TASKS: dict[str, Task] = {}
WORLDS = MappingProxyType(_ENVIRONMENTS)
TASKS = MappingProxyType(_TASKS)


class _UnknownScenario(FileNotFoundError, ValueError):
    """A name that is neither a task's nor a file's."""


def add_environment(definition: World) -> None:
    """Register an environment and its tasks. Running the same definition again replaces it."""
    known = _ENVIRONMENTS.get(definition.id)
    if known and known.settings.__qualname__ != definition.settings.__qualname__:
        raise ValueError(f"the id {definition.id} is taken")
    if not definition.metrics:
        raise ValueError(f"{definition.id} must name at least one metric")
    for task in definition.tasks:
        if not isinstance(task.scenario, definition.settings):
            raise ValueError(
                f"the scenario of task {task.name!r} is no {definition.settings.__name__}"
            )
        if task.name in _TASKS and _TASKS[task.name].scenario.definition.name != definition.name:
            raise ValueError(f"the task name {task.name!r} is taken")
    definition.settings.definition = _ENVIRONMENTS[definition.id] = definition
    for task in definition.tasks:
        present = _TASKS.get(task.name, task)
        if present.scenario.definition.id == definition.id or task.version >= present.version:
            _TASKS[task.name] = task


def add_task(task: Task) -> None:
    """Register a task on a known environment. Running the same definition again replaces it."""
    if any(
        task.name == one.name for definition in _ENVIRONMENTS.values() for one in definition.tasks
    ):
        raise ValueError(f"the task name {task.name!r} is taken")
    if any(task.suite in definition.baselines for definition in _ENVIRONMENTS.values()):
        raise ValueError(f"the suite {task.suite!r} is fixed: give your task's another name")
    _TASKS[task.name] = replace(task, scenario=resolve_scenario(task.scenario))


def get_environment(environment: str | None = None) -> World:
    """Look an environment up by its id. The first that was registered is the default."""
    if environment is None:
        return next(iter(_ENVIRONMENTS.values()))
    if not isinstance(environment, str) or environment not in _ENVIRONMENTS:
        raise ValueError(
            f"unknown environment {environment!r}; choose from {', '.join(_ENVIRONMENTS)}, "
            "or import the module that registers it"
        )
    return _ENVIRONMENTS[environment]


def get_task(name: str) -> Task:
    """Look a task up, with an error that suggests the nearest name."""
    if not isinstance(name, str) or name not in _TASKS:
        raise ValueError(unknown_name("task", name, _TASKS))
    return _TASKS[name]


def suite_tasks(suite: str) -> list[Task]:
    """The tasks of a suite, in order."""
    if tasks := [task for task in _TASKS.values() if task.suite == suite]:
        return tasks
    raise ValueError(unknown_name("suite", suite, dict.fromkeys(t.suite for t in _TASKS.values())))


def matching_task(scenario: WorldSettings) -> Task | None:
    """Find the task with this scenario's physics, if any. It may be of an earlier version."""
    return next(
        (task for task in scenario.definition.tasks if task.scenario.same_physics(scenario)), None
    )


def resolve_scenario(
    scenario: object = None, environment: str | None = None, **settings: object
) -> Any:
    """Turn a task, an id, a TOML path or settings into a scenario, and apply `settings` to it."""
    if isinstance(scenario, str) and not Path(scenario).is_file():
        scenario = _named(scenario)
    if isinstance(scenario, Task):
        scenario = scenario.scenario
    # The JSON of a Gymnasium spec holds the scenario as a dict.
    if isinstance(scenario, dict) and environment:
        return get_environment(environment).settings(
            **scenario.get("scenario", scenario) | settings
        )
    if scenario is None:
        return get_environment(environment).settings(**settings)
    if isinstance(scenario, str | os.PathLike):
        named = environment or read_scenario_file(scenario)[0]
        scenario = get_environment(named).settings.load(scenario, **settings)
    if not isinstance(scenario, WorldSettings):
        raise SettingTypeError(
            "scenario must be a task's name, settings such as a Scenario, a TOML path, or a "
            f"BatchEnv in any BatchWrappers, not {scenario!r:.60}"
        )
    if not hasattr(scenario, "definition"):
        raise ValueError(
            f"{type(scenario).__name__} belongs to no environment: call cv2x_env.register first"
        )
    if earlier := scenario.definition.earlier_version(environment):
        return earlier.settings(**scenario.given() | settings)
    if environment not in (None, scenario.definition.id):
        raise ValueError(f"this is a scenario of {scenario.definition.id}, not of {environment}")
    return scenario.replace(**settings) if settings else scenario


def stored_scenario(
    environment: str | None, stored: Mapping[str, object], /, **changes: object
) -> Any:
    """Make the scenario that a run folder or a result describes, on the physics that its id names.

    Args:
        environment: The stored id. None means the default environment, as in the first format.
        stored: The settings, as `to_dict` gave them in any release. Missing ones take the
            defaults of that id. The reward and the `dependent_defaults` count as named only where
            they differ from their defaults.
        **changes: Values that replace the stored ones, such as a user's own parts.
    """
    kind = get_environment(environment).settings
    values = kind.earlier_defaults | dict(stored)
    if values.get("trace"):  # Earlier releases kept no part of a trace for evaluation.
        values.setdefault("trace_evaluation_share", 0.0)
    defaults = kind(**values | changes).dependent_defaults()
    defaults["reward"] = getattr(kind, "reward", None)
    named = {name: x for name, x in values.items() if x != defaults.get(name, ...)}
    return kind(**named | changes)


def _named(name: str) -> object:
    if name in _TASKS:
        return _TASKS[name]
    if name in _ENVIRONMENTS:
        return _ENVIRONMENTS[name].settings()
    if not Path(name).suffix and Path(name).name == name:
        raise _UnknownScenario(f"no such file, and {unknown_name('task', name, _TASKS)}")
    return name
