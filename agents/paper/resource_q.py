"""Q-networks that score each resource with the same weights, still one for each learner.

It is the paper's network on other inputs. Each resource makes one input row, of its features and
the agent's own, whose outputs are the Q-values of its options. One more row gives that of waiting.
"""

import numpy as np

from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.layout import ResourceLayout

from ..baselines.arrays import Array
from .stacked_q import Layers, StackedQ, q_values


@numeric_jit
def _input_rows(observations: Array, resources: int, features: int) -> Array:
    """(n, size) to (n, 1 + resources, inputs). Row 0 has the mean resource, and a flag set."""
    own = observations.shape[1] - resources * features
    rows = np.zeros((len(observations), 1 + resources, features + own + 1), np.float32)
    for sample in range(len(observations)):
        seen, out = observations[sample], rows[sample]
        for resource in range(resources):
            for feature in range(features):
                out[1 + resource, feature] = value = seen[resource * features + feature]
                out[0, feature] += value / np.float32(resources)
        for row in range(1 + resources):
            for feature in range(own):
                out[row, features + feature] = seen[resources * features + feature]
        out[0, features + own] = 1
    return rows


def _rows(observations: Array, layout: ResourceLayout) -> Array:
    flat = np.ascontiguousarray(observations).reshape(-1, observations.shape[-1])
    return _input_rows(flat, layout.num_resources, layout.resource_features)


def resource_q_values(layers: Layers, observations: Array, layout: ResourceLayout) -> Array:
    """As `q_values`, for an interface's observations and actions."""
    (learners, batch, _), rows = observations.shape, _rows(observations, layout)
    values = q_values(layers, rows.reshape(learners, -1, rows.shape[-1]))
    values = values.reshape(learners, batch, -1, 1 + layout.options)
    return np.concatenate(
        [values[:, :, 0, :1], values[:, :, 1:, 1:].reshape(learners, batch, -1)], 2
    )


class ResourceQ(StackedQ):
    """The gradient of an action's Q-value passes through that action's row alone."""

    def __init__(
        self,
        learners: int,
        layout: ResourceLayout,
        hidden_units: int,
        learning_rate: float,
        discount: float,
        seed: int,
    ) -> None:
        inputs = layout.resource_features + layout.own_features + 1
        sizes = (inputs, hidden_units, 1 + layout.options)
        super().__init__(learners, sizes, learning_rate, discount, seed)
        self._layout = layout

    def values(self, layers: Layers, observations: Array) -> Array:
        return resource_q_values(layers, observations, self._layout)

    def inputs_and_outputs(self, observations: Array, actions: Array) -> tuple[Array, Array]:
        resource, option = np.divmod(actions - 1, self._layout.options)
        rows = _rows(observations, self._layout)[np.arange(actions.size), resource.ravel() + 1]
        return rows.reshape(*actions.shape, -1), (option + 1) * (actions > 0)
