"""Independent Q-learning, in which each agent's Q-value learns from its own reward."""

from typing import ClassVar

from torch import Tensor

from cv2x_env import Scenario, Sidelink

from ..runs.learner import Tuned, TunedByTrack
from .q_learning import ONE_ROAD_Q, QLearner
from .rollout import Rollout


class IQL(QLearner):
    """Independent Q-learning. All agents share one Q-network."""

    name = "iql"
    tuned_settings: ClassVar[Tuned] = {
        Scenario: {"discount": 0.8},
        Sidelink: ONE_ROAD_Q | {"discount": 0.5},
    }
    track_settings: ClassVar[TunedByTrack] = {"raw": {"hidden_units": 32}}

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        return (values - self.returns(batch.rewards, next_values)).square().mean()
