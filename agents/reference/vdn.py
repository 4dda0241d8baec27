"""Value decomposition, in which the sum of the agents' Q-values learns from the team's reward."""

from typing import ClassVar

from torch import Tensor

from cv2x_env import Scenario

from ..runs.learner import Tuned, TunedByTrack
from .q_learning import TeamQLearner
from .rollout import Rollout


class VDN(TeamQLearner):
    """Value decomposition networks. The team's reward is the sum of the agents' rewards."""

    name = "vdn"
    tuned_settings: ClassVar[Tuned] = {
        # Each agent that explores blurs the reward of the whole team.
        Scenario: {
            "discount": 0.8,
            "trace_decay": 0.2,
            "initial_exploration": 0.2,
            "final_exploration": 0.005,
        },
    }
    track_settings: ClassVar[TunedByTrack] = {"team": {"learning_rate": 0.006}}

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        targets = self.returns(batch.rewards.sum(dim=-1), next_values.sum(dim=-1))
        return (values.sum(dim=-1) - targets).square().mean() / self.env.num_agents
