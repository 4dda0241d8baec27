"""Train PPO on the LTE sidelink, with one network for all vehicles. Needs the `sb3` extra.

It trains briefly on a road with little traffic, through the shortlist and on the difference reward.
"""

from stable_baselines3 import PPO

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env.adapters.sb3 import PairVecEnv

scenario = cv2x_env.Sidelink(vehicles_per_km=40, rate_hz=50, max_cycles=40, warmup_s=0.2)
env = PairVecEnv(1, scenario, interface="shortlist", reward="difference", info_keys=())
model = PPO("MlpPolicy", env, 3e-3, n_steps=20, batch_size=500, n_epochs=2, gamma=0, seed=0)
model.learn(40_000)
for name, policy in (
    ("PPO", cv2x_env.from_sb3(model)),
    ("sps", load_policy("sps", scenario)),
):
    result = cv2x_env.evaluate(policy, scenario, episodes=4)
    print(f"{name}: PRR {result.metrics['prr']['mean']:.3f}")
