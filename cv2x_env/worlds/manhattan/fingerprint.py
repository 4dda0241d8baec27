"""The last block of the original's observation."""

import numpy as np
from gymnasium.spaces import Box

from ...core.arrays import Array
from ...core.frames import Info
from ...envs.batch import BatchEnv
from ...envs.wrappers import BatchWrapper


class Fingerprint(BatchWrapper):
    """Appends the two values with which the Manhattan grid's original ends its observation.

    Set the attributes of the same names as you train. The defaults are those of the original's
    tests.

    Args:
        env: A `BatchEnv`.
        progress: The share of the training that is done, from 0 to 1.
        epsilon: The exploration rate, from 0 to 1.
    """

    def __init__(self, env: BatchEnv, progress: float = 1.0, epsilon: float = 0.02) -> None:
        super().__init__(env)
        self.progress, self.epsilon = progress, epsilon
        low, high = env.observation_space.low, env.observation_space.high
        self.observation_space = Box(
            np.append(low, np.zeros(2, low.dtype)), np.append(high, np.ones(2, low.dtype))
        )

    def observation(self, observations: Array, info: Info) -> Array:
        tail = np.broadcast_to(
            np.array([self.progress, self.epsilon], np.float32), (*observations.shape[:2], 2)
        )
        return np.concatenate([observations, tail], axis=2)
