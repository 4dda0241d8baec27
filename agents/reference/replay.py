"""What the off-policy learners share: the replay memory and the target networks."""

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from cv2x_env.core.settings import setting

from ..runs.learner import CurveRow, Scenarios, Tensors, with_prefix, without_prefix
from .learner import RolloutLearner, RolloutSettings
from .rollout import Rollout


@dataclass(frozen=True, kw_only=True)
class ReplaySettings(RolloutSettings):
    """The learners with a replay memory."""

    max_gradient_norm: float = setting(10.0, 1e-6, 1e9)
    memory_rollouts: int = setting(10, 1, 10**6)
    """How many of the latest rollouts the replay memory keeps."""
    minibatch_worlds: int = setting(4, 1, 10**6)
    """Stretches in a minibatch. Each has all the agents of one copy, for a mixer or a critic."""
    updates: int = setting(8, 1, 10**6)
    """Minibatches after each rollout."""
    target_rate: float = setting(0.5, 0, 1)
    """How far the target network moves to the online one after each rollout."""


SettingsType = TypeVar("SettingsType", bound=ReplaySettings)


class ReplayLearner(RolloutLearner[SettingsType]):
    """It learns from minibatches of its latest rollouts. `targets` trail `modules`."""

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
        """Descend on one minibatch, after `count` earlier ones."""

    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        settings = self.settings
        self._memory = [*self._memory, rollout][-settings.memory_rollouts :]
        for index in range(settings.updates):
            self.learn_from(self._minibatch(rng), self.epoch * settings.updates + index, rng)
        with torch.no_grad():
            for old, new in zip(self.targets.parameters(), self.modules.parameters(), strict=True):
                old.lerp_(new, settings.target_rate)

    def _minibatch(self, rng: np.random.Generator) -> Rollout:
        """One world from each of some stored rollouts of equal length."""
        steps = len(self._memory[rng.integers(len(self._memory))].actions)
        worlds = self.env.num_envs
        alike = [rollout for rollout in self._memory if len(rollout.actions) == steps]
        picks = rng.integers(
            (len(alike), worlds), size=(self.settings.minibatch_worlds, 2)
        ).tolist()
        columns = []
        for stored in zip(*alike, strict=True):
            rows = stored[0].shape[1] // worlds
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
