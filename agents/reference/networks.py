"""The network that all agents share: an MLP, or one that scores each resource alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import Tensor, nn

from cv2x_env import BatchEnv, HybridSpace
from cv2x_env.core.layout import ResourceLayout

from ..runs.tensors import Tensors, with_prefix, without_prefix
from .history import History, Tables, differs_by_agent

FORBIDDEN = -1e9  # A masked action gets this score.


class Output(NamedTuple):
    """A network's output for observations (steps, rows, size)."""

    scores: Tensor  # (steps, rows, actions) These are logits or Q-values.
    features: Tensor  # (steps, rows, width) A critic may read these.
    # This is the state after the last step. Without a GRU its width is 0.
    hidden: Tensor  # (rows, width)


# The network's arithmetic is written as functions, so that the DQNs can run it on the stacked
# weights of all their agents. A `Layers` applies the linear layer of a given name to the last axis.
Layers = Callable[[str, Tensor], Tensor]


def encode(
    layers: Layers, layout: ResourceLayout | None, inputs: Tensor
) -> tuple[Tensor | None, Tensor]:
    """Apply the first layer to inputs (..., size).

    It returns each resource's features (..., resources, width), or None for an MLP, and the agent's
    features (..., width).
    """
    if layout is None:
        return None, layers("first", inputs).relu_()
    blocks, own = _split(layout, inputs)
    return _encode_resources(layers, blocks, layers("first", own))


def _split(layout: ResourceLayout, inputs: Tensor) -> tuple[Tensor, Tensor]:
    of_resources, own = inputs.tensor_split([-layout.own_features], dim=-1)
    return of_resources.unflatten(-1, (-1, layout.resource_features)), own


def _encode_resources(layers: Layers, blocks: Tensor, agent: Tensor) -> tuple[Tensor, Tensor]:
    resources = (layers("resource", blocks) + agent[..., None, :]).relu_()
    return resources, resources.mean(dim=-2)


def score(
    layers: Layers,
    resources: Tensor | None,
    features: Tensor,
    senders: Tensor | None = None,
    has_head: bool = True,
    blocks: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the scores and a critic's features.

    If `resources` covers only some of the rows, `senders` lists those rows. If the resources' input
    `blocks` are given, a skip connection adds one linear function of each block to all its options.
    """
    features = layers("second", features).relu_()
    parts = [layers("head", features)] if has_head else []
    if resources is not None:
        of_senders = features if senders is None else features.index_select(0, senders)
        context = layers("context", of_senders)
        options = layers("options", (resources + context[..., None, :]).relu_())
        if blocks is not None:
            skipped = layers("skip", blocks)[..., None, :]
            by_option = options.unflatten(-1, (-1, skipped.shape[-1]))
            options = (by_option + skipped).flatten(-2)
        options = options.flatten(-2)
        if senders is not None:
            options = options.new_zeros(len(features), options.shape[1]).index_copy_(
                0, senders, options
            )
        parts.append(options)
    return torch.cat(parts, dim=-1) if len(parts) > 1 else parts[0], features


def score_by_resource(layers: Layers, layout: ResourceLayout, inputs: Tensor) -> Tensor:
    """Map inputs (..., size) to scores (..., actions), as a `ResourceNetwork` does."""
    blocks, own = _split(layout, inputs)
    resources, features = _encode_resources(layers, blocks, layers("first", own))
    scores, _ = score(layers, resources, features, blocks=blocks)
    return scores


class Network(nn.Module):
    """Maps sequences of each agent's observations to a score for each action.

    Args:
        inputs: The number of values in an observation.
        actions: The number of choices to score.
        width: The number of units in each layer.
        recurrent: Whether a GRU follows the first layer.
        layout: If given, each resource is scored by the same weights from its own features and
            the agent's, so the network fits any number of resources. Otherwise it is an MLP.
        each: The number of scores for each choice. A layout's action 0 means waiting only if this
            is 1.
        history: In the raw spaces, the `History` that `layout` belongs to. Its frames are then the
            observations, and the earlier frames are part of the hidden state.
        has_skip: Whether to make the layer of the skip connection. A history implies it.
    """

    def __init__(
        self,
        inputs: int,
        actions: int,
        width: int,
        recurrent: bool,
        layout: ResourceLayout | None,
        each: int = 1,
        history: History | None = None,
        has_skip: bool = False,
    ) -> None:
        super().__init__()
        self.layout = layout
        self.history = history
        self._gru_size = width * recurrent
        past_size = (history.steps - 1) * history.frame_size if history else 0
        self.hidden_size = self._gru_size + past_size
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
        with torch.no_grad():  # Small weights make all actions about equally likely at first.
            for head in heads:
                head.weight.mul_(0.1)
                head.bias.zero_()
        # Through the hidden layers alone, a policy is slow to learn even to stay on its resource.
        # In some trainings on the raw spaces, the agents then settle on hardly sending at all.
        if layout and (history or has_skip):
            self.skip = nn.Linear(layout.resource_features, each, bias=False)
            nn.init.zeros_(self.skip.weight)

    def forward(self, observations: Tensor, masks: Tensor, hidden: Tensor) -> Output:
        """Score observations (steps, rows, size) under bool masks (steps, rows, actions).

        `hidden` (rows, hidden_size) is what the network remembered before the first step.
        """
        # With more axes a layer's output is a view, which autograd copies for an in-place ReLU.
        steps_and_rows = observations.shape[:2]
        recalled, past = hidden.tensor_split([self._gru_size], dim=1)
        if self.history is None:
            resources, features = encode(self.apply_layer, self.layout, observations.flatten(0, 1))
            senders = None
            blocks = None
        else:
            encoded = self._encode_frames(observations, masks, past)
            blocks, resources, features, senders, past = encoded
        if self.gru is not None:
            added, last = self.gru(features.unflatten(0, steps_and_rows), recalled[None])
            features = features + added.flatten(0, 1)
            recalled = last[0]
        scores, features = score(
            self.apply_layer, resources, features, senders, self.head is not None, blocks
        )
        scores = scores.unflatten(0, steps_and_rows).where(masks, FORBIDDEN)
        hidden = torch.cat([recalled, past], dim=1) if self.history else recalled
        return Output(scores, features.unflatten(0, steps_and_rows), hidden)

    def apply_layer(self, name: str, inputs: Tensor) -> Tensor:
        """Apply the layer of this name. The method serves as this network's `Layers`."""
        return getattr(self, name)(inputs)

    def _encode_frames(
        self, frames: Tensor, masks: Tensor, past: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Encode the frames, and skip the resources of agents that must wait, which saves time."""
        history = self.history
        assert history is not None
        earlier = past.unflatten(1, (history.steps - 1, history.frame_size)).transpose(0, 1)
        sequence = torch.cat([earlier, frames])
        allowed = masks.numpy().reshape(-1, masks.shape[-1])
        senders = np.flatnonzero(allowed[:, int(self.head is not None) :].any(axis=1))
        blocks, own = map(torch.from_numpy, history.windows(sequence.numpy(), senders))
        rows = torch.from_numpy(senders)
        agent = self.first(own)
        resources, pooled = _encode_resources(self.apply_layer, blocks, agent.index_select(0, rows))
        past = sequence[len(frames) :].transpose(0, 1).flatten(1)
        return blocks, resources, agent.relu().index_copy(0, rows, pooled), rows, past


class ResourceNetwork(nn.Module):
    """Scores every resource with the same weights, for use in an algorithm of your own.

    One layer reads each resource's block together with the agent's own. A second reads the mean
    of those results, and gives the score of waiting. Each resource then scores its options from
    its own result and the second layer's. A skip connection adds one linear function of the
    resource's block to all those scores.

    Args:
        layout: The `layout` of a `History` for the raw spaces, or an interface's `resource_layout`.
        width: The number of units in each layer.

    Examples:
        >>> import torch
        >>> from cv2x_agents.reference import History, ResourceNetwork
        >>> layout = History.of("light").layout
        >>> ResourceNetwork(layout)(torch.zeros(5, layout.observation_size)).shape
        torch.Size([5, 61])
    """

    def __init__(self, layout: ResourceLayout, width: int = 32) -> None:
        super().__init__()
        self.layout = layout
        self.network = Network(
            layout.observation_size, layout.num_actions, width, False, layout, has_skip=True
        )

    def forward(self, inputs: Tensor) -> Tensor:
        """Score each action.

        Args:
            inputs: (..., `layout.observation_size`).

        Returns:
            Logits or Q-values, (..., `layout.num_actions`). No mask is applied.
        """
        return score_by_resource(self.network.apply_layer, self.layout, inputs)


class NetworkForEach(nn.ModuleList):
    """One `Network` for each agent, called like a single one. Row r is of agent r % agents."""

    def __init__(self, networks: Sequence[Network]) -> None:
        super().__init__(networks)
        self.layout = networks[0].layout
        self.history = networks[0].history
        self.hidden_size = networks[0].hidden_size

    def forward(self, observations: Tensor, masks: Tensor, hidden: Tensor) -> Output:
        count = len(self)
        outputs = (
            network(observations[:, agent::count], masks[:, agent::count], hidden[agent::count])
            for agent, network in enumerate(self)
        )
        return Output(*(torch.stack(x, -2).flatten(-3, -2) for x in zip(*outputs, strict=True)))


def mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Make a network with one hidden layer."""
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(inplace=True), nn.Linear(width, outputs))


def resource_inputs(
    env: BatchEnv, network: object, is_default: bool, history_steps: int | None
) -> tuple[ResourceLayout | None, History | None]:
    """Find what a per-resource network reads: an interface's layout, or a history and its layout.

    Both are None for any other network. They are also None if a wrapper has changed the spaces so
    that no layout describes them, or if the agents of a mixed fleet cannot find their own values.

    Args:
        env: The environment that the learner trains in.
        network: The learner's setting `network`.
        is_default: Whether the per-resource network is taken if that setting is None.
        history_steps: The learner's setting `history_steps`.
    """
    layout = None
    history = None
    is_named = isinstance(network, str) and network.startswith("per-resource")
    lacks_index = env.scenario.is_part_of_fleet and differs_by_agent(env)
    if is_named or (network is None and is_default and not lacks_index):
        space = env.action_space
        if env.space_layout() and isinstance(space, Discrete | HybridSpace):
            history = History.of(env, history_steps)
        layout = history.layout if history else env.resource_layout
        if layout and not _describes(layout, env, is_raw=history is not None):
            layout = history = None
    if is_named and layout is None:
        raise ValueError(
            'network="per-resource" needs an environment with a space_layout(), and no wrapper '
            "that changes its spaces otherwise than by declaring added values"
        )
    if history_steps and history is None:
        raise ValueError('history_steps is only for network="per-resource" in the raw spaces')
    return layout, history


def _describes(layout: ResourceLayout, env: BatchEnv, is_raw: bool) -> bool:
    space = env.action_space
    if not is_raw and layout.observation_size != env.observation_space.shape[0]:
        return False
    if isinstance(space, HybridSpace):  # An agent then waits by its power, and not by a choice.
        return space.num_choices == layout.num_actions - 1 and space.num_values == 1
    return is_raw or space == Discrete(layout.num_actions)


def history_tensors(history: History | None) -> Tensors:
    """Return a history's tables as tensors, to be stored with a policy's weights."""
    tables = history.tables._asdict() if history else {}
    return with_prefix("history", {name: torch.tensor(x) for name, x in tables.items()})


def stored_history(weights: Tensors) -> History | None:
    """Rebuild the history that `history_tensors` stored, or return None if there is none."""
    tables = {name: x.numpy() for name, x in without_prefix("history", weights).items()}
    return History(Tables(**tables)) if tables else None
