"""The Gymnasium API, in which one controller acts for all the agents."""

import dataclasses
import traceback
from pathlib import PurePath
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Space, flatten_space
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import Options, Start, Transition
from ..core.settings import SettingTypeError
from .api import RENDER_METADATA, Api, ScenarioLike, SingleApi, check_team_reward, team_reward
from .batch import batch_on
from .training_note import mark_space


def joint_spaces(api: Api) -> tuple[Space, Space]:
    """Return the spaces of all the agents' observations end to end, and of all their actions."""
    check_team_reward(api.scenario)
    below = api.layer_below
    agents = api.simulator.agents_shape[1]
    observations = flatten_space(batch_space(below.observation_space, agents))
    actions = batch_space(below.action_space, agents)
    if isinstance(actions, Box):
        actions = flatten_space(actions)
    mark_space(actions, batch_on(below))
    vars(actions)["is_joint"] = True  # A saved model thus remembers that it saw every agent.
    return observations, actions


def by_agent(name: str, actions: ArrayLike, api: Api, batch_shape: tuple[int, ...]) -> Array:
    """Check joint actions, and return them with an axis of agents after `batch_shape`."""
    api.simulator.require_running()
    space, agents = api.layer_below.action_space, api.simulator.agents_shape[1]
    if space.shape and np.shape(actions) == (*batch_shape, agents * space.shape[0]):
        actions = np.reshape(actions, (*batch_shape, agents, -1))
    return checked_actions(name, actions, space, (*batch_shape, agents))


def _arguments_of_make() -> dict[str, Any]:
    """The variables of the `gymnasium.make` that is making this environment, if one is.

    Gymnasium keeps `max_episode_steps` for a wrapper that can only shorten episodes, and has no
    hook that tells the environment. Without this, asking for longer episodes would be ignored.
    """
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return next((one.f_locals for one in frames if one.f_code is gymnasium.make.__code__), {})


class OneCopyEnv(SingleApi, gymnasium.Env):
    """The base of the Gymnasium APIs of a single copy."""

    metadata = RENDER_METADATA
    _spec: EnvSpec | None = None

    def __init__(
        self, scenario: ScenarioLike = None, *, render_mode: str | None = None, **settings: object
    ) -> None:
        # TorchRL's GymEnv tries this keyword, and goes on without it if the error has these words.
        if "frameskip" in settings:
            raise SettingTypeError("unexpected keyword argument 'frameskip'")
        made = _arguments_of_make()
        limit = made.get("max_episode_steps") or (made and made["env_spec"].max_episode_steps) or 0
        if limit > 0 and made["env_creator"] is type(self) and "max_episode_steps" not in settings:
            settings.setdefault("max_cycles", limit)
        self._open(scenario, settings, render_mode)
        if limit > self.simulator.max_cycles:
            raise ValueError(
                f"episodes would end at max_cycles={self.simulator.max_cycles}, before "
                f"max_episode_steps={limit}: give the environment max_cycles={limit}"
            )
        self._set_spaces()

    def _set_spaces(self) -> None:
        self.observation_space, self.action_space = joint_spaces(self)

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how this was made, with the episode's length filled in."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            named = {k: str(x) if isinstance(x, PurePath) else x for k, x in spec.kwargs.items()}
            # The scenario's JSON does not name its environment, so the id is added.
            if dataclasses.is_dataclass(named.get("scenario")):
                named |= {"scenario": self.scenario, "environment": self.scenario.definition.id}
            spec = dataclasses.replace(
                spec, kwargs=named, max_episode_steps=self.simulator.max_cycles
            )
        self._spec = spec

    def action_masks(self) -> Array:
        """The agents' masks end to end, as sb3-contrib's MaskablePPO asks for them."""
        self.simulator.require_reset("action_masks")
        return self._masks.ravel() != 0

    def _reset(self, seed: int | None, options: Options) -> Start:
        start = self.layer_below.reset(seed, options)
        gymnasium.Env.reset(self, seed=None if seed is None else int(seed))
        self._note(start[-1])
        return start

    def _step(self, action: ArrayLike) -> Transition:
        transition = self.layer_below.step(by_agent("action", action, self, ())[None])
        self._note(transition[-1])
        return transition

    def _note(self, info: Info) -> None:
        self._masks = info["action_mask"].copy()
        self._show()


class GymEnv(OneCopyEnv):
    """A Gymnasium environment in which one controller acts for all the agents.

    Its observation is all the agents' observations end to end. The info holds one value per agent
    under each key.

    A plain network learns next to nothing from the default settings. To learn, pass
    `interface="shortlist"`, and a reward that adds up to the team's metric, such as `reward="fair"`
    in the default environment.
    """

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Array, Info]:
        observations, info = self._reset(seed, options)
        return observations.reshape(-1), self._info(info)

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        observations, rewards, _, truncated, info = self._step(action)
        reward = float(team_reward(self.scenario, rewards)[0])
        return observations.reshape(-1), reward, False, bool(truncated[0, 0]), self._info(info)

    def _info(self, info: Info) -> Info:
        named = dict(zip(*self._table(info)))  # noqa: B905 (a keyword makes zip slower)
        named["action_mask"] = info["action_mask"][0]
        return named
