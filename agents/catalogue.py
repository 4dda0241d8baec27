"""The built-in policies by name. Each is imported only when it is used."""

import importlib
from typing import TYPE_CHECKING, Any, NamedTuple

from cv2x_env.settings import unknown_name

if TYPE_CHECKING:
    from .learner import Learner


class Entry(NamedTuple):
    """Where a policy's factory or a learner's class lives, and what `cv2x list` says of it."""

    location: str
    description: str
    centralized: bool = False

    def load(self) -> Any:
        """Import the factory or class."""
        module, name = self.location.split(":")
        return getattr(importlib.import_module(f".{module}", __package__), name)


# Each is called as factory(scenario, seed).
READY_MADE = {
    "uniform": Entry("baselines.random_choice:Uniform", "A uniform draw among the legal actions"),
    "random-selection": Entry(
        "baselines.random_choice:RandomSelection",
        "The paper's baseline: one of the 5 least interfered RBs, V2V mode, full power",
    ),
    "blind-turns": Entry(
        "baselines.turns:blind_turns", "Takes turns on the unused RBs by index and clock alone"
    ),
    "turns": Entry("baselines.turns:turns", "Takes turns, in the mode that its own gains favour"),
    "packing": Entry("baselines.packing:packing", "Packs each subframe greedily", True),
    "centralized": Entry(
        "baselines.centralized:Centralized",
        "The paper's greedy mode, least reliable power and Hungarian matching",
        True,
    ),
    "pretrained": Entry("pretrained:pretrained", "shared-ppo as shipped, for k10, k20 and bursty"),
}
LEARNERS = {
    "dqn": Entry("dqn:DQN", "The paper's independent DQN, one network for each pair"),
    "dqn-no-mode": Entry("dqn:DQNWithoutModeSelection", "Independent DQN in V2V mode only"),
    "federated-dqn": Entry(
        "federated:FederatedDQN", "The paper's DQN with clustering, turns and FedAvg", True
    ),
    "shared-ppo": Entry(
        "shared_ppo:SharedPPO", "One network for all pairs, by PPO on difference rewards"
    ),
}


def learner_class(name: str) -> "type[Learner]":
    """Look a learner up, with an error that suggests the nearest name."""
    if name in READY_MADE:
        raise ValueError(f"{name} needs no training; the learners are {', '.join(LEARNERS)}")
    if name not in LEARNERS:
        raise ValueError(unknown_name("learner", name, LEARNERS))
    return LEARNERS[name].load()
