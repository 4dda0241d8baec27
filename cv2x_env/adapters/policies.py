"""Other libraries' policies as `(observations, masks) -> actions`. Imports none of them."""

import inspect
from collections.abc import Callable
from typing import Any

from ..benchmark.policy import Policy, policy_name
from ..core.arrays import Array
from ..core.registry import get_world
from .sb3_policy import SB3Policy


def from_pettingzoo(policy: Callable[..., Any], agent_name: str | None = None) -> Policy:
    """Wrap `policy(observations)` or `policy(observations, infos)` on dicts keyed by agent.

    It is called for each world in turn, so it must keep no state between calls. Each info holds
    `action_mask` alone. Agents are named `agent_name` and their column.
    """
    agent_name = agent_name or get_world().agent_name
    takes_infos = len(inspect.signature(policy).parameters) > 1

    def act(observations: Array, masks: Array) -> list[list[Any]]:
        agents = [f"{agent_name}_{index}" for index in range(masks.shape[1])]
        actions = []
        for seen, allowed in zip(observations, masks, strict=True):
            infos = {agent: {"action_mask": m} for agent, m in zip(agents, allowed, strict=True)}
            by_agent = dict(zip(agents, seen, strict=True))
            chosen = policy(by_agent, infos) if takes_infos else policy(by_agent)
            actions.append([chosen[agent] for agent in agents])
        return actions

    act.__name__ = policy_name(policy)
    return act


def from_sb3(model: Any, deterministic: bool = True, vec_normalize: Any = None) -> Policy:
    """Wrap a Stable-Baselines3 model trained on `PairVecEnv` or on a Gymnasium id.

    The latter reads every agent's observation, so it is marked centralized. Masks, a recurrent
    state and the model's VecNormalize are honoured; for a loaded model, pass that as
    `vec_normalize`. Any other wrapper that changes observations or actions is refused.
    """
    return SB3Policy(model, deterministic, vec_normalize)
