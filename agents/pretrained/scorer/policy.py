"""A scorer's weights as an ordinary policy."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from cv2x_env import WorldSettings

from ...baselines.arrays import Array, silence_idle
from .network import Network, Shapes


class ScorerPolicy:
    """Its choices are random draws, from `seed`: nothing else tells two like vehicles apart."""

    name: str
    shapes: ClassVar[Shapes]
    actor_type: ClassVar[Any]
    temperature: ClassVar[float]  # of its draws: scores nearer than this count as alike

    def __init__(
        self, scenario: WorldSettings, weights: Mapping[str, Array], seed: int = 0
    ) -> None:
        if scenario.action_space().shape:
            raise ValueError(f"{self.name} picks discrete actions, and these are continuous")
        self._scenario, self._rng = scenario, np.random.default_rng(seed)
        self._network = Network(self.shapes)
        self._network.load(weights)
        self._actor: Any = None

    def reset(self) -> None:
        """Forget the last episode."""
        self._actor = None

    def __call__(self, observations: Array, masks: Array) -> Array:
        rows = observations.reshape(-1, observations.shape[-1])
        if self._actor is None or self._actor.rows != len(rows):
            self._actor = self.actor_type(self._scenario, self._network, len(rows), self._rng)
        return silence_idle(
            self._actor.act(rows, self.temperature)[0].reshape(masks.shape[:2]), masks
        )
