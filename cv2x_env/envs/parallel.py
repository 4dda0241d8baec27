"""The PettingZoo fronts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from ..actions import checked_indices
from ..scenario import MAX_CYCLES, ScenarioLike
from ..settings import SettingTypeError, unknown_name, whole_number
from ..sim.frames import Frame
from ..sim.info import INFO_KEYS
from ..sim.state import Array
from .front import ENV_ID, RENDER_METADATA, SingleFront, unit_box

_INTEGER_TYPES = frozenset({int, np.int64, np.int32})
_KEYS = (*INFO_KEYS, "action_mask")
Infos = dict[str, dict[str, Any]]


class CrossroadParallelEnv(SingleFront, ParallelEnv):
    """Agents "pair_0", "pair_1", ... act at once in each 1 ms subframe."""

    metadata = {"name": ENV_ID, "is_parallelizable": True, **RENDER_METADATA}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike = None, *, render_mode: str | None = None, **settings: Any
    ) -> None:
        self._open(scenario, settings, render_mode)
        self.possible_agents = [f"pair_{index}" for index in range(self.scenario.num_pairs)]
        self.agents: list[str] = []
        size, actions = self.scenario.observation_size, self.scenario.num_actions
        self.observation_spaces = {agent: unit_box(size) for agent in self.possible_agents}
        self.action_spaces = {agent: Discrete(actions) for agent in self.possible_agents}
        self._row = np.zeros((1, self.scenario.num_pairs), np.int64)
        self._in_range = frozenset(range(actions))
        self._all_false = dict.fromkeys(self.possible_agents, False)

    @property
    def max_cycles(self) -> int:
        """Subframes in an episode."""
        return self._simulator.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int) -> None:
        self._simulator.max_cycles = whole_number("max_cycles", value, 1, MAX_CYCLES)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]  # type: ignore[return-value]

    def action_space(self, agent: str) -> Discrete:
        return self.action_spaces[agent]  # type: ignore[return-value]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        frame = self._simulator.reset(seed, options)
        self.agents = self.possible_agents.copy()
        self._show()
        return self._by_agent(frame.observations[0]), self._infos(frame)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        self._simulator.require_running()
        frame = self._simulator.step_checked(self._action_row(actions))
        truncations = self._all_false.copy()
        if self._simulator.finished:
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

    def _action_row(self, actions: Mapping[str, Any]) -> Array:
        agents = self.possible_agents
        usual = type(actions) is dict and len(actions) == len(agents)
        row: list[Any] = list(map(actions.get, agents)) if usual else [None]
        if not (_INTEGER_TYPES.issuperset(map(type, row)) and self._in_range.issuperset(row)):
            _check_agents(actions, agents)
            row = [_checked_action(a, actions[a], self.scenario.num_actions) for a in agents]
        self._row[0] = row
        return self._row

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values))  # noqa: B905 (a keyword makes zip slower)

    def _infos(self, frame: Frame) -> Infos:
        table, masks = frame.table[0].tolist(), frame.masks[0]
        sinrs, rates, _, active, invalid, _, _, reliabilities, latencies = table
        if 0.0 in active or 1.0 in invalid:
            rows = zip(*table, masks, strict=True)
            return self._by_agent(dict(zip(_KEYS, row, strict=True)) for row in rows)
        # Building dicts is most of a step. Usually half the values are the same for all the pairs,
        # and copying a dict is much faster than filling one.
        common, infos = dict(zip(INFO_KEYS, next(zip(*table)))), {}  # noqa: B905
        common["action_mask"] = None
        rows = zip(self.possible_agents, masks, sinrs, rates, reliabilities, latencies)  # noqa: B905
        for agent, mask, sinr, rate, reliability, latency in rows:
            info = infos[agent] = common.copy()
            info["sinr"], info["rate"], info["action_mask"] = sinr, rate, mask
            info["reward_reliability"], info["reward_latency"] = reliability, latency
        return infos


def _check_agents(actions: Any, agents: list[str]) -> None:
    if not isinstance(actions, Mapping):
        raise SettingTypeError(f"actions must map agents to actions, not {actions!r:.60}")
    for agent in actions.keys() - set(agents):
        raise ValueError(unknown_name("agent", agent, agents))
    if missing := [agent for agent in agents if agent not in actions]:
        raise ValueError(f"missing action for {', '.join(missing)}")


def _checked_action(agent: str, action: Any, count: int) -> int:
    index = checked_indices(f"the action of {agent}", action, count)
    if index.ndim:
        raise ValueError(f"the action of {agent} must be one number, not shape {index.shape}")
    return int(index)


class _TurnByTurn(parallel_to_aec_wrapper):
    """Checks each action in its own turn, so that a bad one can be given again."""

    def step(self, action: Any) -> None:
        agent = self.agent_selection
        if not self.truncations[agent]:
            action = _checked_action(agent, action, self.unwrapped.scenario.num_actions)
        elif action is not None:
            raise ValueError(f"the episode has ended, so the only action for {agent} is None")
        super().step(action)


class _InOrder(OrderEnforcingWrapper):
    """PettingZoo's wrapper only logs a step after the end."""

    def step(self, action: Any) -> None:
        if not getattr(self.env, "agents", None):
            self.unwrapped._simulator.require_running()
        super().step(action)


def parallel_env(scenario: ScenarioLike = None, **settings: Any) -> CrossroadParallelEnv:
    """The PettingZoo parallel environment. Takes `render_mode` and any Scenario field."""
    return CrossroadParallelEnv(scenario, **settings)


def env(scenario: ScenarioLike = None, **settings: Any) -> OrderEnforcingWrapper:
    """The PettingZoo AEC environment. The subframe is played after the last agent's turn."""
    return _InOrder(_TurnByTurn(parallel_env(scenario, **settings)))
