"""The reference learners, one to a file. They share the code for rollouts and networks."""

from .history import History
from .ippo import IPPO, PPOSettings
from .iql import IQL
from .learner import RolloutLearner, RolloutSettings
from .mappo import MAPPO
from .matd3 import MATD3, MATD3Settings
from .networks import Network, ResourceNetwork
from .q_learning import QLearner, QSettings
from .qmix import QMIX
from .rollout import Rollout
from .vdn import VDN

__all__ = [
    "IPPO",
    "IQL",
    "MAPPO",
    "MATD3",
    "QMIX",
    "VDN",
    "History",
    "MATD3Settings",
    "Network",
    "PPOSettings",
    "QLearner",
    "QSettings",
    "ResourceNetwork",
    "Rollout",
    "RolloutLearner",
    "RolloutSettings",
]
