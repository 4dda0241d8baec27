"""Federated rounds within clusters, for any learner that can give and take its weights."""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cv2x_env.core.arrays import Array, tensor_as_array
from cv2x_env.core.parts import PartError, called, checked_output, part_name
from cv2x_env.core.settings import SettingTypeError

from .strategy import Client, Strategy, Upload, Weights, refuse_flower, weighted_average

__all__ = ["Client", "FedAvg", "Strategy", "Upload", "Weights", "weighted_average"]

Aggregate = Callable[[Sequence[Weights], Sequence[float]], Weights]
_STREAM = 0xFEDA  # This keeps a strategy's draws apart from those of a learner with the same seed.
_NO_FIGURES = {"samples": 0, "mean_reward": np.nan, "loss": np.nan, "base_station_gain_db": np.nan}


class Member(Protocol):
    """A learner's model. Every `torch.nn.Module` is one."""

    def state_dict(self) -> Weights:
        """Give the weights."""

    def load_state_dict(self, weights: Weights, /) -> object:
        """Take a copy of these weights."""


@dataclass
class _Aggregator:
    """A user's `aggregate(models, batch_sizes)`, as the strategy's method of that name."""

    function: Aggregate

    def __call__(self, uploads: Sequence[Upload], previous: Weights) -> Weights:
        sizes = [upload.client.batch_size for upload in uploads]
        return self.function([upload.weights for upload in uploads], sizes)


class FedAvg:
    """The base station's side of federated learning. Cluster labels below 0 take no part.

    Args:
        members: The learners' models: anything with `state_dict` and `load_state_dict`.
        batch_sizes: Each member's weight in an average. By default all are equal.
        aggregate: A function that replaces the strategy's `aggregate`. It is called with the same
            arguments as `weighted_average`.
        strategy: Your `Strategy`. The default is plain FedAvg.
        seed: The seed of the strategy's `rng`.

    Attributes:
        bytes_uploaded: The bytes that have been sent so far, whether they arrived or not.
        round: The number of rounds so far.
        received: The last global model that each member got, or at first its own.
    """

    def __init__(
        self,
        members: Sequence[Member],
        batch_sizes: Sequence[float] | None = None,
        aggregate: Aggregate | None = None,
        *,
        strategy: Strategy | None = None,
        seed: int = 0,
    ) -> None:
        self._members = list(members)
        self._seed = seed
        sizes = [1.0] * len(members) if batch_sizes is None else list(map(float, batch_sizes))
        if len(sizes) != len(members) or not all(0 < size < np.inf for size in sizes):
            raise ValueError(f"batch_sizes must be {len(members)} positive numbers, not {sizes}")
        refuse_flower(strategy)
        if not isinstance(strategy, Strategy | None):
            raise SettingTypeError(
                f"strategy must be an object of a Strategy, not {strategy!r:.60}"
            )
        self._batch_sizes = sizes
        self.strategy = Strategy() if strategy is None else strategy
        if aggregate and self._is_own("aggregate"):
            raise ValueError(
                f"aggregate {part_name(aggregate)} would replace {self._label('aggregate')}: "
                "give only one of the two"
            )
        if aggregate:
            self.strategy = copy.copy(self.strategy)
            vars(self.strategy)["aggregate"] = _Aggregator(aggregate)
        self.received = [_copy(member.state_dict()) for member in self._members]
        self.bytes_uploaded = self.round = 0

    def share_start(self) -> None:
        """Give every member the first one's weights."""
        self._hand_out(_copy(self._members[0].state_dict()), range(len(self._members)))

    def average(self, clusters: ArrayLike, **figures: ArrayLike) -> Array:
        """Hold one round: replace each member's weights by its cluster's new model.

        Args:
            clusters: Each member's cluster label. A member with a label below 0 takes no part.
            **figures: Any of `samples`, `mean_reward`, `loss` and `base_station_gain_db`, each
                with a number for each member. The strategy finds them in its `Client`s.

        Returns:
            For each member, whether it got a model. If none of a cluster's uploads arrives, none of
                its members gets one.

        Raises:
            ValueError: If the strategy raises, or returns a wrong shape, NaN or an unknown client.
                The message names the strategy's method. No member has changed then.
        """
        clients = self._clients(clusters, figures)
        self.strategy.rng = np.random.default_rng([_STREAM, self._seed, self.round + 1])
        selected = self._selected(self.strategy, clients)
        models = {}
        for cluster in sorted({client.cluster for client in clients}):
            members = [client for client in clients if client.cluster == cluster]
            if model := self._merged(self.strategy, members, selected):
                models[tuple(client.index for client in members)] = model
        self.round += 1
        for indices, model in models.items():
            self._hand_out(model, indices)
        return np.isin(range(len(self._members)), [index for some in models for index in some])

    def hand_over(
        self, newcomer: int, clusters: Sequence[int] | Array, **figures: ArrayLike
    ) -> bool:
        """Give a newcomer a model that is merged from the selected members of its cluster.

        This does not count as a round. A copy of the strategy does the work, so that the strategy's
        own state, such as its momentum, stays as it is.

        Args:
            newcomer: The index of the member that gets the model.
            clusters: Each member's cluster label.
            **figures: The clients' figures, as for `average`.

        Returns:
            Whether a model was handed over. None is if the cluster has no other members, or if no
                upload arrived.
        """
        others = [one for one in self._clients(clusters, figures) if one.index != newcomer]
        peers = [client for client in others if client.cluster == clusters[newcomer]]
        strategy = own_copy(self.strategy)
        strategy.rng = np.random.default_rng([_STREAM, self._seed, self.round, newcomer + 1])
        model = self._merged(strategy, peers, self._selected(strategy, others)) if peers else None
        if model:
            self._hand_out(model, [newcomer])
        return bool(model)

    def _clients(self, clusters: ArrayLike, figures: Mapping[str, ArrayLike]) -> list[Client]:
        labels = np.asarray(clusters)
        count = len(self._members)
        if labels.shape != (count,) or labels.dtype.kind not in "iu":
            raise ValueError(f"clusters must be {count} whole numbers, not {clusters!r}")
        if any(np.shape(values) not in ((), (count,)) for values in figures.values()):
            raise ValueError(f"each of the clients' figures must be {count} numbers")
        columns = {
            n: np.broadcast_to(x, count).tolist() for n, x in {**_NO_FIGURES, **figures}.items()
        }
        return [
            Client(
                index,
                label,
                self._batch_sizes[index],
                received=_copy(self.received[index]),
                **{name: column[index] for name, column in columns.items()},
            )
            for index, label in enumerate(labels.tolist())
            if label >= 0
        ]

    def _is_own(self, method: str) -> bool:
        """Return whether the user has replaced this method, in a subclass or on the object."""
        return inspect.getattr_static(self.strategy, method) is not vars(Strategy)[method]

    def _label(self, method: str) -> str:
        if isinstance(own := getattr(self.strategy, method), _Aggregator):
            return f"aggregate {part_name(own.function)}"
        return f"strategy {part_name(self.strategy)}.{method}"

    def _selected(self, strategy: Strategy, clients: list[Client]) -> list[int]:
        label = self._label("select")
        known = [client.index for client in clients]
        answer = called(label, lambda: list(strategy.select([*clients], self.round + 1)))
        indices = [one.index if isinstance(one, Client) else one for one in answer]
        for one in indices:
            if type(one) is bool or not isinstance(one, int | np.integer) or one not in known:
                raise PartError(f"{label} returned {one!r:.40}, which is none of its clients")
        return indices

    def _merged(
        self, strategy: Strategy, members: list[Client], selected: list[int]
    ) -> Weights | None:
        """Let a cluster's selected members upload, and merge what arrives."""
        label = self._label("upload")
        like = self.received[members[0].index]
        uploads = []
        for client in (one for one in members if one.index in selected):
            answer = called(
                label, strategy.upload, client, _copy(self._members[client.index].state_dict())
            )
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise PartError(f"{label} must return the weights or None, and the bytes sent")
            sent = checked_output(f"{label}, for the bytes,", _as_array(answer[1]), (), (0, np.inf))
            self.bytes_uploaded += int(np.ceil(sent))
            if answer[0] is not None:
                uploads.append(Upload(client, self._checked("upload", answer[0], like)))
        if not uploads:
            return None
        models = [self.received[client.index] for client in members]
        is_one = all((x[name] == like[name]).all() for x in models for name in like)
        previous = _copy(like) if is_one else weighted_average(models, [1] * len(models))
        merged = called(self._label("aggregate"), strategy.aggregate, uploads, previous)
        return self._checked("aggregate", merged, like)

    def _checked(self, method: str, answer: Weights, like: Weights) -> Weights:
        """Check a model that the user's method returned, and give it the data types of `like`."""
        if not self._is_own(method):
            return answer
        label = self._label(method)
        if not isinstance(answer, Mapping) or answer.keys() != like.keys():
            raise PartError(f"{label} must return a dict with the keys {', '.join(like)}")
        model = {}
        for name, old in like.items():
            new = checked_output(f"{label}, for {name},", _as_array(answer[name]), (*old.shape,))
            model[name] = old.new_tensor(new) if hasattr(old, "detach") else new.astype(old.dtype)
        return model

    def _hand_out(self, model: Weights, indices: Iterable[int]) -> None:
        for index in indices:
            self._members[index].load_state_dict(model)
            self.received[index] = _copy(self._members[index].state_dict())


def own_copy(strategy: Strategy) -> Strategy:
    """Copy a strategy with all its state."""
    return called(f"copying the strategy {part_name(strategy)}", copy.deepcopy, strategy)


def _copy(model: Weights) -> Weights:
    return {
        n: x.detach().clone() if hasattr(x, "detach") else np.array(x) for n, x in model.items()
    }


def _as_array(values: Any) -> Any:
    return tensor_as_array(values) if hasattr(values, "detach") else values
