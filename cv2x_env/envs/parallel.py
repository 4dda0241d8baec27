"""The PettingZoo fronts."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Frame
from ..core.scenario import MAX_CYCLES
from ..core.settings import SettingTypeError, unknown_name, whole_number
from .front import RENDER_METADATA, ScenarioLike, SingleFront

_INTEGER_TYPES = frozenset({int, np.int64, np.int32})
Infos = dict[str, dict[str, Any]]


def agent_names(scenario: Any) -> list[str]:
    """Such as "pair_0", "pair_1", ..."""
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
    """All the agents act at once in each step."""

    metadata = {"is_parallelizable": True, **RENDER_METADATA}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike = None, *, render_mode: str | None = None, **settings: Any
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
        self._all_false = dict.fromkeys(self.possible_agents, False)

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
        self._show()
        return self._by_agent(frame.observations[0]), self._infos(frame)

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
            self._by_agent(frame.observations[0]),
            self._by_agent(frame.rewards[0].tolist()),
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
        self._row[0] = row
        return self._row

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values))  # noqa: B905 (a keyword makes zip slower)

    def _infos(self, frame: Frame) -> Infos:
        keys, columns = self.simulator.info_keys, frame.table[0].tolist()
        if self._discrete:  # PettingZoo would hand a mask to a Box's sample(), which refuses it
            keys = (*keys, "action_mask")
            columns.append(frame.masks[0])
        if not keys:
            return {agent: {} for agent in self.possible_agents}
        return self._by_agent(map(info_maker(keys), *columns))


CrossroadParallelEnv = WorldParallelEnv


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


def parallel_env(scenario: ScenarioLike = None, **settings: Any) -> WorldParallelEnv:
    """The PettingZoo parallel environment. Takes `render_mode` and any of the world's settings."""
    return WorldParallelEnv(scenario, **settings)


def env(scenario: ScenarioLike = None, **settings: Any) -> OrderEnforcingWrapper:
    """The PettingZoo AEC environment. The step is played after the last agent's turn."""
    return _InOrder(_TurnByTurn(parallel_env(scenario, **settings)))
