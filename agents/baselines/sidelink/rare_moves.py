"""A rule on the shortlist that learns nothing, and that is hard to beat on a quiet road."""

import numpy as np

from cv2x_env import Sidelink

from ..arrays import Array, Seeded

_CHANCE = 0.01  # After the warm-up, a vehicle moves with this chance in each period.


class RareMoves(Seeded):
    """Moves to the quietest resource once, at a random time in the warm-up, and then rarely."""

    name, interface = "rare-moves", "shortlist"

    def __init__(self, scenario: Sidelink, seed: int = 0) -> None:
        super().__init__(seed)
        self._warmup_steps = max(scenario.warmup_steps, 2)
        # Place 0 is its own resource.
        self._move = 1 + np.shape(scenario.space_layout().actions)[1]
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._clock = 0

    def __call__(self, observations: Array, masks: Array) -> Array:
        if self._clock == 0:  # A vehicle has heard nothing yet, so it waits to move.
            self._first_move = self._rng.integers(1, self._warmup_steps, masks.shape[:2])
        moves = self._first_move == self._clock
        if self._clock >= self._warmup_steps:
            moves = self._rng.random(moves.shape) < _CHANCE
        self._clock += 1
        return self._move * (moves & (masks[..., self._move] != 0))
