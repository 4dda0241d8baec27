"""What a policy is, and how to call one."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Info
from ..core.parts import part_name
from ..core.scenario import WorldSettings
from ..core.settings import checked_value
from ..envs.batch import BatchEnv
from ..envs.saved_state import Saved

Answer = TypeVar("Answer")


class Policy(Protocol):
    """Anything that maps observations and masks to actions, such as a plain function.

    It must act for each agent on that agent's own row alone, unless it declares otherwise. All its
    attributes are optional.

    Attributes:
        name: What tables and errors call it. By default its function's or its class's name.
        reset: A method without arguments, called before each episode to clear any memory.
        restart: A method without arguments, called before each evaluation. A policy that samples
            seeds its draws there, so that the same seed gives the same figures.
        interface: The one that it acts through, such as "shortlist".
        centralized: If true it also gets the snapshot, and tables mark it.
        communicates: If true it also gets the `Graph`, after any snapshot, and tables mark it.
        training_steps: Steps that it learnt from, over all copies, for reports.
        trained_on: Where it learnt, such as a task's name, for reports.
        training_id: Text that is equal for the same weights. Reports mark seeds that share it.
        bytes_uploaded: Bytes of weights that its training sent, for reports.
        needs_wrappers: The class names of the wrappers that it must not be judged without.
        wrapper_state: What those wrappers learnt in training. Our learners set it.
        for_scenario: A method that gets the scenario before play, and returns what is to be called
            in its place there. Our trained policies keep the meaning of their actions by it.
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
        restart: Callable[[], None]
        interface: str | None
        centralized: bool
        communicates: bool
        training_steps: int | None
        trained_on: str | None
        training_id: str | None
        bytes_uploaded: int | None
        needs_wrappers: Sequence[str]
        wrapper_state: dict[str, object]
        for_scenario: Callable[[WorldSettings], "Policy"]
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


@dataclass(frozen=True)
class PolicyInfo:
    """What a policy declares, with defaults for the rest. `Policy` explains each field."""

    name: str
    reset: Callable[[], object] | None = None
    restart: Callable[[], object] | None = None
    interface: str | None = None
    centralized: bool = False
    communicates: bool = False
    training_steps: int | None = None
    bytes_uploaded: int | None = None
    needs_wrappers: tuple[str, ...] = ()
    wrapper_state: Saved = field(default_factory=dict)
    take_identities: Callable[[Array | None], object] | None = None
    for_scenario: Callable[[WorldSettings], Policy] | None = None
    trained_on: str | None = None
    training_id: str | None = None

    @classmethod
    def of(cls, policy: Policy) -> Self:
        """Read a policy's attributes. Nothing else does, so a later change to them has no say."""
        found = {one.name: getattr(policy, one.name, None) for one in fields(cls)}
        return cls(
            str(found["name"] or part_name(policy)),
            found["reset"],
            _if_takes(found["restart"]),
            found["interface"] if isinstance(found["interface"], str) else None,
            bool(found["centralized"]),
            bool(found["communicates"]),
            checked_value("training_steps", found["training_steps"], int | None),
            checked_value("bytes_uploaded", found["bytes_uploaded"], int | None),
            tuple(found["needs_wrappers"] or ()),
            found["wrapper_state"] or {},
            found["take_identities"],
            _if_takes(found["for_scenario"], "scenario"),
            found["trained_on"] if isinstance(found["trained_on"], str) else None,
            found["training_id"] if isinstance(found["training_id"], str) else None,
        )

    def acting(self, policy: Policy, scenario: WorldSettings) -> Policy:
        """What to call for the policy's actions in this scenario."""
        return self.for_scenario(scenario) if self.for_scenario else policy

    def check_interface(self, interface: str) -> None:
        """Raise if the policy has declared another."""
        if self.interface not in (None, interface):
            raise PolicyError(
                f"policy {self.name!r} acts through the interface {self.interface!r}, "
                f"not {interface!r}"
            )

    def check_fits(self, interface: str, wrappers: Iterable[object]) -> None:
        """Raise if the policy has declared another interface, or needs another wrapper."""
        self.check_interface(interface)
        for name in set(self.needs_wrappers) - {type(one).__name__ for one in wrappers}:
            raise PolicyError(
                f"policy {self.name!r} was trained in the wrapper {name!r}: give it an "
                "environment in that wrapper, or on the command line --wrapper"
            )


def _if_takes(
    method: Callable[..., Answer] | None, *arguments: object
) -> Callable[..., Answer] | None:
    """A policy may have had a method of that name before we gave the name a meaning."""
    try:
        return method if method and inspect.signature(method).bind(*arguments) else None
    except (TypeError, ValueError):
        return None


def check_interface(policy: Policy, batch: BatchEnv) -> None:
    """Raise if the policy has declared another interface than that of `batch`."""
    PolicyInfo.of(policy).check_interface(batch.interface)


def check_wrappers(policy: Policy, batch: BatchEnv) -> None:
    """Raise for that, or if it needs a wrapper that `batch` lacks."""
    PolicyInfo.of(policy).check_fits(batch.interface, batch.wrappers())


def policy_name(policy: Policy) -> str:
    """What errors and tables call a policy."""
    return PolicyInfo.of(policy).name


def is_centralized(policy: Policy) -> bool:
    """Whether the policy has declared that it needs the snapshot."""
    return PolicyInfo.of(policy).centralized


def is_communicating(policy: Policy) -> bool:
    """Whether the policy has declared that it needs the graph."""
    return PolicyInfo.of(policy).communicates


def policy_interface(policy: Policy) -> str | None:
    """The interface that the policy has declared, if any."""
    return PolicyInfo.of(policy).interface


def declare(policy: Policy, **attributes: object) -> Policy:
    """Set fields of `PolicyInfo` on a policy that we have built, and return it."""
    for name, value in attributes.items():
        if name not in PolicyInfo.__dataclass_fields__:
            raise TypeError(f"a policy declares no {name}")
        setattr(policy, name, value)
    return policy


def play_steps(
    policy: Policy, declared: PolicyInfo, batch: BatchEnv, observations: Array, info: Info
) -> Iterator[Array]:
    """Play from a reset's output to the episode's end, and yield each step's rewards."""
    label = f"policy {declared.name!r}"
    try:
        if declared.reset:
            declared.reset()
    except Exception as error:
        raise PolicyError(f"{label} raised {error!r} in reset()") from error
    looks = [batch.snapshot] * declared.centralized + [batch.graph] * declared.communicates
    while True:
        masks, views = info["action_mask"], [look() for look in looks]
        try:
            answer = policy(observations, masks, *views)
        except Exception as error:
            raise PolicyError(f"{label} raised {error!r}") from error
        try:
            actions = checked_actions("actions", answer, batch.action_space, masks.shape[:2])
        except ValueError as error:
            raise PolicyError(f"{label}: {error}") from None
        observations, rewards, _, truncated, info = batch.step(actions)
        yield rewards
        if truncated[0, 0]:
            return


def play_episode(
    policy: Policy,
    batch: BatchEnv,
    observations: Array,
    info: Info,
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
    declared = PolicyInfo.of(policy)
    declared.check_interface(batch.interface)
    returns = np.zeros(observations.shape[:2])
    acting = declared.acting(policy, batch.scenario)
    for rewards in play_steps(acting, declared, batch, observations, info):
        returns += rewards
        after_step()
    return returns
