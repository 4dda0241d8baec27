"""What both federated learners keep from round to round, and the gains that they go by."""

from collections.abc import Sequence

import numpy as np
import torch

from cv2x_env import BatchEnv, Manhattan, Platoons, Scenario
from cv2x_env.core.arrays import Array, ratio
from cv2x_env.envs.saved_state import load_state, save_state

from ..runs.files import as_json, as_tensor
from ..runs.learner import Tensors
from .fedavg import FedAvg

WITH_GAINS = Scenario | Manhattan | Platoons
STRATEGY_METHODS = ("select", "upload", "aggregate")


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


class Server:
    """A `FedAvg`, and the sums from which its clients' figures come."""

    def __init__(self, fedavg: FedAvg) -> None:
        self.fedavg, self._sums = fedavg, np.zeros((5, len(fedavg.received)))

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

    def hold_round(self, clusters: Sequence[int], env: BatchEnv) -> Array:
        """Return which agents got a new model."""
        served = self.fedavg.average(clusters, **self.figures(env))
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
        load_state([fedavg.strategy], as_json(state["strategy"]))
