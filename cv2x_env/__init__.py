"""Multi-agent environments for resource allocation in cellular V2X."""

from . import moved  # noqa: F401 (it keeps old import paths working)
from .adapters.policies import from_pettingzoo, from_sb3
from .benchmark.evaluation import evaluate
from .benchmark.policy import Policy, play_episode
from .core.registry import TASKS, WORLDS, Task, World
from .core.scenario import ScenarioWarning, WorldSettings
from .core.seeds import training_seed
from .core.settings import setting
from .core.simulator import Simulator
from .core.versions import __version__
from .envs.batch import BatchEnv
from .envs.parallel import env, parallel_env
from .envs.registration import register
from .envs.wrappers import BatchWrapper
from .worlds import crossroad
from .worlds.crossroad import ENV_ID, Scenario
from .worlds.crossroad.actions import V2I_MODE, V2V_MODE, decode_action, encode_action
from .worlds.crossroad.decoding import decode_observation
from .worlds.crossroad.snapshot import Snapshot

__all__ = [
    "ENV_ID",
    "TASKS",
    "V2I_MODE",
    "V2V_MODE",
    "WORLDS",
    "BatchEnv",
    "BatchWrapper",
    "Policy",
    "Scenario",
    "ScenarioWarning",
    "Simulator",
    "Snapshot",
    "Task",
    "World",
    "WorldSettings",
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
    "register",
    "setting",
    "training_seed",
]

register(crossroad.WORLD)  # the first is the default
