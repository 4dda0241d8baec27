"""Independent Q-learning: each agent's Q-value follows its own reward."""

from torch import Tensor

from .q_learning import QLearner
from .rollout import Rollout, lambda_returns


class IQL(QLearner):
    """All agents share one Q-network."""

    name = "iql"

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        settings = self.settings
        targets = lambda_returns(
            batch.rewards, next_values, settings.discount, settings.trace_decay
        )
        return (values - targets).square().mean()
