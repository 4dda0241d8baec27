"""What a federated scheme decides: who uploads, what arrives, and how it is merged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cv2x_env.core.settings import Settings, part, setting

Weights = Mapping[str, Any]  # The values are NumPy arrays or torch tensors.


@dataclass(frozen=True, eq=False)
class Client:
    """One learner in one round. A missing figure is NaN, such as the loss before any update.

    Attributes:
        index: The learner's place among all the learners.
        cluster: The label of the cluster with which it shares a model. When the built-in learners
            form their clusters anew, each cluster keeps the label that most of its members had.
        batch_size: Its weight in the default average.
        samples: The number of transitions that it has learnt from since the last round.
        mean_reward: Its mean reward per step since the last round, before any scaling.
        loss: The mean loss of its updates since the last round.
        base_station_gain_db: Its large-scale gain to the base station, as the round begins.
        received: The last global model that it got, from which it has trained on.
    """

    index: int
    cluster: int
    batch_size: float
    samples: int
    mean_reward: float
    loss: float
    base_station_gain_db: float
    received: Weights = field(repr=False)


@dataclass(frozen=True)
class Upload:
    """A model that has reached the base station.

    Attributes:
        client: The client that sent it.
        weights: The model as it arrived.
    """

    client: Client
    weights: Weights


class Strategy:
    """A federated scheme. By itself it is FedAvg, and you can override any of its three methods.

    A model maps each layer's name to a tensor, and your methods get copies. A learner works on its
    own copy of your object, `learner.fedavg.strategy`. A run folder saves its attributes.

    Attributes:
        rng: The generator for your random draws. It is seeded anew for each round, from the run's
            seed.
    """

    rng: np.random.Generator

    def select(self, clients: Sequence[Client], round: int) -> Iterable[Client]:
        """Choose who uploads. Those who sit out still get their cluster's result.

        Args:
            clients: The clients of all clusters that take part in this round.
            round: The number of the round, counted from 1.

        Returns:
            Some of the clients, or their `index`es.
        """
        return clients

    def upload(self, client: Client, weights: Weights) -> tuple[Weights | None, int]:
        """Send one model.

        Args:
            client: A client that was selected.
            weights: The client's model.

        Returns:
            The model as the base station decodes it, or None if it is lost; and the bytes sent.
        """
        return weights, sum(values.nbytes for values in weights.values())

    def aggregate(self, uploads: Sequence[Upload], previous: Weights) -> Weights:
        """Merge one cluster's uploads. It is not called if none has arrived.

        Args:
            uploads: The uploads that arrived. Each has `client` and `weights`.
            previous: The cluster's last global model. If the clusters have changed since, it is the
                mean of the models that the members got.

        Returns:
            The model that all the cluster's members get.
        """
        sizes = [upload.client.batch_size for upload in uploads]
        return weighted_average([upload.weights for upload in uploads], sizes)


@dataclass(frozen=True, kw_only=True)
class RoundSettings(Settings):
    """The settings of all federated learners."""

    proximal_weight: float = setting(0.0, 0, 1e6)
    """FedProx's mu. It adds mu / 2 times the squared distance from the last global model to the
    loss. 0 turns that off.
    """
    strategy: Strategy | None = part(None, methods=("select", "upload", "aggregate"))
    """Your own `Strategy`, which says who uploads, what arrives and how it is merged. The default
    is plain FedAvg.
    """

    def __post_init__(self) -> None:
        refuse_flower(self.strategy)
        super().__post_init__()


def refuse_flower(strategy: object) -> None:
    """Refuse one of Flower's strategies, with a message that names the adapter for it."""
    if hasattr(strategy, "aggregate_fit") or hasattr(strategy, "aggregate_train"):
        raise ValueError(
            "a strategy of Flower needs the adapter in examples/flower_strategies.py, which takes "
            "its class and options: strategy=Flower(FedAdam, eta=0.01)"
        )


def weighted_average(models: Sequence[Weights], batch_sizes: Sequence[float]) -> Weights:
    """The paper's federated average: each model counts by its share of the summed batch size.

    Args:
        models: The models of one cluster. Each maps a layer's name to its array or tensor.
        batch_sizes: The batch size of each model's learner.

    Returns:
        One model, with the same names and shapes.
    """
    shapes = [{name: np.shape(value) for name, value in model.items()} for model in models]
    if not models or any(shape != shapes[0] for shape in shapes):
        raise ValueError("the models to average must have the same weight names and shapes")
    shares = [size / sum(batch_sizes) for size in batch_sizes]
    return {
        name: sum(share * model[name] for share, model in zip(shares, models, strict=True))
        for name in models[0]
    }
