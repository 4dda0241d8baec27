"""What `iql`, `vdn` and `qmix` share: exploration, and the values of double Q-learning."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from cv2x_env import BatchWrapper, NRSidelink, Sidelink, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import setting
from cv2x_env.envs.api import check_team_reward

from ..baselines.arrays import random_legal_actions
from ..runs.learner import Scenarios, Tuned
from .learner import FOUR_ROADS, ONE_ROAD
from .replay import ReplayLearner, ReplaySettings
from .rollout import Rollout

ONE_ROAD_Q = ONE_ROAD | {"minibatch_worlds": 1, "initial_exploration": 0.1}


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class QSettings(ReplaySettings):
    """The settings of `iql`, `vdn` and `qmix`."""

    trace_decay: float = setting(0.5, 0, 1)
    initial_exploration: float = setting(0.5, 0, 1)
    """Epsilon at the start, which is the chance that an agent takes a random action."""
    final_exploration: float = setting(0.01, 0, 1)
    """Epsilon after it has finished falling."""
    exploration_share: float = setting(0.3, 1e-9, 1)
    """The share of the epochs over which epsilon falls from its initial to its final value."""


class QLearner(ReplayLearner[QSettings]):
    """Epsilon-greedy double Q-learning. A subclass gives the loss.

    Args:
        scenario: A scenario or several, as for `RolloutLearner`.
        settings: A `QSettings`. By default every setting has its default value.
        seed: The seed of the run.
    """

    settings_type = QSettings
    tuned_settings: ClassVar[Tuned] = {Sidelink: ONE_ROAD_Q, NRSidelink: FOUR_ROADS}

    @abstractmethod
    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        """Return the TD loss of a minibatch.

        Args:
            values: (T, copies, agents), the Q-value of each action that was taken.
            next_values: (T + 1, copies, agents), the target network's value of each greedy action.
            batch: The minibatch, with rewards (T, copies, agents).

        Returns:
            A tensor with one number.
        """

    def timed_by_epochs(self) -> str:
        return "the fall of its learning rate and exploration"

    def explore(self, scores: Array, masks: Array, rng: np.random.Generator) -> Array:
        settings = self.settings
        actions = scores.argmax(axis=1)
        ends = (settings.initial_exploration, settings.final_exploration)
        epsilon = np.interp(self.progress, (0, settings.exploration_share), ends)
        explores = rng.random(len(actions)) < epsilon
        actions[explores] = random_legal_actions(masks[explores], rng)
        return actions

    def learn_from(self, batch: Rollout, count: int, rng: np.random.Generator) -> None:
        seen = (batch.observations, batch.masks, batch.hidden[0])
        teams = (-1, self.env.num_agents)
        online = self.network(*seen).scores
        target = self.targets["network"](*seen).scores
        values = online[:-1].gather(-1, batch.actions[..., None])[..., 0]
        next_values = target.gather(-1, online.argmax(dim=-1, keepdim=True))[..., 0]
        batch = batch._replace(rewards=batch.rewards.unflatten(1, teams))
        self.descend(self.loss(values.unflatten(1, teams), next_values.unflatten(1, teams), batch))


class TeamQLearner(QLearner):
    """The base of the mixers. By default it trains on rewards that add up to the team's reward."""

    default_reward = "fair-local"

    def __init__(
        self, scenario: Scenarios, settings: QSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, settings, seed)
        # A wrapper that has its own reward may well ignore the scenario's.
        if all(type(one).reward is BatchWrapper.reward for one in self.env.wrappers()):
            check_team_reward(self.scenario)

    @classmethod
    def _rewards_to_try(cls, scenario: WorldSettings) -> tuple[str, ...]:
        # In a mixed fleet, the agents' own shares would leave the other vehicles out.
        whole = ("fair",) * scenario.is_part_of_fleet
        return (*whole, *super()._rewards_to_try(scenario), "team")
