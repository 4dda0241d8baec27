"""The Gymnasium front with a tuple of spaces, one for each agent, as EPyMARL takes it."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from gymnasium.spaces import Tuple
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.seeds import training_seed
from .central import OneWorldEnv, by_agent

TEAM_ID = "CV2X-Team-v0"
Observations = tuple[Array, ...]


class TeamEnv(OneWorldEnv):
    """Observations and actions are tuples, and rewards a list, with an entry for each agent.

    EPyMARL adds infos up, so the info is empty but on an episode's last step, where it holds the
    world's main metrics. `action_masks()` gives the masks, which EPyMARL does not read.
    """

    def _set_spaces(self) -> None:
        self.n_agents: int = self.scenario.num_agents
        self.observation_space, self.action_space = (
            Tuple(copy.copy(space) for _ in range(self.n_agents))
            for space in (self.simulator.observation_space, self.simulator.action_space)
        )
        self._next_seed: int | None = None

    def seed(self, seed: int | None = None) -> None:
        """Number the training run that the next `reset()` starts, as `training_seed` does."""
        self._next_seed = None if seed is None else training_seed(seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, float]]:
        frame = self._reset(self._next_seed if seed is None else seed, options)
        self._next_seed = None
        return tuple(frame.observations[0]), {}

    def step(  # type: ignore[override]
        self, action: Sequence[ArrayLike]
    ) -> tuple[Observations, list[float], bool, bool, dict[str, float]]:
        simulator, world = self.simulator, self.scenario.definition
        frame = self._note(simulator.step_checked(by_agent("action", action, simulator, ())[None]))
        metrics = self.metrics() if simulator.finished else {}
        shown = {*world.metrics, world.anonymous_metric}
        info = {name: x for name, x in metrics.items() if name in shown and not math.isnan(x)}
        return (
            tuple(frame.observations[0]),
            frame.rewards[0].tolist(),
            False,
            simulator.finished,
            info,
        )

    def action_masks(self) -> Array:
        """(agents, actions) of bool."""
        return super().action_masks().reshape(self.n_agents, -1)
