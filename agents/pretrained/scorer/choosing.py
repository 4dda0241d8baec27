"""From scores to a random choice, and from each choice's utility to the gradients of the scores."""

import numpy as np

from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import LOG2_E, f32

from ...baselines.arrays import Array

_LEAST_LOG = f32(-30)  # rarer choices count as impossible, as subnormal numbers are very slow


def probabilities(scores: Array) -> Array:
    """The softmax of each row. `scores` become the log-probabilities."""
    scores -= scores.max(axis=1, keepdims=True)
    chances = np.exp2(np.maximum(scores, _LEAST_LOG) * LOG2_E)
    _normalise(scores, chances, chances @ np.ones(scores.shape[1], f32))
    return chances


@numeric_jit
def _normalise(scores: Array, chances: Array, totals: Array) -> None:
    for row in range(len(scores)):
        score, chance, share, shift = (
            scores[row],
            chances[row],
            1 / totals[row],
            np.log(totals[row]),
        )
        for index in range(len(score)):
            chance[index] *= f32(share) * f32(score[index] > _LEAST_LOG)
            score[index] -= shift


@numeric_jit
def draw(chances: Array, uniforms: Array) -> Array:
    """One choice for each row, by one uniform number each."""
    choices = np.zeros(len(chances), np.int64)
    for row in range(len(chances)):
        left = uniforms[row]
        for index in range(chances.shape[1]):
            if chances[row, index] > 0:
                choices[row], left = index, left - chances[row, index]
                if left < 0:
                    break
    return choices


def score_gradients(logs: Array, utilities: Array, temperature: float, breadth: float) -> Array:
    """The gradients that bring the scores, `temperature` x `logs`, nearer to the utilities.

    Only differences within a row count, and likelier choices count more: each as its chance at
    `breadth` times the temperature. At a breadth of 1 this is the policy gradient over all choices
    with an entropy bonus, under which a choice that has become rare is never learnt about again.
    """
    weights = probabilities(logs * f32(1 / breadth))
    errors = utilities - f32(temperature) * logs
    errors -= np.einsum("ij,ij->i", weights, errors)[:, None]
    errors *= weights
    return errors
