"""Federated schemes as papers write them. Each works in `federated-dqn` and `federated-ppo`.

On the command line:
cv2x train federated-dqn --task light --part strategy=examples/strategies.py:EightBit
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

import cv2x_env
from cv2x_agents.paper.fedavg import Client, Strategy, Upload, Weights, weighted_average
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings


class NoAveraging(Strategy):
    def select(self, clients: Sequence[Client], round: int) -> list[Client]:
        return []


class ByReward(Strategy):
    """Those who earned more count for more. A team's reward tells none apart: take "difference"."""

    def aggregate(self, uploads: Sequence[Upload], previous: Weights) -> Weights:
        rewards = np.array([upload.client.mean_reward for upload in uploads])
        shares = softmax(rewards / (rewards.std() + 1e-9))
        return weighted_average([upload.weights for upload in uploads], shares.tolist())


class RandomShare(Strategy):
    """Partial participation."""

    def __init__(self, share: float = 0.5) -> None:
        self.share = share

    def select(self, clients: Sequence[Client], round: int) -> list[Client]:
        count = math.ceil(self.share * len(clients))
        return [clients[place] for place in self.rng.permutation(len(clients))[:count]]


class EightBit(Strategy):
    """A byte for each weight's change, and 4 for each layer's scale. A weak uplink loses it."""

    def __init__(self, needed_gain_db: float = -115.0) -> None:
        self.needed_gain_db = needed_gain_db

    def upload(self, client: Client, weights: Weights) -> tuple[Weights | None, int]:
        sent_bytes = sum(layer.numel() + 4 for layer in weights.values())
        if (
            client.base_station_gain_db + 10 * np.log10(self.rng.exponential())
            < self.needed_gain_db
        ):
            return None, sent_bytes
        decoded = {}
        for name, layer in weights.items():
            change = layer - client.received[name]
            scale = change.abs().max() / 127 + 1e-30
            decoded[name] = client.received[name] + (change / scale).round() * scale
        return decoded, sent_bytes


if __name__ == "__main__":
    env = cv2x_env.BatchEnv(1, "manhattan-4", interface="shortlist", reward="difference")
    settings = FederatedSettings(epochs=20, hidden_units=64, num_clusters=1)
    for strategy in (Strategy(), NoAveraging(), ByReward(), RandomShare(), EightBit()):
        learner = FederatedDQN(env, settings, strategy=strategy)
        learner.learn()
        result = cv2x_env.evaluate(learner.policy(), "manhattan-4", episodes=100)
        score = result.metrics["score"]["mean"]
        print(f"{type(strategy).__name__:12} {score:.2f} for {result.bytes_uploaded:,} bytes")
