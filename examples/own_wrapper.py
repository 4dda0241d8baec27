"""A reward and an observation of your own, as wrappers that every API and learner accepts.

In the benchmark: cv2x benchmark dqn --tasks k5 --wrapper examples/own_wrapper.py:OwnLinkOnly
"""

import numpy as np
from gymnasium.spaces import Box

import cv2x_env


class PaidForSuccess(cv2x_env.BatchWrapper):
    """Pays 1 for a satisfied message, and a little for the I-VUEs' capacity."""

    def reward(self, rewards: np.ndarray, info: dict) -> np.ndarray:
        return info["satisfied"] + 0.002 * info["sum_capacity"]


class OwnLinkOnly(cv2x_env.BatchWrapper):
    """Hides what the base station heard, and the neighbours."""

    def __init__(self, env: cv2x_env.BatchEnv) -> None:
        super().__init__(env)
        rbs = env.scenario.num_rbs
        self.kept = np.r_[:rbs, 3 * rbs : 3 * rbs + 4]
        self.observation_space = Box(0, 1, self.kept.shape, np.float32)

    def observation(self, observations: np.ndarray, info: dict) -> np.ndarray:
        return observations[..., self.kept]


if __name__ == "__main__":
    from cv2x_agents.paper.dqn import DQN, DQNSettings

    env = OwnLinkOnly(PaidForSuccess(cv2x_env.BatchEnv(1, "k5")))
    learner = DQN(env, DQNSettings(epochs=300))
    learner.learn()
    print(cv2x_env.evaluate(learner.policy(), env, episodes=200).metrics["score"])
    print(cv2x_env.parallel_env(env).observation_space("pair_0"))
