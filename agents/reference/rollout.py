"""Playing a batch of environments a few steps at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cv2x_env import BatchEnv
from cv2x_env.benchmark.task_rules import ranking_metric
from cv2x_env.core.arrays import Array
from cv2x_env.core.frames import Info
from cv2x_env.core.seeds import consecutive

from ..runs.learner import CurveRow, mean_metrics
from ..runs.tensors import Tensors
from .actions import Actions
from .networks import Network, NetworkForEach

# It maps scores and masks (rows, actions) to rows of actions.
Choose = Callable[[Array, Array], Array]


class Rollout(NamedTuple):
    """T steps within one episode, in W copies with A agents each.

    The observations, masks and states have one more step than the actions and rewards, so that a
    learner can estimate the value of what follows the rollout.

    Attributes:
        observations: (T + 1, W A, size). Where the network keeps a `History`, its frames.
        masks: bool (T + 1, W A, actions). Under continuous actions they are one True.
        states: (T + 1, W, size), or of size 0 if the learner reads no state.
        hidden: (1, W A, size), what the network remembered before the first step.
        actions: (T, W A); if continuous (T, W A, 1 + values), a choice's index and its values.
        rewards: (T, W A).
    """

    observations: Tensor
    masks: Tensor
    states: Tensor
    hidden: Tensor
    actions: Tensor
    rewards: Tensor


class Collector:
    """Plays a batch with a network. Each new drop has its own seed, so it can be played again."""

    def __init__(
        self,
        env: BatchEnv,
        network: Network | NetworkForEach,
        actions: Actions,
        first_seed: int,
        reads_state: bool,
    ) -> None:
        self._env = env
        self._network = network
        self._history = network.history
        self._actions = actions
        self._seed = first_seed
        self._reads_state = reads_state
        self._rows = env.num_envs * env.num_agents
        self._episode = 0
        self._played: list[Array] = []  # These are the actions since the drops were made.
        self._hidden: Tensor
        self.begin_episode()
        # These are the metrics of the last finished episode.
        self.metrics: CurveRow = dict.fromkeys(_metrics(env), np.nan)

    def collect(self, steps: int, choose: Choose) -> tuple[Rollout, Tensor]:
        """Play `steps` steps, or fewer if the episode ends.

        It returns the rollout, and the network's scores (T, W A, scores).
        """
        env = self._env
        hidden = self._hidden
        seen = [self._seen]
        scores = []
        actions = []
        rewards = []
        for _ in range(min(steps, env.scenario.max_cycles - env.simulator.steps)):
            observations, masks, _ = self._seen
            inputs = map(torch.from_numpy, (observations[None], masks[None]))
            with torch.inference_mode():
                output = self._network(*inputs, self._hidden)
            self._hidden = output.hidden
            scores.append(output.scores.numpy()[0])
            actions.append(choose(scores[-1], masks))
            rewards.append(self._step(self._actions.for_environment(actions[-1])))
            seen.append(self._seen)
        if env.simulator.finished:
            self.metrics = _metrics(env)
            self._episode += 1
            self.begin_episode()
        columns = (*zip(*seen, strict=True), [hidden.numpy()], actions, rewards, scores)
        *played, given = (torch.from_numpy(np.array(column)) for column in columns)
        return Rollout(*played), given

    def begin_episode(self) -> None:
        """Reset the environments for the present episode."""
        env = self._env
        is_new = self._episode == 0 or env.scenario.world == "fresh"
        if is_new:
            self._played = []
        if is_new or self._history:
            self._hidden = torch.zeros(self._rows, self._network.hidden_size)
        # A trained policy begins every episode with an empty history, even in a persistent drop.
        if self._history:
            self._history.reset()
        seed = self._seed + self._episode * env.num_envs if is_new else None
        self._look(*env.reset(seed, consecutive()))

    def _step(self, actions: Array) -> Array:
        self._played.append(actions)
        actions = actions.reshape(self._env.num_envs, -1, *actions.shape[1:])
        if self._history:
            actions = self._history.act(actions)
        observations, rewards, _, _, info = self._env.step(actions)
        self._look(observations, info)
        return rewards.ravel()

    def _look(self, observations: Array, info: Info) -> None:
        """Keep this step's observations, masks and states for the rollout."""
        env = self._env
        masks = info["action_mask"]
        if self._history:
            observations = self._history.frame(observations)
            masks = self._history.allowed(masks)
        self._seen: list[Any] = [
            observations.reshape(self._rows, -1),
            self._actions.allowed(masks.reshape(self._rows, -1)),
            env.state() if self._reads_state else np.zeros((env.num_envs, 0), np.float32),
        ]

    def state(self) -> Tensors:
        """Return all that `restore` needs."""
        arrays = dict(zip(Rollout._fields, self._seen, strict=False))
        arrays |= {"played": self._played, "episode": self._episode, "hidden": self._hidden.numpy()}
        return {name: torch.from_numpy(np.array(x)) for name, x in arrays.items()}

    def restore(self, state: Tensors) -> None:
        """Bring a new collector to where `state` was taken, by playing its actions again."""
        played = state["played"].numpy()
        self._episode = int(state["episode"]) - len(played) // self._env.scenario.max_cycles
        self.begin_episode()
        for actions in played:
            self._step(actions)
            if self._env.simulator.finished:
                self._episode += 1
                self.begin_episode()
        self._seen = [state[name].numpy() for name in Rollout._fields[:3]]
        self._hidden = state["hidden"]


def _metrics(env: BatchEnv) -> CurveRow:
    return mean_metrics(env, ranking_metric(env.scenario, anonymous=True))
