"""The Gymnasium API with a tuple of spaces, one for each agent, as EPyMARL takes it."""

import copy
import math

from gymnasium.spaces import Tuple
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.layer import Options
from ..core.seeds import training_seed
from .central import OneCopyEnv

TEAM_ID = "CV2X-Team-v0"
Observations = tuple[Array, ...]


class TeamEnv(OneCopyEnv):
    """An environment with one item per agent in its observations, actions and rewards.

    Observations and actions are tuples, and the rewards are a list. EPyMARL adds infos up, so the
    info is empty except on an episode's last step. There it holds the environment's main metrics
    and `episode_limit`. `action_masks()` gives the masks, which EPyMARL does not read.
    """

    def _set_spaces(self) -> None:
        self.n_agents: int = self.simulator.agents_shape[1]
        self.observation_space, self.action_space = (
            Tuple(copy.copy(space) for _ in range(self.n_agents))
            for space in (self.layer_below.observation_space, self.layer_below.action_space)
        )
        self._next_seed: int | None = None

    def seed(self, seed: int | None = None) -> None:
        """Seed the next `reset()` with `training_seed(seed)`, so that runs share no drop."""
        self._next_seed = None if seed is None else training_seed(seed)

    def reset(
        self, *, seed: int | None = None, options: Options = None
    ) -> tuple[Observations, dict[str, float]]:
        observations, _ = self._reset(self._next_seed if seed is None else seed, options)
        self._next_seed = None
        return tuple(observations[0]), {}

    def step(  # type: ignore[override]
        self, action: ArrayLike
    ) -> tuple[Observations, list[float], bool, bool, dict[str, float]]:
        observations, rewards, _, truncated, _ = self._step(action)
        finished = bool(truncated[0, 0])
        metrics = self.metrics() if finished else {}
        shown = {*self.scenario.main_metrics(), self.scenario.definition.anonymous_metric}
        info = {name: x for name, x in metrics.items() if name in shown and not math.isnan(x)}
        if finished:
            info["episode_limit"] = True  # Without this key, EPyMARL does not bootstrap.
        return tuple(observations[0]), rewards[0].tolist(), False, finished, info

    def action_masks(self) -> Array:
        """Return which actions each agent may take, as bool (agents, actions)."""
        return super().action_masks().reshape(self.n_agents, -1)
