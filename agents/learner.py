"""What run folders, the benchmark and the command line ask of a learner."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from cv2x_env import Policy, Scenario, training_seed
from cv2x_env.extras import needs_extra
from cv2x_env.settings import Settings

from .arrays import Array

with needs_extra("agents"):
    import torch

Tensors = dict[str, torch.Tensor]
CurveRow = dict[str, float]

# A policy's weights fit only scenarios that agree with its own on these.
SHAPE_FIELDS = ("num_pairs", "num_ivues", "num_rbs", "num_power_levels")


class Learner(ABC):
    """Trains epoch by epoch. All its randomness follows from (seed, epoch), so it can resume."""

    name: ClassVar[str]
    settings_type: ClassVar[type[Settings]]  # has a field `epochs`
    default_world: ClassVar[str]  # when the user names no scenario
    shape_fields: ClassVar[tuple[str, ...]] = SHAPE_FIELDS

    def __init__(self, scenario: Scenario, settings: Any = None, seed: int = 0) -> None:
        self.scenario = scenario
        self.settings: Any = self.settings_type() if settings is None else settings
        self.world_seed = training_seed(seed)
        self.seed = int(seed)
        self.curve: list[CurveRow] = []

    @property
    def epoch(self) -> int:
        """Epochs done so far."""
        return len(self.curve)

    def learn(self, epochs: int | None = None) -> None:
        """Train for `epochs` more epochs, by default for those left of `settings.epochs`."""
        with one_thread():
            for _ in range(self.settings.epochs - self.epoch if epochs is None else epochs):
                self.curve.append(self._train_epoch(np.random.default_rng([self.seed, self.epoch])))

    @abstractmethod
    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        """Return at least `steps` (subframes so far, over all worlds) and the main metrics."""

    def policy(self) -> Policy:
        """A frozen, greedy copy of what has been learnt."""
        return self.policy_from(self.weights(), self.scenario, self.settings)

    @abstractmethod
    def weights(self) -> Tensors:
        """A copy of all that `policy_from` needs."""

    @classmethod
    @abstractmethod
    def policy_from(cls, weights: Tensors, scenario: Scenario, settings: Any) -> Policy:
        """Build the policy of stored weights."""

    @abstractmethod
    def training_state(self) -> Tensors:
        """With the curve, all that is needed to go on as if never stopped."""

    @abstractmethod
    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        """Bring a new learner to where `training_state` was taken."""


@contextmanager
def one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and results must not depend on them."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def mean_metrics(metrics: dict[str, Array]) -> CurveRow:
    """The curve's metrics, averaged over the worlds in which they are defined."""
    columns = {name: metrics[name] for name in ("score", "sum_capacity", "satisfied_rate")}
    defined = {name: values[~np.isnan(values)] for name, values in columns.items()}
    return {name: float(x.mean()) if len(x) else np.nan for name, x in defined.items()}


def check_fit(what: str, trained: Scenario, given: Scenario, fields: tuple[str, ...]) -> None:
    """Raise if weights trained on one scenario cannot act in another."""
    for field in fields:
        if getattr(trained, field) != getattr(given, field):
            raise ValueError(
                f"{what} was trained with {field}={getattr(trained, field)}, "
                f"but this scenario has {field}={getattr(given, field)}"
            )


def adam_state(optimizer: torch.optim.Optimizer) -> Tensors:
    """An optimizer's moments and step counts, under flat names."""
    return {
        f"adam.{index}.{name}": value
        for index, moments in optimizer.state_dict()["state"].items()
        for name, value in moments.items()
    }


def restore_adam(optimizer: torch.optim.Optimizer, state: Tensors) -> None:
    """Undo `adam_state`; other names in `state` are ignored."""
    moments: dict[int, Tensors] = {}
    for key, value in state.items():
        if key.startswith("adam."):
            _, index, name = key.split(".")
            moments.setdefault(int(index), {})[name] = value.clone()
    optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
