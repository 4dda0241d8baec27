"""An algorithm written from scratch in NumPy, without any RL library.

It is REINFORCE on a table, which holds each pair's preference for each action in each subframe.
The pairs thus learn a timetable. To benchmark it, run:

    cv2x benchmark examples/own_algorithm.py:train --tasks k5
"""

import numpy as np

import cv2x_env


def train(scenario: cv2x_env.Scenario, seed: int, episodes: int = 150) -> cv2x_env.Policy:
    rng = np.random.default_rng(seed)
    env = cv2x_env.BatchEnv(128, scenario, reward="local")
    logits = np.zeros((scenario.deadline_ms + 1, scenario.num_pairs, scenario.num_actions))

    def preferences(observations: np.ndarray, masks: np.ndarray) -> tuple[int, np.ndarray]:
        time_left_ms = int(cv2x_env.decode_observation(scenario, observations[0, 0]).time_left_ms)
        return time_left_ms, np.where(masks, logits[time_left_ms], -np.inf)

    observations, info = env.reset(seed=cv2x_env.training_seed(seed))
    for _ in range(episodes * scenario.max_cycles):
        row, allowed = preferences(observations, info["action_mask"])
        # Adding Gumbel noise and taking the largest value draws an action from the softmax.
        actions = (allowed + rng.gumbel(size=allowed.shape)).argmax(axis=2)
        observations, rewards, _, _, info = env.step(actions)
        probability = np.exp(allowed) / np.exp(allowed).sum(axis=2, keepdims=True)
        gradient = np.eye(scenario.num_actions)[actions] - probability
        # The mean reward over the copies is the baseline that REINFORCE subtracts.
        logits[row] += 0.5 * ((rewards - rewards.mean(axis=0))[..., None] * gradient).mean(axis=0)

    return lambda observations, masks: preferences(observations, masks)[1].argmax(axis=2)


if __name__ == "__main__":
    k5 = cv2x_env.TASKS["k5"].scenario
    for name, episodes in (("after 1 episode", 1), ("after 150", 150)):
        print(name, cv2x_env.evaluate(train(k5, 0, episodes), "k5").metrics["score"])
