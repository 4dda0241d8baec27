"""What the settings of every world have in common, and their TOML files."""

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

FORMAT_VERSION = 2  # 2 names its environment; 1 is of the default one
MAX_CYCLES = 10**12
MIXING = ("others", "share")
_MAX_FILE_BYTES = 1 << 20
_SLASH = re.compile(r"[/\\]")
_NOT_USERS = {"cv2x_env", "cv2x_agents", *sys.stdlib_module_names}  # packages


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
    """What the commands make of `--others module:factory`."""

    def build(self, scenario: "WorldSettings", seed: int, /) -> object: ...


@runtime_checkable
class DataPart(Protocol):
    """A user's part that is plain data, so that a scenario file can hold all of it."""

    def as_tables(self) -> list[dict[str, Any]]: ...


def as_folder(others: object) -> Path | None:
    """The run folder that this value of `others` means. A bare word is a policy's name."""
    is_path = isinstance(others, os.PathLike) or (isinstance(others, str) and _SLASH.search(others))
    return Path(os.fspath(others)) if is_path else None  # type: ignore[call-overload]


@dataclass(frozen=True, kw_only=True)
class WorldSettings(Settings):
    """Episodes, and other vehicles.

    This is the base of every world's frozen, checked settings. A subclass is a dataclass with
    `frozen=True` and `kw_only=True`. It declares its fields with `setting`, and defines
    `num_agents`, `observation_size` and `num_actions`. It inherits the settings `world`,
    `max_cycles`, `others` and `share`.

    Attributes:
        observation_bounds: The least and the most of any observed value; by default 0 and 1.
        shape_fields: The names of the settings that must agree for a trained policy to fit.
    """

    definition: ClassVar[World]  # set by `register`
    path_fields: ClassVar[tuple[str, ...]] = ()  # in a file, these are relative to it
    reward_fields: ClassVar[tuple[str, ...]] = ("reward",)  # these change no metric
    shape_fields: ClassVar[tuple[str, ...]] = ()  # a trained policy fits only where these agree
    later_fields: ClassVar[tuple[str, ...]] = ()  # which the first release's results lack
    # What a setting was in effect before it existed, where its default is now another.
    earlier_defaults: ClassVar[dict[str, object]] = {}
    forgets_actions: ClassVar[bool] = False  # whether none shows after `cycle_steps`
    observation_bounds: ClassVar[tuple[float, float]] = (0.0, 1.0)

    world: Literal["fresh", "persistent"] = "fresh"
    """What a `reset()` without a seed does: `"fresh"` drops new vehicles, and `"persistent"` lets
    the traffic go on.
    """
    max_cycles: int = setting(100, 1, MAX_CYCLES)
    """Steps in an episode."""
    others: object = part(None, methods=(), takes_text=True)
    """For a mixed fleet, what the other vehicles run: a name from `cv2x list`, the path of a run
    folder (with a slash in it), or a policy."""
    share: float | None = setting(None, 0, 1)
    """With `others`, your part of the agents. Each drop draws anew which those are."""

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
        """The defaults that follow other settings. Each holds unless its setting is named."""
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
        """The agents of one copy that are yours: all, or in a mixed fleet their `share`."""
        return self.num_agents if self.share is None else round(self.share * self.num_agents)

    @property
    def is_part_of_fleet(self) -> bool:
        """Whether some of the agents are not yours."""
        return self.num_own_agents < self.num_agents

    def unmixed(self) -> Self:
        """Leave the others out.

        Returns:
            The same scenario, with every agent yours.
        """
        return self.replace(**dict.fromkeys(MIXING)) if self.is_mixed else self

    @classmethod
    def _path_names(cls, others: object) -> tuple[str, ...]:
        return (*cls.path_fields, "others") if as_folder(others) else cls.path_fields

    def named_files(self) -> dict[str, str]:
        """The paths among the settings."""
        names = self._path_names(self.others)
        return {name: path for name in names if isinstance(path := vars(self)[name], str) and path}

    @property
    def num_agents(self) -> int:
        """How many agents one copy has."""
        raise NotImplementedError(f"{type(self).__name__} must define num_agents")

    @property
    def observation_size(self) -> int:
        """Numbers that one agent observes."""
        raise NotImplementedError(f"{type(self).__name__} must define observation_size")

    @property
    def num_actions(self) -> int:
        """Actions that one agent chooses among."""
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
        """Those that start switched off."""
        return ()

    def observation_scale(self) -> tuple[float | Array, float | Array]:
        """A centre and a factor for each observed value, which bring it to about +-1."""
        return 0.0, 1.0

    def space_layout(self) -> SpaceLayout | None:
        """Say what the observed values and the actions mean, which gives the world its interfaces.

        Returns:
            A `SpaceLayout`; by default None, for the raw interface alone.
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
        """The world's `metrics`, unless this scenario is after something else."""
        return self.definition.metrics

    def action_space(self) -> Discrete | Box:
        """A new space of one agent's actions."""
        return Discrete(self.num_actions)

    @property
    def control_space(self) -> Discrete | Box | None:
        """The space of one agent's further choice under a link model, if there is one."""
        return None

    def fixed_drops(self, evaluation: bool = False) -> Sequence[int]:
        """A key for each drop of the training or the evaluation, if those are a fixed set."""
        return ()

    def action_choices(self) -> dict[str, tuple[object, ...]]:
        """Where an action is one value of each of some lists, those; the first changes slowest."""
        return {}

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Groups of settings that can have no effect in this scenario, each with the reason."""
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
        """What a user should hear before running this scenario."""
        changed = self.changed()

        def is_users(name: str) -> bool:  # What a task sets in vain is not the user's doing.
            tasks = (task.scenario for task in self.definition.tasks)
            return not any(vars(x)[name] == changed[name] and x.why_unused(name) for x in tasks)

        for names, reason in self.unused_settings():
            if idle := [name for name in names if name in changed and is_users(name)]:
                yield f"{', '.join(idle)} can have no effect: {reason}"

    @classmethod
    def method_fields(cls) -> set[str]:
        """The settings that a method chooses, and not the problem: its reward and kind of power."""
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
            ValueError: If the file is damaged, is of another world, or has a bad setting.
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
    """The environment that a file names, if it names one, and its settings."""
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
