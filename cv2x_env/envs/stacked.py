"""A wrapped BatchEnv seen as a simulator, so that every front can stand on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.frames import Frame
from ..core.simulator import Seed, SimulatorProxy


class StackSimulator(SimulatorProxy):
    """Steps go through the wrappers, and all else straight to the simulator under them."""

    def __init__(self, stack: Any) -> None:
        self.stack, self.inner = stack, stack.simulator
        self.observation_space, self.action_space = stack.observation_space, stack.action_space
        self.resource_layout = stack.resource_layout
        self.info_keys: tuple[str, ...] = stack.simulator.info_keys

    def reset(self, seed: Seed = None, options: Mapping[str, Any] | None = None) -> Frame:
        """As `Simulator.reset`."""
        observations, info = self.stack.reset(seed, options)
        return self._frame(observations, np.zeros(observations.shape[:2]), info)

    def step_checked(self, actions: Array) -> Frame:
        """As `Simulator.step_checked`. The wrappers get a copy, which they may keep."""
        observations, rewards, _, _, info = self.stack.step(actions.copy())
        return self._frame(observations, rewards, info)

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """As `Simulator.leave_one_out`."""
        return self.stack.leave_one_out(actions)

    def _frame(self, observations: Array, rewards: Array, info: dict[str, Any]) -> Frame:
        # A wrapper's own info passes too, if it is a number for each agent.
        self.info_keys = tuple(key for key, x in info.items() if np.shape(x) == rewards.shape)
        table = np.empty((len(rewards), len(self.info_keys), rewards.shape[1]), np.float32)
        for row, key in enumerate(self.info_keys):
            table[:, row] = info[key]
        observations, rewards = (np.asarray(x, np.float32) for x in (observations, rewards))
        return Frame(observations, info["action_mask"], table, rewards)
