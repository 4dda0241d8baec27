"""Stable-Baselines3's PPO as one controller, on the Gymnasium id. Needs the `sb3` extra."""

import gymnasium
from stable_baselines3 import PPO

import cv2x_env

env = gymnasium.make("CV2X-Crossroad-v0", num_pairs=5, reward="score")
model = PPO("MlpPolicy", env, n_steps=500, batch_size=100, seed=0).learn(2000)
print(cv2x_env.evaluate(cv2x_env.from_sb3(model), "k5", episodes=200).metrics["score"])
