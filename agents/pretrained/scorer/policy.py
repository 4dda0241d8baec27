"""A scorer's weights as an ordinary policy."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Protocol

from cv2x_env import WorldSettings
from cv2x_env.core.vector_math import f32

from ...baselines.arrays import Array, Seeded, silence_idle
from ..acting import draw, probabilities
from .network import Network, Widths


class Choice(NamedTuple):
    """A draw from the softmax of each row of scores."""

    chances: Array
    logs: Array
    drawn: Array


def choose(scores: Array, temperature: float, uniforms: Array) -> Choice:
    """Draw one column for each row of `scores`, by one uniform number each."""
    logs = scores * f32(1 / temperature)
    chances = probabilities(logs)
    return Choice(chances, logs, draw(chances, uniforms))


class Acts(Protocol):
    """A scorer's memory and choices in one episode."""

    rows: int

    def act(self, observations: Array, temperature: float) -> tuple[Array, object]:
        """Return the actions for observations (rows, size), and the decision behind them."""


class ScorerPolicy(Seeded):
    """A policy that draws its choices from a scorer's network.

    The draws follow from `seed`. Without them, two vehicles that observe the same would always
    choose the same.
    """

    name: str
    widths: ClassVar[Widths]
    actor_type: ClassVar[Callable[..., Acts]]
    temperature: ClassVar[float]  # In its draws, scores nearer than this count as alike.

    def __init__(
        self, scenario: WorldSettings, weights: Mapping[str, Array], seed: int = 0
    ) -> None:
        if scenario.action_space().shape:
            raise ValueError(f"{self.name} picks discrete actions, and these are continuous")
        super().__init__(seed)
        self._scenario = scenario
        self._network = Network(self.widths)
        self._network.load(weights)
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
