"""What every command makes of `[NAME=]POLICY` and of the settings that go with it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import unknown_name
from cv2x_env.interfaces.simulator import RAW

from ..catalogue import (
    LEARNER_PARTS,
    LEARNERS,
    USERS_LEARNERS,
    learner_class,
    ready_made,
    ready_made_names,
)
from ..loading import UserFactory, is_run_folder, load_policy
from .users_code import UsersCode

if TYPE_CHECKING:
    from ..runs.learner import Learner


@dataclass(frozen=True)
class Entry:
    """A policy as a command was given it."""

    name: str  # in tables
    spec: str  # a built-in name, a run folder or module:factory
    settings: dict[str, Any] = field(default_factory=dict)
    learns: bool = False  # `spec` is a learner

    def source(
        self,
        scenario: WorldSettings,
        code: UsersCode,
        interface: str | None,
        keeps_reward: bool = True,
    ) -> Any:
        """The scenario, or a BatchEnv of it in the interface and the wrappers that apply.

        A learner takes its own default interface, and unless `keeps_reward` its default reward.
        """
        if self.learns:
            default, changes = self.learner().defaults_for(scenario)
            scenario = scenario if keeps_reward else scenario.replace(**changes)
            source = code.wrap(scenario, interface or default)
            return BatchEnv(1, scenario) if source is scenario else source
        if interface is None and is_run_folder(self.spec):
            from ..runs.run import Run

            interface = Run.read(self.spec, **scenario.parts()).interface
        source = code.wrap(scenario, interface)
        if source is scenario or not self._needs_own_spaces(scenario):
            return source
        bare = source.unwrapped
        spaces = [(one.observation_space, one.action_space) for one in (source, bare)]
        if source.interface == RAW and spaces[0] == spaces[1]:
            return source
        lost = "--wrapper" if source.interface == RAW else "--interface or any --wrapper"
        warn(f"{self.spec} knows the world's own spaces only, so it runs without {lost}")
        return scenario

    def learner(self) -> "type[Learner]":
        """The class of a built-in learner, or of the user's, which this imports."""
        factory = UserFactory.find(self.spec)
        if factory and factory.load() is not USERS_LEARNERS.get(factory.name):
            raise ValueError(f"{self.spec} is no subclass of cv2x_agents.runs.Learner")
        return learner_class(self.spec)

    def load(self, source: WorldSettings | BatchEnv, seed: int) -> Policy:
        """Build the policy."""
        return load_policy(self.spec, source, seed, **self.loaded_settings())

    def loaded_settings(self) -> dict[str, Any]:
        """Its settings, with the user's functions in place of their references."""
        values = self.settings.items()
        return {key: x.load_part() if isinstance(x, UserFactory) else x for key, x in values}

    def described_settings(self) -> dict[str, Any]:
        """Its settings as JSON values."""
        values = self.settings.items()
        return {
            key: f"{x.module}:{x.name}" if isinstance(x, UserFactory) else x for key, x in values
        }

    def _needs_own_spaces(self, scenario: WorldSettings) -> bool:
        if self.spec not in ready_made_names():
            return False
        return not ready_made(self.spec, scenario.definition.id).takes_any_spaces


class Settings(NamedTuple):
    """`--set` values, by whom they are for."""

    scenario: dict[str, Any]
    policies: dict[str, Any]  # under `NAME.key`, or under `key` for every learner


def split_settings(values: Mapping[str, Any], scenario_fields: Collection[str]) -> Settings:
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


def parse_entries(
    texts: Sequence[str],
    settings: Mapping[str, Any],
    scenario_fields: Collection[str] = (),
    users_learners: Collection[str] = (),
) -> list[Entry]:
    """Give each `[NAME=]POLICY` its settings. One that no policy takes raises an error."""
    named: dict[str, str] = {}
    learners = {*LEARNERS, *users_learners}
    for name, spec in map(split_name, texts):
        if named.setdefault(name, spec) != spec:
            raise ValueError(f"two policies are named {name!r}")

    def takes_unaddressed(spec: str, key: str) -> bool:
        if key in LEARNER_PARTS and spec in LEARNERS:
            return key in learner_class(spec).settings_type.__dataclass_fields__
        return spec in learners or (key in LEARNER_PARTS and is_run_folder(spec))

    parts = [(*key.rpartition(".")[::2], value) for key, value in settings.items()]
    for owner, key, _ in parts:
        if owner and owner not in named:
            raise ValueError(unknown_name("policy in --set", owner, named))
        if key in scenario_fields and (not owner or named[owner] in learners):
            raise ValueError(f"{key} is a setting of the scenario, not of {owner or 'a policy'}")
        if not owner and not any(takes_unaddressed(spec, key) for spec in named.values()):
            if key in LEARNER_PARTS:
                raise ValueError(f"{key} is a part of federated-dqn, and no policy here takes it")
            hint = unknown_name("setting", key, scenario_fields)
            raise ValueError(f"{hint} (no learner is here; another policy's is NAME.{key})")
    entries = []
    for name, spec in named.items():
        own = {key: x for owner, key, x in parts if not owner and takes_unaddressed(spec, key)}
        own |= {key: x for owner, key, x in parts if owner == name}
        entries.append(Entry(name, spec, own, spec in learners))
    return entries
