"""The base of wrappers on BatchEnv."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.graph import Graph
from ..core.parts import PartError, checked_output
from ..core.settings import SettingTypeError
from ..core.simulator import Seed
from .batch import BatchEnv
from .withheld import Withheld


class BatchWrapper(BatchEnv):
    """The base of your own rewards, observations and actions.

    Override `action`, `reward`, `observation` or `mask`, and set a changed space in `__init__`. A
    step calls them in that order, with the inner environment's step after `action`. A reset calls
    `observation`, then `mask`. Until `mask` has returned, `info` holds the inner mask.

    `evaluate` and the learners copy a wrapper onto a batch of their own size, so make any state
    with an axis of worlds in `reset`.

    Args:
        env: A `BatchEnv`, or another wrapper.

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

    def __init__(self, env: BatchEnv) -> None:
        if not isinstance(env, BatchEnv):
            raise SettingTypeError(f"{type(self).__name__} wraps a BatchEnv, not {env!r:.60}")
        self.env = env
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def observation(self, observations: Array, info: dict[str, Any]) -> ArrayLike:
        """Change what the agents see.

        Args:
            observations: The inner ones, (worlds, agents, size).
            info: That of the step or the reset.

        Returns:
            (worlds, agents, new size), within `observation_space`.
        """
        return observations

    def reward(self, rewards: Array, info: dict[str, Any]) -> ArrayLike:
        """Change what the agents earn.

        Args:
            rewards: The inner ones, (worlds, agents).
            info: That of the step.

        Returns:
            (worlds, agents).
        """
        return rewards

    def mask(self, masks: Array, info: dict[str, Any]) -> ArrayLike:
        """Change which actions are allowed.

        Args:
            masks: The inner ones, (worlds, agents, inner actions).
            info: That of the step or the reset.

        Returns:
            0 or 1, (worlds, agents, actions). By default the inner masks; in a discrete space of
                another size, every action.
        """
        count = getattr(self.action_space, "n", masks.shape[2])
        return masks if count == masks.shape[2] else np.ones((*masks.shape[:2], count), np.int8)

    def action(self, actions: Any) -> ArrayLike:
        """Change what the agents do.

        Args:
            actions: Theirs, in `action_space`.

        Returns:
            Those that the inner environment takes.
        """
        return actions

    def reset(
        self, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed, options)
        return self._observed(observations, info), self._masked(info)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        # An inner reset would pass this wrapper's by, so the outermost one resets.
        autoreset, self.autoreset = self.autoreset, False
        try:
            observations, rewards, terminated, truncated, info = self.env.step(self.action(actions))
        finally:
            self.autoreset = autoreset
        if type(self).reward is not BatchWrapper.reward:
            label = f"wrapper {type(self).__name__}.reward"
            paid: Any = self.reward(rewards, info)
            is_withheld = isinstance(paid, Withheld)
            rewards = paid if is_withheld else checked_output(label, paid, rewards.shape)
        observations, info = self._observed(observations, info), self._masked(info)
        if autoreset and truncated[0, 0]:
            info |= self._final(observations, info["action_mask"])
            observations, first = self.reset()
            info["action_mask"] = first["action_mask"]
        return observations, rewards.astype(np.float32, copy=False), terminated, truncated, info

    def _observed(self, observations: Array, info: dict[str, Any]) -> Array:
        if type(self).observation is BatchWrapper.observation:
            return observations
        space, label = self.observation_space, f"wrapper {type(self).__name__}.observation"
        shape = (*observations.shape[:2], *space.shape)
        answer = self.observation(observations, info)
        unit = "of its observation_space"
        seen = checked_output(label, answer, shape).astype(np.float32, copy=False)
        return checked_output(label, seen, shape, (space.low, space.high), unit)

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        inner = info["action_mask"]
        masks = self.mask(inner, info)
        if type(self).mask is not BatchWrapper.mask:
            label = f"wrapper {type(self).__name__}.mask"
            shape = (*inner.shape[:2], int(getattr(self.action_space, "n", inner.shape[2])))
            masks = (checked_output(label, masks, shape, (0, 1)) != 0).astype(np.int8)
            if not masks.any(axis=2).all():
                raise PartError(f"{label} leaves an agent no action")
        info["action_mask"] = masks
        return info

    @property
    def changes_only_rewards(self) -> bool:
        """Whether a policy that was trained in it acts the same without it."""
        methods = ("observation", "action", "mask", "reset", "step")
        return all(getattr(type(self), name) is getattr(BatchWrapper, name) for name in methods)

    def copy_onto(self, inner: BatchEnv) -> Self:
        """A deep copy of this wrapper alone, round another environment."""
        worlds = {id(self.unwrapped): inner.unwrapped, id(self.simulator): inner.simulator}
        twin = copy.deepcopy(self, worlds | {id(self.env): inner})
        if self.changes_only_rewards:  # so it may stand on another interface
            twin.observation_space, twin.action_space = inner.observation_space, inner.action_space
        return twin

    def wrappers(self) -> list[Any]:
        return [*self.env.wrappers(), self]

    @property
    def unwrapped(self) -> BatchEnv:
        return self.env.unwrapped

    @property  # type: ignore[override]
    def autoreset(self) -> bool:
        """That of the innermost environment."""
        return self.unwrapped.autoreset

    @autoreset.setter
    def autoreset(self, value: bool) -> None:
        self.unwrapped.autoreset = value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    def snapshot(self) -> Any:
        return self.env.snapshot()

    def graph(self) -> Graph:
        return self.env.graph()

    def state(self) -> Array:
        return self.env.state()

    def leave_one_out(self, actions: ArrayLike) -> tuple[Array, Array]:
        return self.env.leave_one_out(self.action(actions))

    def render_worlds(self, worlds: Any) -> list[Any]:
        return self.env.render_worlds(worlds)

    def close(self) -> None:
        self.env.close()
