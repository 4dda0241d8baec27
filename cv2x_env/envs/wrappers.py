"""The base of wrappers on BatchEnv."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import Options, Seed, Start, Transition
from ..core.layout import SpaceLayout
from ..core.parts import PartError, check_spelling, checked_output
from ..core.settings import SettingTypeError, whole_number
from ..interfaces.simulator import RAW
from .batch import BatchEnv
from .withheld import PAYING, Withheld

_MOST_ADDED = 10_000


class AboveInterfaceError(ValueError):
    """A wrapper that must stand below an interface was given an environment that has one."""


class BatchWrapper(BatchEnv):
    """The base of your own rewards, observations and actions.

    Override `action`, `reward`, `observation` or `mask`, and set a changed space in `__init__`. A
    step calls them in that order, with the inner environment's step after `action`. A reset calls
    `observation`, then `mask`. Until `mask` has returned, `info` holds the inner mask.

    `evaluate` and the learners copy a wrapper onto a batch of their own size, so make any state
    with an axis of copies in `reset`.

    Args:
        env: A `BatchEnv`, or another wrapper.

    Attributes:
        below_interface: Set it to True in your class to get the environment's raw observations and
            actions. Wrap a batch without an interface, and name the interface where you use the
            result. The interface is then built on what the wrapper returns.
        added_per_resource: Set it in your class to append this many features of every resource,
            such as every RB, to the raw observation. `observation` then returns the inner values,
            followed by the first new feature of all resources, then the second, and so on. An
            interface shows each value with its resource, and clips it to the range from -5 to 5.
            This attribute implies `below_interface`, and widens the observation space.
        added_own: Set it in your class to append this many values that describe the agent itself.
            They come last, and are otherwise treated like those of `added_per_resource`.

    Raises:
        ValueError: In a step, if a method returns a wrong shape, NaN, or a value outside its space.

    Examples:
        >>> class PaidForSuccess(cv2x_env.BatchWrapper):
        ...     def reward(self, rewards, info):
        ...         return info["satisfied"]
        >>> env = PaidForSuccess(cv2x_env.BatchEnv(1, "k5"))
        >>> _ = env.reset(seed=0)
        >>> env.step([[0] * 5])[1].tolist()
        [[0.0, 0.0, 0.0, 0.0, 0.0]]
    """

    below_interface = False
    added_per_resource = 0
    added_own = 0
    adds_controls = False
    _own_state_space: Box | None = None

    def __init__(self, env: BatchEnv) -> None:
        if not isinstance(env, BatchEnv):
            raise SettingTypeError(f"{type(self).__name__} wraps a BatchEnv, not {env!r:.60}")
        hooks = ("action", "reward", "observation", "mask", "reset", "step", "state", "metrics")
        check_spelling(self, BatchWrapper, *hooks)
        adds_values = self.added_per_resource or self.added_own
        if adds_values:
            self.below_interface = True
        if self.below_interface and env.interface != RAW:
            name = type(self).__name__
            raise AboveInterfaceError(
                f"{name} stands below the interface, so wrap a batch without one: "
                f"BatchEnv(n, {name}(BatchEnv(1, scenario)), interface={env.interface!r})"
            )
        self.env = env
        self.simulator = env.simulator
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        if adds_values:
            inner = env.observation_space
            added = (0, self._num_added(env.space_layout()))
            low = np.pad(inner.low, added, constant_values=-np.inf)
            self.observation_space = Box(low, np.pad(inner.high, added, constant_values=np.inf))

    def _num_added(self, layout: SpaceLayout | None) -> int:
        """Count the values that this wrapper appends to an observation with that layout."""
        per_resource = whole_number("added_per_resource", self.added_per_resource, 0, _MOST_ADDED)
        own = whole_number("added_own", self.added_own, 0, _MOST_ADDED)
        if layout is None and per_resource:
            name = type(self).__name__
            problem = f"{name} adds values by resource, and finds no layout"
            for wrapper in self.env.wrappers():
                if wrapper.space_layout() is None and wrapper.env.space_layout() is not None:
                    problem += (
                        f": put it inside {type(wrapper).__name__}, which changes the spaces; on "
                        f"the command line, name {name} first"
                    )
            raise ValueError(problem)
        return own + per_resource * (np.shape(layout.actions)[0] if layout else 0)

    def space_layout(self) -> SpaceLayout | None:
        layout = self.env.space_layout()
        if layout is None or self.action_space != self.env.action_space:
            return None
        inner_size = self.env.observation_space.shape[0]
        if self.observation_space.shape != (inner_size + self._num_added(layout),):
            return None
        return layout.extended(inner_size, self.added_per_resource, self.added_own)

    def observation(self, observations: Array, info: Info) -> ArrayLike:
        """Change what the agents see.

        Args:
            observations: The inner environment's observations, (copies, agents, size).
            info: The info of the step or the reset.

        Returns:
            The new observations, (copies, agents, new size), within `observation_space`.
        """
        return observations

    def reward(self, rewards: Array, info: Info) -> ArrayLike:
        """Change what the agents earn.

        Args:
            rewards: The inner environment's rewards, (copies, agents).
            info: The info of the step.

        Returns:
            The new rewards, (copies, agents).
        """
        return rewards

    def mask(self, masks: Array, info: Info) -> ArrayLike:
        """Change which actions are allowed.

        Args:
            masks: The inner environment's masks, (copies, agents, inner actions).
            info: The info of the step or the reset.

        Returns:
            The new masks of 0 or 1, (copies, agents, actions). By default they are the inner masks.
                If the wrapper has a discrete space of another size, they allow every action by
                default.
        """
        count = self._mask_size(masks)
        return masks if count == masks.shape[2] else np.ones((*masks.shape[:2], count), np.int8)

    def action(self, actions: Array) -> ArrayLike:
        """Change what the agents do.

        Args:
            actions: The agents' actions, in this wrapper's `action_space`.

        Returns:
            The actions to pass to the inner environment.
        """
        return actions

    def reset(self, seed: Seed = None, options: Options = None) -> Start:
        return self._observed_and_masked(*self.env.reset(seed, options))

    def step(self, actions: ArrayLike) -> Transition:
        # Only the outermost wrapper resets, so that every wrapper's `reset` is called.
        base = self.unwrapped
        autoreset = base.autoreset
        base.autoreset = False
        try:
            observations, rewards, terminated, truncated, info = self.env.step(
                self._inner_actions(actions)
            )
        finally:
            base.autoreset = autoreset
        if self._overrides("reward"):
            rewards = self._paid(rewards, info)
        observations, info = self._observed_and_masked(observations, info)
        transition = observations, rewards, terminated, truncated, info
        return self._autoreset(*transition) if autoreset else transition

    def _overrides(self, method: str) -> bool:
        """Whether the subclass overrides this method. Only then is its output worth checking."""
        return getattr(type(self), method) is not getattr(BatchWrapper, method)

    def _inner_actions(self, actions: Any) -> ArrayLike:
        if self._overrides("action") and isinstance(self.action_space, Discrete | Box):
            actions = self._checked(actions)
        return self.action(actions)

    def _paid(self, rewards: Array, info: Info) -> Any:
        was_paying = PAYING.set(True)
        try:
            paid = self.reward(rewards, info)
        finally:
            PAYING.reset(was_paying)
        return (
            paid
            if isinstance(paid, Withheld)
            else self._checked_float32("reward", paid, rewards.shape)
        )

    def _observed_and_masked(self, observations: Array, info: Info) -> Start:
        if self._overrides("observation"):
            space = self.observation_space
            shape = (*self.simulator.agents_shape, *space.shape)
            observations = self._checked_float32(
                "observation", self.observation(observations, info), shape
            )
            limits = space.low, space.high
            label = f"wrapper {type(self).__name__}.observation"
            checked_output(label, observations, shape, limits, "of its observation_space")
        inner = info["action_mask"]
        masks = self.mask(inner, info)
        if self._overrides("mask"):
            label = f"wrapper {type(self).__name__}.mask"
            shape = (*inner.shape[:2], self._mask_size(inner))
            masks = (checked_output(label, masks, shape, (0, 1)) != 0).astype(np.int8)
            if not masks.any(axis=2).all():
                raise PartError(f"{label} leaves an agent no action")
        info["action_mask"] = masks
        return observations, info

    def _checked_float32(self, method: str, answer: ArrayLike, shape: tuple[int, ...]) -> Array:
        label = f"wrapper {type(self).__name__}.{method}"
        return checked_output(label, answer, shape).astype(np.float32, copy=False)

    def _mask_size(self, inner: Array) -> int:
        space = self.action_space
        return int(space.n) if isinstance(space, Discrete) else inner.shape[2]

    @property
    def changes_only_rewards(self) -> bool:
        """Whether a policy that was trained in it acts the same without it."""
        return not any(map(self._overrides, ("observation", "action", "mask", "reset", "step")))

    @property
    def changes_rewards(self) -> bool:
        """Whether it has a `reward` of its own."""
        return self._overrides("reward")

    @property
    def adds_metrics(self) -> bool:
        """Whether an evaluation must ask it for metrics."""
        return self._overrides("metrics")

    def copy_onto(self, inner: BatchEnv) -> Self:
        """Make a deep copy of this wrapper alone, and wrap it round `inner`."""
        replaced = {id(self.unwrapped): inner.unwrapped, id(self.simulator): inner.simulator}
        twin = copy.deepcopy(self, replaced | {id(self.env): inner})
        # A wrapper that changes only rewards may be put on another interface.
        if self.changes_only_rewards:
            twin.observation_space = inner.observation_space
            twin.action_space = inner.action_space
        reads_actions = any(map(self._overrides, ("action", "mask", "step")))
        if not reads_actions and self.action_space == self.env.action_space:
            twin.action_space = inner.action_space  # `WithControls` may have moved from below it.
        return twin

    @property
    def layer_below(self) -> BatchEnv:  # type: ignore[override]
        return self.env

    @property
    def unwrapped(self) -> BatchEnv:
        return self.env.unwrapped

    @property  # type: ignore[override]
    def autoreset(self) -> bool:
        """Whether the innermost environment starts the next episode by itself."""
        return self.unwrapped.autoreset

    @autoreset.setter
    def autoreset(self, value: bool) -> None:
        self.unwrapped.autoreset = value

    @property
    def state_space(self) -> Box:
        """The state space that `__init__` has set, or else one of the size that `state()` gives."""
        if self._own_state_space is not None:
            return self._own_state_space
        space = self.env.state_space
        if not self._overrides("state"):
            return space
        trial = self.copy_onto(BatchEnv(1, self.env))
        trial.state_space = space  # The wrapper's `state` may read this attribute.
        trial.reset(0)
        shape = trial.state().shape[1:]
        return space if shape == space.shape else Box(-np.inf, np.inf, shape, np.float32)

    @state_space.setter
    def state_space(self, space: Box) -> None:
        self._own_state_space = space

    def __getattr__(self, name: str) -> Any:
        """Look a missing attribute up on the inner environment, as users' wrappers expect."""
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    def leave_one_out(self, actions: ArrayLike) -> tuple[Array, Array]:
        return self.env.leave_one_out(self._inner_actions(actions))

    def render_worlds(self, worlds: Sequence[int]) -> list[Array | None]:
        return self.env.render_worlds(worlds)

    def close(self) -> None:
        self.env.close()
