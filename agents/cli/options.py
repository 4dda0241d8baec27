"""Options that several commands share, and their translation into problems and methods."""

import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from ..catalogue import LEARNER_PARTS
from ..experiments.planning import specify_apart
from ..experiments.problems import Problem, as_task
from ..experiments.resolving import check_all_taken, specify, split_options
from ..experiments.specification import Specification
from ..loading import is_run_folder, parse_policy
from ..users_code import Reference, imported, loaded_parts

if TYPE_CHECKING:  # It needs torch.
    from ..runs.run import Run

Assignments = Annotated[list[str], Parameter(name="--set", json_list=False)]
Many = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def parse_assignments(assignments: Sequence[str]) -> dict[str, object]:
    """Read `name=value` items. A value is TOML, or else plain text."""
    pairs = []
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise ValueError(f"--set takes name=value, not {assignment!r}")
        pairs.append((name, parse_value(text)))
    return once_each(pairs)


def once_each(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dict of the pairs, unless a name has two values."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise ValueError(f"{name} is given twice")
    return values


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
    return {name: label for name, _, label in parts} or None


def split_commas(items: Sequence[str] | None) -> list[str]:
    """Let "a,b" stand for "a b"."""
    return [part for item in items or () for part in item.split(",") if part]


def split_name(text: str) -> tuple[str, str]:
    """The name and the policy of `[NAME=]POLICY`."""
    if "=" not in text or is_run_folder(text):
        return text, text
    name, _, spec = text.partition("=")
    if not name or not spec:
        raise ValueError(f"a policy is renamed as NAME=POLICY, not as {text!r}")
    return name, spec


def parse_policies(texts: Sequence[str]) -> dict[str, str]:
    """The policy of each `[NAME=]POLICY`, by its name."""
    return once_each(map(split_name, texts))


def by_row(key: str, items: Sequence[str]) -> list[tuple[str, str]]:
    """For each `[NAME=]VALUE` of an option, its key as `compare` takes it and its value."""
    parts = (("", "", item) if Path(item).exists() else item.rpartition("=") for item in items)
    return [(f"{name}.{key}" if name else key, value) for name, _, value in parts]


def gathered(pairs: Iterable[tuple[str, object]]) -> dict[str, list[object]]:
    """The values of each key, in their order."""
    lists: dict[str, list[object]] = {}
    for key, value in pairs:
        lists.setdefault(key, []).append(value)
    return lists


def _reference(option: str, spec: str) -> Reference:
    found = Reference.find(spec)
    if found is None:
        raise ValueError(f"{option} takes module:name or file.py:name, not {spec!r}")
    return found


def _references(option: str, items: Sequence[str]) -> dict[str, Reference]:
    named = once_each(item.partition("=")[::2] for item in items)
    return {name: _reference(f"{option} {name}=", spec) for name, spec in named.items()}


@Parameter(name="*")
@dataclass(kw_only=True)
class SharedOptions:
    """Settings, a user's own code, and what stands between a policy and the environment.

    Parameters
    ----------
    assignments
        key=value for the scenario, or else for every learner; NAME.key=value for one policy. The
        value none unsets a setting. It may be repeated.
    trace
        SUMO or ns-2 traffic, in place of the built-in roads.
    imports
        A module or .py file that registers an environment or a task. It may be repeated.
    parts
        SETTING=module:name, for your own path_loss, rate_law, traffic, arrivals, messages,
        link_model, drops or evaluation_drops, or a learner's network, strategy or cluster.
        NAME.SETTING=... is for one policy. It may be repeated.
    wrappers
        [NAME=]module:Class of a BatchWrapper, for every policy or for one. Repeat it for several,
        innermost first.
    interfaces
        [NAME=]raw, per-resource or shortlist, for every policy or for one. By default a policy
        keeps its own, and the reference learners train through the shortlist.
    metrics
        NAME=module:function, for your own metric of an episode's records, or a per_step metric. It
        may be repeated.
    others
        For a mixed fleet, what the other vehicles run: a name from `cv2x list`, a run folder or
        module:factory.
    share
        With --others, your part of the agents, from 0 to 1.
    """

    assignments: Assignments = field(default_factory=list)
    trace: Path | None = None
    imports: Annotated[list[str], Parameter(name="--import")] = field(default_factory=list)
    parts: Annotated[list[str], Parameter(name="--part")] = field(default_factory=list)
    wrappers: Annotated[list[str], Parameter(name="--wrapper")] = field(default_factory=list)
    interfaces: Annotated[list[str], Parameter(name="--interface")] = field(default_factory=list)
    metrics: Annotated[list[str], Parameter(name="--metric")] = field(default_factory=list)
    others: str | None = None
    share: float | None = None

    def modules(self) -> tuple[Reference, ...]:
        """Those that each run imports first. This imports them here too."""
        return imported([*self.imports, *self._scenario_parts().values()])

    def _scenario_parts(self) -> dict[str, Reference]:
        parts = _references("--part", self.parts).items()
        return {name: x for name, x in parts if name.rpartition(".")[2] not in LEARNER_PARTS}

    def stored_run(self, folder: Path) -> "Run":
        """What a run folder trained, with the user's parts of its scenario."""
        from ..runs.run import Run

        return Run.read(folder, **loaded_parts(self._scenario_parts()))

    def own_metrics(self) -> dict[str, Any]:
        """References to them, by name."""
        return _references("--metric", self.metrics)

    def settings(self) -> dict[str, Any]:
        """All the other options, as the `settings` of `compare`."""
        self.modules()
        parts = _references("--part", self.parts) | loaded_parts(self._scenario_parts())
        others: object = self.others
        if self.others is not None:
            is_folder = is_run_folder(self.others)
            others = Path(self.others) if is_folder else Reference.find(self.others) or others
        named = {"trace": self.trace, "others": others, "share": self.share}
        wrappers = [(k, _reference("--wrapper", x)) for k, x in by_row("wrappers", self.wrappers)]
        return once_each(
            [
                *parse_assignments(self.assignments).items(),
                *parts.items(),
                *((name, value) for name, value in named.items() if value is not None),
                *gathered(wrappers).items(),
                *by_row("interface", self.interfaces),
            ]
        )


@Parameter(name="*")
@dataclass(kw_only=True)
class EnvironmentOptions(SharedOptions):
    """Which scenario to simulate.

    Parameters
    ----------
    task
        A task from `cv2x list`, or an environment id for its defaults.
    scenario
        A scenario TOML file or an environment id, in place of a task.
    """

    task: str | None = None
    scenario: str | None = None

    def problem(self) -> str | None:
        """The task, id or file that was named."""
        if self.task is not None and self.scenario is not None:
            raise ValueError("give --task or --scenario, not both")
        return self.task or self.scenario

    def specifications(
        self, policies: Sequence[str], default: Problem, anonymous: bool = False
    ) -> list[Specification]:
        """For the commands that only play. A run folder brings its own default scenario."""
        settings = self.settings()
        found = []
        for name, spec in parse_policies(policies).items():
            policy = parse_policy(spec)
            problem = self.problem() or default
            if isinstance(policy, Path) and not self.problem():
                problem = self.stored_run(policy).scenario
            task = as_task(problem, settings, anonymous)
            task = replace(task, metrics={**(task.metrics or {}), **self.own_metrics()})
            point = (task, *split_options(name, settings, task))
            if len(policies) > 1:  # One policy's code must not reach another's.
                (one,) = specify_apart(name, policy, [point], self.modules(), trains=False)
            else:
                one = specify(name, policy, *point, trains=False)
            found.append(replace(one, imports=self.modules()))
        if found:
            check_all_taken(settings, found)
        return found
