"""Small ReLU networks in NumPy, with their gradients and Adam.

At this size torch spends most of its time between the matrix products, so it would train half as
fast. A core install also lacks it.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32

from ...baselines.arrays import Array
from ..acting import Shapes, fitting_weights

Widths = Mapping[str, Sequence[int]]  # Each stack has its layers' widths, from input to output.
_LAST_LAYER_GAIN = 0.1  # This makes a new policy nearly uniform.
_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-8


@numeric_jit
def _shift_and_clip(values: Array, shifts: Array, least: np.float32) -> None:
    """Add one row of `shifts` to each equal group of rows, and raise the results to `least`.

    Doing both in one pass is quicker than NumPy's two passes.
    """
    group = len(values) // len(shifts)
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
    sums = np.zeros((groups, gradients.shape[1]), f32)
    group = len(gradients) // groups
    for place in range(len(gradients)):
        row, output, total = gradients[place], outputs[place], sums[place // group]
        for column in range(len(row)):
            row[column] *= f32(output[column] > 0)
            total[column] += row[column]
    return sums


class Network:
    """Named stacks of dense layers with ReLUs between them. The weights lie in one vector."""

    def __init__(self, widths: Widths, seed: int = 0) -> None:
        self._widths = widths
        self._shapes: Shapes = {}
        for stack, sizes in widths.items():
            for depth, (inputs, outputs) in enumerate(pairwise(sizes)):
                self._shapes[f"{stack}.{depth}.matrix"] = (inputs, outputs)
                self._shapes[f"{stack}.{depth}.bias"] = (outputs,)
        size = sum(map(math.prod, self._shapes.values()))
        self._vector, self._gradient = np.zeros((2, size), f32)
        self.weights = self._named(self._vector)
        self.gradients = self._named(self._gradient)
        self.adam = {"adam.moments": np.zeros((2, size), f32), "adam.steps": np.zeros((), np.int64)}
        rng = np.random.default_rng(seed)
        for stack, sizes in widths.items():
            for depth, shape in enumerate(pairwise(sizes)):
                gain = _LAST_LAYER_GAIN if depth + 2 == len(sizes) else 1
                deviation = gain * np.sqrt(2 / shape[0])
                self.weights[f"{stack}.{depth}.matrix"][:] = rng.normal(0, deviation, shape)

    def _named(self, vector: Array) -> dict[str, Array]:
        named = {}
        for name, shape in self._shapes.items():
            part, vector = np.split(vector, [math.prod(shape)])
            named[name] = part.reshape(shape)
        return named

    def load(self, weights: Mapping[str, Array]) -> None:
        """Take stored weights. A KeyError names one that is missing or does not fit."""
        for name, values in fitting_weights(weights, self._shapes).items():
            self.weights[name][:] = values

    def forward(self, stack: str, inputs: Array, context: Array | None = None) -> list[Array]:
        """Run a stack. Return each layer's input, which `backward` needs, and then the outputs.

        Each row of `context` is added to the first layer of an equal group of rows.
        """
        values = [inputs]
        layers = len(self._widths[stack]) - 1
        for depth in range(layers):
            outputs = values[-1] @ self.weights[f"{stack}.{depth}.matrix"]
            bias = self.weights[f"{stack}.{depth}.bias"]
            shifts = bias[None] if depth or context is None else context + bias
            _shift_and_clip(outputs, shifts, f32(0 if depth + 1 < layers else -np.inf))
            values.append(outputs)
        return values

    def backward(self, stack: str, values: list[Array], gradients: Array, groups: int = 1) -> Array:
        """Add the weights' gradients, given the outputs'. Return those of the context's rows."""
        sums = np.ones((1, len(gradients)), f32) @ gradients
        for depth in reversed(range(len(values) - 1)):
            self.gradients[f"{stack}.{depth}.matrix"] += values[depth].T @ gradients
            self.gradients[f"{stack}.{depth}.bias"] += sums.sum(axis=0)
            if depth:
                gradients = gradients @ self.weights[f"{stack}.{depth}.matrix"].T
                sums = _gate_and_sum(gradients, values[depth], groups if depth == 1 else 1)
        return sums

    def climb(self, learning_rate: float) -> None:
        """Take one step of Adam up the gradient, and then set the gradient to 0."""
        (means, squares), steps = self.adam.values()
        steps += 1
        rate = f32(learning_rate / (1 - _MEAN_DECAY ** int(steps)))
        unbias = f32(1 / (1 - _SQUARE_DECAY ** int(steps)))
        _adam(self._vector, self._gradient, means, squares, rate, unbias)


@numeric_jit
def _adam(
    vector: Array, gradient: Array, mean: Array, square: Array, rate: float, unbias: float
) -> None:
    for index in range(len(vector)):
        partial, gradient[index] = gradient[index], 0
        moved = mean[index] + f32(1 - _MEAN_DECAY) * (partial - mean[index])
        # A dead unit's moments would decay into subnormal numbers, which are very slow.
        mean[index] = moved if abs(moved) > f32(1e-20) else f32(0)
        square[index] += f32(1 - _SQUARE_DECAY) * (partial * partial + f32(1e-24) - square[index])
        vector[index] += rate * mean[index] / (np.sqrt(square[index] * unbias) + f32(_EPSILON))
