"""Hiding from a policy which of its rows share a world."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.graph import Graph
from ..core.simulator import Seed
from ..envs.wrappers import BatchWrapper

_WORLDS, _LEAST_WORLDS, _ROWS = 64, 8, 6400


def scrambled_worlds(num_agents: int) -> int:
    """The size of a scrambled batch, however few episodes are asked for."""
    return min(max(_ROWS // num_agents, _LEAST_WORLDS), _WORLDS)


def draw_order(keys: Array, num_agents: int) -> Array:
    """For each row that a policy sees, the true row. It follows from the worlds' own keys."""
    return np.random.default_rng(keys.tolist()).permutation(len(keys) * num_agents)


class Scrambled(BatchWrapper):
    """Each reset deals all (world, agent) rows out anew; a row then stays one vehicle.

    It is for evaluation, on a batch without autoreset. Metrics keep their true order.
    """

    def reset(
        self, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed, options)
        self._order = draw_order(self.simulator.keys, self.num_agents)
        self._inverse = np.argsort(self._order)
        return _dealt(observations, self._order), self._dealt_info(info)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        in_order = _dealt(self.simulator.checked(actions), self._inverse)
        observations, rewards, terminated, truncated, info = self.env.step(in_order)
        observations, rewards = _dealt(observations, self._order), _dealt(rewards, self._order)
        return observations, rewards, terminated, truncated, self._dealt_info(info)

    def graph(self) -> Graph:
        return self.env.graph().relabelled(self._inverse)

    def _dealt_info(self, info: dict[str, Any]) -> dict[str, Any]:
        return {key: _dealt(values, self._order) for key, values in info.items()}


def _dealt(values: Array, order: Array) -> Array:
    return values.reshape(len(order), *values.shape[2:]).take(order, axis=0).reshape(values.shape)
