"""Hiding from a policy which of its rows share a world."""

import numpy as np

from ..core.arrays import Array
from ..core.frames import Info
from ..core.graph import Graph
from ..core.layer import Layer, Options, Seed, Start, Transition

_WORLDS, _LEAST_WORLDS, _ROWS = 64, 8, 6400


def shuffled_copies(num_agents: int) -> int:
    """The size of a scrambled batch, however few episodes are asked for."""
    return min(max(_ROWS // num_agents, _LEAST_WORLDS), _WORLDS)


def draw_order(keys: Array, num_agents: int) -> Array:
    """For each row that a policy sees, the true row. It follows from the worlds' own keys."""
    return np.random.default_rng(keys.tolist()).permutation(len(keys) * num_agents)


def unscrambled(values: Array, keys: Array) -> Array:
    """Values (worlds, agents, ...) that a policy gave for scrambled rows, in the true order."""
    return _reordered(values, np.argsort(draw_order(keys, values.shape[1])))


def _reordered(values: Array, order: Array) -> Array:
    rows = values.reshape(len(order), *values.shape[2:])
    return rows.take(order, axis=0).reshape(values.shape)


class Shuffled(Layer):
    """Each reset deals all (world, agent) rows out anew; a row then stays one vehicle.

    Metrics keep their true order. With `undoes`, it puts the rows of another such layer back.
    """

    def __init__(self, below: Layer, keys: Array, undoes: bool = False) -> None:
        self.stand_on(below)
        self._keys, self._undoes, self._shape = keys, undoes, self.simulator.agents_shape

    def reset(self, seed: Seed, options: Options) -> Start:
        observations, info = self.layer_below.reset(seed, options)
        order = draw_order(self._keys, self._shape[1])
        self._order, self._inverse = (order, np.argsort(order))[:: -1 if self._undoes else 1]
        return self._dealt(observations, self._order), self._dealt_info(info)

    def step(self, actions: Array) -> Transition:
        in_order = self._dealt(actions, self._inverse)
        observations, rewards, terminated, truncated, info = self.layer_below.step(in_order)
        observations, rewards = (self._dealt(x, self._order) for x in (observations, rewards))
        return observations, rewards, terminated, truncated, self._dealt_info(info)

    def set_controls(self, controls: Array) -> None:
        self.layer_below.set_controls(self._dealt(controls, self._inverse))

    def graph(self) -> Graph:
        return self.layer_below.graph().relabelled(self._inverse)

    def _dealt_info(self, info: Info) -> Info:
        # What is not by agent may happen to have an agent's shape.
        shared = self.simulator.shared_info_keys
        return {k: x if k in shared else self._dealt(x, self._order) for k, x in info.items()}

    def _dealt(self, values: Array, order: Array) -> Array:
        if not isinstance(values, np.ndarray) or values.shape[:2] != self._shape:
            return values  # withheld, or a wrapper's own
        return _reordered(values, order)
