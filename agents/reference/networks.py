"""The network that all agents share: an MLP, or one that scores each resource alike."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cv2x_env.core.layout import ResourceLayout

FORBIDDEN = -1e9  # the score of a masked action


class Output(NamedTuple):
    """For observations (steps, rows, size)."""

    scores: Tensor  # (steps, rows, actions): logits or Q-values
    features: Tensor  # (steps, rows, width), for a critic
    hidden: Tensor  # (rows, width) after the last step; (rows, 0) without a GRU


class Network(nn.Module):
    """Maps each agent's observation to a score for each action.

    Args:
        inputs: Values in an observation.
        actions: Choices to score.
        width: Units in each layer.
        recurrent: Whether a GRU follows the first layer.
        layout: If given, each resource is scored by the same weights from its own features and
            the agent's, so the network fits any number of resources. Otherwise it is an MLP.
        each: Scores for each choice. Only where there is one does a layout's action 0 wait.
    """

    def __init__(
        self,
        inputs: int,
        actions: int,
        width: int,
        recurrent: bool,
        layout: ResourceLayout | None,
        each: int = 1,
    ) -> None:
        super().__init__()
        self.layout, self.hidden_size = layout, width * recurrent
        self.first = nn.Linear(layout.own_features if layout else inputs, width)
        self.gru = nn.GRU(width, width) if recurrent else None
        self.second = nn.Linear(width, width)
        self.head = (
            None if layout and each > 1 else nn.Linear(width, 1 if layout else actions * each)
        )
        heads = [self.head] if self.head else []
        if layout:
            self.resource = nn.Linear(layout.resource_features, width, bias=False)
            self.context = nn.Linear(width, width)
            self.options = nn.Linear(width, layout.options * each)
            heads.append(self.options)
        with torch.no_grad():  # so that at first all actions are about equally likely
            for head in heads:
                head.weight.mul_(0.1)
                head.bias.zero_()

    def forward(self, observations: Tensor, masks: Tensor, hidden: Tensor) -> Output:
        """Takes (steps, rows, size), bool (steps, rows, actions), and (rows, hidden_size)."""
        # With more axes a layer's output is a view, which autograd copies for an in-place ReLU.
        steps_and_rows = observations.shape[:2]
        observations = observations.flatten(0, 1)
        if self.layout is None:
            features = self.first(observations).relu_()
        else:
            own, each = self.layout.own_features, self.layout.resource_features
            agent = self.first(observations[..., -own:])
            resources = self.resource(observations[..., :-own].unflatten(-1, (-1, each)))
            resources = (resources + agent[..., None, :]).relu_()
            features = resources.mean(dim=-2)
        if self.gru is not None:
            recalled, last = self.gru(features.unflatten(0, steps_and_rows), hidden[None])
            features = features + recalled.flatten(0, 1)
            hidden = last[0]
        features = self.second(features).relu_()
        parts = [self.head(features)] if self.head else []
        if self.layout is not None:
            options = self.options((resources + self.context(features)[..., None, :]).relu_())
            parts.append(options.flatten(-2))
        scores = torch.cat(parts, dim=-1) if len(parts) > 1 else parts[0]
        scores = scores.unflatten(0, steps_and_rows).where(masks, FORBIDDEN)
        return Output(scores, features.unflatten(0, steps_and_rows), hidden)


class NetworkForEach(nn.ModuleList):
    """One `Network` for each agent, called as one is. Row r belongs to agent r mod their number."""

    def __init__(self, networks: Sequence[Network]) -> None:
        super().__init__(networks)
        self.layout, self.hidden_size = networks[0].layout, networks[0].hidden_size

    def forward(self, observations: Tensor, masks: Tensor, hidden: Tensor) -> Output:
        count = len(self)
        outputs = (
            network(observations[:, agent::count], masks[:, agent::count], hidden[agent::count])
            for agent, network in enumerate(self)
        )
        return Output(*(torch.stack(x, -2).flatten(-3, -2) for x in zip(*outputs, strict=True)))


def mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """One hidden layer."""
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, outputs))
