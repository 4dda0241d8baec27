"""Federated averaging within clusters, round any learner that can give and take its weights."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from cv2x_env.core.arrays import Array
from cv2x_env.core.parts import PartError, called, checked_output, part_name

Weights = Mapping[str, Any]  # NumPy arrays or torch tensors
Aggregate = Callable[[Sequence[Weights], Sequence[float]], Weights]


class Member(Protocol):
    """A learner's model. Every `torch.nn.Module` is one."""

    def state_dict(self) -> Weights:
        """Give the weights."""

    def load_state_dict(self, weights: Weights, /) -> object:
        """Take a copy of these weights."""


def weighted_average(models: Sequence[Weights], batch_sizes: Sequence[float]) -> Weights:
    """The paper's federated average: each model counts by its share of the summed batch size.

    Args:
        models: One cluster's, each a mapping from a layer's name to its array or tensor.
        batch_sizes: One for each model.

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


class FedAvg:
    """The base station's side of federated learning. Cluster labels below 0 take no part.

    Args:
        members: The learners' models: anything with `state_dict` and `load_state_dict`.
        batch_sizes: Each one's weight in an average; by default all are equal.
        aggregate: In place of `weighted_average`, and called as it is, on copies of the models.

    Attributes:
        bytes_uploaded: The size of all the models that have been collected so far.
    """

    def __init__(
        self,
        members: Sequence[Member],
        batch_sizes: Sequence[float] | None = None,
        aggregate: Aggregate | None = None,
    ) -> None:
        self._members, self._aggregate = list(members), aggregate
        sizes = [1.0] * len(members) if batch_sizes is None else list(map(float, batch_sizes))
        if len(sizes) != len(members) or not all(0 < size < np.inf for size in sizes):
            raise ValueError(f"batch_sizes must be {len(members)} positive numbers, not {sizes}")
        self._batch_sizes = sizes
        self.bytes_uploaded = 0

    def share_start(self) -> None:
        """Give every member the first one's weights."""
        for member in self._members[1:]:
            member.load_state_dict(self._members[0].state_dict())

    def average(self, clusters: Sequence[int]) -> None:
        """Replace each member's weights by its cluster's average.

        Args:
            clusters: Each member's label. One below 0 takes no part.

        Raises:
            ValueError: If `aggregate` raises, or returns other names, a wrong shape or NaN.
        """
        labels = self._checked(clusters)
        for cluster in np.unique(labels[labels >= 0]):
            indices = np.flatnonzero(labels == cluster).tolist()
            model = self._collect(indices)
            for index in indices:
                self._members[index].load_state_dict(model)

    def hand_over(self, newcomer: int, clusters: Sequence[int]) -> bool:
        """Give one member the average of the others in its cluster.

        Args:
            newcomer: Its index.
            clusters: Each member's label.

        Returns:
            False if there are no others, and nothing was handed over.
        """
        labels = self._checked(clusters)
        peers = [i for i in np.flatnonzero(labels == labels[newcomer]).tolist() if i != newcomer]
        if labels[newcomer] < 0 or not peers:
            return False
        self._members[newcomer].load_state_dict(self._collect(peers))
        return True

    def _collect(self, indices: list[int]) -> Weights:
        models = [self._members[index].state_dict() for index in indices]
        sizes = [self._batch_sizes[index] for index in indices]
        if self._aggregate is None:
            average = weighted_average(models, sizes)
        else:
            average = _checked_aggregate(self._aggregate, models, sizes)
        self.bytes_uploaded += sum(value.nbytes for model in models for value in model.values())
        return average

    def _checked(self, clusters: Sequence[int]) -> Array:
        labels = np.asarray(clusters)
        if labels.shape != (len(self._members),) or labels.dtype.kind not in "iu":
            raise ValueError(f"clusters must be {len(self._members)} whole numbers, not {clusters}")
        return labels


def _checked_aggregate(
    aggregate: Aggregate, models: Sequence[Weights], batch_sizes: Sequence[float]
) -> Weights:
    """Call a user's function, and give its answer the models' own types."""
    label = f"aggregate {part_name(aggregate)}"
    copies = [{name: _like(x, _as_array(x)) for name, x in model.items()} for model in models]
    answer = called(label, aggregate, copies, batch_sizes)
    if not isinstance(answer, Mapping) or answer.keys() != models[0].keys():
        raise PartError(f"{label} must return a dict with the keys {', '.join(models[0])}")
    return {
        name: _like(
            x, checked_output(f"{label}, for {name},", _as_array(answer[name]), (*x.shape,))
        )
        for name, x in models[0].items()
    }


def _as_array(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _like(model: Any, values: Any) -> Any:
    """A copy of `values`, as the same kind of array or tensor as `model`."""
    return (
        model.new_tensor(values) if hasattr(model, "new_tensor") else np.array(values, model.dtype)
    )
