"""Judging a policy on worlds that no training run meets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..envs.batch import BatchEnv
from ..policy import Policy, is_centralized, play_episode, policy_name
from ..scenario import Scenario, ScenarioLike, resolve_scenario
from ..seeds import training_seed
from ..settings import SettingTypeError, whole_number
from ..sim.state import Array
from ..versions import versions
from .statistics import Estimate, mean_estimate
from .tasks import Task, get_task

FORMAT_VERSION = 1
MAX_EPISODES = 1_000_000
_MAX_WORLDS_AT_ONCE = 1000
_MAX_LINKS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Two with the same scenario and seed pair up, episode by episode."""

    policy: str
    centralized: bool
    task: Task | None
    scenario: Scenario
    seed: int
    per_episode: dict[str, Array]

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        """Each metric's mean over the episodes where it is defined, with a 95% interval."""
        return {name: mean_estimate(values) for name, values in self.per_episode.items()}

    def to_dict(self) -> dict[str, Any]:
        """The metrics with all that is needed to repeat them, as plain JSON values."""
        return {
            "metrics": self.metrics,
            "format_version": FORMAT_VERSION,
            "policy": self.policy,
            "centralized": self.centralized,
            "task": self.task and self.task.name,
            "task_version": self.task and self.task.version,
            "episodes": len(self.per_episode["score"]),
            "seed": self.seed,
            "scenario": self.scenario.to_dict(),
            "versions": versions(),
        }


def evaluate(
    policy: Policy,
    task: str | None = None,
    episodes: int = 1000,
    seed: int = 0,
    *,
    scenario: ScenarioLike = None,
) -> Evaluation:
    """Play one episode in each of `episodes` evaluation worlds of a task (default "k20").

    `scenario` stands in for a task. The worlds depend on `seed` alone, never on the policy.
    """
    if not callable(policy):
        raise SettingTypeError(f"policy must be callable on (observations, masks), not {policy!r}")
    if task is not None and scenario is not None:
        raise ValueError("give a task or a scenario, not both")
    chosen = get_task("k20" if task is None else task) if scenario is None else None
    world = chosen.scenario if chosen else resolve_scenario(scenario)
    episodes = whole_number("episodes", episodes, 1, MAX_EPISODES)
    first_seed = training_seed(seed)
    links = world.num_pairs * (world.num_pairs + world.num_actions)
    size = max(1, min(episodes, _MAX_WORLDS_AT_ONCE, _MAX_LINKS_AT_ONCE // links))
    # The last batch is as large as the others, so that a policy always sees one shape.
    batch = BatchEnv(size, world, autoreset=False)
    parts = []
    for done in range(0, episodes, size):
        start = batch.reset(first_seed + done, {"split": "evaluation"})
        play_episode(policy, batch, *start)
        parts.append(batch.metrics())
    per_episode = {name: np.concatenate([p[name] for p in parts])[:episodes] for name in parts[0]}
    name, centralized = policy_name(policy), is_centralized(policy)
    return Evaluation(name, centralized, chosen, world, int(seed), per_episode)
