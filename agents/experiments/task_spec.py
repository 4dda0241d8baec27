"""A task or a user's scenario, in a form that travels to a worker."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypedDict

from cv2x_env import TASKS, WORLDS, BatchEnv, Task, World, WorldSettings, register
from cv2x_env.benchmark.evaluation import default_episodes, ranking_metric
from cv2x_env.benchmark.identity import content_digest, scenario_content
from cv2x_env.core.registry import get_world
from cv2x_env.envs.front import ScenarioLike
from cv2x_env.interfaces.simulator import RAW

from .users_code import UsersCode


class TaskRequest(TypedDict):
    """All that decides what a run simulates and measures, in JSON values."""

    task: str
    task_version: int
    scenario: dict[str, object]  # with digests in place of files and parts
    anonymous: bool
    metric: str
    lower_is_better: bool
    own_metrics: dict[str, str]  # the digests of the task's
    interface: str | None
    keeps_reward: bool
    trains_on: list[dict[str, object]]


@dataclass(frozen=True)
class TaskSpec:
    """`task` holds its settings as plain values, since a user's objects are imported, not sent."""

    task: Task
    environment: str
    code: UsersCode = dataclasses.field(default_factory=UsersCode)
    interface: str | None = None
    keeps_reward: bool = False  # the user has set it, so no learner's default replaces it
    metrics_of: str | None = None  # the imported task whose own metrics `open` looks up
    world: World | None = None  # one of `__main__`, which no worker can import

    @classmethod
    def of_task(
        cls, task: Task, code: UsersCode | None = None, interface: str | None = None
    ) -> Self:
        """For a registered task."""
        plain = dataclasses.replace(task, scenario=task.scenario.to_dict())
        world = task.scenario.definition
        held = world if world.settings.__module__ == "__main__" else None
        spec = cls(plain, world.id, code or UsersCode(), interface, world=held)
        return spec._with_metrics_by_name(task).trained_on(task.trains_on)

    def trained_on(self, scenarios: Sequence[WorldSettings]) -> Self:
        """With these for what learns; with none, it trains on the task's own."""
        for world in {one.definition.id for one in scenarios} - {self.environment}:
            raise ValueError(f"what trains in {world} cannot be judged in {self.environment}")
        plain = tuple(scenario.to_dict() for scenario in scenarios)
        return dataclasses.replace(self, task=dataclasses.replace(self.task, trains_on=plain))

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
        rules = {name: vars(task)[name] for name in ("metric", "lower_is_better", "metrics")}
        ranked = dataclasses.replace(self, task=dataclasses.replace(self.task, **rules))
        return ranked._with_metrics_by_name(task)

    def open(self) -> Task:
        """The task, with its scenario as an object."""
        parts = self.code.load_parts()
        if self.world and WORLDS.get(self.environment) is not self.world:
            register(self.world)
        given = (self.task.scenario, *self.task.trains_on)
        kind, of_road = get_world(self.environment).settings, parts.keys() - {"others"}
        scenario, *training = (
            kind(**x | {k: parts[k] for k in parts if k in of_road or isinstance(x[k], dict)})
            for x in given
        )
        rewards = {k: x for k, x in scenario.changed().items() if k in scenario.reward_fields}
        training = [one.replace(**rewards) for one in training]
        metrics = (TASKS[self.metrics_of] if self.metrics_of else self.task).metrics
        return dataclasses.replace(
            self.task, scenario=scenario, metrics=metrics, trains_on=tuple(training)
        )

    def plain(self) -> Self:
        """Without the wrappers, the interface and the learners' parts."""
        code = dataclasses.replace(self.code, wrappers=(), learner_parts={})
        return dataclasses.replace(self, code=code, interface=None)

    def shown(self, env: ScenarioLike) -> str | None:
        """The interface to insist on in `Entry.environment`; None leaves it to the policy."""
        return self.interface and (env.interface if isinstance(env, BatchEnv) else RAW)

    def changed_rewards(self) -> dict[str, object]:
        """The settings in which it differs from the registered task, which are of the reward."""
        known = TASKS[self.task.name].scenario.to_dict() if self.task.name in TASKS else {}
        return {name: x for name, x in self.task.scenario.items() if known.get(name, x) != x}

    def request(self) -> TaskRequest:
        """What a stored run must have been asked, to stand for one of this."""
        task = self.open()
        return TaskRequest(
            task=task.name,
            task_version=task.version,
            scenario=self.task.scenario | scenario_content(task.scenario),
            anonymous=task.anonymous,
            metric=task.metric,
            lower_is_better=task.lower_is_better,
            own_metrics={name: content_digest(x) for name, x in (task.metrics or {}).items()},
            interface=self.interface,
            keeps_reward=self.keeps_reward,
            trains_on=[one.to_dict() | scenario_content(one) for one in task.trains_on],
        )


Venue = TaskSpec  # its released name
