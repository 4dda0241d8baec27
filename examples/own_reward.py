"""A reward of your own, built from the four terms that each info reports."""

from typing import Any

from pettingzoo.utils import BaseParallelWrapper

import cv2x_env


class LatencyFirst(BaseParallelWrapper):
    """Each pair's own latency term, and a little of the I-VUEs' capacity."""

    def step(self, actions: dict[str, int]) -> Any:
        observations, _, terminated, truncated, infos = self.env.step(actions)
        rewards = {
            agent: info["reward_latency"] + 0.01 * info["sum_capacity"]
            for agent, info in infos.items()
        }
        return observations, rewards, terminated, truncated, infos


env = LatencyFirst(cv2x_env.parallel_env(num_pairs=3))
_, infos = env.reset(seed=0)
while env.agents:
    actions = {a: env.action_space(a).sample(infos[a]["action_mask"]) for a in env.agents}
    _, rewards, _, _, infos = env.step(actions)
print(rewards)
