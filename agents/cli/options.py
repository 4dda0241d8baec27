"""Options that several commands share."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from cv2x_env import TASKS, WORLDS
from cv2x_env.core.registry import get_task, get_world, matching_task, resolve_scenario
from cv2x_env.core.scenario import read_scenario_file

from ..experiments.venue import UsersCode
from ..loading import is_run_folder

Assignments = Annotated[list[str], Parameter(name="--set", json_list=False)]
Many = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """Read `name=value` items. A value is TOML, or else plain text."""
    values = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise ValueError(f"--set takes name=value, not {assignment!r}")
        values[name] = parse_value(text)
    return values


def parse_value(text: str) -> Any:
    """As TOML, or else as plain text."""
    try:
        spelt = text.lower() if text in ("True", "False") else text
        return tomllib.loads(f"value = {spelt}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def split_commas(items: Sequence[str] | None) -> list[str]:
    """Let "a,b" stand for "a b"."""
    return [part for item in items or () for part in item.split(",") if part]


@Parameter(name="*")
@dataclass(kw_only=True)
class CodeOptions:
    """A user's own code.

    Parameters
    ----------
    imports
        A module or .py file that registers a world; may be repeated.
    parts
        SETTING=module:name, for your own path_loss, traffic or arrivals; may be repeated.
    wrappers
        module:Class of a BatchWrapper, innermost first; may be repeated.
    """

    imports: Annotated[list[str], Parameter(name="--import")] = field(default_factory=list)
    parts: Annotated[list[str], Parameter(name="--part")] = field(default_factory=list)
    wrappers: Annotated[list[str], Parameter(name="--wrapper")] = field(default_factory=list)

    @cached_property
    def code(self) -> UsersCode:
        """As references, which can travel."""
        return UsersCode.parse(self.imports, self.parts, self.wrappers)

    @cached_property
    def own_parts(self) -> dict[str, Any]:
        """The parts themselves. This also imports the modules."""
        return self.code.load_parts()


@Parameter(name="*")
@dataclass(kw_only=True)
class WorldOptions(CodeOptions):
    """Which world to simulate.

    Parameters
    ----------
    task
        A task from `cv2x list`, or an environment id for its defaults.
    scenario
        A scenario TOML file, in place of a task.
    trace
        SUMO or ns-2 traffic, in place of the built-in roads.
    assignments
        name=value for any setting; may be repeated.
    """

    task: str | None = None
    scenario: Path | None = None
    trace: Path | None = None
    assignments: Assignments = field(default_factory=list)

    def base(self, default: Any) -> Any:
        """The task, the file or else `default`, as it stands but for the user's parts."""
        parts = self.own_parts
        if self.task is not None and self.scenario is not None:
            raise ValueError("give --task or --scenario, not both")
        if self.task is not None:
            default = WORLDS[self.task].settings() if self.task in WORLDS else get_task(self.task)
        return resolve_scenario(self.scenario or default, **parts)

    def resolve(self, default: Any, changes: dict[str, Any] | None = None) -> Any:
        """`base`, with the trace and the settings applied."""
        values = parse_assignments(self.assignments) if changes is None else dict(changes)
        if self.trace is not None:
            values["trace"] = self.trace
        for name in ("trace", "trace_buildings"):  # a run folder must work from any folder
            if isinstance(values.get(name), str | Path):
                values[name] = Path(values[name]).absolute()
        if self.scenario is not None and self.task is None:  # a file may be whole only with these
            return resolve_scenario(self.scenario, **self.own_parts | values)
        return self.base(default).replace(**values)

    def resolve_for(self, policy: str, default: Any) -> Any:
        """Like `resolve`, but a run folder brings its own default."""
        if is_run_folder(policy):
            from ..runs import Run

            default = Run.read(policy, **self.own_parts).scenario
        return self.resolve(default)

    def setting_names(self, default: Any) -> list[str]:
        """Those of the world that is meant."""
        if self.scenario is None:
            return list(self.base(default).to_dict())
        return list(get_world(read_scenario_file(self.scenario)[0]).settings.__dataclass_fields__)

    def is_anonymous(self, scenario: Any) -> bool:
        """A scenario that is made from an anonymous task stays so."""
        task = TASKS.get(self.task or "") or matching_task(scenario)
        return bool(task and task.anonymous)
