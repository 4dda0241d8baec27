"""A multi-agent environment for mode selection and resource allocation in cellular V2X."""

import gymnasium
import pettingzoo

from .actions import V2I_MODE, V2V_MODE, decode_action, encode_action
from .adapters.policies import from_pettingzoo, from_sb3
from .benchmark.evaluation import evaluate
from .benchmark.tasks import TASKS
from .envs.batch import BatchEnv
from .envs.front import ENV_ID
from .envs.parallel import env, parallel_env
from .observations import decode_observation
from .policy import Policy, play_episode
from .scenario import Scenario
from .seeds import training_seed
from .sim.snapshot import Snapshot
from .versions import __version__

__all__ = [
    "ENV_ID",
    "TASKS",
    "V2I_MODE",
    "V2V_MODE",
    "BatchEnv",
    "Policy",
    "Scenario",
    "Snapshot",
    "__version__",
    "decode_action",
    "decode_observation",
    "encode_action",
    "env",
    "evaluate",
    "from_pettingzoo",
    "from_sb3",
    "parallel_env",
    "play_episode",
    "training_seed",
]

gymnasium.register(
    ENV_ID,
    entry_point="cv2x_env.envs.central:CrossroadGymEnv",
    vector_entry_point="cv2x_env.envs.central:CrossroadVectorEnv",
)
pettingzoo.register("parallel", ENV_ID, parallel_env)
pettingzoo.register("aec", ENV_ID, env)
