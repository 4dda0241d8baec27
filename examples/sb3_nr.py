"""Train SB3's PPO to configure each vehicle's scheduler on the NR sidelink. Needs the `sb3` extra.

To benchmark it, run:

    cv2x benchmark sb3-ppo=examples/sb3_nr.py:train --suite nr
"""

from stable_baselines3 import PPO

import cv2x_env
from cv2x_env.adapters.sb3 import PairVecEnv


def train(scenario: cv2x_env.NRSidelink, seed: int, steps: int = 2000) -> cv2x_env.Policy:
    env = PairVecEnv(4, scenario, reward="difference", info_keys=())
    settings = {"n_steps": 5, "batch_size": 1000, "n_epochs": 1, "gamma": 0.5, "gae_lambda": 0.8}
    model = PPO("MlpPolicy", env, lambda left: 3e-3 * left, seed=seed, **settings)
    model.learn(steps * scenario.num_agents)  # SB3 counts each agent's action as a step.
    return cv2x_env.from_sb3(model)


if __name__ == "__main__":
    policy = train(cv2x_env.TASKS["nr-aperiodic"].scenario, seed=0, steps=100)
    print(cv2x_env.evaluate(policy, "nr-aperiodic", episodes=2, anonymous=False).metrics["prr"])
