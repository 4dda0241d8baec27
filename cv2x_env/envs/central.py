"""The Gymnasium front, in which one controller acts for all the agents."""

import dataclasses
import sys
from types import FrameType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Frame
from ..core.scenario import warn
from ..core.simulator import Simulator
from ..moved import old_names
from .front import RENDER_METADATA, ScenarioLike, SingleFront, team_reward


def joint_spaces(simulator: Simulator) -> tuple[Box, Any]:
    """All the agents' observations end to end, and their actions."""
    agents, actions = simulator.scenario.num_agents, simulator.action_space

    def tiled(space: Any) -> Box:
        return Box(np.tile(space.low, agents), np.tile(space.high, agents), dtype=np.float32)

    discrete = isinstance(actions, Discrete)
    joint: Any = MultiDiscrete(np.full(agents, actions.n)) if discrete else tiled(actions)
    joint.is_joint = True  # a saved model keeps its spaces, and so that it saw every agent
    joint.interface = simulator.interface
    return tiled(simulator.observation_space), joint


def by_agent(name: str, actions: Any, simulator: Simulator, worlds: tuple[int, ...]) -> Array:
    """Checked joint actions, as (worlds, agents, ...)."""
    simulator.require_running()
    space, agents = simulator.action_space, simulator.scenario.num_agents
    if space.shape and np.shape(actions) == (*worlds, agents * space.shape[0]):
        actions = np.reshape(actions, (*worlds, agents, -1))
    return checked_actions(name, actions, space, (*worlds, agents))


def _limit_given_to_make(kind: type) -> tuple[int | None, bool]:
    """The `max_episode_steps` of a `gymnasium.make` under way, and whether that makes a `kind`.

    Gymnasium keeps the argument for a wrapper, which can only shorten episodes, and tells the
    environment nothing. So it is read from its frame, however many constructors lie between.
    """
    caller: FrameType | None = sys._getframe()
    while caller and caller.f_code is not gymnasium.make.__code__:
        caller = caller.f_back
    names = caller.f_locals if caller else {}
    limit = names.get("max_episode_steps")
    if limit is None:  # the registration may have one
        limit = getattr(names.get("env_spec"), "max_episode_steps", None)
    return None if limit == -1 else limit, names.get("env_creator") is kind


class OneWorldEnv(SingleFront, gymnasium.Env):
    """What the Gymnasium fronts of one world share."""

    metadata = RENDER_METADATA

    def __init__(
        self, scenario: ScenarioLike = None, *, render_mode: str | None = None, **settings: object
    ) -> None:
        limit, is_ours = _limit_given_to_make(type(self))
        if is_ours and limit is not None and "max_episode_steps" not in settings:
            settings = {"max_cycles": limit} | settings
        self._open(scenario, settings, render_mode)
        if limit is not None and limit > (length := self.simulator.max_cycles):
            warn(f"episodes end at max_cycles={length}, before max_episode_steps={limit}")
        self._set_spaces()
        self._masks: Array | None = None
        self._spec: Any = None

    def _set_spaces(self) -> None:
        self.observation_space, self.action_space = joint_spaces(self.simulator)

    @property
    def spec(self) -> Any:
        """Gymnasium's record of how this was made, with the episode's length filled in."""
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._spec = spec and dataclasses.replace(spec, max_episode_steps=self.simulator.max_cycles)

    def action_masks(self) -> Array:
        """The agents' masks end to end, as sb3-contrib's MaskablePPO asks for them."""
        if self._masks is None:
            raise RuntimeError("call reset() before action_masks()")
        return self._masks.copy()

    def _reset(self, seed: int | None, options: dict[str, Any] | None) -> Frame:
        frame = self.simulator.reset(seed, options)
        gymnasium.Env.reset(self, seed=None if seed is None else int(seed))
        return self._note(frame)

    def _note(self, frame: Frame) -> Frame:
        self._masks = frame.masks.reshape(-1).astype(bool)
        self._show()
        return frame


class GymEnv(OneWorldEnv):
    """Observations are the agents' end to end. Info holds one value per agent under each key."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        frame = self._reset(seed, options)
        return frame.observations.reshape(-1), self._info(frame)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulator = self.simulator
        frame = self._note(simulator.step_checked(by_agent("action", action, simulator, ())[None]))
        reward = float(team_reward(self.scenario, frame.rewards)[0])
        return frame.observations.reshape(-1), reward, False, simulator.finished, self._info(frame)

    def _info(self, frame: Frame) -> dict[str, Any]:
        return {key: values[0] for key, values in frame.info(self.simulator.info_keys).items()}


__getattr__ = old_names(__name__)
