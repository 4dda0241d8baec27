"""What the shipped policies share: checking their weights, and drawing from their scores."""

from collections.abc import Mapping

import numpy as np

from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import LOG2_E, f32

from ..baselines.arrays import Array

Shapes = dict[str, tuple[int, ...]]  # This maps the name of each array of weights to its shape.
_LEAST_LOG = f32(-30)  # Rarer choices count as impossible, as subnormal numbers are very slow.


def fitting_weights(weights: Mapping[str, Array], shapes: Shapes) -> dict[str, Array]:
    """Return the arrays that `shapes` names. A KeyError names one that is missing or unfit."""
    for name, shape in shapes.items():
        if weights[name].shape != shape or not np.isfinite(weights[name]).all():
            raise KeyError(name)
    return {name: np.array(weights[name], f32) for name in shapes}


def probabilities(scores: Array) -> Array:
    """Return the softmax of each row, and overwrite `scores` with the log-probabilities."""
    scores -= scores.max(axis=1, keepdims=True)
    chances = np.exp2(np.maximum(scores, _LEAST_LOG) * LOG2_E)
    _normalise(scores, chances, chances @ np.ones(scores.shape[1], f32))
    return chances


@numeric_jit
def _normalise(scores: Array, chances: Array, totals: Array) -> None:
    for row, total in enumerate(totals):
        share, shift = f32(1) / total, np.log(total)
        for index in range(scores.shape[1]):
            chances[row, index] *= share * f32(scores[row, index] > _LEAST_LOG)
            scores[row, index] -= shift


@numeric_jit
def draw(chances: Array, uniforms: Array) -> Array:
    """Draw one choice for each row of `chances`, with that row's number in `uniforms`."""
    choices = np.zeros(len(chances), np.int64)
    for row in range(len(chances)):
        left = uniforms[row]
        for index in range(chances.shape[1]):
            if chances[row, index] > 0:
                choices[row], left = index, left - chances[row, index]
                if left < 0:
                    break
    return choices
