"""PettingZoo's parallel and AEC APIs."""

import copy
import functools
import math
import re
import struct
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import make_dataclass
from keyword import iskeyword
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.utils import seeding
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from ..core.actions import ActionSpace, checked_actions
from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import Options
from ..core.scenario import MAX_CYCLES, WorldSettings
from ..core.settings import SettingTypeError, checked_value, unknown_name, whole_number
from .api import RENDER_METADATA, Api, ScenarioLike, SingleApi

_INTEGER_TYPES = frozenset({int, np.int64, np.int32})
Infos = dict[str, Info]
Observations = dict[str, Any]  # Each is an array, or with `mask_in_observation` a dict of arrays.


def agent_names(scenario: WorldSettings) -> list[str]:
    """Name the agents by the environment's word for an agent and an index, such as "pair_0"."""
    return [f"{scenario.definition.agent_name}_{index}" for index in range(scenario.num_own_agents)]


def checked_keys(wanted: Iterable[str], known: Collection[str]) -> list[str]:
    """Return `info_keys` without repeats, or raise an error that lists the known keys."""
    for key in set(wanted) - set(known):
        raise ValueError(f"info_keys has {key!r}, and this environment's are {', '.join(known)}")
    return list(dict.fromkeys(wanted))


def dicts_of(keys: tuple[str, ...], columns: Iterable[Iterable[object]], count: int) -> list[Info]:
    """Turn columns into a dict for each of `count` rows."""
    if kind := _row_class(keys):
        return list(map(vars, map(kind, *columns)))
    if keys:
        return [dict(zip(keys, row)) for row in zip(*columns)]  # noqa: B905
    return [{} for _ in range(count)]


@functools.lru_cache
def _row_class(keys: tuple[str, ...]) -> type | None:
    """Make a class with these keys as attributes, or return None if a key cannot be one.

    Python fills the attributes of an object faster than it fills any other dict.
    """
    are_names = all(
        re.fullmatch("[a-z][a-z0-9_]*", str(key)) and not iskeyword(key) for key in keys
    )
    return make_dataclass("Row", keys) if keys and are_names else None


class ByAgent(Api):
    """The base of the APIs whose dicts are keyed by agent. It holds the names and the spaces."""

    metadata = {"is_parallelizable": True, **RENDER_METADATA}  # noqa: RUF012

    def _set_agents(self, info_keys: Sequence[str] | None, mask_in_observation: bool) -> None:
        below = self.layer_below
        self.metadata = {"name": self.scenario.definition.id, **self.metadata}
        self.possible_agents = agent_names(self.scenario)
        self.action_spaces = {
            agent: copy.copy(below.action_space) for agent in self.possible_agents
        }
        self._discrete = isinstance(below.action_space, Discrete)
        self._in_range = frozenset(range(getattr(below.action_space, "n", 0)))
        self._info_keys = checked_value("info_keys", info_keys, tuple[str, ...] | None)
        shared = self.simulator.shared_info_keys
        self._shared_keys = [key for key in shared if key in (self._info_keys or ())]
        if not self._is_wrapped:  # A wrapper's own keys are known only after its reset.
            self._wanted(self.simulator.info_keys)
        self._masks_observed = checked_value("mask_in_observation", mask_in_observation, bool)
        if mask_in_observation and not self._discrete:
            raise ValueError("mask_in_observation needs discrete actions")
        self.observation_spaces: dict[str, Box | Dict] = {}
        for agent in self.possible_agents:
            space: Box | Dict = copy.copy(below.observation_space)
            if mask_in_observation:
                mask = Box(0, 1, (len(self._in_range),), np.int8)
                space = Dict(observation=space, action_mask=mask)
            self.observation_spaces[agent] = space

    @property
    def max_cycles(self) -> int:
        """The number of steps in an episode."""
        return self.simulator.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int) -> None:
        self.simulator.max_cycles = whole_number("max_cycles", value, 1, MAX_CYCLES)

    def _wanted(self, known: Collection[str]) -> list[str]:
        """Return the info keys that the user asked for and that have one number per agent."""
        others = ("action_mask", *self.simulator.shared_info_keys)
        wanted = checked_keys(self._info_keys or (), [*known, *others])
        return [key for key in wanted if key not in others]


class CV2XParallelEnv(SingleApi, ByAgent, ParallelEnv):
    """All the agents act at once in each step. See `parallel_env`."""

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
        self._set_agents(info_keys, mask_in_observation)
        self.agents: list[str] = []
        self._row_format = f"{len(self.possible_agents)}q"
        self._all_false = dict.fromkeys(self.possible_agents, False)
        # This generator is for wrappers. The simulation does not use it.
        self.np_random, _ = seeding.np_random()

    def observation_space(self, agent: str) -> Box | Dict:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> ActionSpace:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Options = None) -> tuple[Observations, Infos]:
        observations, info = self.layer_below.reset(seed, options)
        self.agents = self.possible_agents.copy()
        if seed is not None:
            self.np_random, _ = seeding.np_random(int(np.ravel(seed)[0]))
        return self._observations_and_infos(observations, info)

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        simulator, agents = self.simulator, self.possible_agents
        if not self.agents or simulator.steps >= simulator.max_cycles:
            simulator.require_running()
        observations, rewards, _, truncated, info = self.layer_below.step(self._action_row(actions))
        truncations = self._all_false.copy()
        if truncated.item(0):
            truncations = dict.fromkeys(agents, True)
            self.agents = []
        paid = dict(zip(agents, rewards.tolist()[0]))  # noqa: B905
        seen, infos = self._observations_and_infos(observations, info)
        return seen, paid, self._all_false.copy(), truncations, infos

    def checked_action(self, agent: str, action: Any) -> Any:
        """Return a checked copy of one agent's action, or raise an error that names the agent."""
        space = self.action_spaces[agent]
        # The usual continuous action is checked without NumPy's reductions, which take longer.
        is_usual = type(action) is np.ndarray and action.dtype.kind == "f" and not self._discrete
        if is_usual and action.shape == space.shape and math.isfinite(sum(action.ravel().tolist())):
            return action.copy()
        return checked_actions(f"the action of {agent}", action, space, ())

    def _action_row(self, actions: Mapping[str, ArrayLike]) -> Array:
        agents = self.possible_agents
        if type(actions) is not dict or list(actions) != agents:
            check_agents(actions, agents)
            actions = {agent: actions[agent] for agent in agents}
        row = actions.values()
        if _INTEGER_TYPES.issuperset(map(type, row)) and self._in_range.issuperset(row):
            # The array is new in each step, because the simulator may keep it.
            packed = np.empty(self.simulator.agents_shape, np.int64)
            struct.pack_into(self._row_format, packed, 0, *row)  # type: ignore[arg-type]
            return packed
        if not self._discrete:
            space = self.layer_below.action_space
            try:
                return checked_actions("actions", [[*row]], space, (1, len(agents)))
            except ValueError:
                pass  # The check below raises the error again, with the agent's name.
        return np.array([list(map(self.checked_action, agents, row))])

    def _observations_and_infos(
        self, observations: Array, info: Info
    ) -> tuple[Observations, Infos]:
        if self.render_mode == "human":
            self.render()
        agents, seen, masks = self.possible_agents, observations[0], info["action_mask"][0]
        if self._masks_observed:
            seen = dicts_of(("observation", "action_mask"), (seen, masks.copy()), len(agents))
        by_agent = dict(zip(agents, seen))  # noqa: B905
        if self._discrete and self._info_keys == ():
            return by_agent, {agent: {"action_mask": mask} for agent, mask in zip(agents, masks)}  # noqa: B905
        keys, table = self._table(info)
        if self._info_keys is None:
            columns = table.tolist()
        else:
            wanted = self._info_keys and self._wanted(keys)
            columns = [table[keys.index(key)].tolist() for key in wanted]
            keys = (*wanted, *self._shared_keys)
            for key in self._shared_keys:
                columns.append(self.simulator.shared_info()[key].repeat(len(agents), axis=0))
        if self._discrete:  # PettingZoo would hand a mask to a Box's sample(), which refuses it.
            keys += ("action_mask",)
            columns.append(masks)
        return by_agent, dict(zip(agents, dicts_of(keys, columns, len(agents))))  # noqa: B905


def check_agents(actions: object, agents: list[str]) -> None:
    """Raise unless `actions` maps exactly these agents to something."""
    if not isinstance(actions, Mapping):
        raise SettingTypeError(f"actions must map agents to actions, not {actions!r:.60}")
    for agent in actions.keys() - set(agents):
        raise ValueError(unknown_name("agent", agent, agents))
    if missing := [agent for agent in agents if agent not in actions]:
        raise ValueError(f"missing action for {', '.join(missing)}")


class CV2XAECEnv(parallel_to_aec_wrapper):
    """The agents act in turn, and the step is played after the last one's. See `env`.

    This class plays the turns itself. PettingZoo's turns pass through several wrappers, and take
    longer than the simulation.
    """

    env: CV2XParallelEnv
    agent_selection: str
    agents: list[str] = []  # noqa: RUF012 (until the first reset)
    _turns = 0  # This counts the resets and the turns so far.

    def reset(self, seed: int | None = None, options: Options = None) -> None:
        super().reset(seed, options)
        self._chosen: dict[str, Any] = {}
        self._turns += 1

    def agent_iter(self, max_iter: int = 2**63) -> Iterator[str]:
        self.env.simulator.require_reset("agent_iter")
        while self.agents and max_iter > 0:
            turns = self._turns
            yield self.agent_selection
            if turns == self._turns:
                raise RuntimeError("call step() or reset() in each round of a loop on agent_iter()")
            max_iter -= 1

    def last(self, observe: bool = True) -> Any:
        self.env.simulator.require_reset("last")
        return super().last(observe)

    def observe(self, agent: str) -> Any:
        self.env.simulator.require_reset("observe")
        return self._observations[agent]

    def step(self, action: Any) -> None:
        """Take one agent's action. A bad one is refused at once, so that it can be given again."""
        env, agents = self.env, self.agents
        if not env.agents:
            self._leave(action)
            return
        agent, chosen = self.agent_selection, self._chosen
        if type(action) not in _INTEGER_TYPES or action not in env._in_range:
            action = env.checked_action(agent, action)
        chosen[agent] = action
        if len(chosen) == len(agents):
            outcome = env.step(chosen)
            self._observations, self.rewards, self.terminations, self.truncations, self.infos = (
                outcome
            )
            self._cumulative_rewards = self.rewards.copy()
            chosen.clear()
        elif len(chosen) == 1:
            self.rewards = dict.fromkeys(agents, 0)
        self.agent_selection = agents[len(chosen)]
        self._turns += 1

    def _leave(self, action: object) -> None:
        """After the episode each agent has one more turn, in which it sees the end."""
        if not self.agents:
            raise RuntimeError("no episode is running: call reset() before step()")
        agent = self.agent_selection
        if action is not None:
            raise ValueError(f"the episode has ended, so the only action for {agent} is None")
        if len(self.agents) == len(self.possible_agents):
            self._clear_rewards()
        del self.agents[0], self.rewards[agent], self._cumulative_rewards[agent]
        del self.terminations[agent], self.truncations[agent], self.infos[agent]
        self.agent_selection = self.agents[0] if self.agents else agent
        self._turns += 1


def parallel_env(
    scenario: ScenarioLike = None,
    *,
    interface: str | None = None,
    render_mode: str | None = None,
    info_keys: Sequence[str] | None = None,
    mask_in_observation: bool = False,
    **settings: object,
) -> CV2XParallelEnv:
    """Make a PettingZoo parallel environment, in which all agents act at once.

    The default environment is as its paper describes it, from which a plain network learns next
    to nothing. To learn, pass `interface="shortlist"` and `reward="difference"`.

    Args:
        scenario: A task's name such as "dense", an environment id, settings such as a `Scenario`,
            the path of a TOML file, or a `BatchEnv` whose settings, interface and wrappers are
            copied. The default is `Scenario()`.
        interface: What agents see and pick: "raw" (the default), "per-resource" or "shortlist".
        render_mode: "rgb_array" or "human", for `render()`.
        info_keys: The keys that infos hold beside the mask. By default all; `()` is fastest.
        mask_in_observation: Makes each observation a dict of `observation` and `action_mask`, as
            Tianshou needs.
        **settings: Changes to the scenario, such as `reward="difference"`. `cv2x settings` and
            `help()` of the environment's settings class list them. `state` is as for `BatchEnv`.

    Returns:
        The environment. Beside PettingZoo's methods it has `metrics()`, `snapshot()`, `graph()` and
            `set_active()`, as a `BatchEnv` does but without the axis of copies.

    Raises:
        ValueError: If the scenario or a setting is unknown, or a value is out of range.

    Examples:
        >>> env = cv2x_env.parallel_env("light", interface="shortlist", reward="difference")
        >>> observations, infos = env.reset(seed=0)
        >>> len(env.agents), observations["pair_0"].shape, int(env.action_space("pair_0").n)
        (10, (64,), 19)
    """
    return CV2XParallelEnv(
        scenario,
        interface=interface,
        render_mode=render_mode,
        info_keys=info_keys,
        mask_in_observation=mask_in_observation,
        **settings,
    )


def env(scenario: ScenarioLike = None, **settings: Any) -> CV2XAECEnv:
    """Make a PettingZoo AEC environment. A step is played after the last agent's turn.

    Args:
        scenario: As for `parallel_env`.
        **settings: Any keyword of `parallel_env`.

    Returns:
        The environment.
    """
    return CV2XAECEnv(parallel_env(scenario, **settings))
