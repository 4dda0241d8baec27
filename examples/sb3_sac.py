"""Train SAC with a continuous power, and one network for all pairs. Needs the `sb3` extra."""

from stable_baselines3 import SAC

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env.adapters.sb3 import PairVecEnv

# An action is the RB, the mode and the power, each from -1 to 1.
scenario = cv2x_env.Scenario(num_pairs=5, continuous_power=True, reward="local")
model = SAC(
    "MlpPolicy",
    PairVecEnv(8, scenario, pair_index=True, info_keys=()),
    learning_rate=3e-3,
    gamma=0.5,
    policy_kwargs={"net_arch": [64, 64]},
    seed=0,
).learn(60_000)
learnt = cv2x_env.from_sb3(model, deterministic=True)  # The index tells the agents apart.
ours, uniform = (
    cv2x_env.evaluate(policy, scenario, 300).metrics["score"]
    for policy in (learnt, load_policy("uniform", scenario))
)
print(f"SAC     {ours}\nuniform {uniform}")
assert ours["ci_low"] > uniform["ci_high"], "it should have learnt to beat uniform actions"
