"""Your own average and clusters: weights by attention, and clusters by the base station's gain.

On the command line:
cv2x train federated-dqn --task light --part aggregate=examples/own_federation.py:attention
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

import cv2x_env
from cv2x_agents.paper.clustering import Clusters
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings

Model = Mapping[str, torch.Tensor]


def attention(models: Sequence[Model], batch_sizes: Sequence[float]) -> Model:
    """Layer by layer, a model counts for less the further it lies from the mean."""
    average = {}
    for name in models[0]:
        layers = torch.stack([model[name] for model in models])
        distances = (layers - layers.mean(dim=0)).flatten(1).norm(dim=1)
        weights = torch.softmax(-distances / (distances.mean() + 1e-12), dim=0)
        average[name] = torch.tensordot(weights, layers, dims=1)
    return average


def rings(gain: np.ndarray, active: np.ndarray, num_clusters: int) -> Clusters:
    """Senders that the base station hears about equally well go together."""
    labels = gain[:, -1].argsort().argsort() * num_clusters // len(gain)
    return Clusters(pairs=labels[: len(active)], ivues=labels[len(active) :])


if __name__ == "__main__":
    env = cv2x_env.BatchEnv(1, "light", interface="per-resource", reward="difference")
    settings = FederatedSettings(epochs=10, hidden_units=64, proximal_weight=0.01)
    learner = FederatedDQN(env, settings, seed=0, aggregate=attention, cluster=rings)
    learner.learn()
    result = cv2x_env.evaluate(learner.policy(), "light", episodes=8)
    print(result.metrics["fair_score"], f"after {result.bytes_uploaded:,} bytes")
