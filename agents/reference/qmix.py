"""QMIX, in which a network mixes the agents' Q-values and learns from the team's reward."""

from torch import Tensor, nn

from .networks import mlp
from .q_learning import TeamQLearner
from .rollout import Rollout

MIXING_UNITS = 16


class Mixer(nn.Module):
    """QMIX's mixing network, whose weights are computed from the state.

    The weights are never negative, so each agent's best action is also best for the team.
    """

    def __init__(self, agents: int, state_size: int, width: int) -> None:
        super().__init__()
        self.first_weights = mlp(state_size, width, agents * MIXING_UNITS)
        self.first_bias = nn.Linear(state_size, MIXING_UNITS)
        self.second_weights = mlp(state_size, width, MIXING_UNITS)
        self.second_bias = mlp(state_size, width, 1)

    def forward(self, values: Tensor, states: Tensor) -> Tensor:
        """Mix the agents' values (..., agents) into the team's (...), given states (..., size)."""
        # The scaling keeps a long state from changing the weights faster than a short one.
        states = states * states.shape[-1] ** -0.5
        # Weights start near 1. It mixes the agents' mean, as their sum would saturate the ELU.
        first = (1 + self.first_weights(states)).abs().unflatten(-1, (-1, MIXING_UNITS))
        hidden = nn.functional.elu(
            (values[..., None] * first).mean(dim=-2) + self.first_bias(states)
        )
        second = (1 + self.second_weights(states)).abs()
        return values.shape[-1] * (
            (hidden * second).mean(dim=-1) + self.second_bias(states)[..., 0]
        )


class QMIX(TeamQLearner):
    """QMIX with a mixer of the compact state. The team's reward is the sum of the agents'."""

    name = "qmix"
    reads_state = True

    def more_modules(self) -> dict[str, nn.Module]:
        sizes = (self.env.num_agents, self.env.state_space.shape[0], self.settings.hidden_units)
        return {"mixer": Mixer(*sizes)}

    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        team = self.modules["mixer"](values, batch.states[:-1])
        next_team = self.targets["mixer"](next_values, batch.states)
        targets = self.returns(batch.rewards.sum(dim=-1), next_team)
        return (team - targets).square().mean() / self.env.num_agents
