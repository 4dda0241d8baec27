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

if TYPE_CHECKING:  # This import needs torch.
    from ..runs.run import Run

Assignments = Annotated[list[str], Parameter(name="--set", json_list=False)]
Many = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def parse_assignments(assignments: Sequence[str]) -> dict[str, object]:
    """Read `name=value` items into a dict, with each value as `parse_value` reads it."""
    pairs = []
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise ValueError(f"--set takes name=value, not {assignment!r}")
        pairs.append((name, parse_value(text)))
    return once_each(pairs)


def once_each(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dict, and raise if a name has two different values."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise ValueError(f"{name} is given twice")
    return values


def parse_value(text: str) -> object:
    """Read a value as TOML, or return it as plain text if it is no valid TOML."""
    try:
        spelt = text.lower() if text in ("True", "False") else text
        return tomllib.loads(f"value = {spelt}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_rows(items: Sequence[str] | None) -> dict[str, str] | None:
    """Read `NAME[=LABEL]` items into labels by name, or return None if there are no items."""
    parts = [item.partition("=") for item in items or ()]
    return {name: label for name, _, label in parts} or None


def split_commas(items: Sequence[str] | None) -> list[str]:
    """Split each item at its commas, so that "a,b" means the same as "a b"."""
    return [part for item in items or () for part in item.split(",") if part]


def split_name(text: str) -> tuple[str, str]:
    """Split `[NAME=]POLICY` into the name and the policy. The default name is the policy."""
    if "=" not in text or is_run_folder(text):
        return text, text
    name, _, spec = text.partition("=")
    if not name or not spec:
        raise ValueError(f"a policy is renamed as NAME=POLICY, not as {text!r}")
    return name, spec


def parse_policies(texts: Sequence[str]) -> dict[str, str]:
    """Read `[NAME=]POLICY` items into policies by name."""
    return once_each(map(split_name, texts))


def by_row(key: str, items: Sequence[str]) -> list[tuple[str, str]]:
    """Turn an option's `[NAME=]VALUE` items into the (key, value) pairs that `compare` takes."""
    parts = (("", "", item) if Path(item).exists() else item.rpartition("=") for item in items)
    return [(f"{name}.{key}" if name else key, value) for name, _, value in parts]


def gathered(pairs: Iterable[tuple[str, object]]) -> dict[str, list[object]]:
    """Collect the values of each key into a list, in the order given."""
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
    """The options for settings, the user's own code, interfaces, wrappers and mixed fleets.

    Parameters
    ----------
    assignments
        Change a setting, as key=value. The key is a setting of the scenario, or else of every
        learner. NAME.key=value is for one policy only. The value none unsets a setting. This option
        may be repeated.
    trace
        A SUMO or ns-2 file of traffic, to use in place of the built-in roads.
    imports
        A module or .py file to import first, such as one that registers an environment or a task.
        This option may be repeated.
    parts
        Give a setting your own function or object, as SETTING=module:name. The setting may be
        path_loss, rate_law, traffic, arrivals, messages, link_model, drops or evaluation_drops, or
        a learner's network, strategy or cluster. NAME.SETTING=... is for one policy only. This
        option may be repeated.
    wrappers
        A subclass of BatchWrapper, as module:Class. NAME=module:Class is for one policy only.
        Repeat this option for several wrappers, innermost first.
    interfaces
        What the agents observe and what their actions mean: raw, per-resource or shortlist.
        NAME=INTERFACE is for one policy only. By default a policy keeps its own interface, and the
        reference learners train through the shortlist.
    metrics
        Add your own metric, as NAME=module:function. It is a function of one episode's records, or
        a per_step metric. This option may be repeated.
    others
        The policy of the other vehicles in a mixed fleet: a name from `cv2x list`, a run folder or
        module:factory.
    share
        With --others, the fraction of the agents that run your policy, from 0 to 1.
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
        """Import the user's modules, and return them so that each run can import them first."""
        return imported([*self.imports, *self._scenario_parts().values()])

    def _scenario_parts(self) -> dict[str, Reference]:
        parts = _references("--part", self.parts).items()
        return {name: x for name, x in parts if name.rpartition(".")[2] not in LEARNER_PARTS}

    def stored_run(self, folder: Path) -> "Run":
        """Read a run folder's description, with the scenario's parts that `--part` gives."""
        from ..runs.run import Run

        return Run.read(folder, **loaded_parts(self._scenario_parts()))

    def own_metrics(self) -> dict[str, Any]:
        """Return a reference to each function of `--metric`, by the metric's name."""
        return _references("--metric", self.metrics)

    def settings(self) -> dict[str, Any]:
        """Return all options but `--import` and `--metric`, as the `settings` of `compare`."""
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
    """The shared options, and those that choose one scenario to simulate.

    Parameters
    ----------
    task
        A task from `cv2x list`, or an environment id for that environment's default settings.
    scenario
        A scenario TOML file or an environment id, in place of a task.
    """

    task: str | None = None
    scenario: str | None = None

    def problem(self) -> str | None:
        """Return the task, environment id or file that was named, or None."""
        if self.task is not None and self.scenario is not None:
            raise ValueError("give --task or --scenario, not both")
        return self.task or self.scenario

    def specifications(
        self, policies: Sequence[str], default: Problem, anonymous: bool = False
    ) -> list[Specification]:
        """Resolve each policy into a specification, for the commands that do not train.

        If no problem was named, a run folder uses its own scenario and any other policy `default`.
        """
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
