"""Two ways to use an environment in TorchRL. Needs the `torchrl` extra.

TorchRL's own `PettingZooWrapper` steps one copy, and our `TorchEnv` steps many at once.
"""

from torchrl.envs import PettingZooWrapper, check_env_specs

import cv2x_env
from cv2x_env.adapters.torchrl import TorchEnv

wrapped = PettingZooWrapper(
    cv2x_env.parallel_env(num_pairs=5), use_mask=True, return_state=True, seed=0
)
for env in (wrapped, TorchEnv(num_envs=32, num_pairs=5)):
    check_env_specs(env)
    rollout = env.rollout(25, break_when_any_done=False)
    print(type(env).__name__, "rewards:", tuple(rollout["next", "pair", "reward"].shape))
