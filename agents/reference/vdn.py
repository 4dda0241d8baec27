"""Value decomposition: the sum of the agents' Q-values follows the team's reward."""

from typing import ClassVar

from torch import Tensor

from cv2x_env import NRSidelink, Scenario, Sidelink

from ..runs.learner import Tuned
from .learner import FOUR_ROADS
from .q_learning import ONE_ROAD_Q, TeamQLearner
from .rollout import Rollout, lambda_returns


class VDN(TeamQLearner):
    """The team's reward is the sum of the agents'."""

    name = "vdn"
    tuned_settings: ClassVar[Tuned] = {
        # Each agent that explores blurs the reward of the whole team.
        Scenario: {
            "discount": 0.8,
            "trace_decay": 0.2,
            "initial_exploration": 0.2,
            "final_exploration": 0.005,
        },
        Sidelink: ONE_ROAD_Q,
        NRSidelink: FOUR_ROADS,
    }

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        settings = self.settings
        team, next_team, rewards = (x.sum(dim=-1) for x in (values, next_values, batch.rewards))
        targets = lambda_returns(rewards, next_team, settings.discount, settings.trace_decay)
        return (team - targets).square().mean() / self.env.num_agents
