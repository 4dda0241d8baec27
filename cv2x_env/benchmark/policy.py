"""What a policy is, and how to call one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..envs.batch import BatchEnv

Policy = Callable[..., ArrayLike]
"""`policy(observations, masks) -> actions`, on arrays of shape (worlds, agents, ...).

It may have a `reset()`, called before each episode, and a `name`. With the attribute
`centralized = True` it gets the batch's Snapshot as a third argument. Its attribute `interface`
names the interface that it acts through.
"""


class PolicyError(ValueError):
    """A policy raised, or returned something other than one action per world and agent."""


def policy_name(policy: Policy) -> str:
    """What errors and tables call a policy."""
    return str(getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__))


def is_centralized(policy: Policy) -> bool:
    """Whether the policy has declared that it needs the snapshot."""
    return bool(getattr(policy, "centralized", False))


def is_communicating(policy: Policy) -> bool:
    """Whether the policy has declared that it needs the graph."""
    return bool(getattr(policy, "communicates", False))


def policy_interface(policy: Policy) -> str | None:
    """The interface that the policy has declared, if any."""
    interface = getattr(policy, "interface", None)
    return interface if isinstance(interface, str) else None


def check_interface(policy: Policy, batch: BatchEnv) -> None:
    """Raise if the policy has declared another interface than that of `batch`."""
    if policy_interface(policy) not in (None, batch.interface):
        raise PolicyError(
            f"policy {policy_name(policy)!r} acts through the interface "
            f"{policy_interface(policy)!r}, not {batch.interface!r}"
        )


def check_wrappers(
    policy: Policy, batch: BatchEnv, wrappers: Sequence[object] | None = None
) -> None:
    """Raise if the policy names, in `needs_wrappers`, one that `batch` or `wrappers` lacks."""
    check_interface(policy, batch)
    present = {type(one).__name__ for one in (batch.wrappers() if wrappers is None else wrappers)}
    for name in set(getattr(policy, "needs_wrappers", ())) - present:
        raise PolicyError(
            f"policy {policy_name(policy)!r} was trained in the wrapper {name!r}: give it an "
            "environment in that wrapper, or on the command line --wrapper"
        )


def _reset(policy: Policy) -> None:
    try:
        getattr(policy, "reset", lambda: None)()
    except Exception as error:
        raise PolicyError(f"policy {policy_name(policy)!r} raised {error!r} in reset()") from error


def _act(
    policy: Policy, batch: BatchEnv, observations: Array, masks: Array, views: Sequence[object]
) -> Array:
    try:
        answer = policy(observations, masks, *views)
    except Exception as error:
        raise PolicyError(f"policy {policy_name(policy)!r} raised {error!r}") from error
    try:
        return checked_actions("actions", answer, batch.action_space, masks.shape[:2])
    except ValueError as error:
        raise PolicyError(f"policy {policy_name(policy)!r}: {error}") from None


def play_steps(
    policy: Policy,
    centralized: bool,
    communicates: bool,
    batch: BatchEnv,
    observations: Array,
    info: dict[str, Any],
) -> Iterator[Array]:
    """Play from a reset's output to the episode's end, and yield each step's rewards."""
    _reset(policy)
    looks = [batch.snapshot] * centralized + [batch.graph] * communicates
    while True:
        actions = _act(policy, batch, observations, info["action_mask"], [x() for x in looks])
        observations, rewards, _, truncated, info = batch.step(actions)
        yield rewards
        if truncated[0, 0]:
            return


def play_episode(
    policy: Policy,
    batch: BatchEnv,
    observations: Array,
    info: dict[str, Any],
    after_step: Callable[[], object] = lambda: None,
) -> Array:
    """Play from a reset's output to the episode's end; return summed rewards (worlds, agents)."""
    check_interface(policy, batch)
    returns = np.zeros(observations.shape[:2])
    declared = (is_centralized(policy), is_communicating(policy))
    for rewards in play_steps(policy, *declared, batch, observations, info):
        returns += rewards
        after_step()
    return returns
