"""PettingZoo's parallel API for a batch: dicts by agent, whose values have an axis of copies."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import BatchViews, Options, Seed
from .api import ScenarioLike
from .batch import batch_on
from .parallel import ByAgent, Infos, Observations, check_agents, dicts_of

Arrays = dict[str, Array]


class ParallelVecEnv(ByAgent, BatchViews, ParallelEnv):
    """Many copies of a PettingZoo parallel environment, which step together.

    Every value of its dicts has a leading axis of copies. The step that ends an episode also starts
    the next, and returns that one's observations and masks. Each agent's info then also holds its
    `final_observation` and `final_action_mask`, and the copies' `final_state` and `final_metrics`.

    Args:
        num_envs: How many copies.
        scenario: As for `parallel_env`.
        num_threads: As for `BatchEnv`.
        render_mode: "rgb_array" or "human". `render()` draws the first copy.
        info_keys: The keys that infos hold beside the masks. By default all; `()` is fastest.
        mask_in_observation: Makes each observation a dict of `observation` and `action_mask`. That
            is how a mask reaches a network of skrl.
        **settings: As for `parallel_env`, such as `interface`, `reward` and `state`.

    Attributes:
        observation_spaces: Each agent's observation space in one copy, as skrl reads them. As in
            AgileRL, `single_observation_space` gives the same, and `observation_space` gives the
            space of the whole batch.
        action_spaces: Each agent's action space in one copy. `single_action_space` gives the same,
            and `action_space` gives the space of the whole batch.

    Examples:
        >>> env = cv2x_env.parallel_vec_env(4, "light", interface="shortlist")
        >>> observations, infos = env.reset(seed=0)
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> observations, rewards, terminated, truncated, infos = env.step(actions)
        >>> observations["pair_0"].shape, rewards["pair_0"].shape
        ((4, 64), (4,))
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        num_threads: int | None = None,
        render_mode: str | None = None,
        info_keys: Sequence[str] | None = None,
        mask_in_observation: bool = False,
        **settings: object,
    ) -> None:
        self._open(scenario, settings, render_mode, num_envs, num_threads)
        self._set_agents(info_keys, mask_in_observation)
        self.num_envs = self.simulator.num_worlds
        self.agents = self.possible_agents.copy()
        self._batch = batch_on(self.layer_below)
        self._batch.autoreset = True
        self._action_shape = (self.num_envs, *(self._batch.action_space.shape or ()))

    def single_observation_space(self, agent: str) -> Space:
        """Describe what an agent observes in one copy.

        Args:
            agent: Its name, such as "pair_0".

        Returns:
            The space, without an axis of copies.
        """
        return self.observation_spaces[agent]

    def single_action_space(self, agent: str) -> Space:
        """Describe what an agent can do in one copy.

        Args:
            agent: Its name, such as "pair_0".

        Returns:
            The space, without an axis of copies.
        """
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> Space:
        return batch_space(self.observation_spaces[agent], self.num_envs)

    def action_space(self, agent: str) -> Space:
        return self._batched_action_spaces[agent]

    @cached_property
    def _batched_action_spaces(self) -> dict[str, Space]:
        """Each agent's action space for the batch. They are cached, so that seeding one lasts."""
        return {agent: batch_space(x, self.num_envs) for agent, x in self.action_spaces.items()}

    def reset(self, seed: Seed = None, options: Options = None) -> tuple[Observations, Infos]:
        """Start an episode in every copy.

        Args:
            seed: As for `BatchEnv.reset`: different seeds share no drop.
            options: As for `BatchEnv.reset`.

        Returns:
            The observations and the infos, each by agent.
        """
        return self._observations_and_infos(*self._batch.reset(seed, options))

    def step(  # type: ignore[override]
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[Observations, Arrays, Arrays, Arrays, Infos]:
        """Play one step in every copy.

        Args:
            actions: By agent, whole numbers (copies,), or continuous actions (copies, size).

        Returns:
            Observations, rewards, terminated, truncated and infos, each by agent.
        """
        if type(actions) is not dict or list(actions) != self.possible_agents:
            check_agents(actions, self.possible_agents)
        by_agent = [self._shaped(agent, actions[agent]) for agent in self.possible_agents]
        transition = self._batch.step(np.array(by_agent).swapaxes(0, 1))
        observations, rewards, terminated, truncated, info = transition
        seen, infos = self._observations_and_infos(observations, info)
        if truncated.item(0):
            self._add_final(infos, info)
        return seen, self._named(rewards), self._named(terminated), self._named(truncated), infos

    def _shaped(self, agent: str, actions: ArrayLike) -> Array:
        """Reshape an agent's actions. Axes of length 1 are ignored, as skrl adds or drops them."""
        actions, shape = np.asarray(actions), self._action_shape
        if actions.shape != shape and actions.squeeze().shape != tuple(n for n in shape if n > 1):
            raise ValueError(f"the actions of {agent} must have shape {shape}, not {actions.shape}")
        return actions.reshape(shape)

    def _named(self, values: Array) -> Arrays:
        return dict(zip(self.possible_agents, values.swapaxes(0, 1), strict=True))

    def _observed(self, observations: Array, masks: Array) -> Observations:
        if not self._masks_observed:
            return self._named(observations)
        return self._in_dicts({"observation": observations, "action_mask": masks.copy()})

    def _in_dicts(self, arrays: Arrays) -> Infos:
        columns = [values.swapaxes(0, 1) for values in arrays.values()]
        rows = dicts_of(tuple(arrays), columns, len(self.possible_agents))
        return dict(zip(self.possible_agents, rows, strict=True))

    def _observations_and_infos(
        self, observations: Array, info: Info
    ) -> tuple[Observations, Infos]:
        self._show()
        agents = len(self.possible_agents)
        shared = {key: info[key][:, None].repeat(agents, axis=1) for key in self._shared_keys}
        known = {key: x for key, x in self._standard(info).items() if not key.startswith("final_")}
        masks = known.pop("action_mask")
        kept = known if self._info_keys is None else {x: known[x] for x in self._wanted(known)}
        if self._discrete:
            kept["action_mask"] = masks
        return self._observed(observations, masks), self._in_dicts(kept | shared)

    def _add_final(self, infos: Infos, info: Info) -> None:
        """Add the ended episode's values to each agent's info.

        A separate key beside the agents' names would break a library that loops over the infos.
        """
        masks = info["final_action_mask"]
        last = self._observed(info["final_observation"], masks)
        shared: dict[str, Any] = {x: info[x] for x in ("final_state", "final_metrics") if x in info}
        for agent, mask in self._named(masks).items():
            infos[agent] |= shared | {"final_observation": last[agent]}
            if self._discrete:
                infos[agent]["final_action_mask"] = mask


parallel_vec_env = ParallelVecEnv
