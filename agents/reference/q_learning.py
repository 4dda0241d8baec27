"""What `iql`, `vdn` and `qmix` share: exploration, the replay memory and the target networks."""

import copy
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cv2x_env.core.arrays import Array
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import setting
from cv2x_env.envs.front import ScenarioLike

from ..baselines.arrays import random_legal_actions
from ..runs.learner import CurveRow, Tensors
from .learner import MAX_BYTES, ONE_ROAD, RolloutLearner, RolloutSettings
from .rollout import Rollout

ONE_ROAD_Q = ONE_ROAD | {"minibatch_worlds": 1, "initial_exploration": 0.1}


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class QSettings(RolloutSettings):
    """The settings of `iql`, `vdn` and `qmix`."""

    trace_decay: float = setting(0.5, 0, 1)
    max_gradient_norm: float = setting(10.0, 1e-6, 1e9)
    memory_rollouts: int = setting(10, 1, 10**6)
    """How many of the latest rollouts the replay memory keeps."""
    minibatch_worlds: int = setting(4, 1, 10**6)
    """Stretches in a minibatch. Each has all the agents of one copy, as a mixer needs."""
    updates: int = setting(8, 1, 10**6)
    """Minibatches after each rollout."""
    target_rate: float = setting(0.5, 0, 1)
    """How far the target network moves to the online one after each rollout."""
    initial_exploration: float = setting(0.5, 0, 1)
    """Epsilon at first."""
    final_exploration: float = setting(0.01, 0, 1)
    """Epsilon at last."""
    exploration_share: float = setting(0.3, 1e-9, 1)
    """The share of the epochs over which epsilon falls."""


class QLearner(RolloutLearner[QSettings]):
    """Epsilon-greedy double Q-learning. A subclass gives the loss.

    Args:
        scenario: As for `RolloutLearner`.
        settings: `QSettings`; by default its defaults.
        seed: Numbers the run.
    """

    settings_type = QSettings

    def __init__(
        self, scenario: ScenarioLike, settings: QSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, settings, seed)
        if (self.settings.memory_rollouts + 3) * self.rollout_bytes() > MAX_BYTES:
            raise ValueError(
                f"the replay would need more than {MAX_BYTES >> 30} GiB: lower memory_rollouts"
            )
        self.targets = copy.deepcopy(self.modules).requires_grad_(False)
        self._memory: list[Rollout] = []

    @abstractmethod
    def loss(self, values: Tensor, next_values: Tensor, batch: Rollout) -> Tensor:
        """The TD loss of a minibatch.

        Args:
            values: (T, worlds, agents), the Q-value of each action that was taken.
            next_values: (T + 1, worlds, agents), the target network's value of each greedy action.
            batch: The minibatch, with rewards (T, worlds, agents).

        Returns:
            One number.
        """

    def timed_by_epochs(self) -> str:
        return "the fall of its learning rate and exploration"

    def explore(self, scores: Array, masks: Array, rng: np.random.Generator) -> Array:
        settings, actions = self.settings, scores.argmax(axis=1)
        ends = (settings.initial_exploration, settings.final_exploration)
        epsilon = np.interp(self.progress, (0, settings.exploration_share), ends)
        explores = rng.random(len(actions)) < epsilon
        actions[explores] = random_legal_actions(masks[explores], rng)
        return actions

    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        settings, teams = self.settings, (-1, self.env.num_agents)
        self._memory = [*self._memory, rollout][-settings.memory_rollouts :]
        for _ in range(settings.updates):
            batch = self._minibatch(rng)
            seen = (batch.observations, batch.masks, batch.hidden[0])
            online, target = self.network(*seen).scores, self.targets["network"](*seen).scores
            values = online[:-1].gather(-1, batch.actions[..., None])[..., 0]
            next_values = target.gather(-1, online.argmax(dim=-1, keepdim=True))[..., 0]
            batch = batch._replace(rewards=batch.rewards.unflatten(1, teams))
            self.descend(
                self.loss(values.unflatten(1, teams), next_values.unflatten(1, teams), batch)
            )
        with torch.no_grad():
            for old, new in zip(self.targets.parameters(), self.modules.parameters(), strict=True):
                old.lerp_(new, settings.target_rate)

    def _minibatch(self, rng: np.random.Generator) -> Rollout:
        """One world from each of some stored rollouts of equal length."""
        steps, worlds = (
            len(self._memory[rng.integers(len(self._memory))].actions),
            self.env.num_envs,
        )
        alike = [rollout for rollout in self._memory if len(rollout.actions) == steps]
        picks = rng.integers((len(alike), worlds), size=(self.settings.minibatch_worlds, 2))
        stretches = [[x.chunk(worlds, dim=1)[world] for x in alike[one]] for one, world in picks]
        return Rollout(*(torch.cat(parts, dim=1) for parts in zip(*stretches, strict=True)))

    def training_state(self) -> Tensors:
        targets = {f"targets.{name}": x.clone() for name, x in self.targets.state_dict().items()}
        memory = {
            f"memory.{index}.{name}": values
            for index, rollout in enumerate(self._memory)
            for name, values in rollout._asdict().items()
        }
        return super().training_state() | targets | memory

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        super().restore(state, curve)
        self.targets.load_state_dict({n: state[f"targets.{n}"] for n in self.targets.state_dict()})
        self._memory = [
            Rollout(*(state[f"memory.{index}.{name}"] for name in Rollout._fields))
            for index in range(min(len(curve), self.settings.memory_rollouts))
        ]
