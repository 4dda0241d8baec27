"""Value decomposition: the sum of the agents' Q-values follows the team's reward."""

from torch import Tensor

from .q_learning import QLearner
from .rollout import Rollout, lambda_returns


class VDN(QLearner):
    """The team's reward is the sum of the agents'."""

    name = "vdn"

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        settings = self.settings
        team, next_team, rewards = (x.sum(dim=-1) for x in (values, next_values, batch.rewards))
        targets = lambda_returns(rewards, next_team, settings.discount, settings.trace_decay)
        return (team - targets).square().mean() / self.env.num_agents
