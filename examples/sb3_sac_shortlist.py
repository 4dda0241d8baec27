"""Train SB3's SAC through the shortlist, with a continuous power. Needs the `sb3` extra.

To benchmark it, run:

    cv2x benchmark sac=examples/sb3_sac_shortlist.py:train --suite platoon
"""

from stable_baselines3 import SAC

import cv2x_env
from cv2x_env.adapters.sb3 import PairVecEnv


def train(scenario: cv2x_env.WorldSettings, seed: int, steps: int = 200_000) -> cv2x_env.Policy:
    env = PairVecEnv(64, scenario, interface="shortlist", reward="difference", info_keys=())
    settings = {"batch_size": 512, "gamma": 0.5, "policy_kwargs": {"net_arch": [64, 64]}}
    model = SAC("MlpPolicy", env, learning_rate=3e-3, seed=seed, **settings)
    model.learn(steps * scenario.num_agents)  # SB3 counts each agent's action as a step.
    return cv2x_env.from_sb3(model)


if __name__ == "__main__":
    scenario = cv2x_env.Manhattan(continuous_power=True)
    score = cv2x_env.evaluate(train(scenario, 0), scenario).metrics["score"]["mean"]
    print(f"score: {score:.2f}")
    assert score > 0.52  # The baseline fixed-rb gets 0.49.
