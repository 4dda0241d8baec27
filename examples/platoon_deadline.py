"""A wrapper that helps a learner to meet the platoons' deadline.

A leader does not observe the time, and the difference reward pays little for a payload's last few
bits. So a learner leaves many payloads unfinished. docs/platoon.md has the command that trains with
this wrapper, and its results.
"""

import numpy as np

import cv2x_env


class WithDeadline(cv2x_env.BatchWrapper):
    """Shows a leader its time left and how far it is behind, and pays for a finished payload."""

    added_own = 2
    bonus = 0.5

    def observation(self, observations: np.ndarray, info: dict) -> np.ndarray:
        deadline_ms = self.scenario.deadline_ms
        share_of_time_left = 1 - self.env.simulator.clock % deadline_ms / deadline_ms
        share_of_load_left = observations[..., -1]
        time_left = np.full_like(share_of_load_left, share_of_time_left)
        lateness = np.minimum(share_of_load_left / time_left, 2.5)
        # Both are shifted and scaled to lie around 0, like the interface's other values.
        return np.dstack([observations, 3 * time_left - 1.5, 2 * lateness - 2])

    def reward(self, rewards: np.ndarray, info: dict) -> np.ndarray:
        return rewards + self.bonus * info["delivered"]


if __name__ == "__main__":
    raw = cv2x_env.BatchEnv(1, "platoon", reward="difference", continuous_power=False)
    env = cv2x_env.BatchEnv(8, WithDeadline(raw), interface="per-resource")
    print(env.reset(seed=0)[0].shape, env.resource_layout)
