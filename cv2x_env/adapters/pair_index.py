"""Helpers of the batched adapters, which make the batch and append each agent's index."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..benchmark.identity import describe_scenario
from ..core.arrays import Array, require_memory
from ..envs.api import ScenarioLike
from ..envs.batch import BatchEnv
from ..envs.meaning import keep_meaning


def with_pair_index(observations: Array) -> Array:
    """Append a one-hot index to observations (copies, agents, features)."""
    copies, agents, _ = observations.shape
    one_hot = np.broadcast_to(np.eye(agents, dtype=np.float32), (copies, agents, agents))
    return np.concatenate([observations, one_hot], axis=2)


def observed_space(batch: BatchEnv, pair_index: bool) -> Box:
    """Return the space of one agent's observation, with or without its index."""
    extra = batch.num_agents * pair_index
    index_bytes = 4 * batch.num_envs * batch.num_agents * extra
    require_memory(index_bytes, "the agents' indices", "lower num_envs, or set pair_index=False")
    low = np.pad(batch.observation_space.low, (0, extra))
    high = np.pad(batch.observation_space.high, (0, extra), constant_values=1)
    return Box(low, high, dtype=np.float32)


def declare_training(policy: Any, batch: BatchEnv) -> None:
    """Set the attributes of a `Policy` that follow from the batch in which it trained."""
    policy.interface = batch.interface
    policy.trained_on = describe_scenario(batch.scenario)
    policy.training_drops = batch.scenario.fixed_drops()
    policy.reward = vars(batch.scenario).get("reward")
    keep_meaning(policy, [batch.scenario], batch.interface)


def batch_of(
    batch_or_size: int | BatchEnv, scenario: ScenarioLike, settings: dict[str, Any]
) -> BatchEnv:
    """Return the given batch or a new one, with autoreset off, since the adapter resets it."""
    if not isinstance(batch_or_size, BatchEnv):
        return BatchEnv(batch_or_size, scenario, autoreset=False, **settings)
    if scenario is not None or settings:
        raise ValueError("a BatchEnv brings its own scenario and settings")
    batch_or_size.autoreset = False
    return batch_or_size
