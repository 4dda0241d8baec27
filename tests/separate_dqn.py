"""One DQN learner in plain torch: the oracle for `StackedQ`."""

import copy

import torch
from torch import nn


class SeparateLearner:
    """Starts from learner `index` of stacked layers."""

    def __init__(self, layers, index, learning_rate, discount):
        linears = []
        for name in ("hidden", "output"):
            weight, bias = layers[f"{name}_weight"][index], layers[f"{name}_bias"][index, 0]
            linears.append(nn.utils.skip_init(nn.Linear, *weight.shape))
            linears[-1].load_state_dict(
                {"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)}
            )
        self.online = nn.Sequential(linears[0], nn.ReLU(), linears[1])
        self.target = copy.deepcopy(self.online)
        self._adam = torch.optim.Adam(self.online.parameters(), lr=learning_rate, fused=True)
        self._discount = discount

    @torch.no_grad()
    def values(self, observations):
        """Q-values (batch, actions)."""
        return self.online(torch.from_numpy(observations)).numpy()

    def update(self, batch):
        """One Adam step on this learner's minibatch."""
        observation, action, reward, next_observation, next_mask = map(torch.from_numpy, batch[:5])
        with torch.no_grad():
            best_next = (
                self.target(next_observation).masked_fill(~next_mask, -torch.inf).amax(dim=1)
            )
        value = self.online(observation).gather(1, action[:, None])[:, 0]
        self._adam.zero_grad()
        nn.functional.mse_loss(value, reward + self._discount * best_next).backward()
        self._adam.step()
