"""Flower's own strategy classes, run in our process. Needs `pip install flwr`.

Nothing of Flower's servers or its simulation is started. On the command line:
cv2x train federated-dqn --task light --part strategy=examples/flower_strategies.py:fedadam
"""

import os

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"

from collections.abc import Sequence

from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import strategy as flower

import cv2x_env
from cv2x_agents.paper.fedavg import Strategy, Upload, Weights
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings

KEPT = ("m_t", "v_t", "momentum_vector")  # what Flower's server optimisers carry between rounds


class Flower(Strategy):
    """Flower merges each cluster's uploads. Its state is kept as plain arrays, so a run resumes."""

    def __init__(self, kind: type[flower.Strategy], **options: float) -> None:
        self.kind, self.name, self.options = kind, kind.__name__, options
        self.rounds: dict[int, int] = {}
        self.kept: dict[int, dict[str, object]] = {}

    def aggregate(self, uploads: Sequence[Upload], previous: Weights) -> Weights:
        def parameters(model: Weights) -> object:
            return ndarrays_to_parameters([model[name].numpy() for name in previous])

        cluster = uploads[0].client.cluster
        server = self.kind(
            initial_parameters=parameters(previous),
            fit_metrics_aggregation_fn=lambda _: {},
            **self.options,
        )
        vars(server).update(self.kept.get(cluster, {}))
        self.rounds[cluster] = self.rounds.get(cluster, 0) + 1
        results = [
            (None, FitRes(Status(Code.OK, ""), parameters(x.weights), x.client.batch_size, {}))
            for x in uploads
        ]
        merged, _ = server.aggregate_fit(self.rounds[cluster], results, [])
        self.kept[cluster] = {name: x for name, x in vars(server).items() if name in KEPT}
        return dict(zip(previous, parameters_to_ndarrays(merged), strict=True))


fedadam = Flower(flower.FedAdam, eta=0.01, tau=1e-3)
fedmedian = Flower(flower.FedMedian)
krum = Flower(flower.Krum, num_malicious_clients=0)

if __name__ == "__main__":
    env = cv2x_env.BatchEnv(1, "manhattan-4", interface="shortlist", reward="difference")
    settings = FederatedSettings(epochs=40, hidden_units=64, num_clusters=1)
    for strategy in (fedadam, fedmedian, krum):
        learner = FederatedDQN(env, settings, strategy=strategy)
        learner.learn()
        score = cv2x_env.evaluate(learner.policy(), "manhattan-4", 100).metrics["score"]["mean"]
        print(f"{strategy.kind.__name__:10} {score:.2f}")
