"""A task or a user's scenario, in a form that travels to a worker."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from cv2x_env import TASKS, Task, WorldSettings
from cv2x_env.benchmark.evaluation import default_episodes, ranking_metric
from cv2x_env.core.registry import get_world
from cv2x_env.interfaces.simulator import RAW

from ..runs.provenance import input_digests
from .users_code import UsersCode


@dataclass(frozen=True)
class TaskSpec:
    """`task` holds its settings as plain values, since a user's objects are imported, not sent."""

    task: Task
    environment: str
    code: UsersCode = dataclasses.field(default_factory=UsersCode)
    interface: str | None = None
    keeps_reward: bool = False  # the user has set it, so no learner's default replaces it
    metrics_of: str | None = None  # the imported task whose own metrics `open` looks up

    @classmethod
    def of_task(
        cls, task: Task, code: UsersCode | None = None, interface: str | None = None
    ) -> Self:
        """For a registered task."""
        plain = dataclasses.replace(task, scenario=task.scenario.to_dict())
        spec = cls(plain, task.scenario.definition.id, code or UsersCode(), interface)
        return spec._with_metrics_by_name(task)

    def _with_metrics_by_name(self, task: Task) -> Self:
        """A worker cannot unpickle a function of a file that it has not yet imported."""
        if not (task.metrics and self.code.imports and task.name in TASKS):
            return self
        plain = dataclasses.replace(self.task, metrics=None)
        return dataclasses.replace(self, task=plain, metrics_of=task.name)

    @classmethod
    def of_scenario(
        cls,
        name: str,
        scenario: WorldSettings,
        anonymous: bool,
        code: UsersCode,
        interface: str | None = None,
    ) -> Self:
        """For any other scenario."""
        ranking, episodes = (
            ranking_metric(scenario, anonymous),
            default_episodes(scenario, anonymous),
        )
        lower = scenario.definition.less_is_better(ranking)
        task = Task(name, 1, scenario, ranking, anonymous, episodes=episodes, lower_is_better=lower)
        return cls.of_task(task, code, interface)

    def ranked_as(self, task: Task | None) -> Self:
        """With the ranking and the metrics of the user's task that its scenario is made from."""
        if task is None or task in task.scenario.definition.tasks:
            return self
        rules = {name: getattr(task, name) for name in ("metric", "lower_is_better", "metrics")}
        ranked = dataclasses.replace(self, task=dataclasses.replace(self.task, **rules))
        return ranked._with_metrics_by_name(task)

    def open(self) -> Task:
        """The task, with its scenario as an object."""
        parts = self.code.load_parts()
        scenario = get_world(self.environment).settings(**self.task.scenario | parts)
        metrics = (TASKS[self.metrics_of] if self.metrics_of else self.task).metrics
        return dataclasses.replace(self.task, scenario=scenario, metrics=metrics)

    def plain(self) -> Self:
        """Without the wrappers and the interface."""
        code = dataclasses.replace(self.code, wrappers=())
        return dataclasses.replace(self, code=code, interface=None)

    def shown(self, source: Any) -> str | None:
        """The interface to insist on for `Entry.source`'s answer; None leaves it to the policy."""
        return self.interface and getattr(source, "interface", RAW)

    def changed_rewards(self) -> dict[str, Any]:
        """The settings in which it differs from the registered task, which are of the reward."""
        known = TASKS[self.task.name].scenario.to_dict() if self.task.name in TASKS else {}
        return {name: x for name, x in self.task.scenario.items() if known.get(name, x) != x}

    def request(self) -> dict[str, Any]:
        """All that decides what it simulates."""
        named: dict[str, Any] = {"task": self.task.name, "task_version": self.task.version}
        named |= {"interface": self.interface} if self.interface else {}
        named |= {"reward": self.task.scenario["reward"]} if self.keeps_reward else {}
        if self.task.name in TASKS and not self.code.imports:
            return named
        values, files = self.task.scenario, input_digests(self.open().scenario)
        return named | {"scenario": values, "anonymous": self.task.anonymous, "input_files": files}


Venue = TaskSpec  # its released name
