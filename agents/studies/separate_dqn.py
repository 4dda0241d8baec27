"""One DQN learner in plain torch: the yardstick for `StackedQ`'s results and speed."""

import copy

import numpy as np
import torch
from torch import nn

from cv2x_env import Scenario

from ..baselines.arrays import Array
from ..paper.dqn import DQN
from ..paper.stacked_q import Layers, Transitions, q_values
from ..runs.threads import one_thread
from .speed import seconds_each


class SeparateLearner:
    """Starts from learner `index` of stacked layers."""

    def __init__(self, layers: Layers, index: int, learning_rate: float, discount: float) -> None:
        linears = []
        for name in ("hidden", "output"):
            weight, bias = layers[f"{name}_weight"][index], layers[f"{name}_bias"][index, 0]
            linears.append(nn.utils.skip_init(nn.Linear, *weight.shape))
            linears[-1].load_state_dict(
                {"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)}
            )
        self.online = nn.Sequential(linears[0], nn.ReLU(), linears[1])
        self.target = copy.deepcopy(self.online)
        self._adam = torch.optim.Adam(self.online.parameters(), lr=learning_rate, fused=True)
        self._discount = discount

    @torch.no_grad()
    def values(self, observations: Array) -> Array:
        """Q-values (batch, actions)."""
        return self.online(torch.from_numpy(observations)).numpy()

    def update(self, batch: Transitions) -> None:
        """One Adam step on this learner's minibatch."""
        observation, action, reward, next_observation, next_mask = map(torch.from_numpy, batch[:5])
        with torch.no_grad():
            best_next = (
                self.target(next_observation).masked_fill(~next_mask, -torch.inf).amax(dim=1)
            )
        value = self.online(observation).gather(1, action[:, None])[:, 0]
        self._adam.zero_grad()
        nn.functional.mse_loss(value, reward + self._discount * best_next).backward()
        self._adam.step()


def stacking_speedup(rounds: int) -> float:
    """Ten separate torch learners' time over the stacked ones', for two actions and an update."""
    dqn, rng = DQN(Scenario(world="persistent")), np.random.default_rng(0)
    dqn.learn(30)
    stacked, settings, everyone = dqn.networks, dqn.settings, np.ones(10, bool)
    separate = [
        SeparateLearner(stacked.layers, i, settings.learning_rate, settings.discount)
        for i in range(10)
    ]
    seen = dqn.memory.sample(1, rng).observation
    batches = [dqn.memory.sample(settings.batch_size, rng) for _ in range(20)]

    def together() -> int:
        for batch in batches:
            for _ in range(settings.update_period):
                q_values(stacked.layers, seen)
            stacked.update(batch, everyone)
        return len(batches)

    def apart() -> int:
        for batch in batches:
            for index, learner in enumerate(separate):
                for _ in range(settings.update_period):
                    learner.values(seen[index])
                learner.update(Transitions(*(part[index] for part in batch)))
        return len(batches)

    with one_thread():
        seconds = seconds_each({"together": together, "apart": apart}, rounds)
    return seconds["apart"] / seconds["together"]
