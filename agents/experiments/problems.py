"""The problem of an experiment: the roads, traffic, channel and metrics that every row meets."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

from cv2x_env import TASKS, WORLDS, Task, WorldSettings
from cv2x_env.benchmark.identity import describe_scenario, with_changes
from cv2x_env.benchmark.task_rules import changed_task, task_of
from cv2x_env.core.registry import get_environment, matching_task, resolve_scenario
from cv2x_env.core.scenario import read_scenario_file
from cv2x_env.core.settings import SettingTypeError

# A task or its name, an environment id, the path of a TOML file, or a scenario.
Problem = str | os.PathLike[str] | Task | WorldSettings
_NO_VALUE = ("none", "null", "")  # These stand for None, for which TOML has no word.


class PlainProblem(Task):
    """The rules for a scenario that is not a task. Its number of episodes is only a default."""


def _opened(source: Problem) -> Task | WorldSettings | Path:
    if isinstance(source, Task | WorldSettings):
        return source
    if not isinstance(source, str | os.PathLike):
        raise SettingTypeError(
            f"a problem is a task, a scenario or a TOML file, not {source!r:.60}; an interface "
            "and wrappers belong to a Method"
        )
    path = Path(source)
    if path.is_file() or path.suffix or path.name != str(source):
        return path
    return TASKS.get(str(source)) or resolve_scenario(str(source))


def settings_class(source: Problem) -> type[WorldSettings]:
    """Return the class of a problem's settings.

    A file is not loaded for this, as it may be incomplete without the user's parts.
    """
    opened = _opened(source)
    if isinstance(opened, Path):
        return get_environment(read_scenario_file(opened)[0]).settings
    return type(resolve_scenario(opened))


def as_task(source: Problem, settings: Mapping[str, object], anonymous: bool = False) -> Task:
    """Return the problem as a task, with those of `settings` applied that belong to a problem.

    A changed task keeps its rules, and gets a name that says what changed.
    """
    kind = settings_class(source)
    names = kind.__dataclass_fields__.keys() - kind.method_fields()
    changes = {name: value for name, value in settings.items() if name in names}
    for name, value in changes.items():
        field = kind.__dataclass_fields__[name]
        # Some settings have the word "none" as one of their choices, and there it stays a word.
        is_optional = field.default is None and "'none'" not in str(field.type)
        if is_optional and isinstance(value, str) and value.lower() in _NO_VALUE:
            changes[name] = None
    # A run folder must work from any folder, so it stores absolute paths.
    files = {k: x for k, x in changes.items() if k in kind.path_fields and x}
    paths = {k: Path(x).absolute() for k, x in files.items() if isinstance(x, str | os.PathLike)}
    opened = _opened(source)
    scenario = resolve_scenario(opened, None, **changes | paths)
    # A list of drops gets its short name from the scenario.
    changes |= {name: own for name, own in scenario.parts().items() if name in changes}
    if isinstance(opened, Task):
        name = with_changes(opened.name, changes) + ", anonymous" * (anonymous > opened.anonymous)
        return changed_task(opened, scenario, anonymous or opened.anonymous, name)
    same = matching_task(scenario)
    if same and isinstance(source, WorldSettings):
        return as_task(dataclasses.replace(same, scenario=scenario), {}, anonymous)
    if isinstance(source, WorldSettings):
        name = describe_scenario(scenario)
    else:
        name = with_changes(str(source) if source in WORLDS else _file_name(source), changes)
    return PlainProblem(**vars(task_of(scenario, anonymous or bool(same and same.anonymous), name)))


def _file_name(path: object) -> str:
    """Return the path relative to the current folder, or the file's name if it lies elsewhere."""
    whole = Path(str(path)).absolute()
    name = whole.relative_to(Path.cwd()).as_posix() if Path.cwd() in whole.parents else whole.name
    return f"./{name}" if name in TASKS else name


def training_scenario(source: Problem, parts: Mapping[str, object]) -> WorldSettings:
    """Load a scenario to train on, unchanged. A file gets only the parts that it lists."""
    opened = _opened(source)
    stored = read_scenario_file(opened)[1] if isinstance(opened, Path) else {}
    listed = {name: parts[name] for name in parts if isinstance(stored.get(name), dict)}
    return resolve_scenario(opened, None, **listed)
