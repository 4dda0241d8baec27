"""Shuffling the agents, to hide from a policy which of its rows belong to the same copy."""

import numpy as np

from ..core.arrays import Array
from ..core.frames import Info
from ..core.graph import Graph
from ..core.layer import Layer, Options, Seed, Start, Transition

_MAX_COPIES = 64
_MIN_COPIES = 8
_ROWS = 6400


def shuffled_copies(num_agents: int) -> int:
    """Return the number of copies in a shuffled batch, however few episodes are asked for."""
    return min(max(_ROWS // num_agents, _MIN_COPIES), _MAX_COPIES)


def draw_order(keys: Array, num_agents: int) -> Array:
    """Return the true row of each row that a policy sees. The copies' keys seed this order."""
    return np.random.default_rng(keys.tolist()).permutation(len(keys) * num_agents)


def unshuffled(values: Array, keys: Array) -> Array:
    """Put values (copies, agents, ...) that a policy gave for shuffled rows in the true order."""
    return _reordered(values, np.argsort(draw_order(keys, values.shape[1])))


def _reordered(values: Array, order: Array) -> Array:
    rows = values.reshape(len(order), *values.shape[2:])
    return rows.take(order, axis=0).reshape(values.shape)


class Shuffled(Layer):
    """Shuffles the agents of all copies at each reset. In an episode, a row stays one agent.

    Metrics keep their true order. With `undoes`, this layer reverses the shuffle of another one.
    """

    def __init__(self, below: Layer, keys: Array, undoes: bool = False) -> None:
        self.stand_on(below)
        self._keys = keys
        self._undoes = undoes
        self._shape = self.simulator.agents_shape

    def reset(self, seed: Seed, options: Options) -> Start:
        observations, info = self.layer_below.reset(seed, options)
        order = draw_order(self._keys, self._shape[1])
        self._order, self._inverse = (order, np.argsort(order))[:: -1 if self._undoes else 1]
        return self._shuffled(observations, self._order), self._shuffled_info(info)

    def step(self, actions: Array) -> Transition:
        in_order = self._shuffled(actions, self._inverse)
        observations, rewards, terminated, truncated, info = self.layer_below.step(in_order)
        observations, rewards = (self._shuffled(x, self._order) for x in (observations, rewards))
        return observations, rewards, terminated, truncated, self._shuffled_info(info)

    def set_controls(self, controls: Array) -> None:
        self.layer_below.set_controls(self._shuffled(controls, self._inverse))

    def graph(self) -> Graph:
        return self.layer_below.graph().relabelled(self._inverse)

    def _shuffled_info(self, info: Info) -> Info:
        # Shared info is skipped by its key, as it may happen to have the shape (copies, agents).
        shared = self.simulator.shared_info_keys
        return {k: x if k in shared else self._shuffled(x, self._order) for k, x in info.items()}

    def _shuffled(self, values: Array, order: Array) -> Array:
        if not isinstance(values, np.ndarray) or values.shape[:2] != self._shape:
            return values  # This value is withheld, or a wrapper added it.
        return _reordered(values, order)
