"""Other libraries' policies as `(observations, masks) -> actions`. Imports none of them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..benchmark.policy import Policy, policy_name
from ..core.arrays import Array
from .pair_index import with_pair_index


def from_pettingzoo(policy: Callable[..., Any]) -> Policy:
    """Wrap `policy(observations)` or `policy(observations, infos)` on dicts keyed by agent.

    It is called for each world in turn, so it must keep no state between calls. Each info holds
    `action_mask` alone.
    """
    takes_infos = len(inspect.signature(policy).parameters) > 1

    def act(observations: Array, masks: Array) -> list[list[Any]]:
        agents = [f"pair_{index}" for index in range(masks.shape[1])]
        actions = []
        for seen, allowed in zip(observations, masks, strict=True):
            infos = {agent: {"action_mask": m} for agent, m in zip(agents, allowed, strict=True)}
            by_agent = dict(zip(agents, seen, strict=True))
            chosen = policy(by_agent, infos) if takes_infos else policy(by_agent)
            actions.append([chosen[agent] for agent in agents])
        return actions

    act.__name__ = policy_name(policy)
    return act


def from_sb3(model: Any, deterministic: bool = True) -> Policy:
    """Wrap a Stable-Baselines3 model trained on `PairVecEnv` or on the Gymnasium id.

    The latter reads every pair's observation, so it is marked centralized.
    """
    return _SB3Policy(model, deterministic)


class _SB3Policy:
    def __init__(self, model: Any, deterministic: bool) -> None:
        self.name = type(model).__name__
        self.centralized = bool(model.action_space.shape)
        self._model, self._deterministic = model, deterministic
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters

    def __call__(self, observations: Array, masks: Array, _snapshot: Any = None) -> Array:
        worlds, pairs, features = observations.shape
        if not self.centralized and self._model.observation_space.shape == (features + pairs,):
            observations = with_pair_index(observations)
        rows = worlds if self.centralized else worlds * pairs
        options = {"action_masks": masks.reshape(rows, -1) != 0} if self._takes_masks else {}
        actions, _ = self._model.predict(
            observations.reshape(rows, -1), deterministic=self._deterministic, **options
        )
        return np.reshape(actions, (worlds, pairs))
