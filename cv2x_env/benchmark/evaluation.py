"""Judging a policy on worlds that no training run meets."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.records import Columns, joined
from ..core.registry import TASKS, Task, get_task, matching_task
from ..core.scenario import warn
from ..core.seeds import training_seed
from ..core.settings import SettingTypeError, checked_value, whole_number
from ..core.versions import versions
from ..envs.batch import BatchEnv
from ..envs.front import ScenarioLike, scenario_of
from ..envs.wrappers import BatchWrapper
from ..interfaces.simulator import RAW
from .policy import (
    Policy,
    check_wrappers,
    is_centralized,
    play_episode,
    policy_interface,
    policy_name,
)
from .scrambling import Scrambled, draw_order, scrambled_worlds
from .statistics import Estimate, mean_estimate

FORMAT_VERSION = 2
MAX_EPISODES = 1_000_000
DEFAULT_TASK = "k20"
_MAX_WORLDS_AT_ONCE = 1000
_MAX_LINKS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Two with the same scenario and seed pair up, episode by episode."""

    policy: str
    centralized: bool
    task: Task | None
    scenario: Any
    seed: int
    per_episode: dict[str, Array]
    anonymous: bool = False
    wrappers: tuple[str, ...] = ()
    records: Columns | None = None  # a row for each message, if asked for
    training_steps: int | None = None  # as the policy's attribute of this name states
    interface: str = RAW

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        """Each metric's mean over the episodes where it is defined, with a 95% interval."""
        return {name: mean_estimate(values) for name, values in self.per_episode.items()}

    @property
    def metric(self) -> str:
        """The name of the metric that ranks it."""
        return self.task.metric if self.task else ranking_metric(self.scenario, self.anonymous)

    def to_dict(self) -> dict[str, Any]:
        """The metrics with all that is needed to repeat them, as plain JSON values."""
        world = self.scenario.definition
        return {
            "metrics": self.metrics,
            "format_version": FORMAT_VERSION,
            "environment": world.id,
            "policy": self.policy,
            "centralized": self.centralized,
            "anonymous": self.anonymous,
            "interface": self.interface,
            "wrappers": list(self.wrappers),
            "task": self.task and self.task.name,
            "task_version": self.task and self.task.version,
            "suite": self.task and self.task.suite,
            "metric": self.metric,
            "labels": dict(world.metrics),
            "step_name": world.step_name,
            "training_steps": self.training_steps,
            "episodes": len(self.per_episode[self.metric]),
            "seed": self.seed,
            "scenario": self.scenario.to_dict(),
            "versions": versions(),
        }


def ranking_metric(scenario: Any, anonymous: bool) -> str:
    """What ranks a scenario that is no task."""
    world = scenario.definition
    return (anonymous and world.anonymous_metric) or next(iter(world.metrics))


def default_episodes(scenario: Any, anonymous: bool) -> int:
    """As many as the world's tasks of that kind take."""
    tasks = sorted(scenario.definition.tasks, key=lambda task: task.anonymous != anonymous)
    return tasks[0].episodes if tasks else Task.episodes


def evaluate(
    policy: Policy,
    task: ScenarioLike = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    scenario: ScenarioLike = None,
    anonymous: bool | None = None,
    records: bool = False,
    interface: str | None = None,
) -> Evaluation:
    """Play one episode in each of `episodes` evaluation worlds of a task (default "k20").

    A scenario or a wrapped BatchEnv stands in for a task. The worlds depend on `seed` alone, never
    on the policy. `anonymous` scrambles the rows that a decentralised policy sees; by default the
    task decides, as it does the number of episodes.
    """
    if not callable(policy):
        raise SettingTypeError(f"policy must be callable on (observations, masks), not {policy!r}")
    source, chosen = _source_and_task(task, scenario)
    settings = scenario_of(source)
    anonymous = checked_value("anonymous", anonymous, bool | None)
    if anonymous is None:
        anonymous = bool(chosen and chosen.anonymous)
    if episodes is None:
        episodes = chosen.episodes if chosen else default_episodes(settings, anonymous)
    if chosen and chosen.anonymous != anonymous:
        chosen = None  # under another protocol, it is not that task
    episodes = whole_number("episodes", episodes, 1, MAX_EPISODES)
    first_seed, centralized = training_seed(seed), is_centralized(policy)

    if interface is None:
        given = source.interface if isinstance(source, BatchEnv) else RAW
        interface = (policy_interface(policy) or RAW) if given == RAW else given

    # The last batch is as large as the others, so that a policy always sees one shape.
    size = _batch_size(settings, episodes, anonymous and not centralized)
    batch = bare = BatchEnv(size, settings, autoreset=False, interface=interface)
    if records:
        batch = recording = _Recording(batch)
    if anonymous and not centralized:
        batch = Scrambled(batch)
    wrappers = source.wrappers() if isinstance(source, BatchEnv) else []
    batch = source.around(batch) if wrappers else batch  # so they see no more than the policy may
    check_wrappers(policy, batch)
    parts, tables = [], []
    for done in range(0, episodes, size):
        start = batch.reset(first_seed + done, {"split": "evaluation"})
        if centralized and hasattr(policy, "take_identities"):
            policy.take_identities(_identities(bare) if anonymous else None)
        play_episode(policy, batch, *start)
        parts.append(bare.metrics())
        if records:
            tables.append(recording.columns(done, episodes))
    result = Evaluation(
        policy_name(policy),
        centralized,
        chosen,
        settings,
        int(seed),
        {name: values[:episodes] for name, values in joined(parts).items()},
        anonymous,
        tuple(type(wrapper).__name__ for wrapper in wrappers),
        joined(tables) if records else None,
        checked_value("training_steps", getattr(policy, "training_steps", None), int | None),
        interface,
    )
    if result.metric not in result.per_episode:
        raise ValueError(f"the metrics of {settings.definition.id} lack {result.metric!r}")
    if np.isnan(result.per_episode[result.metric]).all():
        warn(f"{result.metric} is undefined: no message fell due in any episode")
    return result


def _source_and_task(task: Any, scenario: Any) -> tuple[Any, Task | None]:
    if task is not None and scenario is not None:
        raise ValueError("give a task or a scenario, not both")
    source = scenario if scenario is not None else DEFAULT_TASK if task is None else task
    if isinstance(source, str) and (scenario is None or source in TASKS):
        source = get_task(source)
    if isinstance(source, Task):
        return source.scenario, source
    found = matching_task(scenario_of(source))
    # An anonymous task's own scenario must not be a way round its protocol.
    return source, found if found and (scenario is None or found.anonymous) else None


def _batch_size(settings: Any, episodes: int, scrambled: bool) -> int:
    if scrambled:
        return scrambled_worlds(settings.num_agents)
    links = settings.num_agents * (settings.num_agents + settings.num_actions)
    return max(1, min(episodes, _MAX_WORLDS_AT_ONCE, _MAX_LINKS_AT_ONCE // links))


def _identities(batch: BatchEnv) -> Array:
    """The column that scrambling would give each (world, agent)."""
    order = draw_order(batch.simulator.keys, batch.num_agents)
    return (np.argsort(order) % batch.num_agents).reshape(batch.num_envs, -1)


class _Recording(BatchWrapper):
    """Shows each step to the world's recorder."""

    def reset(self, seed: Any = None, options: Mapping[str, Any] | None = None) -> Any:
        start = self.env.reset(seed, options)
        self._recorder = self.simulator.recorder()
        return start

    def step(self, actions: Any) -> Any:
        outcome = self.env.step(actions)
        self._recorder.after_step(outcome[-1])
        return outcome

    def columns(self, first_episode: int, episodes: int) -> Columns:
        columns = self._recorder.columns()
        columns["episode"] = columns["episode"] + first_episode
        wanted = columns["episode"] < episodes
        return {name: values[wanted] for name, values in columns.items()}
