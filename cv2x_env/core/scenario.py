"""The settings that all environments have in common, and their TOML files."""

import json
import os
import re
import sys
import tomllib
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol, Self, runtime_checkable

from gymnasium.spaces import Box, Discrete

from .arrays import Array
from .definition import World
from .files import PathLike, read_text, write_atomically
from .layout import SpaceLayout
from .settings import Settings, SettingTypeError, part, setting

# A file of format 2 names its environment. One of format 1 describes the default environment.
FORMAT_VERSION = 2
MAX_CYCLES = 10**12
MIXING = ("others", "share")
_MAX_FILE_BYTES = 1 << 20
_SLASH = re.compile(r"[/\\]")
# A warning never points at a line in one of these packages.
_NOT_USERS = {"cv2x_env", "cv2x_agents", *sys.stdlib_module_names}


class ScenarioWarning(UserWarning):
    """A setting can have no effect, or a scenario leaves little or nothing to measure."""


def warn(message: str) -> None:
    """Issue a ScenarioWarning at the user's own line. Python shows each text once for a line."""
    users_levels = (
        level
        for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe()), start=1)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_USERS
        and "-packages" not in frame.f_code.co_filename
    )
    warnings.warn(message, ScenarioWarning, stacklevel=next(users_levels, 1))


@runtime_checkable
class _Factory(Protocol):
    """The object that the commands build from `--others module:factory`."""

    def build(self, scenario: "WorldSettings", seed: int, /) -> object: ...


@runtime_checkable
class DataPart(Protocol):
    """A user's part that is plain data, so that a scenario file can hold all of it."""

    def as_tables(self) -> list[dict[str, Any]]: ...


def as_folder(others: object) -> Path | None:
    """Return the run folder that `others` names, or None. A bare word is a policy's name."""
    is_path = isinstance(others, os.PathLike) or (isinstance(others, str) and _SLASH.search(others))
    return Path(os.fspath(others)) if is_path else None  # type: ignore[call-overload]


@dataclass(frozen=True, kw_only=True)
class WorldSettings(Settings):
    """Episodes, and other vehicles.

    This is the base of every environment's frozen, checked settings. A subclass is a dataclass with
    `frozen=True` and `kw_only=True`. It declares its fields with `setting`, and defines
    `num_agents`, `observation_size` and `num_actions`. It inherits the settings `world`,
    `max_cycles`, `others` and `share`.

    Attributes:
        observation_bounds: The lower and the upper bound of every observed value. The default is 0
            and 1.
        shape_fields: The names of the settings that must agree for a trained policy to fit.
    """

    definition: ClassVar[World]  # `register` sets this.
    # In a scenario file, these paths are relative to the file.
    path_fields: ClassVar[tuple[str, ...]] = ()
    # These settings change the reward, but no metric.
    reward_fields: ClassVar[tuple[str, ...]] = ("reward",)
    # A trained policy fits a scenario only if these settings agree.
    shape_fields: ClassVar[tuple[str, ...]] = ()
    # The results of the first release lack these settings.
    later_fields: ClassVar[tuple[str, ...]] = ()
    # For a setting that was added later, this is the value that gives the behaviour from before, if
    # its default does not.
    earlier_defaults: ClassVar[dict[str, object]] = {}
    # This says whether an action leaves no effect after `cycle_steps` steps.
    forgets_actions: ClassVar[bool] = False
    observation_bounds: ClassVar[tuple[float, float]] = (0.0, 1.0)

    world: Literal["fresh", "persistent"] = "fresh"
    """What a `reset()` without a seed does: `"fresh"` makes a new drop of vehicles, and
    `"persistent"` lets the same vehicles drive on.
    """
    max_cycles: int = setting(100, 1, MAX_CYCLES)
    """The number of steps in an episode."""
    others: object = part(None, methods=(), takes_text=True)
    """The policy that the other vehicles of a mixed fleet follow. Give a name from `cv2x list`, the
    path of a run folder (with a slash in it), or a policy object. It needs `share` too."""
    share: float | None = setting(None, 0, 1)
    """The fraction of the agents that are yours in a mixed fleet. The rest follow `others`. Which
    agents are yours is drawn anew for each drop."""

    def __post_init__(self) -> None:
        if folder := as_folder(self.others):
            object.__setattr__(self, "others", str(folder.absolute()))
        super().__post_init__()
        if not (callable(self.others) or isinstance(self.others, str | _Factory | None)):
            raise SettingTypeError(
                f"others must be a policy's name, a run folder or a policy, not {self.others!r:.60}"
            )
        vars(self).update(self.dependent_defaults() | self.given())

    def dependent_defaults(self) -> dict[str, object]:
        """Return the defaults that depend on other settings. A value that the user gave wins."""
        return {}

    @property
    def is_mixed(self) -> bool:
        """Whether other vehicles, which run a policy of their own, share the road."""
        return self.others is not None or self.share is not None

    @property
    def names_reward(self) -> bool:
        """Whether the constructor, `replace` or a scenario file got `reward`, even its default."""
        return "reward" in self.given()

    @property
    def num_own_agents(self) -> int:
        """The number of your agents in one copy. That is all, or in a mixed fleet their `share`."""
        return self.num_agents if self.share is None else round(self.share * self.num_agents)

    @property
    def is_part_of_fleet(self) -> bool:
        """Whether some of the agents are not yours."""
        return self.num_own_agents < self.num_agents

    def unmixed(self) -> Self:
        """Remove the other vehicles' policy from a mixed fleet.

        Returns:
            The same scenario, with every agent yours.
        """
        return self.replace(**dict.fromkeys(MIXING)) if self.is_mixed else self

    @classmethod
    def _path_names(cls, others: object) -> tuple[str, ...]:
        return (*cls.path_fields, "others") if as_folder(others) else cls.path_fields

    def named_files(self) -> dict[str, str]:
        """Return the settings that hold a path, by name."""
        names = self._path_names(self.others)
        return {name: path for name in names if isinstance(path := vars(self)[name], str) and path}

    @property
    def num_agents(self) -> int:
        """How many agents one copy has."""
        raise NotImplementedError(f"{type(self).__name__} must define num_agents")

    @property
    def observation_size(self) -> int:
        """The number of values that one agent observes."""
        raise NotImplementedError(f"{type(self).__name__} must define observation_size")

    @property
    def num_actions(self) -> int:
        """The number of actions that one agent chooses among."""
        raise NotImplementedError(f"{type(self).__name__} must define num_actions")

    @property
    def rewards_are_shares(self) -> bool:
        """Whether the agents' rewards add up to the team's. If not, each gets the team's."""
        return True

    # Hints for learners

    @property
    def cycle_steps(self) -> int:
        """After this many steps the agents' work repeats."""
        return 1

    @property
    def reward_scale(self) -> float:
        """A factor that makes one agent's effect on its reward about 1."""
        return 1.0

    @property
    def late_agents(self) -> tuple[int, ...]:
        """The indices of the agents that start switched off."""
        return ()

    def observation_scale(self) -> tuple[float | Array, float | Array]:
        """A centre and a factor for each observed value, which bring it to about +-1."""
        return 0.0, 1.0

    def space_layout(self) -> SpaceLayout | None:
        """Say what the observed values and the actions mean, so that the interfaces can be used.

        Returns:
            A `SpaceLayout`. The default is None, which leaves only the raw interface.
        """
        return None

    # For the framework

    def pictured_steps(self, animated: bool) -> int:
        """Say how long `cv2x render` plays by default.

        Args:
            animated: Whether it writes a GIF.

        Returns:
            A number of steps.
        """
        return min(self.max_cycles, 10)

    def main_metrics(self) -> Mapping[str, str]:
        """Return the main metrics and their labels. By default they are the environment's."""
        return self.definition.metrics

    def action_space(self) -> Discrete | Box:
        """Make a new space of one agent's actions."""
        return Discrete(self.num_actions)

    @property
    def control_space(self) -> Discrete | Box | None:
        """The space of one agent's controls, if the scenario's link model has any."""
        return None

    def fixed_drops(self, evaluation: bool = False) -> Sequence[int]:
        """Identify the drops, if they are a fixed set.

        Args:
            evaluation: Whether to give those of evaluation, in place of those of training.

        Returns:
            A key for each drop, by its content. There is none if the drops are always new.
        """
        return ()

    def action_choices(self) -> dict[str, tuple[object, ...]]:
        """If an action picks one value from each of several lists, return those lists.

        In the order of the actions, the value of the first list changes slowest.
        """
        return {}

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield each group of settings that can have no effect here, with the reason."""
        return iter(())

    def why_unused(self, name: str) -> str | None:
        """Say why a setting can have no effect in this scenario.

        Args:
            name: The setting's name.

        Returns:
            The reason, or None if the setting can have an effect.
        """
        return next((reason for names, reason in self.unused_settings() if name in names), None)

    def can_play(self, baseline: str) -> bool:
        """Say whether this scenario has the actions that a baseline needs.

        Args:
            baseline: A name from its environment's `baselines`.

        Returns:
            By default True.
        """
        return True

    def concerns(self) -> Iterator[str]:
        """Yield the warnings that a user should see before running this scenario."""
        changed = self.changed()

        # A setting without effect is not the user's doing if a task has the same value.
        def is_users(name: str) -> bool:
            tasks = (task.scenario for task in self.definition.tasks)
            return not any(vars(x)[name] == changed[name] and x.why_unused(name) for x in tasks)

        for names, reason in self.unused_settings():
            if idle := [name for name in names if name in changed and is_users(name)]:
                yield f"{', '.join(idle)} can have no effect: {reason}"

    @classmethod
    def method_fields(cls) -> set[str]:
        """Name the settings that belong to the method, which are its reward and kind of power."""
        return {*cls.reward_fields, "continuous_power"} & cls.__dataclass_fields__.keys()

    def same_physics(self, other: "WorldSettings") -> bool:
        """Compare two scenarios.

        Args:
            other: Another scenario.

        Returns:
            Whether the two differ at most in their `method_fields`.
        """
        names = self.to_dict().keys() - self.method_fields()
        return type(self) is type(other) and all(vars(self)[x] == vars(other)[x] for x in names)

    @classmethod
    def load(cls, path: PathLike, **changes: object) -> Self:
        """Read a TOML file, in UTF-8 or UTF-16. Paths in it are relative to the file.

        Args:
            path: The file. It needs only the settings that it changes.
            **changes: Values that replace the file's.

        Returns:
            The checked settings. A file of an earlier version of the environment keeps its physics.

        Raises:
            ValueError: If the file is damaged, is for another environment, or has a bad setting.
        """
        environment, values = read_scenario_file(path)
        if earlier := cls.definition.earlier_version(environment):
            return earlier.settings.load(path, **changes)
        if environment not in (None, cls.definition.id):
            raise ValueError(f"{path} is a scenario of {environment}, not of {cls.definition.id}")
        for name in cls._path_names(values.get("others")):
            if isinstance(values.get(name), str):
                values[name] = Path(path).absolute().parent / values[name]
        try:
            values |= changes
            return cls(**values)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write every setting as TOML, but for those that were left open.

        A setting is left open if it was never named and is the reward, which a learner may then
        choose, or has a default that follows other settings.

        Args:
            path: The file, which is replaced in one step.
        """
        values = {"format_version": FORMAT_VERSION, "environment": self.definition.id}
        left_open = {"reward", *self.dependent_defaults()} - self.given().keys()
        lines = []
        for name, value in (values | self.to_dict()).items():
            if value is not None and name not in left_open:
                if name in self.path_fields and isinstance(value, str):
                    value = str(Path(value).absolute())
                elif isinstance(own := vars(self).get(name), DataPart):
                    value = own.as_tables()
                lines.append(f"{name} = {_as_toml(value)}\n")
        text = "".join(lines)
        if len(text) > _MAX_FILE_BYTES:
            raise ValueError(
                f"{path} would be over the limit of {_MAX_FILE_BYTES:,} bytes for a scenario file; "
                "keep long lists, such as drops, in a file of their own"
            )
        write_atomically(path, text)


def read_scenario_file(path: PathLike) -> tuple[str | None, dict[str, Any]]:
    """Return the environment that a file names, or None, and the file's settings."""
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    version = values.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path}: format_version is {version!r}, and this release reads up to {FORMAT_VERSION}"
        )
    return values.pop("environment", None), values


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_as_toml(x)}' for key, x in value.items())} }}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + "".join(f"  {_as_toml(table)},\n" for table in value) + "]"
    # JSON spells finite numbers, booleans, strings and lists as TOML does.
    return json.dumps(value, ensure_ascii=False)
