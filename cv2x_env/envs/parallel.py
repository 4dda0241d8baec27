"""The PettingZoo fronts."""

import copy
import functools
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Frame
from ..core.scenario import MAX_CYCLES, WorldSettings
from ..core.settings import SettingTypeError, checked_value, unknown_name, whole_number
from ..moved import old_names
from .front import RENDER_METADATA, ScenarioLike, SingleFront
from .stacked import StackSimulator

_INTEGER_TYPES = frozenset({int, np.int64, np.int32})
Infos = dict[str, dict[str, Any]]


def agent_names(scenario: WorldSettings) -> list[str]:
    """The world's name for an agent, and each one's index."""
    return [f"{scenario.definition.agent_name}_{index}" for index in range(scenario.num_agents)]


@functools.cache
def info_maker(keys: tuple[str, ...]) -> Callable[..., dict[str, Any]]:
    """A function from one value for each key to a dict.

    Building dicts is most of a step, and a literal takes half the time of `dict(zip(...))`.
    """
    names = [f"value_{index}" for index in range(len(keys))]
    items = (f"{key!r}: {name}" for key, name in zip(map(str, keys), names, strict=True))
    return eval(f"lambda {', '.join(names)}: {{{', '.join(items)}}}")


class WorldParallelEnv(SingleFront, ParallelEnv):
    """All the agents act at once in each step. See `parallel_env`."""

    metadata = {"is_parallelizable": True, **RENDER_METADATA}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        render_mode: str | None = None,
        info_keys: Sequence[str] | None = None,
        mask_in_observation: bool = False,
        **settings: object,
    ) -> None:
        self._open(scenario, settings, render_mode)
        simulator = self.simulator
        self.metadata = {"name": self.scenario.definition.id, **self.metadata}
        self.possible_agents = agent_names(self.scenario)
        self.agents: list[str] = []
        self.observation_spaces, self.action_spaces = (
            {agent: copy.copy(space) for agent in self.possible_agents}
            for space in (simulator.observation_space, simulator.action_space)
        )
        self._discrete = isinstance(simulator.action_space, Discrete)
        self._in_range = frozenset(range(simulator.action_space.n if self._discrete else 0))
        self._row = np.zeros((1, self.scenario.num_agents), np.int64)
        self._row_format = f"{self.scenario.num_agents}q"
        self._all_false = dict.fromkeys(self.possible_agents, False)
        self._info_keys = checked_value("info_keys", info_keys, tuple[str, ...] | None)
        if not isinstance(simulator, StackSimulator):  # a wrapper's own keys show at its reset
            self._info_rows()
        self._masks_observed = checked_value("mask_in_observation", mask_in_observation, bool)
        if mask_in_observation:
            if not self._discrete:
                raise ValueError("mask_in_observation needs discrete actions")
            for agent, space in self.observation_spaces.items():
                mask = Box(0, 1, (len(self._in_range),), np.int8)
                self.observation_spaces[agent] = Dict(observation=space, action_mask=mask)
        self.np_random, _ = seeding.np_random()  # for wrappers; the world does not use it

    @property
    def max_cycles(self) -> int:
        """Steps in an episode."""
        return self.simulator.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int) -> None:
        self.simulator.max_cycles = whole_number("max_cycles", value, 1, MAX_CYCLES)

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        frame = self.simulator.reset(seed, options)
        self.agents = self.possible_agents.copy()
        if seed is not None:
            self.np_random, _ = seeding.np_random(int(np.ravel(seed)[0]))
        self._show()
        return self._observations(frame), self._infos(frame)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        simulator = self.simulator
        simulator.require_running()
        frame = simulator.step_checked(self._action_row(actions))
        truncations = self._all_false.copy()
        if simulator.finished:
            truncations = dict.fromkeys(self.possible_agents, True)
            self.agents = []
        self._show()
        return (
            self._observations(frame),
            self._by_agent(frame.rewards.tolist()[0]),
            self._all_false.copy(),
            truncations,
            self._infos(frame),
        )

    def checked_action(self, agent: str, action: Any) -> Any:
        """One agent's action, or an error that names the agent."""
        checked = checked_actions(f"the action of {agent}", action, self.action_spaces[agent], ())
        return int(checked) if self._discrete else checked

    def _action_row(self, actions: Mapping[str, Any]) -> Array:
        agents = self.possible_agents
        usual = type(actions) is dict and len(actions) == len(agents)
        row: list[Any] = list(map(actions.get, agents)) if usual else [None]
        if not (_INTEGER_TYPES.issuperset(map(type, row)) and self._in_range.issuperset(row)):
            _check_agents(actions, agents)
            return np.array([[self.checked_action(agent, actions[agent]) for agent in agents]])
        struct.pack_into(self._row_format, self._row.data, 0, *row)  # faster than assigning
        return self._row

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values))  # noqa: B905 (a keyword makes zip slower)

    def _observations(self, frame: Frame) -> dict[str, Any]:
        if not self._masks_observed:
            return self._by_agent(frame.observations[0])
        both = info_maker(("observation", "action_mask"))
        return self._by_agent(map(both, frame.observations[0], frame.masks[0].copy()))

    def _info_rows(self) -> dict[str, int]:
        """The row of the frame's table for each key that was asked for."""
        known = self.simulator.info_keys
        wanted = [key for key in self._info_keys or () if key != "action_mask"]
        for key in set(wanted) - set(known):
            raise ValueError(f"info_keys has {key!r}, and this world's are {', '.join(known)}")
        return {key: known.index(key) for key in wanted}

    def _infos(self, frame: Frame) -> Infos:
        if self._info_keys is None:
            keys, columns = self.simulator.info_keys, frame.table[0].tolist()
        elif self._info_keys:
            rows = self._info_rows()
            keys, columns = tuple(rows), frame.table[0, list(rows.values())].tolist()
        elif self._discrete:
            agents = self.possible_agents
            return {agent: {"action_mask": mask} for agent, mask in zip(agents, frame.masks[0])}  # noqa: B905
        else:
            keys, columns = (), []
        if self._discrete:  # PettingZoo would hand a mask to a Box's sample(), which refuses it
            keys = (*keys, "action_mask")
            columns.append(frame.masks[0])
        if not keys:
            return {agent: {} for agent in self.possible_agents}
        return self._by_agent(map(info_maker(keys), *columns))


__getattr__ = old_names(__name__)


def _check_agents(actions: Any, agents: list[str]) -> None:
    if not isinstance(actions, Mapping):
        raise SettingTypeError(f"actions must map agents to actions, not {actions!r:.60}")
    for agent in actions.keys() - set(agents):
        raise ValueError(unknown_name("agent", agent, agents))
    if missing := [agent for agent in agents if agent not in actions]:
        raise ValueError(f"missing action for {', '.join(missing)}")


class _TurnByTurn(parallel_to_aec_wrapper):
    """Checks each action in its own turn, so that a bad one can be given again."""

    def step(self, action: Any) -> None:
        agent = self.agent_selection
        if not self.truncations[agent]:
            action = self.unwrapped.checked_action(agent, action)
        elif action is not None:
            raise ValueError(f"the episode has ended, so the only action for {agent} is None")
        super().step(action)


class _InOrder(OrderEnforcingWrapper):
    """PettingZoo's wrapper only logs a step after the end."""

    def step(self, action: Any) -> None:
        if not getattr(self.env, "agents", None):
            self.unwrapped.simulator.require_running()
        super().step(action)


def parallel_env(
    scenario: ScenarioLike = None,
    *,
    interface: str | None = None,
    render_mode: str | None = None,
    info_keys: Sequence[str] | None = None,
    mask_in_observation: bool = False,
    **settings: object,
) -> WorldParallelEnv:
    """Make a PettingZoo parallel environment, in which all agents act at once.

    Args:
        scenario: A task's name such as "dense", an environment id, settings such as a `Scenario`,
            the path of a TOML file, or a `BatchEnv` whose settings, interface and wrappers are
            copied. By default the default world as it comes.
        interface: What agents see and pick: "raw" (the default), "per-resource" or "shortlist".
        render_mode: "rgb_array" or "human", for `render()`.
        info_keys: The keys that infos hold beside the mask. By default all; `()` is fastest.
        mask_in_observation: Makes each observation a dict of `observation` and `action_mask`, as
            Tianshou needs.
        **settings: Changes to the scenario, such as `reward="difference"`. `cv2x settings` and
            `help()` of the world's settings class list them. `state` is as for `BatchEnv`.

    Returns:
        The environment. Beside PettingZoo's methods it has `metrics()`, `snapshot()`, `graph()` and
            `set_active()`, as a `BatchEnv` does but without the axis of worlds.

    Raises:
        ValueError: If the scenario or a setting is unknown, or a value is out of range.

    Examples:
        >>> env = cv2x_env.parallel_env("light", interface="shortlist", reward="difference")
        >>> observations, infos = env.reset(seed=0)
        >>> len(env.agents), observations["pair_0"].shape, int(env.action_space("pair_0").n)
        (10, (64,), 19)
    """
    return WorldParallelEnv(
        scenario,
        interface=interface,
        render_mode=render_mode,
        info_keys=info_keys,
        mask_in_observation=mask_in_observation,
        **settings,
    )


def env(scenario: ScenarioLike = None, **settings: Any) -> OrderEnforcingWrapper:
    """Make a PettingZoo AEC environment. A step is played after the last agent's turn.

    Args:
        scenario: As for `parallel_env`.
        **settings: Any keyword of `parallel_env`.

    Returns:
        The environment.
    """
    return _InOrder(_TurnByTurn(parallel_env(scenario, **settings)))
