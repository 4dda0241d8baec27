"""Multi-agent environments for resource allocation in cellular V2X.

Start with `parallel_env`, `BatchEnv` or `gymnasium.make("CV2X-Crossroad-v0")`. The default is the
crossroad as its paper describes it, from which a plain network learns next to nothing. To learn,
name a task and pass two arguments: `parallel_env("light", interface="shortlist",
reward="difference")`.
"""

from .adapters.policies import from_pettingzoo, from_sb3
from .benchmark.evaluation import evaluate
from .benchmark.policy import play_episode
from .benchmark.report import write_report
from .benchmark.step_metrics import per_step
from .core import first_run  # noqa: F401 (it says when kernels compile)
from .core.actions import HybridSpace
from .core.frames import Frame
from .core.graph import Graph
from .core.layout import Feature, ResourceLayout, SpaceLayout
from .core.policy import Policy
from .core.registry import TASKS, WORLDS, Task, World
from .core.scenario import ScenarioWarning, WorldSettings
from .core.seeds import training_seed
from .core.settings import setting
from .core.simulator import Simulator
from .core.versions import __version__
from .decoding import decode_observation
from .envs.batch import BatchEnv
from .envs.controls import WithControls
from .envs.parallel import env, parallel_env
from .envs.parallel_vector import parallel_vec_env
from .envs.registration import register, register_team
from .envs.wrappers import BatchWrapper
from .radio.own import Links
from .roads.own import Traffic
from .urban.link_model import LinkModel, LinkStep
from .worlds import crossroad, manhattan, nrsidelink, platoon, sidelink
from .worlds.crossroad import ENV_ID, Scenario
from .worlds.crossroad.spaces import V2I_MODE, V2V_MODE, decode_action, encode_action
from .worlds.crossroad.state import Snapshot
from .worlds.manhattan import Manhattan
from .worlds.manhattan.drops import Drop
from .worlds.manhattan.fingerprint import Fingerprint
from .worlds.nrsidelink import NRSidelink
from .worlds.platoon import Platoons
from .worlds.sidelink import Sidelink

__all__ = [
    "ENV_ID",
    "TASKS",
    "V2I_MODE",
    "V2V_MODE",
    "WORLDS",
    "BatchEnv",
    "BatchWrapper",
    "Drop",
    "Feature",
    "Fingerprint",
    "Frame",
    "Graph",
    "HybridSpace",
    "LinkModel",
    "LinkStep",
    "Links",
    "Manhattan",
    "NRSidelink",
    "Platoons",
    "Policy",
    "ResourceLayout",
    "Scenario",
    "ScenarioWarning",
    "Sidelink",
    "Simulator",
    "Snapshot",
    "SpaceLayout",
    "Task",
    "Traffic",
    "WithControls",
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
    "parallel_vec_env",
    "per_step",
    "play_episode",
    "register",
    "setting",
    "training_seed",
    "write_report",
]

register(crossroad.WORLD)  # The first environment that is registered is the default.
register(manhattan.WORLD)
register(sidelink.WORLD)
register(nrsidelink.WORLD)
register(platoon.WORLD)
register_team()
