"""K independent Q-learners, computed as one stacked tensor operation.

At these sizes NumPy's batched products take half the time of torch's, and autograd's bookkeeping
more than either. So gradients are written out in NumPy, on memory that torch's Adam updates.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import Array
from .learner import Tensors, adam_state, restore_adam

LAYERS = ("hidden_weight", "hidden_bias", "output_weight", "output_bias")
Layers = dict[str, Array]


class Transitions(NamedTuple):
    """Arrays whose first axis is the learner."""

    observation: Array
    action: Array
    reward: Array
    next_observation: Array
    next_mask: Array


def q_values(layers: Layers, observations: Array) -> Array:
    """(learners, batch, inputs) to (learners, batch, actions), each learner by its own network."""
    return _hidden(layers, observations) @ layers["output_weight"] + layers["output_bias"]


def _hidden(layers: Layers, observations: Array) -> Array:
    hidden = observations @ layers["hidden_weight"]
    hidden += layers["hidden_bias"]
    return np.maximum(hidden, 0, out=hidden)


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
            torch.from_numpy(layer).uniform_(
                -(fan_in**-0.5), fan_in**-0.5, generator=generator
            )  # as nn.Linear
        self.target = self.online.clone()
        self._target_layers = self._split(self.target)
        self._gradient = torch.zeros_like(self.online)
        self._gradient_layers = self._split(self._gradient)
        self._rows, self._gradient_rows = self.online.unbind(), self._gradient.unbind()
        self._adam = torch.optim.Adam(self._rows, lr=learning_rate, fused=True)

    def _split(self, flat: Tensor) -> Layers:
        parts = flat.split([math.prod(shape) for shape in self._shapes], dim=1)
        return {
            name: part.unflatten(1, shape).numpy()
            for name, part, shape in zip(LAYERS, parts, self._shapes, strict=True)
        }

    def update(self, batch: Transitions, learning: Array) -> None:
        """One Adam step on the mean squared TD error, for the learners marked in `learning`."""
        layers, gradient = self.layers, self._gradient_layers
        next_values = q_values(self._target_layers, batch.next_observation)
        best_next = np.where(batch.next_mask, next_values, -np.inf).max(axis=2)
        target = batch.reward + np.float32(self._discount) * best_next

        learners, size = batch.action.shape
        own, sample = np.arange(learners)[:, None], np.arange(size)
        hidden = _hidden(layers, batch.observation)
        to_chosen = layers["output_weight"][own, :, batch.action]  # (learners, batch, hidden)
        value = np.einsum("lbh,lbh->lb", hidden, to_chosen)
        error = (value + layers["output_bias"][own, 0, batch.action] - target) * (2 / size)
        at_output = np.zeros_like(next_values)
        at_output[own, sample, batch.action] = error
        at_hidden = to_chosen * error[..., None] * (hidden > 0)
        for layer, inputs, at_layer in (
            ("output", hidden, at_output),
            ("hidden", batch.observation, at_hidden),
        ):
            np.matmul(inputs.swapaxes(1, 2), at_layer, out=gradient[f"{layer}_weight"])
            at_layer.sum(axis=1, keepdims=True, out=gradient[f"{layer}_bias"])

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
