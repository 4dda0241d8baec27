"""The server of both federated learners, and the channel gains that it uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from cv2x_env import BatchEnv, Manhattan, Platoons, Scenario
from cv2x_env.core.arrays import Array, ratio
from cv2x_env.core.parts import part_name
from cv2x_env.envs.saved_state import load_state, save_state

from ..runs.files import as_json, as_tensor, check_same_start
from ..runs.tensors import Tensors
from .fedavg import FedAvg, Member, own_copy

WITH_GAINS = Scenario | Manhattan | Platoons


def link_gains(env: BatchEnv) -> Array:
    """Give the first copy's gains from each sender to each receiver and the base station."""
    view = env.snapshot().world(0)
    if isinstance(env.scenario, Manhattan):
        return view.gain[[*view.receiver, -1]][:, view.sender].T
    # A platoon's receiver is the follower that hears the sender best.
    if isinstance(env.scenario, Platoons):
        count = env.scenario.num_platoons
        to_followers = view.gain[count:-1].reshape(count, -1, count).max(axis=1)
        return np.vstack([to_followers, view.gain[-1]]).T
    return view.gain


class Server(FedAvg):
    """The `FedAvg` of one run. It sums its clients' figures, and its state can be stored.

    It works on a copy of the strategy, so that a loop over seeds shares no momentum or residuals.

    Attributes:
        samples: The number of samples that each agent has learnt from since the last round.
    """

    def __init__(self, members: Sequence[Member], **options: Any) -> None:
        super().__init__(members, **options)
        self.strategy = own_copy(self.strategy)
        self.share_start()
        self._sums = np.zeros((5, len(members)))
        self.samples = self._sums[4]
        self._labels = np.full(len(members), -1)  # These are the cluster labels of the last round.
        (self._as_given,) = save_state([self.strategy]).values()

    def note_rewards(self, rewards: Array, steps: Array | int) -> None:
        """Record each agent's sum of rewards over this many steps."""
        self._sums[0] += rewards
        self._sums[1] += steps

    def note_losses(self, agents: Array | int, losses: Array | float) -> None:
        """Record the loss of one update for each of these agents."""
        self._sums[2, agents] += losses
        self._sums[3, agents] += 1

    def figures(self, env: BatchEnv) -> dict[str, Array]:
        """Return the clients' figures since the last round, as `FedAvg.average` takes them."""
        rewards, steps, losses, updates, samples = self._sums
        gain_db = np.full(len(steps), np.nan)
        if isinstance(env.scenario, WITH_GAINS) and env.num_agents == env.scenario.num_agents:
            gain = link_gains(env)[: len(steps), -1]
            np.log10(gain, out=gain_db, where=gain > 0)
        means = {"mean_reward": ratio(rewards, steps), "loss": ratio(losses, updates)}
        return means | {"samples": samples.astype(int), "base_station_gain_db": 10 * gain_db}

    def labelled(self, clusters: ArrayLike) -> Array:
        """Relabel the clusters, so that as many agents as possible keep their last round's label.

        Clustering numbers its groups at random, and a strategy may keep a state for each label.
        """
        now = np.asarray(clusters)
        overlap = np.zeros((max(now.max(), self._labels.max(), 0) + 1,) * 2)
        both = (now >= 0) & (self._labels >= 0)
        np.add.at(overlap, (now[both], self._labels[both]), 1)
        return np.where(now >= 0, linear_sum_assignment(overlap, maximize=True)[1][now], -1)

    def hold_round(self, clusters: ArrayLike, env: BatchEnv) -> Array:
        """Hold a round of averaging, and return which agents got a new model."""
        self._labels = self.labelled(clusters)
        served = self.average(self._labels, **self.figures(env))
        self._sums[...] = 0
        return served

    def state(self) -> Tensors:
        """Return all that `restore` needs."""
        models = {
            f"server.{name}": torch.stack([model[name] for model in self.received])
            for name in self.received[0]
        }
        return models | {
            "server_sums": torch.tensor(self._sums),
            "server_counts": torch.tensor([self.round, self.bytes_uploaded]),
            "server_labels": torch.tensor(self._labels),
            "strategy": as_tensor(save_state([self.strategy])),
            "strategy_as_given": as_tensor(self._as_given),
        }

    def restore(self, state: Tensors) -> None:
        """Load what `state` returned."""
        for index, model in enumerate(self.received):
            for name, values in model.items():
                values.copy_(state[f"server.{name}"][index])
        self._sums[...] = state["server_sums"].numpy()
        self.round, self.bytes_uploaded = state["server_counts"].tolist()
        self._labels[...] = state["server_labels"].numpy()
        saved = as_json(state["strategy"])
        first = as_json(state["strategy_as_given"])
        check_same_start(part_name(self.strategy), self._as_given, first, *saved.values())
        load_state([self.strategy], saved)
