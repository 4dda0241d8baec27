"""Check and step the RLlib adapter, without starting Ray. Needs the `rllib` extra.

To train, pass the class to `AlgorithmConfig.environment`, with an action-masking RLModule.
"""

import numpy as np
import ray
from ray.rllib.utils.pre_checks.env import check_multiagent_environments

from cv2x_env.adapters.rllib import RLlibEnv

env = RLlibEnv({"num_pairs": 5})
check_multiagent_environments(env)

observations, _ = env.reset(seed=0)
for subframe in range(10):
    actions = {}
    for agent, seen in observations.items():
        assert env.get_observation_space(agent).contains(seen)
        actions[agent] = env.get_action_space(agent).sample(seen["action_mask"].astype(np.int8))
    observations, rewards, terminated, truncated, infos = env.step(actions)
    assert truncated["__all__"] == (subframe == 9) and not terminated["__all__"]
assert not ray.is_initialized()
print(env.parallel.metrics())
