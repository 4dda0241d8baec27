"""Train SB3's MaskablePPO through the shortlist, on the difference reward. Needs the `sb3` extra.

To benchmark it, run:

    cv2x benchmark ppo=examples/sb3_shortlist.py:train --tasks light dense
"""

from sb3_contrib import MaskablePPO

import cv2x_env
from cv2x_env.adapters.sb3 import PairVecEnv


def train(scenario: cv2x_env.WorldSettings, seed: int, steps: int = 100_000) -> cv2x_env.Policy:
    copies = max(320 // scenario.num_agents, 1)
    env = PairVecEnv(copies, scenario, interface="shortlist", reward="difference", info_keys=())
    settings = {"n_steps": 32, "batch_size": 2048, "n_epochs": 1, "gamma": 0.9, "gae_lambda": 0.8}
    model = MaskablePPO("MlpPolicy", env, lambda left: 3e-3 * left, seed=seed, **settings)
    steps -= steps % (copies * model.n_steps)  # SB3 would round up, past the budget.
    model.learn(steps * scenario.num_agents)  # SB3 counts each agent's action as a step.
    return cv2x_env.from_sb3(model)


if __name__ == "__main__":
    policy = train(cv2x_env.TASKS["light"].scenario, seed=0)
    score = cv2x_env.evaluate(policy, "light").metrics["fair_score"]["mean"]
    print(f"fair_score on light: {score:.2f}")
    assert score > 0.9
