"""A scorer's small network in NumPy, and its weights as an ordinary policy."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from cv2x_env import WorldSettings
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32

from ...baselines.arrays import Array, Seeded, silence_idle
from ..acting import Shapes, draw, fitting_weights, probabilities

Widths = Mapping[str, Sequence[int]]  # of each stack's layers, from its input to its output


def weight_shapes(widths: Widths) -> Shapes:
    """Each layer has a matrix and a bias."""
    shapes: Shapes = {}
    for stack, sizes in widths.items():
        for depth, (inputs, outputs) in enumerate(pairwise(sizes)):
            shapes[f"{stack}.{depth}.matrix"] = (inputs, outputs)
            shapes[f"{stack}.{depth}.bias"] = (outputs,)
    return shapes


class Choice(NamedTuple):
    """A draw from the softmax of each row of scores."""

    scores: Any  # as the network gave them
    chances: Array
    logs: Array
    drawn: Array


@numeric_jit
def _shift_and_clip(values: Array, shifts: Array, least: np.float32) -> None:
    """One pass over short rows is much quicker than NumPy's two."""
    group = len(values) // len(shifts)
    for index, shift in enumerate(shifts):
        for row in values[index * group : (index + 1) * group]:
            for column in range(len(row)):
                value = row[column] + shift[column]
                row[column] = value if value > least else least


class Network:
    """Named stacks of dense layers, with ReLUs between them. Training runs this code in torch."""

    library: Any = np

    def __init__(self, widths: Widths, weights: Mapping[str, Any]) -> None:
        self.widths = widths
        self.weights = weights

    def __call__(self, stack: str, inputs: Array, context: Any = None) -> Any:
        """Each row of `context` is added to the first layer of an equal group of rows."""
        values = self.library.asarray(inputs)
        layers = len(self.widths[stack]) - 1
        for depth in range(layers):
            matrix, bias = (self.weights[f"{stack}.{depth}.{part}"] for part in ("matrix", "bias"))
            shifts = bias if depth or context is None else context + bias
            values = self.layer(values, matrix, shifts, has_relu=depth + 1 < layers)
        return values

    def layer(self, inputs: Any, matrix: Any, shifts: Any, has_relu: bool) -> Any:
        """`shifts` is one row for all outputs, or one for each equal group of them."""
        outputs = inputs @ matrix
        _shift_and_clip(outputs, np.atleast_2d(shifts), f32(0 if has_relu else -np.inf))
        return outputs

    def as_array(self, outputs: Any) -> Array:
        """The network's outputs as a NumPy array."""
        return outputs

    def choose(self, scores: Any, temperature: float, uniforms: Array) -> Choice:
        """Draw one column for each row of `scores`, by one uniform number each."""
        logs = self.as_array(scores) * f32(1 / temperature)
        chances = probabilities(logs)
        return Choice(scores, chances, logs, draw(chances, uniforms))


class Acts(Protocol):
    """A scorer's memory and choices in one episode."""

    rows: int

    def act(self, observations: Array, temperature: float) -> tuple[Array, object]:
        """The actions for observations (rows, size), and how they came about."""


class ScorerPolicy(Seeded):
    """Its choices are random draws, from `seed`: nothing else tells two like vehicles apart."""

    name: str
    widths: ClassVar[Widths]
    actor_type: ClassVar[Callable[..., Acts]]
    temperature: ClassVar[float]  # of its draws: scores nearer than this count as alike

    def __init__(
        self, scenario: WorldSettings, weights: Mapping[str, Array], seed: int = 0
    ) -> None:
        if scenario.action_space().shape:
            raise ValueError(f"{self.name} picks discrete actions, and these are continuous")
        super().__init__(seed)
        self._scenario = scenario
        self._network = Network(self.widths, fitting_weights(weights, weight_shapes(self.widths)))
        self._actor: Acts | None = None

    def reset(self) -> None:
        """Forget the last episode."""
        self._actor = None

    def __call__(self, observations: Array, masks: Array) -> Array:
        rows = observations.reshape(-1, observations.shape[-1])
        if self._actor is None or self._actor.rows != len(rows):
            self._actor = type(self).actor_type(self._scenario, self._network, len(rows), self._rng)
        return silence_idle(
            self._actor.act(rows, self.temperature)[0].reshape(masks.shape[:2]), masks
        )
