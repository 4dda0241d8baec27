"""Other libraries' policies as functions `(observations, masks) -> actions`.

Importing this module imports none of those libraries.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.policy import Policy, PolicyInfo
from ..core.registry import get_environment

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize


def from_pettingzoo(
    policy: Callable[..., Mapping[str, ArrayLike]], agent_name: str | None = None
) -> Policy:
    """Wrap a policy that works on PettingZoo's dicts, for `evaluate`.

    Args:
        policy: `policy(observations)` or `policy(observations, infos)`, from dicts keyed by agent
            to a dict of actions. It is called for each copy in turn, so it must keep no state. Each
            info holds `action_mask` alone.
        agent_name: The dicts' keys are this name and an index, such as "pair_0". By default it is
            the name that the default environment gives its agents.

    Returns:
        A `Policy`.
    """
    agent_name = agent_name or get_environment().agent_name
    takes_infos = len(inspect.signature(policy).parameters) > 1

    def act(observations: Array, masks: Array) -> Array:
        agents = [f"{agent_name}_{index}" for index in range(masks.shape[1])]
        actions = []
        for seen, allowed in zip(observations, masks, strict=True):
            infos = {agent: {"action_mask": m} for agent, m in zip(agents, allowed, strict=True)}
            by_agent = dict(zip(agents, seen, strict=True))
            chosen = policy(by_agent, infos) if takes_infos else policy(by_agent)
            actions.append([chosen[agent] for agent in agents])
        return np.array(actions)

    act.__name__ = PolicyInfo.of(cast("Policy", policy)).name
    return act


def from_sb3(
    model: "BaseAlgorithm",
    deterministic: bool | None = None,
    vec_normalize: "VecNormalize | None" = None,
) -> Policy:
    """Wrap a Stable-Baselines3 model, for `evaluate`.

    The policy passes the masks to a model that takes them, carries its recurrent state from step to
    step, and applies its VecNormalize.

    Args:
        model: A model that was trained on `PairVecEnv` or on a Gymnasium id. On a Gymnasium id it
            reads every agent's observation, so it is marked centralized.
        deterministic: Whether to take the likeliest action. By default a stochastic model that all
            agents share samples, as it did in training, since agents that see the same would
            otherwise do the same, and collide. Any other model takes its best action.
        vec_normalize: The statistics of a model that was loaded from a file.

    Returns:
        A `Policy`.

    Raises:
        ValueError: If it was trained in any other wrapper that changes observations or actions,
            or through SuperSuit.
    """
    from .sb3_policy import SB3Policy

    return SB3Policy(model, deterministic, vec_normalize)
