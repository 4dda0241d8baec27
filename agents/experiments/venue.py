"""A task or a user's scenario, in a form that travels to a worker."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import TASKS, BatchEnv, Task
from cv2x_env.benchmark.evaluation import default_episodes, ranking_metric
from cv2x_env.core.registry import get_world

from ..loading import UserFactory
from ..support.provenance import digest


def users_object(option: str, spec: str) -> UserFactory:
    """What a `module:name` on the command line refers to."""
    found = UserFactory.find(spec)
    if found is None:
        raise ValueError(f"{option} takes module:name or file.py:name, not {spec!r}")
    return found


@dataclass(frozen=True)
class UsersCode:
    """The modules, parts and wrappers that a user names on the command line."""

    imports: Sequence[UserFactory] = ()
    parts: Mapping[str, UserFactory] = dataclasses.field(default_factory=dict)
    wrappers: Sequence[UserFactory] = ()

    @classmethod
    def parse(cls, imports: Sequence[str], parts: Sequence[str], wrappers: Sequence[str]) -> Self:
        """From the options' text."""
        named = dict(part.partition("=")[::2] for part in parts)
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

    def wrap(self, scenario: Any) -> Any:
        """A wrapped BatchEnv of the scenario; without wrappers, the scenario."""
        env = BatchEnv(1, scenario) if self.wrappers else scenario
        for wrapper in self.wrappers:
            env = wrapper.load()(env)
            if not isinstance(env, BatchEnv):
                raise ValueError(f"--wrapper {wrapper.name} must be a cv2x_env.BatchWrapper")
        return env


@dataclass(frozen=True)
class Venue:
    """`task` holds its settings as plain values, since a user's objects are imported, not sent."""

    task: Task
    environment: str
    code: UsersCode = UsersCode()

    @classmethod
    def of_task(cls, task: Task, code: UsersCode | None = None) -> Self:
        """For a registered task."""
        plain = dataclasses.replace(task, scenario=task.scenario.to_dict())
        return cls(plain, task.scenario.definition.id, code or UsersCode())

    @classmethod
    def of_scenario(cls, name: str, scenario: Any, anonymous: bool, code: UsersCode) -> Self:
        """For any other scenario."""
        ranking, episodes = (
            ranking_metric(scenario, anonymous),
            default_episodes(scenario, anonymous),
        )
        return cls.of_task(Task(name, 1, scenario, ranking, anonymous, episodes=episodes), code)

    def open(self) -> Task:
        """The task, with its scenario as an object."""
        parts = self.code.load_parts()
        scenario = get_world(self.environment).settings(**self.task.scenario | parts)
        return dataclasses.replace(self.task, scenario=scenario)

    def request(self) -> dict[str, Any]:
        """All that decides what it simulates."""
        named: dict[str, Any] = {"task": self.task.name, "task_version": self.task.version}
        if self.task.name in TASKS and not self.code.imports:
            return named
        values, kind = self.task.scenario, get_world(self.environment).settings
        files = {name: digest(Path(values[name])) for name in kind.path_fields if values[name]}
        return named | {"scenario": values, "anonymous": self.task.anonymous, "input_files": files}
