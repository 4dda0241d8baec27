"""Train SB3's PPO as one controller of all pairs, on the Gymnasium id. Needs the `sb3` extra.

Run it as: python examples/sb3_ppo.py [STEPS [REWARD]]
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import cv2x_env

steps = int(sys.argv[1]) if sys.argv[1:] else 400_000
reward = sys.argv[2] if sys.argv[2:] else "score"

env = make_vec_env("CV2X-Crossroad-v0", n_envs=32, env_kwargs={"reward": reward})
env = VecNormalize(env, norm_obs=False, gamma=0.9)
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=0.003,
    n_steps=40,
    batch_size=640,
    n_epochs=3,
    gamma=0.9,
    gae_lambda=0.8,
    seed=0,
)
model.learn(steps)
score = cv2x_env.evaluate(cv2x_env.from_sb3(model), "k10").metrics["score"]["mean"]
print(f"score on k10: {score:.3f}")
assert score > 0.2  # Random actions get 0.07.
