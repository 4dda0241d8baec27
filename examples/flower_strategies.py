"""Flower's own strategy classes, run in our process. Needs `pip install flwr`.

`Flower` takes the classes of flwr.server.strategy, and the newer ones of flwr.serverapp.strategy.
Nothing of Flower's servers or its simulation is started. On the command line:
cv2x train federated-dqn --task light --part strategy=examples/flower_strategies.py:fedadam
"""

import logging
import os

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"

from collections.abc import Sequence

from flwr.app import ArrayRecord, ConfigRecord, Message, Metadata, MetricRecord, RecordDict
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import strategy as flower

import cv2x_env
from cv2x_agents.paper.fedavg import Strategy, Upload, Weights
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings

KEPT = ("m_t", "v_t", "momentum_vector")  # what Flower's server optimisers carry between rounds
logging.getLogger("flwr").setLevel(logging.ERROR)  # The newer classes log every round.


class Flower(Strategy):
    """Flower merges each cluster's uploads. Its state is kept as plain arrays, so a run resumes."""

    def __init__(self, kind: type[flower.Strategy], **options: float) -> None:
        if not isinstance(kind, type):
            raise TypeError("give Flower the class and its options: Flower(FedAdam, eta=0.01)")
        if kind.__name__ == "FedProx":
            raise ValueError("FedProx acts in the clients: set the learner's proximal_weight")
        if kind.__name__.startswith(("DifferentialPrivacy", "QFedAvg", "FedXgb")):
            raise ValueError(
                f"{kind.__name__} needs Flower's own clients: write its rule as a Strategy, as in "
                "examples/strategies.py"
            )
        self.kind = kind
        self.name = kind.__name__
        self.options = options
        self.rounds: dict[int, int] = {}
        self.kept: dict[int, dict[str, object]] = {}

    def aggregate(self, uploads: Sequence[Upload], previous: Weights) -> Weights:
        cluster = uploads[0].client.cluster
        self.rounds[cluster] = self.rounds.get(cluster, 0) + 1
        merge = self.by_messages if hasattr(self.kind, "aggregate_train") else self.by_results
        server, merged = merge(uploads, previous, cluster)
        self.kept[cluster] = {name: x for name, x in vars(server).items() if name in KEPT}
        return dict(zip(previous, merged, strict=True))

    def by_results(self, uploads: Sequence[Upload], previous: Weights, cluster: int) -> tuple:
        """Run a class of flwr.server.strategy."""

        def parameters(model: Weights) -> object:
            return ndarrays_to_parameters([model[name].numpy() for name in previous])

        server = self.kind(
            initial_parameters=parameters(previous),
            fit_metrics_aggregation_fn=lambda _: {},
            **self.options,
        )
        vars(server).update(self.kept.get(cluster, {}))
        results = [
            (None, FitRes(Status(Code.OK, ""), parameters(x.weights), x.client.batch_size, {}))
            for x in uploads
        ]
        merged, _ = server.aggregate_fit(self.rounds[cluster], results, [])
        return server, parameters_to_ndarrays(merged)

    def by_messages(self, uploads: Sequence[Upload], previous: Weights, cluster: int) -> tuple:
        """Run a class of flwr.serverapp.strategy."""

        def record(model: Weights) -> ArrayRecord:
            return ArrayRecord([model[name].numpy() for name in previous])

        # With no share of nodes to sample, this call only tells the server the last global model.
        server = self.kind(**self.options | {"fraction_train": 0.0})
        vars(server).update(self.kept.get(cluster, {}))
        server.configure_train(self.rounds[cluster], record(previous), ConfigRecord(), None)
        replies = []
        for upload in uploads:
            client = upload.client
            figures = MetricRecord({"num-examples": client.batch_size, "train_loss": client.loss})
            content = RecordDict({"arrays": record(upload.weights), "metrics": figures})
            origin = Metadata(0, "", client.index, 0, "", "", 0.0, 1.0, "train")
            replies.append(Message(content, metadata=origin))
        merged, _ = server.aggregate_train(self.rounds[cluster], replies)
        return server, merged.to_numpy_ndarrays()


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
