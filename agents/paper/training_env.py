"""The environment that a DQN trains in, which can be restored to any epoch by playing it again."""

import copy
from collections import deque

import numpy as np

from cv2x_env import BatchEnv, Policy, play_episode
from cv2x_env.core.arrays import Array
from cv2x_env.core.frames import Info
from cv2x_env.envs.api import ScenarioLike, team_reward


class TrainingEnv:
    """A single copy to train in, whose state follows from its seed and the recent actions.

    The seed fixes the traffic and the fading. `scenario` may be a wrapped `BatchEnv`. Its inactive
    agents are switched on at `activation_epoch`.
    """

    def __init__(
        self, scenario: ScenarioLike, seed: int, activation_epoch: int | None = None
    ) -> None:
        self.batch = BatchEnv(1, scenario, autoreset=False)
        self._seed = seed
        self.activation_epoch = activation_epoch
        self._epochs_begun = 0
        settings = self.batch.scenario
        # In a mixed fleet, the other vehicles may remember earlier actions.
        forgets = settings.forgets_actions and not settings.is_mixed
        keeps_all = settings.world == "persistent" and not forgets
        self._recent: deque[Array] = deque(maxlen=None if keeps_all else settings.cycle_steps)

    def begin_epoch(self) -> tuple[Array, Info]:
        """Reset, and return what `BatchEnv.reset` does."""
        if self._epochs_begun == self.activation_epoch:
            for agent in self.batch.scenario.late_agents:
                self.batch.set_active(agent)
        self._epochs_begun += 1
        return self.batch.reset(self._seed if self._epochs_begun == 1 else None)

    def step(self, actions: Array) -> tuple[Array, Array, Info]:
        """Play one step; return the observations, rewards and info."""
        self._recent.append(actions)
        observations, rewards, _, _, info = self.batch.step(actions)
        return observations, rewards, info

    def recent_actions(self) -> Array:
        """Return the actions that `skip` needs to restore this environment exactly."""
        return np.array(self._recent, np.int64).reshape(-1, 1, self.batch.num_agents)

    def skip(self, epochs: int, recent_actions: Array | None = None) -> None:
        """Go through `epochs` epochs with action 0, but play `recent_actions` in the last steps."""
        scenario = self.batch.scenario
        last = [] if recent_actions is None else list(recent_actions)
        idle = np.zeros((1, self.batch.num_agents), np.int64)
        steps_left = epochs * scenario.max_cycles
        for _ in range(epochs):
            self.begin_epoch()
            if scenario.world == "fresh" and steps_left - scenario.max_cycles >= len(last):
                # The next epoch has a new drop, so this one need not be played.
                steps_left -= scenario.max_cycles
                continue
            for _ in range(scenario.max_cycles):
                self.step(last[-steps_left] if steps_left <= len(last) else idle)
                steps_left -= 1

    def play(self, policy: Policy, epochs: int) -> list[dict[str, float]]:
        """Let a policy play the next epochs; return each one's metrics and return."""
        rows = []
        for _ in range(epochs):
            returns = play_episode(policy, self.batch, *self.begin_epoch())
            row = {name: float(values[0]) for name, values in self.batch.metrics().items()}
            rows.append(row | {"return": team_reward(self.batch.scenario, returns).item()})
        return rows

    def branch(self) -> "TrainingEnv":
        """Return a copy, in which a policy can be tried without disturbing the training."""
        return copy.deepcopy(self)
