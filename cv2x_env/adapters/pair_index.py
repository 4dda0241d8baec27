"""What the batched adapters share: their batch, and telling a shared network whom it acts for."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..benchmark.meaning import Meaning
from ..core.arrays import Array
from ..core.scenario import warn
from ..envs.batch import BatchEnv
from ..envs.front import ScenarioLike


def with_pair_index(observations: Array) -> Array:
    """Append a one-hot index to observations (worlds, agents, features)."""
    worlds, agents, _ = observations.shape
    one_hot = np.broadcast_to(np.eye(agents, dtype=np.float32), (worlds, agents, agents))
    return np.concatenate([observations, one_hot], axis=2)


def observed_space(batch: BatchEnv, pair_index: bool) -> Box:
    """That of one agent's observation, with or without its index."""
    space, extra = batch.observation_space, batch.num_agents * pair_index
    low, high = np.pad(space.low, (0, extra)), np.pad(space.high, (0, extra), constant_values=1)
    observed = Box(low, high, dtype=np.float32)
    # A saved SB3 model keeps its spaces, and so these.
    meaning = Meaning.of(batch.scenario, batch.interface)
    vars(observed).update(interface=batch.interface, meaning=vars(meaning))
    return observed


def warn_of_like_agents(adapter: str) -> None:
    """For a shared network that knows no index and does not sample."""
    warn(
        f"{adapter} takes each agent's likeliest action, so agents that see the same do the same, "
        "and collide. A policy that was trained by sampling needs deterministic=False"
    )


def batch_of(worlds: int | BatchEnv, scenario: ScenarioLike, settings: dict[str, Any]) -> BatchEnv:
    """The batch under an adapter, which from now on resets it: a new one, or the one given."""
    if not isinstance(worlds, BatchEnv):
        return BatchEnv(worlds, scenario, autoreset=False, **settings)
    if scenario is not None or settings:
        raise ValueError("a BatchEnv brings its own scenario and settings")
    worlds.autoreset = False
    return worlds
