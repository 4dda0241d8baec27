"""Stacked Q-learners of any depth, by autograd: for double DQN, RMSProp and large batches."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..baselines.arrays import Array
from ..runs.learner import Tensors, adam_state, restore_adam
from .dqn_settings import QLearningSettings
from .memory import Transitions
from .stacked_q import StackedNetworks

# As in the code of "Spectrum Sharing in Vehicular Networks Based on Multi-Agent Reinforcement
# Learning". Its epsilon stands under the root.
_RMSPROP_DECAY, _RMSPROP_MOMENTUM, _RMSPROP_EPSILON = 0.9, 0.95, 0.01


class _RMSProp(torch.optim.Optimizer):
    """TensorFlow's form, which torch's differs from by orders of magnitude at this epsilon."""

    def __init__(self, rows: Sequence[Tensor], lr: float) -> None:
        super().__init__(rows, {"lr": lr})

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for row in (row for row in group["params"] if row.grad is not None):
            state = self.state[row]
            square = state.setdefault("square", torch.ones_like(row))
            square.lerp_(row.grad.square(), 1 - _RMSPROP_DECAY)
            velocity = state.setdefault("velocity", torch.zeros_like(row)).mul_(_RMSPROP_MOMENTUM)
            row -= velocity.addcdiv_(
                row.grad, (square + _RMSPROP_EPSILON).sqrt(), value=group["lr"]
            )


class DeepQ(StackedNetworks):
    """`settings` are the DQN's."""

    def __init__(
        self, learners: int, sizes: Sequence[int], settings: QLearningSettings, seed: int
    ) -> None:
        super().__init__(learners, sizes, seed)
        self._settings, self._rows = settings, self.online.unbind()
        if settings.output_relu:  # an output that starts below 0 would never get a gradient
            self.layers["output_bias"] += 1
            self.target.copy_(self.online)
        kind = _RMSProp if settings.optimizer == "rmsprop" else torch.optim.Adam
        self._optimizer = kind(self._rows, lr=settings.learning_rate)

    def _values(self, row: Tensor, inputs: Tensor) -> Tensor:
        *hidden, last_weight, last_bias = (part[0] for part in self.split(row[None]).values())
        for weight, bias in zip(hidden[::2], hidden[1::2], strict=True):
            inputs = torch.addmm(bias, inputs, weight).relu_()
        values = torch.addmm(last_bias, inputs, last_weight)
        return values.relu() if self._settings.output_relu else values

    def update(self, batch: Transitions, learning: Array) -> None:
        self._optimizer.zero_grad()
        for learner in np.flatnonzero(learning):
            seen, action, reward, after, allowed, discount = (
                torch.from_numpy(x[learner]) for x in batch
            )
            row = self._rows[learner]
            values = self._values(self.target[learner], after)
            judge = self._values(row, after) if self._settings.double else values
            best = judge.masked_fill(~allowed, -torch.inf).argmax(dim=1, keepdim=True)
            target = reward + discount * values.gather(1, best)[:, 0]
            tracked = row.detach().requires_grad_()
            value = self._values(tracked, seen).gather(1, action[:, None])[:, 0]
            loss = (value - target).square().mean()
            (row.grad,), self.losses[learner] = torch.autograd.grad(loss, tracked), loss.item()
            if self.proximal_weight:
                row.grad += self.proximal_weight * (row - self.anchor[learner])
        self._optimizer.step()

    def state(self) -> Tensors:
        return super().state() | adam_state(self._optimizer)

    def restore(self, state: Tensors) -> None:
        super().restore(state)
        restore_adam(self._optimizer, state)
