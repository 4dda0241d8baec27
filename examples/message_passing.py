"""Message passing on top of `ippo`, and its paired lead over the same learner without edges.

Each pair sends its neighbours what it knows of every RB, and its own state. It averages what it
gets with two sets of weights: how much each neighbour disturbs it, and how much it disturbs each.
With the network's first layer, that is one graph convolution.

python examples/message_passing.py --task dense --seeds 5 --epochs 200
"""

import argparse

import numpy as np
from gymnasium.spaces import Box
from scipy import sparse, stats

import cv2x_env
from cv2x_agents.reference import IPPO, PPOSettings

LIMIT = 5  # Observed values are clipped to this size.
WEAK_DB = -120  # A neighbour with this gain has the weight 0.
STRONG_DB = -70  # A neighbour with this gain has the weight 1.


class Neighbours(cv2x_env.BatchWrapper):
    """A method with this wrapper reads the graph, so `evaluate` marks it as communicating."""

    def __init__(self, env: cv2x_env.BatchEnv) -> None:
        super().__init__(env)
        self.observation_space = Box(-LIMIT, LIMIT, (self.resource_layout.observation_size,))

    @property
    def resource_layout(self) -> cv2x_env.ResourceLayout:
        inner = self.env.resource_layout
        return inner._replace(
            resource_features=3 * inner.resource_features, own_features=3 * inner.own_features
        )

    def messages(self, rows: np.ndarray) -> list[np.ndarray]:
        graph = self.graph()
        weights = np.interp(graph.gain_db, (WEAK_DB, STRONG_DB), (0, 1)).astype(np.float32)
        disturbs = sparse.csr_array((weights, graph.edges), (graph.num_nodes, graph.num_nodes))
        # Adding 1 to the divisor keeps the messages of weak neighbours small.
        return [one @ rows / (1 + one.sum(axis=1))[:, None] for one in (disturbs.T, disturbs)]

    def observation(self, observations: np.ndarray, info: dict) -> np.ndarray:
        inner = self.env.resource_layout
        rows = observations.reshape(-1, observations.shape[2])
        parts = [rows, *self.messages(rows)]
        own = inner.own_features
        each = [part[:, :-own].reshape(len(rows), inner.num_resources, -1) for part in parts]
        resources = np.concatenate(each, axis=2).reshape(len(rows), -1)
        joined = np.hstack([resources, *(part[:, -own:] for part in parts)])
        return joined.clip(-LIMIT, LIMIT).reshape(*observations.shape[:2], -1)


class Alone(Neighbours):
    """The same network, on a graph without edges."""

    def messages(self, rows: np.ndarray) -> list[np.ndarray]:
        return [np.zeros_like(rows)] * 2


def score(wrapper: type[Neighbours], task: str, seed: int, epochs: int) -> float:
    env = wrapper(cv2x_env.BatchEnv(1, task, interface="per-resource", reward="difference"))
    network = {"network": "per-resource", "hidden_units": 32}
    settings = PPOSettings(epochs=epochs, discount=0.8, entropy_weight=0.015, **network)
    learner = IPPO(env, settings, seed)
    learner.learn()
    result = cv2x_env.evaluate(learner.policy(), env, seed=seed)
    assert result.communicates == (wrapper is Neighbours) and not result.centralized
    print(f"{task}, seed {seed}, {wrapper.__name__}: {result.metrics['fair_score']['mean']:.3f}")
    return result.metrics["fair_score"]["mean"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", default="light")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--epochs", type=int, default=2, help="of 500 subframes each")
    given = parser.parse_args()
    scores = [
        [score(wrapper, given.task, seed, given.epochs) for wrapper in (Neighbours, Alone)]
        for seed in range(given.seeds)
    ]
    ours, theirs = np.mean(scores, axis=0)
    low, high = stats.ttest_rel(*np.transpose(scores)).confidence_interval()
    print(f"{ours:.3f} against {theirs:.3f}: a lead of {ours - theirs:.3f} [{low:.3f}, {high:.3f}]")
