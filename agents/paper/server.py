"""What both federated learners keep from round to round, and the gains that they go by."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from cv2x_env import BatchEnv, Manhattan, Platoons, Scenario
from cv2x_env.core.arrays import Array, ratio
from cv2x_env.core.parts import called, part_name
from cv2x_env.core.scenario import warn
from cv2x_env.envs.saved_state import Saved, load_state, save_state

from ..runs.files import as_json, as_tensor
from ..runs.learner import Tensors
from .fedavg import FedAvg, Strategy

WITH_GAINS = Scenario | Manhattan | Platoons


def link_gains(env: BatchEnv) -> Array:
    """In the first copy: from each agent, and any I-VUE, to each agent's receiver and the mast."""
    view = env.snapshot().world(0)
    if isinstance(env.scenario, Manhattan):
        return view.gain[[*view.receiver, -1]][:, view.sender].T
    if isinstance(env.scenario, Platoons):  # whose receiver is the follower that hears it best
        count = env.scenario.num_platoons
        to_followers = view.gain[count:-1].reshape(count, -1, count).max(axis=1)
        return np.vstack([to_followers, view.gain[-1]]).T
    return view.gain


def own_copy(strategy: Strategy | None) -> Strategy | None:
    """For one run, so that a loop over seeds shares no momentum or residuals."""
    return called(f"copying the strategy {part_name(strategy)}", copy.deepcopy, strategy)


class Server:
    """A `FedAvg`, and the sums from which its clients' figures come."""

    def __init__(self, fedavg: FedAvg) -> None:
        self.fedavg, self._sums = fedavg, np.zeros((5, len(fedavg.received)))
        self._labels = np.full(len(fedavg.received), -1)  # of the last round
        self._as_given = _settings_of(fedavg.strategy)

    def note_rewards(self, rewards: Array, steps: Array | int) -> None:
        """Each agent's sum over so many steps."""
        self._sums[0] += rewards
        self._sums[1] += steps

    def note_losses(self, agents: Array | int, losses: Array | float) -> None:
        """One update of each of these agents."""
        self._sums[2, agents] += losses
        self._sums[3, agents] += 1

    def note_samples(self, samples: Array | int) -> None:
        """Those that each agent has learnt from."""
        self._sums[4] += samples

    def figures(self, env: BatchEnv) -> dict[str, Array]:
        """For `FedAvg.average`."""
        rewards, steps, losses, updates, samples = self._sums
        gain_db = np.full(len(steps), np.nan)
        if isinstance(env.scenario, WITH_GAINS) and env.num_agents == env.scenario.num_agents:
            gain = link_gains(env)[: len(steps), -1]
            np.log10(gain, out=gain_db, where=gain > 0)
        means = {"mean_reward": ratio(rewards, steps), "loss": ratio(losses, updates)}
        return means | {"samples": samples, "base_station_gain_db": 10 * gain_db}

    def labelled(self, clusters: Sequence[int]) -> Array:
        """The same groups, under the labels that leave most agents theirs of the last round.

        Clustering numbers its groups at random, and a strategy may keep a state for each label.
        """
        now = np.asarray(clusters)
        overlap = np.zeros((max(now.max(), self._labels.max(), 0) + 1,) * 2)
        both = (now >= 0) & (self._labels >= 0)
        np.add.at(overlap, (now[both], self._labels[both]), 1)
        return np.where(now >= 0, linear_sum_assignment(overlap, maximize=True)[1][now], -1)

    def hold_round(self, clusters: Sequence[int], env: BatchEnv) -> Array:
        """Return which agents got a new model."""
        self._labels = self.labelled(clusters)
        served = self.fedavg.average(self._labels.tolist(), **self.figures(env))
        self._sums[...] = 0
        return served

    def state(self) -> Tensors:
        """All that `restore` needs."""
        fedavg = self.fedavg
        models = {
            f"server.{name}": torch.stack([model[name] for model in fedavg.received])
            for name in fedavg.received[0]
        }
        return models | {
            "server_sums": torch.tensor(self._sums),
            "server_counts": torch.tensor([fedavg.round, fedavg.bytes_uploaded]),
            "server_labels": torch.tensor(self._labels),
            "strategy_as_given": as_tensor(self._as_given),
            "strategy": as_tensor(save_state([fedavg.strategy])),
        }

    def restore(self, state: Tensors) -> None:
        """Undo `state`."""
        fedavg = self.fedavg
        for index, model in enumerate(fedavg.received):
            for name, values in model.items():
                values.copy_(state[f"server.{name}"][index])
        self._sums[...] = state["server_sums"].numpy()
        fedavg.round, fedavg.bytes_uploaded = state["server_counts"].tolist()
        self._labels = state["server_labels"].numpy().copy()
        if "strategy" in state:
            before, self._as_given = self._as_given, as_json(state["strategy_as_given"])
            for name in (x for x in before if self._as_given.get(x, before[x]) != before[x]):
                warn(f"{part_name(fedavg.strategy)}.{name} stays as the run began with it")
            load_state([fedavg.strategy], as_json(state["strategy"]))


def _settings_of(strategy: Strategy) -> Saved:
    """Its attributes but for arrays, which may well be drawn at random."""
    (saved,) = save_state([strategy]).values()
    return {name: x for name, x in saved.items() if "'dtype'" not in repr(x) and name != "rng"}
