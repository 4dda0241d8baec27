"""What a policy is, and what it declares."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, Self

from numpy.typing import ArrayLike

from .actions import ActionSpace, checked_actions
from .arrays import Array
from .parts import called, part_name
from .scenario import WorldSettings
from .settings import checked_value


class Policy(Protocol):
    """Anything that maps observations and masks to actions, such as a plain function.

    It must act for each agent on that agent's own row alone, unless it declares otherwise. All its
    attributes are optional.

    Attributes:
        name: What tables and errors call it. By default its function's or its class's name.
        reset: A method without arguments, called before each episode to clear any memory.
        restart: A method without arguments, called before each evaluation. A policy that samples
            seeds its draws there, so that the same seed gives the same figures. Where it runs the
            others of a mixed fleet, it is called for each drop, with a seed if it takes one.
        interface: The interface that it acts through, such as "shortlist".
        centralized: If true it also gets the snapshot, and tables mark it.
        communicates: If true it also gets the `Graph`, after any snapshot, and tables mark it.
        training_steps: The number of steps that it learnt from, over all copies, for reports.
        trained_on: Where it learnt, such as a task's name, for reports.
        reward: The name of the reward that it trained on, for reports.
        continuous_power: Whether its actions hold a continuous power. `evaluate` gives the task
            that kind of action.
        training_id: Text that is equal for the same weights. Reports mark seeds that share it.
        bytes_uploaded: Bytes of weights that its training sent, for reports.
        needs_wrappers: The class names of the wrappers without which it must not be evaluated.
        wrapper_state: What those wrappers learnt in training. Our learners set it.
        training_traces: The trace settings of each scenario that it trained on, as dicts. Our
            learners set them, and `evaluate` refuses to replay a part of a trace that the policy
            trained on.
        training_drops: The scenario's `fixed_drops()`, if it trained on a fixed set. Our learners
            set them, and tables mark an evaluation on any of them as "trained there".
        for_scenario: A method that gets the scenario before play, and returns the policy to call in
            that scenario. Our trained policies use it to keep the meaning of their actions.
        take_identities: A method of a centralized policy that has a network for each agent. Before
            each episode it gets the index (copies, agents) that shuffling would give each agent, or
            None if the task is not anonymous. The policy then gains nothing from the agents' true
            order.

    Examples:
        >>> def silent(observations, masks):
        ...     return np.zeros(masks.shape[:2], int)
        >>> cv2x_env.evaluate(silent, "k5", episodes=2).metrics["satisfied_rate"]["mean"]
        0.0
    """

    def __call__(
        self, observations: Array, masks: Array, /, *views: Any, **unused: Any
    ) -> ArrayLike:
        """Choose every agent's action.

        Args:
            observations: float32 (copies, agents, observation size).
            masks: int8 (copies, agents, actions), with 1 for an allowed action.
            *views: The snapshot if it is centralized, and then the graph if it communicates.
            **unused: No keyword argument is ever passed.

        Returns:
            Whole numbers (copies, agents); for continuous actions (copies, agents, size).
        """


class PolicyError(ValueError):
    """A policy raised, or returned something other than one action per copy and agent."""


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
    wrapper_state: dict[str, object] = field(default_factory=dict)
    training_traces: Sequence[dict[str, Any]] = ()
    training_drops: Sequence[int] = ()
    take_identities: Callable[[Array | None], object] | None = None
    for_scenario: Callable[[WorldSettings], Policy] | None = None
    trained_on: str | None = None
    training_id: str | None = None
    reward: str | None = None
    continuous_power: bool | None = None

    @classmethod
    def of(cls, policy: Policy) -> Self:
        """Read a policy's attributes. Nothing else reads them, so later changes are ignored."""
        found: dict[str, Any] = {one.name: getattr(policy, one.name, None) for one in fields(cls)}
        for name in ("interface", "trained_on", "training_id", "reward"):
            if not isinstance(found[name], str):  # A network may have a method of that name.
                found[name] = None
        for name in ("training_steps", "bytes_uploaded"):
            found[name] = checked_value(name, found[name], int | None)
        found["name"] = str(found["name"] or part_name(policy))
        found["needs_wrappers"] = tuple(found["needs_wrappers"] or ())
        found["centralized"] = bool(found["centralized"])
        found["communicates"] = bool(found["communicates"])
        return cls(**{name: value for name, value in found.items() if value is not None})

    def with_its_actions(self, scenario: WorldSettings) -> WorldSettings:
        """Return the scenario with a continuous or a discrete power, whichever the policy gives."""
        if self.continuous_power is None or "continuous_power" not in vars(scenario):
            return scenario
        return scenario.replace(continuous_power=self.continuous_power)

    def acting(self, policy: Policy, scenario: WorldSettings) -> Policy:
        """Return what to call for the policy's actions in this scenario."""
        return self.for_scenario(scenario) if self.for_scenario else policy

    def begin_episode(self) -> None:
        """Clear the policy's memory."""
        try:
            if self.reset:
                self.reset()
        except Exception as error:
            raise PolicyError(f"policy {self.name!r} raised {error!r} in reset()") from error

    def ask(
        self, policy: Policy, seen: Array, masks: Array, views: Sequence[object], space: ActionSpace
    ) -> Array:
        """Ask the policy for one step's actions and check them. Any error names the policy."""
        try:
            answer = policy(seen, masks, *views)
        except Exception as error:
            raise PolicyError(f"policy {self.name!r} raised {error!r}") from error
        try:
            return checked_actions("actions", answer, space, masks.shape[:2])
        except ValueError as error:
            raise PolicyError(f"policy {self.name!r}: {error}") from None

    def restart_with(self, seed: int) -> None:
        """Reseed the policy. If its `restart` takes no seed, it repeats its first draws."""
        if self.restart:
            arguments = [seed] if inspect.signature(self.restart).parameters else []
            called(f"policy {self.name!r}, in restart(),", self.restart, *arguments)

    def check_interface(self, interface: str) -> None:
        """Raise if the policy has declared another interface."""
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


def declare(policy: Policy, **attributes: object) -> Policy:
    """Set fields of `PolicyInfo` on a policy that we have built, and return it."""
    for name, value in attributes.items():
        if name not in PolicyInfo.__dataclass_fields__:
            raise TypeError(f"a policy declares no {name}")
        setattr(policy, name, value)
    return policy
