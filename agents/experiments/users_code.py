"""The modules, parts and wrappers that a user names on the command line."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from cv2x_env import BatchEnv, WorldSettings
from cv2x_env.benchmark.own_metrics import OwnMetrics
from cv2x_env.core.scenario import warn
from cv2x_env.envs.stack import wrapped
from cv2x_env.interfaces.simulator import RAW

from ..catalogue import LEARNER_PARTS
from ..loading import UserFactory


def users_object(option: str, spec: str) -> UserFactory:
    """What a `module:name` on the command line refers to."""
    found = UserFactory.find(spec)
    if found is None:
        raise ValueError(f"{option} takes module:name or file.py:name, not {spec!r}")
    return found


def _named_objects(option: str, kind: str, items: Sequence[str]) -> dict[str, UserFactory]:
    named = dict(item.partition("=")[::2] for item in items)
    if len(named) < len(items):
        warn(f"{option} names a {kind} twice, and the last one counts")
    return {name: users_object(f"{option} {name}=", spec) for name, spec in named.items()}


@dataclass(frozen=True)
class UsersCode:
    """References, which can travel to a worker."""

    imports: Sequence[UserFactory] = ()
    parts: Mapping[str, UserFactory] = dataclasses.field(default_factory=dict)
    wrappers: Sequence[UserFactory] = ()
    metrics: Mapping[str, UserFactory] = dataclasses.field(default_factory=dict)
    learner_parts: Mapping[str, UserFactory] = dataclasses.field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        imports: Sequence[str],
        parts: Sequence[str],
        wrappers: Sequence[str],
        metrics: Sequence[str] = (),
    ) -> Self:
        """From the options' text."""
        named = _named_objects("--part", "setting", parts)
        of_learners = [name for name in named if name.rpartition(".")[2] in LEARNER_PARTS]
        return cls(
            [users_object("--import", f"{module}:__name__") for module in imports],
            {name: part for name, part in named.items() if name not in of_learners},
            [users_object("--wrapper", spec) for spec in wrappers],
            _named_objects("--metric", "metric", metrics),
            {name: named[name] for name in of_learners},
        )

    def factories(self) -> list[UserFactory]:
        """All of it."""
        named = (*self.parts.values(), *self.metrics.values(), *self.learner_parts.values())
        return [*self.imports, *named, *self.wrappers]

    def load_metrics(self) -> OwnMetrics:
        """The functions themselves."""
        return {name: metric.load() for name, metric in self.metrics.items()}

    def load_parts(self) -> dict[str, object]:
        """Import the modules, which may register worlds, and return the parts."""
        for module in self.imports:
            module.load_object()
        return {k: x if k == "others" else x.load_part() for k, x in self.parts.items()}

    def wrap(
        self, scenario: WorldSettings, interface: str | None = None
    ) -> WorldSettings | BatchEnv:
        """A wrapped BatchEnv of the scenario; with no wrapper and no interface, the scenario."""
        if not self.wrappers and interface in (None, RAW):
            return scenario
        return wrapped(scenario, interface, [wrapper.load() for wrapper in self.wrappers])
