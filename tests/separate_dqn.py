"""One DQN learner in plain torch: the oracle for the batched ones."""

import copy

import torch
from torch import nn


class Dueling(nn.Module):
    """Its `dim=1` would average over the batch, were it given an axis of agents."""

    def __init__(self, inputs, actions):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(inputs, 8), nn.ReLU())
        self.value = nn.Linear(8, 1)
        self.advantage = nn.Linear(8, actions)

    def forward(self, inputs):
        features = self.body(inputs)
        advantages = self.advantage(features)
        return self.value(features) + advantages - advantages.mean(dim=1, keepdim=True)


def copy_of_mlp(layers):
    """A `Sequential` with one agent's weights and biases."""
    parts, modules = list(layers.values()), []
    for weight, bias in zip(parts[::2], parts[1::2], strict=True):
        modules += [nn.Linear(*weight.shape), nn.ReLU()]
        modules[-2].load_state_dict({"weight": weight.T, "bias": bias[0]})
    return nn.Sequential(*modules[:-1])


class SeparateLearner:
    """Trains one module with its own Adam."""

    def __init__(self, module, learning_rate, double):
        self.online = module.eval()
        self.target = copy.deepcopy(module)
        self._adam = torch.optim.Adam(module.parameters(), lr=learning_rate)
        self._chooser = self.online if double else self.target

    @torch.no_grad()
    def values(self, observations):
        """Return the Q-values (batch, actions)."""
        return self.online(torch.from_numpy(observations)).numpy()

    def update(self, transitions):
        """Take one step on this learner's minibatch, and return the loss."""
        batch = {name: torch.tensor(transitions[name]) for name in transitions.dtype.names}
        rows, after = range(len(transitions)), batch["next_observation"]
        with torch.no_grad():
            best = self._chooser(after).masked_fill(~batch["next_mask"], -torch.inf).argmax(dim=1)
            target = batch["reward"] + batch["discount"] * self.target(after)[rows, best]
        value = self.online.train()(batch["observation"])[rows, batch["action"]]
        self.online.eval()
        loss = nn.functional.mse_loss(value, target)
        self._adam.zero_grad()
        loss.backward()
        self._adam.step()
        return loss.item()
