"""Federated rounds within clusters, for any learner that can give and take its weights."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cv2x_env.core.arrays import Array, tensor_as_array
from cv2x_env.core.parts import PartError, called, checked_output, part_name
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import SettingTypeError

from .strategy import STRATEGY_METHODS
from .strategy import Client as Client
from .strategy import Strategy as Strategy
from .strategy import Upload as Upload
from .strategy import Weights as Weights
from .strategy import weighted_average as weighted_average

Aggregate = Callable[[Sequence[Weights], Sequence[float]], Weights]
_STREAM = 0xFEDA  # so that a strategy's draws are not those of a learner with the same seed


class Member(Protocol):
    """A learner's model. Every `torch.nn.Module` is one."""

    def state_dict(self) -> Weights:
        """Give the weights."""

    def load_state_dict(self, weights: Weights, /) -> object:
        """Take a copy of these weights."""


class FedAvg:
    """The base station's side of federated learning. Cluster labels below 0 take no part.

    Args:
        members: The learners' models: anything with `state_dict` and `load_state_dict`.
        batch_sizes: Each one's weight in an average; by default all are equal.
        aggregate: In place of the strategy's own. It is called as `weighted_average` is.
        strategy: Your `Strategy`; by default plain FedAvg.
        seed: Of the strategy's `rng`.

    Attributes:
        bytes_uploaded: All that has been sent so far, whether it arrived or not.
        round: How many there have been.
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
        self._members, self._aggregate, self._seed = list(members), aggregate, seed
        sizes = [1.0] * len(members) if batch_sizes is None else list(map(float, batch_sizes))
        if len(sizes) != len(members) or not all(0 < size < np.inf for size in sizes):
            raise ValueError(f"batch_sizes must be {len(members)} positive numbers, not {sizes}")
        if not isinstance(strategy, Strategy | None):
            raise SettingTypeError(
                f"strategy must be an object of a Strategy, not {strategy!r:.60}"
            )
        self._batch_sizes, self.strategy = sizes, Strategy() if strategy is None else strategy
        if aggregate and self._is_own("aggregate"):
            warn(f"aggregate {part_name(aggregate)} stands in place of {self._label('aggregate')}")
        self.received = [_copy(member.state_dict()) for member in self._members]
        self.bytes_uploaded = self.round = 0

    def share_start(self) -> None:
        """Give every member the first one's weights."""
        self._hand_out(_copy(self._members[0].state_dict()), range(len(self._members)))

    def average(
        self,
        clusters: Sequence[int],
        *,
        samples: ArrayLike = 0,
        mean_reward: ArrayLike = np.nan,
        loss: ArrayLike = np.nan,
        base_station_gain_db: ArrayLike = np.nan,
    ) -> Array:
        """Hold one round: replace each member's weights by its cluster's new model.

        Args:
            clusters: Each member's label. One below 0 takes no part.
            samples: For the strategy's `Client`s, a number for each member.
            mean_reward: Likewise.
            loss: Likewise.
            base_station_gain_db: Likewise.

        Returns:
            For each member, whether it got a model. If no upload of a cluster arrives, none does.

        Raises:
            ValueError: If the strategy raises, or returns a wrong shape, NaN or an unknown client.
                It names the method. No member has changed then.
        """
        clients = self._clients(clusters, (samples, mean_reward, loss, base_station_gain_db))
        self.strategy.rng = np.random.default_rng([_STREAM, self._seed, self.round + 1])
        selected, models = self._selected(clients), {}
        for cluster in sorted({client.cluster for client in clients}):
            members = [client for client in clients if client.cluster == cluster]
            if model := self._merged([x for x in members if x.index in selected], members):
                models[tuple(client.index for client in members)] = model
        self.round += 1
        for indices, model in models.items():
            self._hand_out(model, indices)
        return np.isin(range(len(self._members)), [index for some in models for index in some])

    def hand_over(self, newcomer: int, clusters: Sequence[int], **figures: ArrayLike) -> bool:
        """Give one member a model that is merged from those selected among the rest of its cluster.

        Args:
            newcomer: Its index.
            clusters: Each member's label.
            **figures: As for `average`.

        Returns:
            False if there are no others or no upload arrived, so that nothing was handed over.
        """
        names = ("mean_reward", "loss", "base_station_gain_db")
        given = (figures.get("samples", 0), *(figures.get(name, np.nan) for name in names))
        clients = self._clients(clusters, given)
        others = [client for client in clients if client.index != newcomer]
        peers = [client for client in others if client.cluster == clusters[newcomer]]
        self.strategy.rng = np.random.default_rng([_STREAM, self._seed, self.round, newcomer + 1])
        selected = self._selected(others) if peers else set()
        if model := self._merged([x for x in peers if x.index in selected], peers):
            self._hand_out(model, [newcomer])
        return bool(model)

    def _clients(self, clusters: Sequence[int], figures: Sequence[ArrayLike]) -> list[Client]:
        labels, count = np.asarray(clusters), len(self._members)
        if labels.shape != (count,) or labels.dtype.kind not in "iu":
            raise ValueError(f"clusters must be {count} whole numbers, not {clusters}")
        if any(np.shape(values) not in ((), (count,)) for values in figures):
            raise ValueError(f"each of the clients' figures must be {count} numbers")
        table = np.array([np.broadcast_to(values, count) for values in figures], float).T.tolist()
        return [
            Client(at, label, self._batch_sizes[at], int(n), reward, loss, gain_db, self._shown(at))
            for at, (label, (n, reward, loss, gain_db)) in enumerate(
                zip(labels.tolist(), table, strict=True)
            )
            if label >= 0
        ]

    def _is_own(self, method: str) -> bool:
        """Whether the user has replaced it, in a subclass or on the object."""
        return inspect.getattr_static(self.strategy, method) is not vars(Strategy)[method]

    def _shown(self, index: int) -> Weights:
        may_change = any(map(self._is_own, STRATEGY_METHODS))
        return _copy(self.received[index]) if may_change else self.received[index]

    def _label(self, method: str) -> str:
        return f"strategy {part_name(self.strategy)}.{method}"

    def _selected(self, clients: list[Client]) -> set[int]:
        label, known = self._label("select"), [client.index for client in clients]
        answer = called(label, lambda: list(self.strategy.select([*clients], self.round + 1)))
        indices = [one.index if isinstance(one, Client) else one for one in answer]
        for one in indices:
            if type(one) is bool or not isinstance(one, int | np.integer) or one not in known:
                raise PartError(f"{label} returned {one!r:.40}, which is none of its clients")
        return set(indices)

    def _uploads(self, senders: list[Client]) -> Iterable[Upload]:
        label = self._label("upload")
        for client in senders:
            own = self._members[client.index].state_dict()
            answer = called(label, self.strategy.upload, client, _copy(own))
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise PartError(f"{label} must return the weights or None, and the bytes sent")
            sent = checked_output(f"{label}, for the bytes,", _as_array(answer[1]), (), (0, np.inf))
            self.bytes_uploaded += int(np.ceil(sent))
            if answer[0] is not None:
                is_own = self._is_own("upload")
                yield Upload(client, _checked(label, answer[0], own) if is_own else answer[0])

    def _merged(self, senders: list[Client], members: list[Client]) -> Weights | None:
        if not (uploads := list(self._uploads(senders))):
            return None
        like = self.received[members[0].index]
        if self._aggregate:
            label = f"aggregate {part_name(self._aggregate)}"
            given = [one.weights for one in uploads], [one.client.batch_size for one in uploads]
            return _checked(label, called(label, self._aggregate, *given), like)
        if not self._is_own("aggregate"):
            return self.strategy.aggregate(uploads, like)
        models = [self.received[client.index] for client in members]
        is_one = all((x[name] == like[name]).all() for x in models for name in like)
        previous = _copy(like) if is_one else weighted_average(models, [1] * len(models))
        label = self._label("aggregate")
        return _checked(label, called(label, self.strategy.aggregate, uploads, previous), like)

    def _hand_out(self, model: Weights, indices: Iterable[int]) -> None:
        for index in indices:
            self._members[index].load_state_dict(model)
            self.received[index] = _copy(self._members[index].state_dict())


def _checked(label: str, answer: object, like: Weights) -> Weights:
    """A copy of a user's model, in the types of another."""
    if not isinstance(answer, Mapping) or answer.keys() != like.keys():
        raise PartError(f"{label} must return a dict with the keys {', '.join(like)}")
    return {
        name: _like(
            x, checked_output(f"{label}, for {name},", _as_array(answer[name]), (*x.shape,))
        )
        for name, x in like.items()
    }


def _copy(model: Weights) -> Weights:
    return {name: _like(values, _as_array(values)) for name, values in model.items()}


def _as_array(values: Any) -> Any:
    return tensor_as_array(values) if hasattr(values, "detach") else values


def _like(model: Any, values: Any) -> Any:
    """A copy of `values`, as the same kind of array or tensor as `model`."""
    return (
        model.new_tensor(values) if hasattr(model, "new_tensor") else np.array(values, model.dtype)
    )
