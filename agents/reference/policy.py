"""The policy that a reference learner has trained."""

import numpy as np
import torch
from torch import Tensor

from cv2x_env import HybridSpace
from cv2x_env.core.arrays import Array

from ..baselines.arrays import Seeded
from .actions import Actions, ContinuousActions, DiscreteActions
from .networks import Network, NetworkForEach


class NetworkPolicy(Seeded):
    """A policy that acts by one shared network, or by one network for each agent."""

    def __init__(
        self,
        name: str,
        network: Network | NetworkForEach,
        sizes: tuple[int, int],
        samples: bool,
        seed: int,
        actions: Actions,
    ) -> None:
        super().__init__(seed)
        self.name = name
        self._network = network
        self._sizes = sizes
        self._samples = samples
        self._actions = actions
        self.reset()

    def reset(self) -> None:
        """Clear what the network remembers."""
        self._hidden: Tensor | None = None
        if self._network.history:
            self._network.history.reset()

    def __call__(self, observations: Array, masks: Array) -> Array:
        copies, agents, inputs = observations.shape
        if isinstance(self._network, NetworkForEach) and len(self._network) != agents:
            raise ValueError(f"it has networks for {len(self._network)} agents, not for {agents}")
        history = self._network.history
        if history:
            observations = history.frame(observations)
            masks = history.allowed(masks)
        else:
            self._fit(inputs, masks.shape[2])
        if self._hidden is None or len(self._hidden) != copies * agents:
            self._hidden = torch.zeros(copies * agents, self._network.hidden_size)
        seen = (observations, self._actions.allowed(masks))
        with torch.no_grad():
            rows = (torch.from_numpy(x).flatten(0, 1)[None] for x in seen)
            scores, _, self._hidden = self._network(*rows, self._hidden)
        if not np.isfinite(scores := scores[0].numpy()).all():
            raise ValueError("its network's scores are not finite")
        chosen = self._actions.exploit(scores, self._rng if self._samples else None)
        if isinstance(self._actions, ContinuousActions):
            chosen = self._actions.for_environment(chosen)
        chosen = chosen.reshape(copies, agents, *chosen.shape[1:])
        return history.act(chosen) if history else chosen

    def _fit(self, inputs: int, actions: int) -> None:
        """Refuse other sizes than in training. A per-resource network takes any number of RBs."""
        fitting = self._sizes
        layout = self._network.layout
        own = self._actions
        if layout is not None:
            resources = (inputs - layout.own_features) // layout.resource_features
            layout = layout._replace(num_resources=resources)
            fitting = (layout.observation_size, layout.num_actions)
        is_discrete = isinstance(own, DiscreteActions)
        if inputs != fitting[0] or (is_discrete and actions != fitting[1]):
            raise ValueError(
                f"it was trained on {self._sizes[0]} observed values and {self._sizes[1]} actions, "
                f"and this scenario has {inputs} and {actions}"
            )
        if layout and not is_discrete and own.num_choices != resources * layout.options:
            options = [layout.options] * (layout.options > 1)
            self._actions = ContinuousActions(HybridSpace([resources, *options]))
