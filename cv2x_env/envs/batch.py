"""Many worlds as arrays of shape (worlds, pairs, ...), for MARL code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from ..scenario import ScenarioLike
from ..sim.simulator import Seed
from ..sim.state import Array
from .front import BatchFront, unit_box


class BatchEnv(BatchFront):
    """`num_envs` worlds that step together. World i of a batch seeded s is the world of seed s + i.

    With `autoreset`, the step that ends the episode returns the next one's first observations and
    masks, and its info also has `final_observation`, `final_action_mask` and `final_metrics`.
    The spaces are those of one pair.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        autoreset: bool = True,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self._open(scenario, settings, render_mode, num_envs, num_threads)
        self.num_envs = self._simulator.num_worlds
        self.num_pairs = self.scenario.num_pairs
        self.observation_space = unit_box(self.scenario.observation_size)
        self.action_space = Discrete(self.scenario.num_actions)
        self._autoreset = autoreset

    def reset(
        self, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Return observations (worlds, pairs, 3F + 4) and info arrays (worlds, pairs, ...)."""
        frame = self._simulator.reset(seed, options)
        self._show()
        return frame.observations, frame.info()

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Return observations, then rewards, terminated and truncated (worlds, pairs), and info."""
        frame = self._simulator.step(actions)
        self._show()
        observations, finished = frame.observations, self._simulator.finished
        info: dict[str, Any] = frame.info()
        if finished and self._autoreset:
            info["final_observation"], info["final_action_mask"] = observations, frame.masks
            info["final_metrics"] = self.metrics()
            observations, info["action_mask"], _, _ = self._simulator.reset()
        shape = frame.rewards.shape
        return observations, frame.rewards, np.zeros(shape, bool), np.full(shape, finished), info

    def leave_one_out(self, actions: ArrayLike) -> tuple[Array, Array]:
        """What `step(actions)` would give with each pair silenced in turn, on the same fading.

        Returns faded SINR and rate, each (worlds, K + 1, K + M). Row k is without pair k, and the
        last row is with everyone; columns are the pairs, then the I-VUEs. Nothing advances. It
        looks ahead at the fading, so it is for assigning credit in training, not for acting.
        """
        return self._simulator.leave_one_out(actions)
