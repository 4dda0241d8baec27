"""An RLlib MultiAgentEnv. RLlib ignores masks in info, so here they are part of the observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.extras import needs_extra
from ..core.layer import Options
from ..envs.parallel import Infos, Observations, parallel_env

with needs_extra("rllib"):
    from ray.rllib.env.multi_agent_env import MultiAgentEnv


class RLlibEnv(MultiAgentEnv):
    """An RLlib MultiAgentEnv, whose observations are dicts of `observations` and `action_mask`.

    RLlib adds up the agents' rewards. Under a team reward, the episode return that it reports is
    therefore the team's return times the number of agents.

    Args:
        config: The keywords of `parallel_env`.
    """

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.parallel = parallel_env(**(config or {}))
        self.possible_agents = self.parallel.possible_agents.copy()
        self.agents = self.possible_agents.copy()
        self.observation_spaces = dict(self.parallel.observation_spaces)
        for agent, space in self.parallel.action_spaces.items():
            if isinstance(space, Discrete):  # Continuous actions have no mask.
                mask = Box(0, 1, (int(space.n),), np.float32)
                self.observation_spaces[agent] = Dict(
                    observations=self.observation_spaces[agent], action_mask=mask
                )
        self.action_spaces = dict(self.parallel.action_spaces)

    def reset(
        self, *, seed: int | None = None, options: Options = None
    ) -> tuple[Observations, Infos]:
        observations, infos = self.parallel.reset(seed, options)
        return _with_masks(observations, infos), infos

    def step(
        self, action_dict: Mapping[str, ArrayLike]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        observations, rewards, terminated, truncated, infos = self.parallel.step(action_dict)
        terminated["__all__"], truncated["__all__"] = False, not self.parallel.agents
        return _with_masks(observations, infos), rewards, terminated, truncated, infos

    def render(self) -> Array | None:
        return self.parallel.render()

    def close(self) -> None:
        self.parallel.close()


def _with_masks(observations: Observations, infos: Infos) -> Observations:
    if not all("action_mask" in info for info in infos.values()):
        return observations
    return {
        agent: {"observations": seen, "action_mask": infos[agent]["action_mask"].astype(np.float32)}
        for agent, seen in observations.items()
    }
