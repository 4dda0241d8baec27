"""What a policy is, and how to call one."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..envs.batch import BatchEnv


class Policy(Protocol):
    """Anything that maps observations and masks to actions, such as a plain function.

    It must act for each agent on that agent's own row alone, unless it declares otherwise. All its
    attributes are optional.

    Attributes:
        name: What tables and errors call it. By default its function's or its class's name.
        reset: A method without arguments, called before each episode to clear any memory.
        interface: The one that it acts through, such as "shortlist".
        centralized: If true it also gets the snapshot, and tables mark it.
        communicates: If true it also gets the `Graph`, after any snapshot, and tables mark it.
        training_steps: Steps that it learnt from, over all copies, for reports.
        bytes_uploaded: Bytes of weights that its training sent, for reports.
        needs_wrappers: The class names of the wrappers that it must not be judged without.
        wrapper_state: What those wrappers learnt in training. Our learners set it.
        take_identities: A method of a centralized policy that has a network for each agent. Before
            each episode it gets the index (worlds, agents) that scrambling would give each agent,
            or None if the task is not anonymous, so that it gains nothing by the true order.

    Examples:
        >>> def silent(observations, masks):
        ...     return np.zeros(masks.shape[:2], int)
        >>> cv2x_env.evaluate(silent, "k5", episodes=2).metrics["satisfied_rate"]["mean"]
        0.0
    """

    if not TYPE_CHECKING:  # a type checker would demand them of every policy
        name: str
        reset: Callable[[], None]
        interface: str | None
        centralized: bool
        communicates: bool
        training_steps: int | None
        bytes_uploaded: int | None
        needs_wrappers: Sequence[str]
        wrapper_state: dict[str, object]
        take_identities: Callable[[Array | None], None]

    def __call__(
        self, observations: Array, masks: Array, /, *views: Any, **unused: Any
    ) -> ArrayLike:
        """Choose every agent's action.

        Args:
            observations: float32 (worlds, agents, observation size).
            masks: int8 (worlds, agents, actions), with 1 for an allowed action.
            *views: The snapshot if it is centralized, and then the graph if it communicates.
            **unused: None is ever given.

        Returns:
            Whole numbers (worlds, agents); for continuous actions (worlds, agents, size).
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
    """Let a policy play to the end of an episode.

    Args:
        policy: Its `reset()` is called first, if it has one.
        batch: A `BatchEnv` that has just been reset.
        observations: The first thing that its `reset` returned.
        info: The second.
        after_step: Called after every step.

    Returns:
        Each agent's summed reward, (worlds, agents).

    Raises:
        ValueError: If the policy raises, or returns anything but one action for each agent.

    Examples:
        >>> env = cv2x_env.BatchEnv(3, "k5", autoreset=False)
        >>> cv2x_env.play_episode(lambda _, masks: masks[..., 1], env, *env.reset(0)).shape
        (3, 5)
    """
    check_interface(policy, batch)
    returns = np.zeros(observations.shape[:2])
    declared = (is_centralized(policy), is_communicating(policy))
    for rewards in play_steps(policy, *declared, batch, observations, info):
        returns += rewards
        after_step()
    return returns
