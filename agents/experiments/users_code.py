"""The modules, parts and wrappers that a user names on the command line."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from cv2x_env import BatchEnv
from cv2x_env.core.scenario import warn
from cv2x_env.interfaces.simulator import RAW

from ..loading import UserFactory


def users_object(option: str, spec: str) -> UserFactory:
    """What a `module:name` on the command line refers to."""
    found = UserFactory.find(spec)
    if found is None:
        raise ValueError(f"{option} takes module:name or file.py:name, not {spec!r}")
    return found


@dataclass(frozen=True)
class UsersCode:
    """References, which can travel to a worker."""

    imports: Sequence[UserFactory] = ()
    parts: Mapping[str, UserFactory] = dataclasses.field(default_factory=dict)
    wrappers: Sequence[UserFactory] = ()

    @classmethod
    def parse(cls, imports: Sequence[str], parts: Sequence[str], wrappers: Sequence[str]) -> Self:
        """From the options' text."""
        named = dict(part.partition("=")[::2] for part in parts)
        if len(named) < len(parts):
            warn("--part names a setting twice, and the last one counts")
        return cls(
            [users_object("--import", f"{module}:__name__") for module in imports],
            {name: users_object(f"--part {name}=", spec) for name, spec in named.items()},
            [users_object("--wrapper", spec) for spec in wrappers],
        )

    def factories(self) -> list[UserFactory]:
        """All of it."""
        return [*self.imports, *self.parts.values(), *self.wrappers]

    def load_parts(self) -> dict[str, Any]:
        """Import the modules, which may register worlds, and return the parts."""
        for module in self.imports:
            module.load_object()
        found = {name: part.load_object() for name, part in self.parts.items()}
        return {name: part() if isinstance(part, type) else part for name, part in found.items()}

    def wrap(self, scenario: Any, interface: str | None = None) -> Any:
        """A wrapped BatchEnv of the scenario; with no wrapper and no interface, the scenario."""
        is_plain = not self.wrappers and interface in (None, RAW)
        env = scenario if is_plain else BatchEnv(1, scenario, interface=interface)
        for wrapper in self.wrappers:
            env = wrapper.load()(env)
            if not isinstance(env, BatchEnv):
                raise ValueError(f"--wrapper {wrapper.name} must be a cv2x_env.BatchWrapper")
        return env
