"""K independent Q-learners, computed as one stacked tensor operation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import Array
from .learner import Tensors, adam_state, restore_adam

LAYERS = ("hidden_weight", "hidden_bias", "output_weight", "output_bias")


class Transitions(NamedTuple):
    """Arrays whose first axis is the learner."""

    observation: Array
    action: Array
    reward: Array
    next_observation: Array
    next_mask: Array


def q_values(layers: Tensors, observations: Tensor) -> Tensor:
    """(learners, batch, inputs) to (learners, batch, actions), each learner by its own network."""
    hidden = torch.baddbmm(layers["hidden_bias"], observations, layers["hidden_weight"]).relu_()
    return torch.baddbmm(layers["output_bias"], hidden, layers["output_weight"])


class StackedQ:
    """Each learner has its own network, target network and Adam state: one row of a matrix."""

    def __init__(
        self,
        learners: int,
        sizes: tuple[int, int, int],  # inputs, hidden units, actions
        learning_rate: float,
        discount: float,
        seed: int,
    ) -> None:
        inputs, hidden, actions = sizes
        self._shapes = ((inputs, hidden), (1, hidden), (hidden, actions), (1, actions))
        self._discount = discount
        self.online = torch.empty(learners, sum(map(math.prod, self._shapes)))
        self.layers = self._split(self.online)
        generator = torch.Generator().manual_seed(seed)
        for layer, fan_in in zip(
            self.layers.values(), (inputs, inputs, hidden, hidden), strict=True
        ):
            layer.uniform_(-(fan_in**-0.5), fan_in**-0.5, generator=generator)  # as nn.Linear
        self.target = self.online.clone()
        self._target_layers = self._split(self.target)
        self._gradient = torch.zeros_like(self.online)
        self._gradient_layers = self._split(self._gradient)
        self._rows, self._gradient_rows = self.online.unbind(), self._gradient.unbind()
        self._adam = torch.optim.Adam(self._rows, lr=learning_rate, fused=True)

    def _split(self, flat: Tensor) -> Tensors:
        parts = flat.split([math.prod(shape) for shape in self._shapes], dim=1)
        return {
            name: part.unflatten(1, shape)
            for name, part, shape in zip(LAYERS, parts, self._shapes, strict=True)
        }

    def update(self, batch: Transitions, learning: Array) -> None:
        """One Adam step on the mean squared TD error, for the learners marked in `learning`."""
        observation, action, reward, next_observation, next_mask = map(torch.from_numpy, batch)
        next_values = q_values(self._target_layers, next_observation)
        best_next = next_values.masked_fill_(~next_mask, -math.inf).amax(dim=2)
        layers, gradient = self.layers, self._gradient_layers

        # Back-propagation by hand: autograd's bookkeeping costs more than these small products.
        hidden = torch.baddbmm(layers["hidden_bias"], observation, layers["hidden_weight"]).relu_()
        values = torch.baddbmm(layers["output_bias"], hidden, layers["output_weight"])
        action = action[..., None]
        error = values.gather(2, action) - (reward + self._discount * best_next)[..., None]
        at_output = values.zero_().scatter_(2, action, error * (2 / action.shape[1]))
        at_hidden = torch.bmm(at_output, layers["output_weight"].mT).mul_(hidden > 0)
        gradient["output_weight"].copy_(torch.bmm(hidden.mT, at_output))
        gradient["output_bias"].copy_(at_output.sum(dim=1, keepdim=True))
        gradient["hidden_weight"].copy_(torch.bmm(observation.mT, at_hidden))
        gradient["hidden_bias"].copy_(at_hidden.sum(dim=1, keepdim=True))

        for row, row_gradient, learns in zip(
            self._rows, self._gradient_rows, learning, strict=True
        ):
            row.grad = row_gradient if learns else None  # Adam skips a row without a gradient
        self._adam.step()

    def state(self) -> Tensors:
        """Both networks and Adam's state."""
        return {"online": self.online, "target": self.target, **adam_state(self._adam)}

    def restore(self, state: Tensors) -> None:
        """Undo `state`."""
        self.online.copy_(state["online"])
        self.target.copy_(state["target"])
        restore_adam(self._adam, state)


class ReplayMemory:
    """One ring buffer of transitions for each learner."""

    def __init__(self, learners: int, capacity: int, inputs: int, actions: int) -> None:
        self.stored = np.zeros(learners, np.int64)  # ever, so also the learner's age in steps
        self._capacity = capacity
        self.buffers = Transitions(
            np.zeros((learners, capacity, inputs), np.float32),
            np.zeros((learners, capacity), np.int64),
            np.zeros((learners, capacity), np.float32),
            np.zeros((learners, capacity, inputs), np.float32),
            np.ones((learners, capacity, actions), bool),
        )

    def add(self, transition: Transitions, learners: Array) -> None:
        """Store the transitions of the learners with these indices."""
        slots = self.stored[learners] % self._capacity
        for buffer, values in zip(self.buffers, transition, strict=True):
            buffer[learners, slots] = values[learners]
        self.stored[learners] += 1

    def sample(self, size: int, rng: np.random.Generator) -> Transitions:
        """A minibatch for each learner from its own memory, with replacement."""
        filled = self.stored.clip(1, self._capacity)[:, None]
        slots = (rng.random((len(filled), size)) * filled).astype(np.int64)
        return Transitions(*(x[np.arange(len(filled))[:, None], slots] for x in self.buffers))
