"""Small ReLU networks in NumPy, with their gradients and Adam.

At this size torch spends most of its time between the matrix products, and a core install lacks it.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32

from ...baselines.arrays import Array

Shapes = Mapping[str, Sequence[int]]  # each stack's widths, from its input to its output
Tape = list[Array]  # each layer's input, which the gradient needs
_LAST_LAYER_GAIN = 0.1  # so that a new policy is nearly uniform
_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-8


@numeric_jit
def _shift_and_floor(values: Array, shifts: Array, floor: float) -> None:
    """Add one row of `shifts` to each equal group of rows."""
    group, least = len(values) // len(shifts), f32(floor)
    for index in range(len(shifts)):
        shift = shifts[index]
        for place in range(index * group, (index + 1) * group):
            row = values[place]
            for column in range(len(row)):
                value = row[column] + shift[column]
                row[column] = value if value > least else least


@numeric_jit
def _gate_and_sum(gradients: Array, outputs: Array, groups: int) -> Array:
    """Pass `gradients` back through the ReLU that gave `outputs`, and sum each group of rows."""
    sums, group = np.zeros((groups, gradients.shape[1]), f32), len(gradients) // groups
    for index in range(groups):
        total = sums[index]
        for place in range(index * group, (index + 1) * group):
            row, output = gradients[place], outputs[place]
            for column in range(len(row)):
                row[column] *= f32(output[column] > 0)
                total[column] += row[column]
    return sums


class Stack:
    """Dense layers with ReLUs between them."""

    def __init__(
        self, layers: list[tuple[Array, Array]], gradients: list[tuple[Array, Array]]
    ) -> None:
        self._layers, self._gradients = layers, gradients

    def forward(self, inputs: Array, context: Array | None = None) -> tuple[Array, Tape]:
        """Each row of `context` is added to the first layer of an equal group of rows."""
        tape = []
        for depth, (matrix, bias) in enumerate(self._layers):
            tape.append(inputs)
            inputs = inputs @ matrix
            shifts = bias[None] if depth or context is None else context + bias
            _shift_and_floor(inputs, shifts, 0.0 if depth + 1 < len(self._layers) else -np.inf)
        return inputs, tape

    def backward(self, tape: Tape, gradients: Array, groups: int = 1) -> Array:
        """Add the gradient for these gradients of the outputs. Return those of the context."""
        sums = np.ones((1, len(gradients)), f32) @ gradients
        for depth in reversed(range(len(tape))):
            of_matrix, of_bias = self._gradients[depth]
            of_matrix += tape[depth].T @ gradients
            of_bias += sums.sum(axis=0)
            if depth:
                gradients = gradients @ self._layers[depth][0].T
                sums = _gate_and_sum(gradients, tape[depth], groups if depth == 1 else 1)
        return sums


class Network:
    """Named stacks, whose weights lie in one vector."""

    def __init__(self, shapes: Shapes, seed: int = 0) -> None:
        size = sum((a + 1) * b for widths in shapes.values() for a, b in pairwise(widths))
        self.vector, self.gradient = np.zeros(size, f32), np.zeros(size, f32)
        self.weights: dict[str, Array] = {}
        self.stacks: dict[str, Stack] = {}
        rng, used = np.random.default_rng(seed), 0

        def claim(name: str, *shape: int) -> tuple[Array, Array]:
            nonlocal used
            part = slice(used, used := used + int(np.prod(shape)))
            self.weights[name] = self.vector[part].reshape(shape)
            return self.weights[name], self.gradient[part].reshape(shape)

        for name, widths in shapes.items():
            layers, gradients = [], []
            for depth, (inputs, outputs) in enumerate(pairwise(widths)):
                matrix, of_matrix = claim(f"{name}.{depth}.matrix", inputs, outputs)
                bias, of_bias = claim(f"{name}.{depth}.bias", outputs)
                gain = _LAST_LAYER_GAIN if depth + 2 == len(widths) else 1
                matrix[:] = rng.normal(0, gain * np.sqrt(2 / inputs), matrix.shape)
                layers.append((matrix, bias))
                gradients.append((of_matrix, of_bias))
            self.stacks[name] = Stack(layers, gradients)

    def load(self, weights: Mapping[str, Array]) -> None:
        """Take stored weights. A KeyError names one that is missing or does not fit."""
        for name, own in self.weights.items():
            if weights[name].shape != own.shape or not np.isfinite(weights[name]).all():
                raise KeyError(name)
            own[:] = weights[name]


class Adam:
    """Climbs a network's gradient."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.moments, self.steps = np.zeros((2, len(network.vector)), f32), np.zeros((), np.int64)

    def step(self, learning_rate: float) -> None:
        """Move the weights, and clear the gradient."""
        self.steps += 1
        mean_share, square_share = (1 - x ** int(self.steps) for x in (_MEAN_DECAY, _SQUARE_DECAY))
        given = (f32(learning_rate / mean_share), f32(1 / square_share))
        mean, square = self.moments
        _climb(self._network.vector, self._network.gradient, mean, square, *given)


@numeric_jit
def _climb(
    vector: Array, gradient: Array, mean: Array, square: Array, rate: float, unbias: float
) -> None:
    for index in range(len(vector)):
        partial, gradient[index] = gradient[index], 0
        moved = mean[index] + f32(1 - _MEAN_DECAY) * (partial - mean[index])
        # A dead unit's moments would decay into subnormal numbers, which are very slow.
        mean[index] = moved if abs(moved) > f32(1e-20) else f32(0)
        square[index] += f32(1 - _SQUARE_DECAY) * (partial * partial + f32(1e-24) - square[index])
        vector[index] += rate * mean[index] / (np.sqrt(square[index] * unbias) + f32(_EPSILON))
