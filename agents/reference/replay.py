"""What the off-policy learners share: the replay memory and the target networks."""

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from cv2x_env.core.settings import setting

from ..runs.learner import CurveRow, Scenarios
from ..runs.tensors import Tensors, with_prefix, without_prefix
from .learner import RolloutLearner, RolloutSettings
from .rollout import Rollout


@dataclass(frozen=True, kw_only=True)
class ReplaySettings(RolloutSettings):
    """The settings of the learners with a replay memory."""

    max_gradient_norm: float = setting(10.0, 1e-6, 1e9)
    memory_rollouts: int = setting(10, 1, 10**6)
    """How many of the latest rollouts the replay memory keeps."""
    minibatch_worlds: int = setting(4, 1, 10**6)
    """The number of sequences in a minibatch. A sequence is one stored rollout of one copy, with
    all its agents, since a mixer or a critic needs them together.
    """
    updates: int = setting(8, 1, 10**6)
    """The number of minibatches that it learns from after each rollout."""
    target_rate: float = setting(0.5, 0, 1)
    """The share of the way that the target network moves to the online one after each rollout."""


SettingsType = TypeVar("SettingsType", bound=ReplaySettings)


class ReplayLearner(RolloutLearner[SettingsType]):
    """The base of the learners that learn from minibatches of their latest rollouts.

    `targets` holds the target networks, which slowly follow `modules`.
    """

    def __init__(
        self, scenario: Scenarios, settings: SettingsType | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, settings, seed)
        self.targets = copy.deepcopy(self.modules).requires_grad_(False)
        self._memory: list[Rollout] = []

    def _update_bytes(self, samples: int, stored: int, activations: int) -> dict[str, float]:
        settings = self.settings
        rollouts = min(settings.memory_rollouts, settings.epochs)
        return {  # A checkpoint makes two more copies of the memory.
            "memory_rollouts": 3 * rollouts * settings.num_envs * stored,
            "minibatch_worlds": settings.minibatch_worlds * (stored + activations),
        }

    @abstractmethod
    def learn_from(self, batch: Rollout, count: int, rng: np.random.Generator) -> None:
        """Learn from one minibatch. `count` is the number of minibatches before it."""

    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        settings = self.settings
        self._memory = [*self._memory, rollout][-settings.memory_rollouts :]
        for index in range(settings.updates):
            self.learn_from(self._minibatch(rng), self.epoch * settings.updates + index, rng)
        with torch.no_grad():
            for old, new in zip(self.targets.parameters(), self.modules.parameters(), strict=True):
                old.lerp_(new, settings.target_rate)

    def _minibatch(self, rng: np.random.Generator) -> Rollout:
        """Draw a minibatch. Each of its sequences is one copy of a stored rollout of one length."""
        steps = len(self._memory[rng.integers(len(self._memory))].actions)
        copies = self.env.num_envs
        alike = [rollout for rollout in self._memory if len(rollout.actions) == steps]
        picks = rng.integers(
            (len(alike), copies), size=(self.settings.minibatch_worlds, 2)
        ).tolist()
        columns = []
        for stored in zip(*alike, strict=True):
            rows = stored[0].shape[1] // copies
            parts = [stored[i].numpy()[:, j * rows : (j + 1) * rows] for i, j in picks]
            columns.append(torch.from_numpy(np.concatenate(parts, axis=1)))
        return Rollout(*columns)

    def training_state(self) -> Tensors:
        state = super().training_state() | with_prefix("targets", self.targets.state_dict())
        for index, rollout in enumerate(self._memory):
            state |= with_prefix(f"memory.{index}", rollout._asdict())
        return state

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        super().restore(state, curve)
        self.targets.load_state_dict(without_prefix("targets", state))
        count = min(len(curve[:: len(self.training_envs())]), self.settings.memory_rollouts)
        self._memory = [Rollout(**without_prefix(f"memory.{i}", state)) for i in range(count)]
