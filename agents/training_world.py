"""One world to train in, which can be brought back to any epoch without storing its state."""

from collections import deque
from typing import Any

import numpy as np

from cv2x_env import BatchEnv, Policy, Scenario, play_episode

from .arrays import Array


class TrainingWorld:
    """Traffic and fading follow from the seed, and the rest from the last message period's actions.

    The scenario's inactive pairs are switched on at `activation_epoch`.
    """

    def __init__(self, scenario: Scenario, seed: int, activation_epoch: int | None = None) -> None:
        self.batch = BatchEnv(1, scenario, autoreset=False)
        self._seed, self._activation_epoch = seed, activation_epoch
        self._epochs_begun = 0
        self._recent: deque[Array] = deque(maxlen=scenario.message_period_ms)

    def begin_epoch(self) -> tuple[Array, dict[str, Any]]:
        """Reset, and return what `BatchEnv.reset` does."""
        if self._epochs_begun == self._activation_epoch:
            for pair in self.batch.scenario.inactive_pairs:
                self.batch.set_active(pair)
        self._epochs_begun += 1
        return self.batch.reset(self._seed if self._epochs_begun == 1 else None)

    def step(self, actions: Array) -> tuple[Array, Array, dict[str, Any]]:
        """Play one subframe; return the observations, rewards and info."""
        self._recent.append(actions)
        observations, rewards, _, _, info = self.batch.step(actions)
        return observations, rewards, info

    def recent_actions(self) -> Array:
        """What `skip` needs to restore this world exactly."""
        return np.array(self._recent, np.int64).reshape(-1, 1, self.batch.num_pairs)

    def skip(self, epochs: int, recent_actions: Array | None = None) -> None:
        """Pass `epochs` epochs in silence, but for the last few subframes' actions."""
        scenario = self.batch.scenario
        last = [] if recent_actions is None else list(recent_actions)
        silence = np.zeros((1, scenario.num_pairs), np.int64)
        steps_left = epochs * scenario.max_cycles
        for _ in range(epochs):
            self.begin_epoch()
            for _ in range(scenario.max_cycles):
                self.step(last[-steps_left] if steps_left <= len(last) else silence)
                steps_left -= 1


def play_stretch(
    policy: Policy, scenario: Scenario, seed: int, first_epoch: int, epochs: int
) -> list[dict[str, float]]:
    """Each epoch's metrics, return and share of NLOS pairs, on a stretch of a training world."""
    world, rows = TrainingWorld(scenario, seed), []
    world.skip(first_epoch)
    for _ in range(epochs):
        returns = play_episode(policy, world.batch, *world.begin_epoch())
        row = {name: values[0] for name, values in world.batch.metrics().items()}
        direct_los = world.batch.snapshot().los[0].diagonal()[: scenario.num_pairs]
        rows.append({**row, "return": returns[0, 0], "nlos_share": 1 - direct_los.mean()})
    return rows
