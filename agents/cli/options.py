"""Options that several commands share."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from cv2x_env import TASKS, WORLDS, Task, WorldSettings
from cv2x_env.core.registry import get_task, get_world, matching_task, resolve_scenario
from cv2x_env.core.scenario import read_scenario_file, warn
from cv2x_env.envs.front import ScenarioLike

from ..experiments.entries import Entry, Settings, parse_entries, parse_sources, split_settings
from ..experiments.users_code import UsersCode
from ..loading import RunFolder, UserFactory, is_run_folder

Assignments = Annotated[list[str], Parameter(name="--set", json_list=False)]
Many = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def parse_assignments(assignments: Sequence[str]) -> dict[str, object]:
    """Read `name=value` items. A value is TOML, or else plain text."""
    values: dict[str, object] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise ValueError(f"--set takes name=value, not {assignment!r}")
        if values.get(name, value := parse_value(text)) != value:
            warn(f"{name} is given twice, and the last value counts")
        values[name] = value
    return values


def with_epochs(assignments: Sequence[str], epochs: int | None) -> list[str]:
    """`--epochs N` is short for `--set epochs=N`."""
    return [*assignments, *([] if epochs is None else [f"epochs={epochs}"])]


def is_scenario_name(text: str | Path) -> bool:
    """Whether it names a task or an environment id, and no file."""
    return (str(text) in TASKS or str(text) in WORLDS) and not Path(text).is_file()


def parse_value(text: str) -> object:
    """As TOML, or else as plain text."""
    try:
        spelt = text.lower() if text in ("True", "False") else text
        return tomllib.loads(f"value = {spelt}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_rows(items: Sequence[str] | None) -> dict[str, str] | None:
    """Read `NAME[=LABEL]` items."""
    parts = [item.partition("=") for item in items or ()]
    return {name: label or name for name, _, label in parts} or None


def split_commas(items: Sequence[str] | None) -> list[str]:
    """Let "a,b" stand for "a b"."""
    return [part for item in items or () for part in item.split(",") if part]


@Parameter(name="*")
@dataclass(kw_only=True)
class CodeOptions:
    """A user's own code, and what stands between a policy and the world.

    Parameters
    ----------
    imports
        A module or .py file that registers a world; may be repeated.
    parts
        SETTING=module:name, for your own path_loss, rate_law, traffic or arrivals, or a federated
        learner's strategy, aggregate or cluster; may be repeated. NAME.strategy=... is for one
        policy.
    wrappers
        module:Class of a BatchWrapper, innermost first; may be repeated.
    metrics
        NAME=module:function, for your own metric of an episode's records; may be repeated.
    interface
        raw, per-resource or shortlist; by default the one that the policy remembers. The reference
        learners train through the shortlist, and all else takes raw.
    others
        For a mixed fleet, what the other vehicles run: a name from `cv2x list`, a run folder or
        module:factory.
    share
        With --others, your part of the agents, from 0 to 1.
    """

    imports: Annotated[list[str], Parameter(name="--import")] = field(default_factory=list)
    parts: Annotated[list[str], Parameter(name="--part")] = field(default_factory=list)
    wrappers: Annotated[list[str], Parameter(name="--wrapper")] = field(default_factory=list)
    interface: str | None = None
    metrics: Annotated[list[str], Parameter(name="--metric")] = field(default_factory=list)
    others: str | None = None
    share: float | None = None

    @cached_property
    def code(self) -> UsersCode:
        """As references, which can travel."""
        is_code = self.others and "others" not in self.mixing
        parts = [*self.parts, *[f"others={self.others}"] * bool(is_code)]
        return UsersCode.parse(self.imports, parts, self.wrappers, self.metrics)

    @property
    def mixing(self) -> dict[str, object]:
        """The settings of a mixed fleet, but for others that are the user's code."""
        values: dict[str, object] = {} if self.share is None else {"share": self.share}
        if self.others is not None and is_run_folder(self.others):
            values["others"] = Path(self.others)
        elif self.others is not None and not UserFactory.find(self.others):
            values["others"] = self.others
        return values

    @cached_property
    def own_parts(self) -> dict[str, object]:
        """The scenario's parts themselves. This also imports the modules."""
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
        A scenario TOML file or an environment id, in place of a task.
    trace
        SUMO or ns-2 traffic, in place of the built-in roads.
    assignments
        key=value for the scenario or a built-in learner, NAME.key=value for one policy; may be
        repeated.
    """

    task: str | None = None
    scenario: Path | None = None
    trace: Path | None = None
    assignments: Assignments = field(default_factory=list)

    def base(self, default: ScenarioLike) -> WorldSettings:
        """The task, the file or else `default`, as it stands but for the user's parts."""
        parts, named = self.own_parts, self._named()
        if named is not None:
            default = WORLDS[named].settings() if named in WORLDS else get_task(named)
        return resolve_scenario(self._file() or default, None, **parts)

    def resolve(
        self, default: ScenarioLike, changes: dict[str, object] | None = None
    ) -> WorldSettings:
        """`base`, with the trace and the scenario's settings applied."""
        values = dict(self.settings(default).scenario if changes is None else changes)
        if self.trace is not None:
            if "trace" in values:
                warn("trace is given twice, and --trace counts")
            values["trace"] = self.trace
        for name in ("trace", "trace_buildings"):  # a run folder must work from any folder
            if isinstance(path := values.get(name), str | Path):
                values[name] = Path(path).absolute()
        for name in values.keys() & self.own_parts:
            warn(f"{name} is given twice, and --set counts over --part")
        if self._file():  # a file may be whole only with these
            return resolve_scenario(self._file(), None, **self.own_parts | values)
        return self.base(default).replace(**values)

    def scenarios_named(self, names: Sequence[str]) -> list[WorldSettings]:
        """Other tasks or files, with the same changes."""
        return [replace(self, task=name, scenario=None).resolve(None) for name in names]

    def settings(self, default: ScenarioLike, more: dict[str, object] | None = None) -> Settings:
        """The `--set` values, and `more`, by whom they are for."""
        values = parse_assignments(self.assignments) | dict(self.code.learner_parts)
        for name in values.keys() & self.mixing:
            warn(f"{name} is given twice, and --{name} counts")
        values |= self.mixing | (more or {})
        return split_settings(values, self.setting_names(default))

    def entries(
        self, policies: Sequence[str], default: ScenarioLike
    ) -> list[tuple[Entry, WorldSettings]]:
        """Each policy with its settings, and its scenario. A run folder brings its own default."""
        found, sources = [], parse_sources(policies)
        for index, source in enumerate(sources.values()):
            own_default = (
                source.run(**self.own_parts).scenario if isinstance(source, RunFolder) else default
            )
            settings, fields = self.settings(own_default), self.setting_names(own_default)
            entry = parse_entries(sources, settings.policies, fields)[index]
            found.append((entry, self.resolve(own_default, settings.scenario)))
        return found

    def setting_names(self, default: ScenarioLike) -> list[str]:
        """Those of the world that is meant."""
        file = self._file()
        if file is None:
            return list(self.base(default).to_dict())
        return list(get_world(read_scenario_file(file)[0]).settings.__dataclass_fields__)

    def named_task(self) -> Task | None:
        """The task that the options name, if any."""
        return TASKS.get(self._named() or "")

    def is_anonymous(self, scenario: WorldSettings) -> bool:
        """A scenario that is made from an anonymous task stays so."""
        task = self.named_task() or matching_task(scenario)
        return bool(task and task.anonymous)

    def _named(self) -> str | None:
        """The task or the id, from either option."""
        if self.task is not None and self.scenario is not None:
            raise ValueError("give --task or --scenario, not both")
        _ = self.own_parts  # the user's modules may register a world
        given = self.task if self.scenario is None else str(self.scenario)
        if given is None or given.endswith(".toml"):
            return None
        return given if self.task is not None or is_scenario_name(given) else None

    def _file(self) -> Path | None:
        given = self.scenario or self.task
        return None if self._named() is not None or given is None else Path(given)
