"""The fingerprint, the two values of the training that end the original's observation."""

import numpy as np
from gymnasium.spaces import Box

from ...core.arrays import Array
from ...core.frames import Info
from ...envs.batch import BatchEnv
from ...envs.wrappers import BatchWrapper


def with_fingerprint(observations: Array, progress: float, epsilon: float) -> Array:
    """Append the training's progress and epsilon to observations (..., size)."""
    tail = np.full((*observations.shape[:-1], 2), (progress, epsilon), np.float32)
    return np.concatenate([observations, tail], axis=-1)


class Fingerprint(BatchWrapper):
    """Appends the two values with which the Manhattan grid's original ends its observation.

    Update the attributes `progress` and `epsilon` as you train. The defaults are the values with
    which the original code tests its agents.

    Args:
        env: A `BatchEnv`.
        progress: The share of the training that is done, from 0 to 1.
        epsilon: The exploration rate, from 0 to 1.
    """

    def __init__(self, env: BatchEnv, progress: float = 1.0, epsilon: float = 0.02) -> None:
        super().__init__(env)
        self.progress = progress
        self.epsilon = epsilon
        self.observation_space = Box(
            with_fingerprint(env.observation_space.low, 0, 0),
            with_fingerprint(env.observation_space.high, 1, 1),
        )

    def observation(self, observations: Array, info: Info) -> Array:
        return with_fingerprint(observations, self.progress, self.epsilon)
