"""Acting on Q-networks: their input, the best allowed action, and the frozen policy."""

from typing import Protocol

import numpy as np

from cv2x_env import WorldSettings
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.interfaces.simulator import INTERFACES

from ..baselines.arrays import Array
from ..runs.learner import Tensors
from .dqn_settings import QLearningSettings
from .resource_q import resource_q_values
from .stacked_q import Layers, best_allowed, q_values

# Among the weights: the interface's index unless it is raw, and a per-resource network's layout.
INTERFACE_KEY, LAYOUT_KEY = "interface", "resource_layout"


class NetworkInput:
    """Centres and stretches observations, which barely vary on their wide dB scales."""

    def __init__(
        self, scenario: WorldSettings, settings: QLearningSettings, size: int, is_raw: bool = True
    ) -> None:
        self._scale = np.array([np.zeros(size), np.ones(size)], np.float32)
        if is_raw and size >= scenario.observation_size:  # a wrapper's own columns pass as they are
            for row, values in zip(self._scale, scenario.observation_scale(), strict=True):
                row[: scenario.observation_size] = values
        self.fingerprint = (1.0, settings.final_exploration) if settings.fingerprint else ()
        self.size = size + len(self.fingerprint)

    def __call__(self, observations: Array) -> Array:
        seen = (np.asarray(observations, np.float32) - self._scale[0]) * self._scale[1]
        if not self.fingerprint:
            return seen
        tail = np.broadcast_to(np.array(self.fingerprint, np.float32), (*seen.shape[:-1], 2))
        return np.concatenate([seen, tail], axis=-1)


def greedy_actions(
    layers: Layers,
    seen: Array,
    allowed: Array,
    output_relu: bool = False,
    layout: ResourceLayout | None = None,  # of a per-resource network
) -> Array:
    """Each agent's allowed action of highest value, for network inputs (worlds, agents, ...)."""
    seen = seen.swapaxes(0, 1)
    values = resource_q_values(layers, seen, layout) if layout else q_values(layers, seen)
    values = values.swapaxes(0, 1)
    return best_allowed(values.clip(0) if output_relu else values, allowed)[0]


class QKind(Protocol):
    """The class of the learner whose networks these are."""

    name: str

    def usable_actions(self, scenario: WorldSettings, count: int, interface: str) -> Array:
        """Which actions it considers at all."""


class GreedyPolicy:
    """Frozen networks, one for each column of the observations."""

    def __init__(
        self, kind: QKind, weights: Tensors, scenario: WorldSettings, settings: QLearningSettings
    ) -> None:
        self.name, self._settings = kind.name, settings
        self._layers = {n: x.numpy() for n, x in weights.items() if n.endswith(("weight", "bias"))}
        layout = weights.get(LAYOUT_KEY)
        self._layout = None if layout is None else ResourceLayout(*layout.tolist())
        self._size = self._layers["hidden_weight"].shape[1] - 2 * settings.fingerprint
        actions = self._layers["output_bias"].shape[-1]
        if self._layout:
            self._size, actions = self._layout.observation_size, self._layout.num_actions
        is_raw = len(weights) == len(self._layers)
        self._input = NetworkInput(scenario, settings, self._size, is_raw)
        self._usable_actions = kind.usable_actions(scenario, actions, interface_of(weights))

    def __call__(self, observations: Array, masks: Array) -> Array:
        if observations.shape[-1] != self._size:
            raise ValueError(f"it observes {self._size} values, not {observations.shape[-1]}")
        allowed = (masks != 0) & self._usable_actions
        seen, output_relu = self._input(observations), self._settings.output_relu
        return greedy_actions(self._layers, seen, allowed, output_relu, self._layout)


def interface_of(weights: Tensors) -> str:
    """The interface that these weights were trained through."""
    return INTERFACES[int(weights.get(INTERFACE_KEY, 0))]
