"""The built-in policies by name. Each is imported only when it is used."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

from cv2x_env import ENV_ID, TASKS, WORLDS, Task
from cv2x_env.benchmark.identity import module_file
from cv2x_env.core.parts import PartError
from cv2x_env.core.registry import get_environment
from cv2x_env.core.settings import unknown_name
from cv2x_env.worlds import manhattan, nrsidelink, platoon, sidelink

# This stands for a subclass of `runs.Learner`, whose module imports this one.
LearnerClass = type[Any]


class BuiltIn(NamedTuple):
    """The location of a policy's factory or a learner's class, and its text in `cv2x list`."""

    location: str
    description: str
    centralized: bool = False
    # A learner that is limited to some environments names the first here.
    environment: str | None = None
    takes_any_spaces: bool = False  # Such a rule works through any interface and wrappers.
    also_in: tuple[str, ...] = ()  # These are the learner's further environments.
    interface: str | None = None  # A rule that acts through an interface names it here.

    def load(self) -> Any:
        """Import the factory or class."""
        module, name = self.location.split(":")
        return getattr(importlib.import_module(f".{module}", __package__), name)


def _crossroad(location: str, description: str, centralized: bool = False) -> BuiltIn:
    return BuiltIn(f"baselines.crossroad.{location}", description, centralized)


# The factory of each ready-made policy is called as factory(scenario, seed).
_ANYWHERE = {
    "uniform": BuiltIn(
        "baselines.random_choice:Uniform",
        "A uniform draw among the legal actions",
        takes_any_spaces=True,
    ),
    "best-constant": BuiltIn(
        "baselines.constant:best_constant",
        "Always takes the one action that does best on training drops",
        takes_any_spaces=True,
    ),
}
READY_MADE = _ANYWHERE | {
    "random-selection": BuiltIn(
        "baselines.random_choice:RandomSelection",
        "The paper's baseline: one of the 5 least interfered RBs, V2V mode, full power",
    ),
    "centralized": _crossroad(
        "centralized:Centralized",
        "The paper's greedy mode, least reliable power and Hungarian matching",
        True,
    ),
    "blind": _crossroad("fitted:blind", "Acts on its own clock and load alone"),
    "retry": _crossroad("fitted:retry", "blind with a memory, which moves after a failure"),
    "listen": _crossroad("fitted:listen", "Senses, keeps what works, and moves when it fails"),
    "send-if-quiet": BuiltIn(
        "baselines.crossroad.send_if_quiet:SendIfQuiet",
        "Starts on the shortlist's first RB if that is quiet, and stays until an outage",
        interface="shortlist",
    ),
    "fair-packing": _crossroad(
        "fitted:fair_packing", "Packs each subframe, and favours the pairs served least", True
    ),
    "fair-packing-no-mode": _crossroad("fitted:no_mode", "fair-packing in V2V mode only", True),
    "fair-packing-no-power": _crossroad("fitted:no_power", "fair-packing at full power only", True),
    "fair-packing-no-sharing": _crossroad(
        "fitted:no_sharing", "fair-packing without the I-VUEs' RBs", True
    ),
    "blind-turns": _crossroad(
        "turns:blind_turns", "Takes turns on the unused RBs by index and clock alone"
    ),
    "turns": _crossroad("turns:turns", "Takes turns, in the mode that its own gains favour"),
    "packing": _crossroad("packing:packing", "Packs each subframe greedily", True),
    "pretrained": BuiltIn(
        "pretrained:pretrained", "The shipped crossroad-scorer, or shared-ppo on 4 indexed tasks"
    ),
}
_MANHATTAN = _ANYWHERE | {
    "random": BuiltIn("baselines.random_choice:random", "A random RB and power in each subframe"),
    "fixed-rb": BuiltIn("baselines.manhattan:fixed_rb", "Link i on RB i, at full power"),
    "max-v2v": BuiltIn("baselines.manhattan:MaxV2V", "Searches for the best V2V sum rate", True),
    "no-v2v": BuiltIn(
        "baselines.manhattan:no_v2v", "Keeps all V2V links silent, which is best for V2I"
    ),
}
_SIDELINK = _ANYWHERE | {
    "blind": BuiltIn("baselines.sidelink.sps:Blind", "A random resource when its counter runs out"),
    "sps": BuiltIn("baselines.sidelink.sps:SPS", "LTE-V2X Mode 4's sensing-based scheduling"),
    "sps-nr": BuiltIn(
        "baselines.sidelink.sps:sps_nr", "NR mode 2's selection rule on the same grid"
    ),
    "rare-moves": BuiltIn(
        "baselines.sidelink.rare_moves:RareMoves",
        "Moves to the shortlist's quietest resource once, and then rarely",
        interface="shortlist",
    ),
    "central": BuiltIn(
        "baselines.sidelink.central:Central",
        "Uses positions to keep those who share a resource far apart",
        True,
    ),
    "pretrained": BuiltIn("pretrained:pretrained", "The shipped sidelink-scorer"),
}
_NR_SIDELINK = _ANYWHERE | {
    "standard": BuiltIn(
        "baselines.nrsidelink:standard", "The scenario's own configuration: action 0"
    ),
    "dcc": BuiltIn("baselines.nrsidelink:DCC", "Lowers its message rate to keep to the CR limit"),
    "cbr-copies": BuiltIn(
        "baselines.nrsidelink:CBRCopies", "Sends each packet twice, unless the CBR passes 0.65"
    ),
    "cbr-interval": BuiltIn(
        "baselines.nrsidelink:CBRInterval", "Adjusts its message interval to reach a target CBR"
    ),
    "best-fixed": BuiltIn(
        "baselines.nrsidelink:best_fixed", "The one configuration that does best on training drops"
    ),
}
_PLATOON = _ANYWHERE | {
    "random": BuiltIn("baselines.random_choice:random", "A random RB, mode and power"),
    "load-first": BuiltIn(
        "baselines.platoon:LoadFirst", "Serves its followers on one RB, and then reports there"
    ),
    "age-threshold": BuiltIn(
        "baselines.platoon:AgeThreshold",
        "Reports from an age of 3 ms, and otherwise serves its followers at the least power",
    ),
    "when-due": BuiltIn(
        "baselines.platoon:when_due",
        "Reports when its age is due, and otherwise serves its followers quietly",
    ),
    "max-weight": BuiltIn(
        "baselines.platoon:max_weight",
        "Searches for the most age cleared and urgent load sent",
        True,
    ),
}
BY_ENVIRONMENT = {
    ENV_ID: READY_MADE,
    manhattan.ENV_ID: _MANHATTAN,
    sidelink.ENV_ID: _SIDELINK,
    nrsidelink.ENV_ID: _NR_SIDELINK,
    platoon.ENV_ID: _PLATOON,
}
# This holds the users' learners by their class name, and then by their module and its file.
USERS_LEARNERS: dict[str, dict[tuple[str, object], LearnerClass]] = {}
LEARNER_PARTS = ("aggregate", "cluster", "network", "strategy")  # These settings take users' code.
LEARNERS = {
    "ippo": BuiltIn("reference:IPPO", "PPO for each agent, all sharing one network"),
    "mappo": BuiltIn("reference:MAPPO", "ippo with a critic that reads the state"),
    "iql": BuiltIn("reference:IQL", "Double Q-learning for each agent, all sharing one network"),
    "vdn": BuiltIn("reference:VDN", "iql whose Q-values add up to the team's"),
    "qmix": BuiltIn("reference:QMIX", "iql whose Q-values a monotonic network mixes"),
    "matd3": BuiltIn("reference:MATD3", "For continuous actions: one actor, and central critics"),
    "dqn": BuiltIn("paper.dqn:DQN", "The paper's independent DQN, one network for each agent"),
    "dqn-no-mode": BuiltIn(
        "paper.dqn:DQNWithoutModeSelection", "Independent DQN in V2V mode only", environment=ENV_ID
    ),
    "federated-dqn": BuiltIn(
        "paper.federated:FederatedDQN",
        "The paper's DQN with clustering, turns and FedAvg",
        True,
        ENV_ID,
        also_in=(manhattan.ENV_ID, platoon.ENV_ID),
    ),
    "federated-ppo": BuiltIn(
        "paper.federated_ppo:FederatedPPO", "ippo with one network for each agent, and FedAvg"
    ),
    "double-dqn": BuiltIn(
        "paper.double_dqn:DoubleDQN",
        "dqn with the settings of the Manhattan grid's original",
        environment=manhattan.ENV_ID,
    ),
    "shared-ppo": BuiltIn(
        "pretrained.shared_ppo:SharedPPO",
        "One network for all pairs, by PPO on difference rewards",
        environment=ENV_ID,
    ),
    "crossroad-scorer": BuiltIn(
        "pretrained.scorer.crossroad.training:CrossroadScorer",
        "One network for any pair, which scores each RB from what the pair remembers",
        environment=ENV_ID,
    ),
    "sidelink-scorer": BuiltIn(
        "pretrained.scorer.sidelink.training:SidelinkScorer",
        "One network for any vehicle, which decides when to move and where",
        environment=sidelink.ENV_ID,
    ),
}
# If the user names no policy, `cv2x benchmark` runs each of these on the listed suites and tasks.
# It also runs the environment's `baselines`.
LINEUPS = {
    "ippo": (
        "anonymous",
        "manhattan",
        "ye",
        "sidelink",
        "nr",
        "platoon",
        "age",
        "mixed",
        "transfer",
    ),
    "matd3": ("platoon",),
    **dict.fromkeys(("iql", "vdn", "qmix"), ("anonymous", "manhattan-4", "sidelink-100")),
    "mappo": ("anonymous", "manhattan-4", "sidelink-100", "platoon"),
    **dict.fromkeys(("dqn", "dqn-no-mode", "federated-dqn"), ("indexed", "light", "dense")),
    "double-dqn": ("manhattan-4",),
    **dict.fromkeys(("shared-ppo", "centralized"), ("indexed",)),
    "uniform": ("indexed", "anonymous", "sidelink"),
    "pretrained": (
        "indexed",
        "anonymous",
        "sidelink",
        "transfer",
        "mixed-dense",
        "mixed-unknown",
        "mixed-lte",
    ),
    "random-selection": ("indexed", "anonymous"),
    **dict.fromkeys(("retry", *get_environment(ENV_ID).ablations), ("anonymous",)),
}


def suite_lineup(task: Task) -> list[str]:
    """List the policies that `cv2x benchmark` runs on a task if the user names none."""
    places = {task.suite, task.name} if task.name in TASKS else set()
    return [name for name, its in LINEUPS.items() if places.intersection(its)] or ["uniform"]


def suite_baselines(task: Task) -> list[str]:
    """List the baselines of the task's suite.

    A suite without baselines borrows those of another suite of the environment, if possible one
    that is anonymous or indexed as this task is.
    """
    definition = task.scenario.definition
    definitions = (definition, *definition.extended_worlds())
    baselines = {
        suite: names for one in definitions[::-1] for suite, names in one.baselines.items()
    }
    alike = sorted(
        (x for one in definitions for x in one.tasks), key=lambda x: x.anonymous != task.anonymous
    )
    suites = ["mixed"] if task.scenario.is_mixed else [task.suite, *(x.suite for x in alike[:1])]
    names = next((baselines[suite] for suite in suites if suite in baselines), ())
    return [name for name in names if task.scenario.can_play(name)]


def home_task(policy: str) -> str:
    """Name the task on which a policy is tuned if the user names none."""
    if policy in _PLATOON.keys() - READY_MADE:
        return "platoon"
    return "nr-periodic" if policy in _NR_SIDELINK.keys() - READY_MADE else "dense"


def ready_made_names() -> list[str]:
    """List the names of the ready-made policies of all environments."""
    return list({name: None for policies in BY_ENVIRONMENT.values() for name in policies})


def _lineage(environment: str) -> list[str]:
    """List an environment's id and those that it extends, whose policies and learners it keeps."""
    extended = WORLDS[environment].extended_worlds() if environment in WORLDS else ()
    return [environment, *(definition.id for definition in extended)]


def ready_made(name: str, environment: str) -> BuiltIn:
    """Look up a ready-made policy of an environment."""
    policies = next(
        (BY_ENVIRONMENT[one] for one in _lineage(environment) if one in BY_ENVIRONMENT), _ANYWHERE
    )
    if name not in policies:
        choices = ", ".join(policies)
        raise ValueError(f"{name} is no policy of {environment}; choose from {choices}")
    return policies[name]


def learner_class(name: str, environment: str | None = None) -> LearnerClass:
    """Look a learner up, with an error that suggests the nearest name.

    A `module:Class` is found only once that class has been imported.
    """
    if ":" in name:
        return _users_learner(name)
    if name in ready_made_names():
        raise ValueError(f"{name} needs no training; the learners are {', '.join(LEARNERS)}")
    if name not in LEARNERS:
        raise ValueError(unknown_name("learner", name, LEARNERS))
    homes = [*filter(None, [LEARNERS[name].environment]), *LEARNERS[name].also_in]
    if environment and homes and not set(homes) & set(_lineage(environment)):
        raise ValueError(f"{name} learns in {', '.join(homes)} only, not in {environment}")
    return LEARNERS[name].load()


def is_learner(found: object) -> TypeGuard[LearnerClass]:
    """Return whether this is a subclass of `runs.Learner`, without importing torch."""
    base = sys.modules.get(f"{__package__}.runs.learner")  # It is loaded if any subclass exists.
    return base is not None and isinstance(found, type) and issubclass(found, base.Learner)


def add_learner(kind: LearnerClass) -> None:
    """Make a user's learner known. A new definition in the same module replaces the old."""
    # The commands load a user's file under a name that ends in its content's digest.
    module = re.sub(r"_[0-9a-f]{16}$", "", kind.__module__)
    file = module_file(kind.__module__)
    USERS_LEARNERS.setdefault(kind.__name__, {})[module, file and Path(file).resolve()] = kind


def _users_learner(spec: str) -> LearnerClass:
    """Find the learner that `module:Class` or `file.py:Class` names.

    If no module or file matches, the only learner with that class name is taken.
    """
    place, _, name = spec.rpartition(":")
    if name not in USERS_LEARNERS:
        raise PartError(
            f"{spec!r:.80} is no learner that has been imported, and a file holds only its "
            f"name: import it, or on the command line pass --import {place!s:.80}"
        )
    namesakes = USERS_LEARNERS[name]
    named = [key for key in namesakes if key[0] == place or key[1] == Path(place).resolve()]
    if not named and len(namesakes) > 1:
        modules = " or in ".join(module for module, _ in namesakes)
        raise PartError(
            f"{spec!r:.80} could be the learner of that name in {modules}: import only the one "
            "that is meant"
        )
    # If none matches, the learner was trained from `__main__`, or its file has moved.
    return namesakes[(named or list(namesakes))[-1]]
