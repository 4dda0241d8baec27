"""The built-in policies by name. Each is imported only when it is used."""

import importlib
from typing import TYPE_CHECKING, Any, NamedTuple

from cv2x_env import ENV_ID, WORLDS
from cv2x_env.core.parts import PartError
from cv2x_env.core.registry import get_world
from cv2x_env.core.settings import unknown_name
from cv2x_env.worlds import manhattan, nrsidelink, sidelink

if TYPE_CHECKING:
    from .runs.learner import Learner


class Entry(NamedTuple):
    """Where a policy's factory or a learner's class lives, and what `cv2x list` says of it."""

    location: str
    description: str
    centralized: bool = False
    environment: str | None = None  # a learner's, if it has only one
    takes_any_spaces: bool = False  # a rule that works through interfaces and wrappers

    def load(self) -> Any:
        """Import the factory or class."""
        module, name = self.location.split(":")
        return getattr(importlib.import_module(f".{module}", __package__), name)


def _crossroad(location: str, description: str, centralized: bool = False) -> Entry:
    return Entry(f"baselines.crossroad.{location}", description, centralized)


# Each is called as factory(scenario, seed).
_ANYWHERE = {
    "uniform": Entry(
        "baselines.random_choice:Uniform",
        "A uniform draw among the legal actions",
        takes_any_spaces=True,
    ),
    "best-constant": Entry(
        "baselines.constant:best_constant",
        "The one action that does best on training drops: the control for an interface",
        takes_any_spaces=True,
    ),
}
READY_MADE = _ANYWHERE | {
    "random-selection": Entry(
        "baselines.random_choice:RandomSelection",
        "The paper's baseline: one of the 5 least interfered RBs, V2V mode, full power",
    ),
    "centralized": _crossroad(
        "centralized:Centralized",
        "The paper's greedy mode, least reliable power and Hungarian matching",
        True,
    ),
    "blind": _crossroad("fitted:blind", "Acts on its own clock and load alone"),
    "retry": _crossroad("fitted:retry", "The same with a memory: moves after a failure"),
    "listen": _crossroad("fitted:listen", "Senses, keeps what works, and moves when it fails"),
    "fair-packing": _crossroad(
        "fitted:fair_packing", "Packs each subframe, the starved first", True
    ),
    "fair-packing-no-mode": _crossroad("fitted:no_mode", "The same in V2V mode only", True),
    "fair-packing-no-power": _crossroad("fitted:no_power", "The same at full power only", True),
    "fair-packing-no-sharing": _crossroad("fitted:no_sharing", "The same off I-VUEs' RBs", True),
    "blind-turns": _crossroad(
        "turns:blind_turns", "Takes turns on the unused RBs by index and clock alone"
    ),
    "turns": _crossroad("turns:turns", "Takes turns, in the mode that its own gains favour"),
    "packing": _crossroad("packing:packing", "Packs each subframe greedily", True),
    "pretrained": Entry(
        "pretrained:pretrained", "crossroad-scorer as shipped; on 4 indexed tasks shared-ppo"
    ),
}
_MANHATTAN = _ANYWHERE | {
    "random": Entry("baselines.manhattan:random", "A random RB and power in each subframe"),
    "fixed-rb": Entry("baselines.manhattan:fixed_rb", "Link i on RB i, at full power"),
    "max-v2v": Entry("baselines.manhattan:MaxV2V", "Searches for the best V2V sum rate", True),
    "no-v2v": Entry("baselines.manhattan:no_v2v", "Silence: the most that V2I can get"),
}
_SIDELINK = _ANYWHERE | {
    "blind": Entry("baselines.sidelink.sps:Blind", "A random resource when its counter runs out"),
    "sps": Entry("baselines.sidelink.sps:SPS", "LTE-V2X Mode 4's sensing-based scheduling"),
    "sps-nr": Entry("baselines.sidelink.sps:sps_nr", "NR mode 2's selection rule on the same grid"),
    "central": Entry("baselines.sidelink.central:Central", "Spreads reuse out by positions", True),
    "pretrained": Entry("pretrained:pretrained", "sidelink-scorer as shipped"),
}
_NR_SIDELINK = _ANYWHERE | {
    "standard": Entry(
        "baselines.nrsidelink:standard", "The scenario's own configuration: action 0"
    ),
    "dcc": Entry("baselines.nrsidelink:DCC", "Lowers its message rate to keep to the CR limit"),
    "best-fixed": Entry(
        "baselines.nrsidelink:best_fixed", "The one configuration that does best on training drops"
    ),
}
BY_WORLD = {
    ENV_ID: READY_MADE,
    manhattan.ENV_ID: _MANHATTAN,
    sidelink.ENV_ID: _SIDELINK,
    nrsidelink.ENV_ID: _NR_SIDELINK,
}
USERS_LEARNERS: "dict[str, type[Learner]]" = {}  # those imported so far, by their classes' names
LEARNER_PARTS = ("aggregate", "cluster")  # learners' settings that take a user's function
LEARNERS = {
    "ippo": Entry("reference:IPPO", "PPO for each agent, all sharing one network"),
    "mappo": Entry("reference:MAPPO", "ippo with a critic that reads the state"),
    "iql": Entry("reference:IQL", "Double Q-learning for each agent, all sharing one network"),
    "vdn": Entry("reference:VDN", "iql whose Q-values add up to the team's"),
    "qmix": Entry("reference:QMIX", "iql whose Q-values a monotonic network mixes"),
    "dqn": Entry("paper.dqn:DQN", "The paper's independent DQN, one network for each agent"),
    "dqn-no-mode": Entry(
        "paper.dqn:DQNWithoutModeSelection", "Independent DQN in V2V mode only", environment=ENV_ID
    ),
    "federated-dqn": Entry(
        "paper.federated:FederatedDQN",
        "The paper's DQN with clustering, turns and FedAvg",
        True,
        ENV_ID,
    ),
    "double-dqn": Entry(
        "paper.double_dqn:DoubleDQN",
        "dqn with the settings of the Manhattan grid's original",
        environment=manhattan.ENV_ID,
    ),
    "shared-ppo": Entry(
        "pretrained.shared_ppo:SharedPPO",
        "One network for all pairs, by PPO on difference rewards",
        environment=ENV_ID,
    ),
    "crossroad-scorer": Entry(
        "pretrained.scorer.crossroad.training:CrossroadScorer",
        "One network for any pair, which scores each RB from what the pair remembers",
        environment=ENV_ID,
    ),
    "sidelink-scorer": Entry(
        "pretrained.scorer.sidelink.training:SidelinkScorer",
        "One network for any vehicle, which decides when to move and where",
        environment=sidelink.ENV_ID,
    ),
}
# The suites or tasks where `cv2x benchmark` runs each unasked, beside its world's `baselines`.
LINEUPS = {
    "ippo": ("anonymous", "manhattan", "sidelink", "nr"),
    **dict.fromkeys(
        ("mappo", "iql", "vdn", "qmix"), ("light", "dense", "relay", "manhattan-4", "sidelink-100")
    ),
    **dict.fromkeys(("dqn", "dqn-no-mode", "federated-dqn"), ("indexed", "light", "dense")),
    "double-dqn": ("manhattan-4",),
    **dict.fromkeys(("shared-ppo", "centralized"), ("indexed",)),
    **dict.fromkeys(("uniform", "pretrained"), ("indexed", "anonymous", "sidelink")),
    "random-selection": ("indexed", "anonymous"),
    **dict.fromkeys(("retry", *get_world(ENV_ID).ablations), ("anonymous",)),
}


def home_task(policy: str) -> str:
    """Where a policy is tuned unless the user names a task."""
    return "nr-periodic" if policy in _NR_SIDELINK.keys() - READY_MADE else "dense"


def ready_made_names() -> list[str]:
    """In any world."""
    return list({name: None for entries in BY_WORLD.values() for name in entries})


def ready_made(name: str, environment: str) -> Entry:
    """Look a policy up for a world."""
    # A user's world that extends one of ours keeps its policies.
    lineage = WORLDS[environment].settings.__mro__ if environment in WORLDS else ()
    ids = [vars(kind)["definition"].id for kind in lineage if "definition" in vars(kind)]
    entries = next((BY_WORLD[one] for one in ids if one in BY_WORLD), _ANYWHERE)
    if name not in entries:
        raise ValueError(f"{name} is no policy of {environment}; choose from {', '.join(entries)}")
    return entries[name]


def learner_class(name: str, environment: str | None = None) -> "type[Learner]":
    """Look a learner up, with an error that suggests the nearest name.

    A `module:Class` is found only once that class has been imported.
    """
    if ":" in name:
        module, _, kind = name.rpartition(":")
        if kind not in USERS_LEARNERS:
            raise PartError(
                f"{name!r:.80} is no learner that has been imported, and a file holds only its "
                f"name: import it, or on the command line pass --import {module!s:.80}"
            )
        return USERS_LEARNERS[kind]
    if name in ready_made_names():
        raise ValueError(f"{name} needs no training; the learners are {', '.join(LEARNERS)}")
    if name not in LEARNERS:
        raise ValueError(unknown_name("learner", name, LEARNERS))
    if environment and LEARNERS[name].environment not in (None, environment):
        raise ValueError(
            f"{name} learns in {LEARNERS[name].environment} only, not in {environment}"
        )
    return LEARNERS[name].load()
