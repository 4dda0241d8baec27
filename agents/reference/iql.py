"""Independent Q-learning: each agent's Q-value follows its own reward."""

from typing import ClassVar

from torch import Tensor

from cv2x_env import NRSidelink, Scenario, Sidelink

from ..runs.learner import Tuned
from .learner import FOUR_ROADS
from .q_learning import ONE_ROAD_Q, QLearner
from .rollout import Rollout, lambda_returns


class IQL(QLearner):
    """All agents share one Q-network."""

    name = "iql"
    tuned_settings: ClassVar[Tuned] = {
        Scenario: {"discount": 0.8},
        Sidelink: ONE_ROAD_Q | {"discount": 0.5},
        NRSidelink: FOUR_ROADS,
    }

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        settings = self.settings
        targets = lambda_returns(
            batch.rewards, next_values, settings.discount, settings.trace_decay
        )
        return (values - targets).square().mean()
