"""K independent Q-learners with one hidden layer, computed as one stacked operation.

At these sizes autograd's bookkeeping costs more than the arithmetic. So the products are NumPy's,
and the gradient and Adam's step are one compiled pass over each learner's weights.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from cv2x_env.core.compiling import numeric_jit

from ..baselines.arrays import Array
from ..runs.learner import Tensors
from .memory import ReplayMemory, Transitions

__all__ = ["Layers", "ReplayMemory", "StackedNetworks", "StackedQ", "Transitions", "q_values"]

Layers = dict[str, Array]
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8  # Adam's usual ones
_NEGLIGIBLE = np.float32(1e-30)  # moments are cut off here, as denormal floats are slow


def layer_names(depth: int) -> list[str]:
    """Of a network with this many hidden layers."""
    return ["hidden", *(f"hidden{number}" for number in range(2, depth + 1)), "output"]


def q_values(layers: Layers, observations: Array) -> Array:
    """(learners, batch, inputs) to (learners, batch, actions), each learner by its own network."""
    values = _rectified(layers, "hidden", observations)
    for number in range(2, len(layers) // 2):
        values = _rectified(layers, f"hidden{number}", values)
    values = values @ layers["output_weight"]
    values += layers["output_bias"]
    return values


@numeric_jit
def best_allowed(values: Array, allowed: Array) -> tuple[Array, Array]:
    """The first allowed index of the highest value, and that value, for arrays (a, b, actions).

    Where none is allowed it is index 0.
    """
    index, highest = np.zeros(values.shape[:2], np.int64), np.empty(values.shape[:2], np.float32)
    for one in range(len(values)):
        for other in range(values.shape[1]):
            best, most = 0, np.float32(-np.inf)
            for action in range(values.shape[2]):
                value = (
                    values[one, other, action]
                    if allowed[one, other, action]
                    else np.float32(-np.inf)
                )
                best, most = (action, value) if value > most else (best, most)
            index[one, other] = best
            highest[one, other] = values[one, other, best]
    return index, highest


def _rectified(layers: Layers, name: str, inputs: Array) -> Array:
    hidden = inputs @ layers[f"{name}_weight"]
    _add_and_rectify(hidden, layers[f"{name}_bias"])
    return hidden


@numeric_jit
def _add_and_rectify(hidden: Array, bias: Array) -> None:
    for learner in range(len(hidden)):
        for sample in range(hidden.shape[1]):
            row, own = hidden[learner, sample], bias[learner, 0]
            for unit in range(len(row)):
                value = row[unit] + own[unit]
                row[unit] = value if value > 0 else np.float32(0)


class StackedNetworks:
    """Each learner's network and target network are one row of a matrix."""

    def __init__(self, learners: int, sizes: Sequence[int], seed: int) -> None:
        self._shapes: dict[str, tuple[int, ...]] = {}
        fan_ins = []
        for name, (inputs, outputs) in zip(
            layer_names(len(sizes) - 2), pairwise(sizes), strict=True
        ):
            self._shapes |= {f"{name}_weight": (inputs, outputs), f"{name}_bias": (1, outputs)}
            fan_ins += [inputs, inputs]
        self.online = torch.empty(learners, sum(math.prod(x) for x in self._shapes.values()))
        self.layers = {name: part.numpy() for name, part in self.split(self.online).items()}
        generator = torch.Generator().manual_seed(seed)
        for layer, fan_in in zip(self.layers.values(), fan_ins, strict=True):  # as nn.Linear
            torch.from_numpy(layer).uniform_(-(fan_in**-0.5), fan_in**-0.5, generator=generator)
        self.target = self.online.clone()
        self.losses = np.zeros(learners)  # of each one's last update
        # FedProx: the loss gains this weight times half the squared distance from the anchor.
        self.proximal_weight, self.anchor = 0.0, self.online[:, :0].clone()

    def split(self, flat: torch.Tensor) -> Tensors:
        """Views of a matrix of rows as layers."""
        parts = flat.split([math.prod(shape) for shape in self._shapes.values()], dim=1)
        named = zip(self._shapes.items(), parts, strict=True)
        return {name: part.unflatten(1, shape) for (name, shape), part in named}

    def values(self, layers: Layers, observations: Array) -> Array:
        """As `q_values`, with the online or the target layers."""
        return q_values(layers, observations)

    def update(self, batch: Transitions, learning: Array) -> None:
        """One step on the mean squared TD error, for the learners marked in `learning`."""
        raise NotImplementedError

    def state(self) -> Tensors:
        """Both networks and the optimiser's state."""
        anchor = {"anchor": self.anchor} if self.proximal_weight else {}
        return {"online": self.online, "target": self.target} | anchor

    def restore(self, state: Tensors) -> None:
        """Undo `state`."""
        self.online.copy_(state["online"])
        self.target.copy_(state["target"])
        if self.proximal_weight:
            self.anchor.copy_(state.get("anchor", state["online"]))


class StackedQ(StackedNetworks):
    """The paper's DQN: one hidden layer, and each learner's own Adam."""

    def __init__(
        self,
        learners: int,
        sizes: Sequence[int],  # inputs, hidden units, actions
        learning_rate: float,
        discount: float,
        seed: int,
    ) -> None:
        super().__init__(learners, sizes, seed)
        self._learning_rate, self._discount = learning_rate, np.float32(discount)
        self._target_layers = {name: part.numpy() for name, part in self.split(self.target).items()}
        self._weights = self.online.numpy()
        self.moments = np.zeros((learners, 2, self.online.shape[1]), np.float32)
        self.adam_steps = np.zeros(learners, np.int64)

    def inputs_and_outputs(self, observations: Array, actions: Array) -> tuple[Array, Array]:
        """The network's input, and the index of its output, that give each action's Q-value."""
        return observations, actions

    def update(self, batch: Transitions, learning: Array) -> None:
        next_values = self.values(self._target_layers, batch.next_observation)
        _, best_next = best_allowed(next_values, batch.next_mask)
        discount = self._discount if batch.discount is None else batch.discount
        target = batch.reward + discount * best_next
        inputs, outputs = self.inputs_and_outputs(batch.observation, batch.action)
        samples = (inputs, _rectified(self.layers, "hidden", inputs), outputs, target)
        rates = (self._learning_rate, self.proximal_weight, self.anchor.numpy())
        _descend(
            self._weights, self.moments, self.adam_steps, self.losses, learning, *samples, *rates
        )

    def state(self) -> Tensors:
        adam: dict[str, torch.Tensor] = {}
        for learner in np.flatnonzero(self.adam_steps):  # under the names of torch's Adam
            first, second = torch.from_numpy(self.moments[learner].copy())
            own = {"step": torch.tensor(float(self.adam_steps[learner]))}
            own |= {"exp_avg": first.clone(), "exp_avg_sq": second.clone()}
            adam |= {f"adam.{learner}.{name}": value for name, value in own.items()}
        return super().state() | adam

    def restore(self, state: Tensors) -> None:
        super().restore(state)
        for learner in range(len(self.online)):
            if f"adam.{learner}.step" in state:
                self.adam_steps[learner] = int(state[f"adam.{learner}.step"])
                self.moments[learner, 0] = state[f"adam.{learner}.exp_avg"].numpy()
                self.moments[learner, 1] = state[f"adam.{learner}.exp_avg_sq"].numpy()


@numeric_jit
def _descend(
    weights: Array,  # (learners, all weights)
    moments: Array,
    steps: Array,
    losses: Array,
    learning: Array,
    inputs: Array,  # these four are (learners, batch, ...)
    hidden: Array,
    action: Array,
    target: Array,
    learning_rate: float,
    proximal_weight: float,
    anchor: Array,  # like the weights, or (learners, 0)
) -> None:
    _, size, features = inputs.shape
    units = hidden.shape[2]
    output_at = (features + 1) * units
    actions = (weights.shape[1] - output_at) // (units + 1)
    gradient, at_hidden = (
        np.zeros(weights.shape[1], np.float32),
        np.empty((size, units), np.float32),
    )
    for learner in np.flatnonzero(learning):
        output = weights[learner, output_at:].reshape(
            units + 1, actions
        )  # the last row is the bias
        hidden_gradient = gradient[:output_at].reshape(features + 1, units)
        output_gradient = gradient[output_at:].reshape(units + 1, actions)
        losses[learner] = 0
        for sample in range(size):
            chosen, active = action[learner, sample], hidden[learner, sample]
            value = output[units, chosen]
            for unit in range(units):
                value += active[unit] * output[unit, chosen]
            losses[learner] += (value - target[learner, sample]) ** 2 / size
            error = (value - target[learner, sample]) * np.float32(2 / size)
            output_gradient[units, chosen] += error
            for unit in range(units):
                output_gradient[unit, chosen] += error * active[unit]
                at_hidden[sample, unit] = (
                    error * output[unit, chosen] * np.float32(active[unit] > 0)
                )
        for feature in range(features + 1):
            row = hidden_gradient[feature]
            for sample in range(size):
                seen = inputs[learner, sample, feature] if feature < features else np.float32(1)
                upstream = at_hidden[sample]
                for unit in range(units):
                    row[unit] += seen * upstream[unit]
        own, start = weights[learner], anchor[learner]
        for index in range(len(start)):
            gradient[index] += np.float32(proximal_weight) * (own[index] - start[index])
        steps[learner] += 1
        _adam(
            weights[learner],
            moments[learner, 0],
            moments[learner, 1],
            gradient,
            steps[learner],
            learning_rate,
        )


@numeric_jit
def _adam(
    weights: Array, first: Array, second: Array, gradient: Array, step: int, learning_rate: float
) -> None:
    """One step. It leaves `gradient` zero for the next."""
    root = math.sqrt(1 - _BETA_2**step)
    rate, epsilon = (
        np.float32(learning_rate * root / (1 - _BETA_1**step)),
        np.float32(_EPSILON * root),
    )
    for index in range(len(weights)):
        value, gradient[index] = gradient[index], 0
        mean = np.float32(_BETA_1) * first[index] + np.float32(1 - _BETA_1) * value
        square = np.float32(_BETA_2) * second[index] + np.float32(1 - _BETA_2) * value * value
        first[index] = mean if abs(mean) > _NEGLIGIBLE else np.float32(0)
        second[index] = square if square > _NEGLIGIBLE else np.float32(0)
        weights[index] -= rate * mean / (np.sqrt(square) + epsilon)
