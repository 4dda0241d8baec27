"""What every command makes of `[NAME=]POLICY` and of the settings that go with it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import unknown_name
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.interfaces.simulator import RAW

from ..catalogue import LEARNER_PARTS, ready_made
from ..loading import (
    ReadyMade,
    Report,
    RunFolder,
    Source,
    Trainable,
    UserFactory,
    is_run_folder,
    parse_source,
)
from .users_code import UsersCode


def has_no_agent(source: ScenarioLike) -> bool:
    """Whether the others of a mixed fleet have the whole road."""
    return scenario_of(source).is_mixed and scenario_of(source).share == 0


@dataclass(frozen=True)
class Entry:
    """A policy as a command was given it."""

    name: str  # in tables
    source: Source
    settings: Mapping[str, object] = field(default_factory=dict)

    @property
    def spec(self) -> str:
        """A built-in name, a run folder or module:factory."""
        return self.source.spec

    @property
    def factory(self) -> UserFactory | None:
        """The user's code that it comes from."""
        if isinstance(self.source, Trainable):
            return self.source.factory
        return self.source if isinstance(self.source, UserFactory) else None

    def environment(
        self,
        scenario: WorldSettings,
        code: UsersCode,
        interface: str | None,
        keeps_reward: bool = True,
    ) -> WorldSettings | BatchEnv:
        """The scenario, or a BatchEnv of it in the interface and the wrappers that apply.

        A learner takes its own default interface, and unless `keeps_reward` its default reward.
        """
        if has_no_agent(scenario):
            return scenario
        if isinstance(self.source, Trainable):
            default, changes = self.source.kind().defaults_for(scenario)
            scenario = scenario if keeps_reward else scenario.replace(**changes)
            env = code.wrap(scenario, interface or default)
            env = env if isinstance(env, BatchEnv) else BatchEnv(1, scenario)
            for one in env.wrappers() if interface is None else ():
                if one.env.interface != RAW and not one.changes_only_rewards:
                    warn(
                        f"{type(one).__name__} gets the observations, actions and masks of "
                        f"{self.spec}'s default interface, {default}. For the world's own, set "
                        "below_interface = True in its class or pass --interface raw; "
                        f"--interface {default} keeps these"
                    )
            return env
        if interface is None and isinstance(self.source, ReadyMade):
            interface = ready_made(self.spec, scenario.definition.id).interface
        if interface is None and isinstance(self.source, RunFolder):
            interface = self.source.run(**scenario.parts()).interface
        env = code.wrap(scenario, interface)
        if not (isinstance(env, BatchEnv) and isinstance(self.source, ReadyMade)):
            return env
        if (built_in := ready_made(self.spec, scenario.definition.id)).takes_any_spaces:
            return env
        if env.interface != RAW and env.interface == built_in.interface:
            return env
        spaces = [(one.observation_space, one.action_space) for one in (env, env.unwrapped)]
        if env.interface == RAW and spaces[0] == spaces[1]:
            return env
        lost = "--wrapper" if env.interface == RAW else "--interface or any --wrapper"
        warn(f"{self.spec} knows the world's own spaces only, so it runs without {lost}")
        return scenario

    @property
    def learns(self) -> bool:
        """Whether it may train when it is built."""
        return isinstance(self.source, Trainable | UserFactory)

    def load(
        self, env: ScenarioLike, seed: int, report: Report | None = None, *more: ScenarioLike
    ) -> Policy:
        """Build the policy. A factory may train on `more` too."""
        if has_no_agent(env):  # it is never asked
            return ReadyMade("uniform").build(env, seed)
        if isinstance(self.source, UserFactory):
            return self.source.build([env, *more], seed, report, **self.loaded_settings())
        return self.source.build(env, seed, **self.loaded_settings())

    def loaded_settings(self) -> dict[str, object]:
        """Its settings, with the user's functions in place of their references."""
        values = self.settings.items()
        return {key: x.load_part() if isinstance(x, UserFactory) else x for key, x in values}

    def described_settings(self) -> dict[str, object]:
        """Its settings as JSON values."""
        values = self.settings.items()
        return {
            key: f"{x.module}:{x.name}" if isinstance(x, UserFactory) else x for key, x in values
        }


class Settings(NamedTuple):
    """`--set` values, by whom they are for."""

    scenario: dict[str, object]
    policies: dict[str, object]  # under `NAME.key`, or under `key` for every learner


def split_settings(values: Mapping[str, object], scenario_fields: Collection[str]) -> Settings:
    """A bare key is the scenario's if the scenario has it."""
    ours = {key: value for key, value in values.items() if key in scenario_fields}
    return Settings(ours, {key: value for key, value in values.items() if key not in ours})


def split_name(text: str) -> tuple[str, str]:
    """The name and the policy of `[NAME=]POLICY`."""
    if "=" not in text or is_run_folder(text):
        return text, text
    name, _, spec = text.partition("=")
    if not name or not spec:
        raise ValueError(f"a policy is renamed as NAME=POLICY, not as {text!r}")
    return name, spec


def parse_sources(texts: Sequence[str], trains: bool = False) -> dict[str, Source]:
    """The source of each `[NAME=]POLICY`, by its name."""
    named: dict[str, str] = {}
    for name, spec in map(split_name, texts):
        if named.setdefault(name, spec) != spec:
            raise ValueError(f"two policies are named {name!r}")
    return {name: parse_source(spec, trains) for name, spec in named.items()}


def parse_entries(
    named: Mapping[str, Source],
    settings: Mapping[str, object],
    scenario_fields: Collection[str] = (),
) -> list[Entry]:
    """Give each policy its settings. One that no policy takes raises an error."""

    def takes_unaddressed(source: Source, key: str) -> bool:
        if not isinstance(source, Trainable):
            return key in LEARNER_PARTS and isinstance(source, RunFolder)
        if key in LEARNER_PARTS and source.factory is None:
            return key in source.kind().settings_type.__dataclass_fields__
        return True

    parts = [(*key.rpartition(".")[::2], value) for key, value in settings.items()]
    for owner, key, _ in parts:
        if owner and owner not in named:
            raise ValueError(unknown_name("policy in --set", owner, named))
        if key in scenario_fields and (not owner or isinstance(named[owner], Trainable)):
            raise ValueError(f"{key} is a setting of the scenario, not of {owner or 'a policy'}")
        if not owner and not any(takes_unaddressed(one, key) for one in named.values()):
            if key in LEARNER_PARTS:
                raise ValueError(
                    f"{key} is a part of a federated learner, and no policy here takes it"
                )
            hint = unknown_name("setting", key, scenario_fields)
            raise ValueError(f"{hint} (no learner is here; another policy's is NAME.{key})")
    entries = []
    for name, source in named.items():
        own = {key: x for owner, key, x in parts if not owner and takes_unaddressed(source, key)}
        own |= {key: x for owner, key, x in parts if owner == name}
        entries.append(Entry(name, source, own))
    return entries
