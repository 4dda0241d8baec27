"""What a policy is, and how to call one."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from .actions import checked_indices
from .envs.batch import BatchEnv
from .sim.state import Array

Policy = Callable[..., ArrayLike]
"""`policy(observations, masks) -> actions`, on arrays of shape (worlds, pairs, ...).

It may have a `reset()`, called before each episode, and a `name`. With the attribute
`centralized = True` it gets the batch's Snapshot as a third argument.
"""


class PolicyError(ValueError):
    """A policy raised, or returned something other than one action per world and pair."""


def policy_name(policy: Policy) -> str:
    """What errors and tables call a policy."""
    return str(getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__))


def is_centralized(policy: Policy) -> bool:
    """Whether the policy has declared that it needs the snapshot."""
    return bool(getattr(policy, "centralized", False))


def reset_policy(policy: Policy) -> None:
    """Tell a policy that an episode starts, if it cares."""
    try:
        getattr(policy, "reset", lambda: None)()
    except Exception as error:
        raise PolicyError(f"policy {policy_name(policy)!r} raised {error!r} in reset()") from error


def act(policy: Policy, batch: BatchEnv, observations: Array, masks: Array) -> Array:
    """Ask a policy for checked actions. Only a centralized one sees the snapshot."""
    privileged = (batch.snapshot(),) if is_centralized(policy) else ()
    try:
        answer = policy(observations, masks, *privileged)
    except Exception as error:
        raise PolicyError(f"policy {policy_name(policy)!r} raised {error!r}") from error
    try:
        actions = checked_indices("actions", answer, batch.scenario.num_actions)
    except ValueError as error:
        raise PolicyError(f"policy {policy_name(policy)!r}: {error}") from None
    if actions.shape != masks.shape[:2]:
        raise PolicyError(
            f"policy {policy_name(policy)!r} returned shape {actions.shape}, "
            f"not (worlds, pairs) = {masks.shape[:2]}"
        )
    return actions
