"""What the two scorers' training has in common: several tasks at once, and one network."""

from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.registry import get_task
from cv2x_env.core.seeds import consecutive
from cv2x_env.core.settings import Settings, setting
from cv2x_env.core.vector_math import f32
from cv2x_env.envs.api import ScenarioLike
from cv2x_env.envs.mixed import refuse_snapshot

from ...baselines.arrays import Array
from ...runs.learner import CurveRow, Learner, mean_metrics
from ...runs.tensors import Tensors
from ..acting import probabilities
from .network import Network, Widths
from .policy import ScorerPolicy

with needs_extra("agents"):
    import torch
    from threadpoolctl import threadpool_limits

_BYTES_PER_VALUE = 400  # One observed value takes up roughly this much in features and layers.


@dataclass(frozen=True, kw_only=True)
class ScorerSettings(Settings):
    """The settings that both scorers have.

    An epoch is one episode of the scenario and of each of `other_tasks`, played side by side.
    """

    epochs: int = setting(100, 1, 10**7)
    """The number of epochs to train for."""
    other_tasks: tuple[str, ...] = ()
    """The names of the tasks that it trains on beside the scenario."""
    agents_per_task: int = setting(240, 1, 10**6)
    """The number of agents in all the copies of one task together."""
    learning_rate: float = setting(0.002, 0, 1)
    """Adam's learning rate at the start. It falls to 0 by the last epoch."""
    first_temperature: float = setting(0.03, 1e-9, 100)
    """The softmax's temperature at the start. It falls to the one with which the policy acts."""
    breadth: float = setting(6.0, 1, 1e6)
    """With 1 the update is the plain policy gradient. Above 1, the network goes on learning about
    choices that have become rare.
    """
    harm_charge: float = setting(1.0, 0, 100)
    """A vehicle pays this share of what its transmission costs the others."""


SettingsType = TypeVar("SettingsType", bound=ScorerSettings)


def score_gradients(logs: Array, utilities: Array, temperature: float, breadth: float) -> Array:
    """The gradients that bring the scores, `temperature` x `logs`, nearer to the utilities.

    Only differences within a row count, and likelier choices count more: each as its chance at
    `breadth` times the temperature. At a breadth of 1 this is the policy gradient over all choices
    with an entropy bonus, under which a choice that has become rare is never learnt about again.
    """
    weights = probabilities(logs * f32(1 / breadth))
    errors = utilities - f32(temperature) * logs
    errors -= np.einsum("ij,ij->i", weights, errors)[:, None]
    errors *= weights
    return errors


class Trainer:
    """Plays one episode in the copies of one task, and gathers the network's gradient."""

    def __init__(
        self, learner: "ScorerLearner[Any]", env: BatchEnv, seed: int, rng: np.random.Generator
    ) -> None:
        self.network = learner.network
        self.settings = learner.settings
        self.env = env
        self.rng = rng
        self.observations, _ = env.reset(seed, consecutive())
        rows = env.num_envs * env.num_agents
        self.actor: Any = learner.policy_type.actor_type(env.scenario, self.network, rows, rng)

    def step(self, temperature: float) -> None:
        """Play one step, and add to the network's gradient."""
        raise NotImplementedError


class ScorerLearner(Learner[SettingsType]):
    """The base of both scorers' learners.

    It takes one step of Adam after each step of the tasks, and never learns from a step twice.
    """

    default_world = "fresh"
    fits_any_size = adapts_actions = True
    takes_interfaces = False
    takes_continuous = False
    widths: ClassVar[Widths]
    trainer_type: ClassVar[type[Trainer]]
    policy_type: ClassVar[type[ScorerPolicy]]

    def __init__(
        self, scenario: ScenarioLike, settings: SettingsType | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, settings, seed)
        refuse_snapshot(self.scenario, f"{self.name} learns from the snapshot")
        others = [get_task(name) for name in self.settings.other_tasks]
        for task in others:
            if task.scenario.definition.id != self.scenario.definition.id:
                raise ValueError(f"other_tasks has {task.name}, which is of another environment")
        rows = max(self.settings.agents_per_task, self.scenario.num_agents) * (1 + len(others))
        self.check_memory(
            {"agents_per_task": rows * self.scenario.observation_size * _BYTES_PER_VALUE}
        )
        self.env = self._open(scenario, self.scenario.num_agents)
        self.count_actions(self.env)
        self.refuse_wrappers()
        self.envs = [self.env] + [
            self._open(task.scenario, task.scenario.num_agents)
            for task in others
            if task.scenario != self.scenario
        ]
        self.network = Network(self.widths, self.seed)

    @classmethod
    def other_tasks(cls, settings: SettingsType) -> tuple[str, ...]:
        return settings.other_tasks

    def timed_by_epochs(self) -> str:
        return "the fall of its learning rate and temperature"

    def _open(self, source: ScenarioLike, agents: int) -> BatchEnv:
        num_envs = max(round(self.settings.agents_per_task / agents), 1)
        return BatchEnv(num_envs, source, autoreset=False, num_threads=1)

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        settings = self.settings
        num_envs = [env.num_envs for env in self.envs]
        seeds = self.drop_seed + self.epoch * sum(num_envs) + np.cumsum([0, *num_envs[:-1]])
        trainers = [
            self.trainer_type(self, *pair, rng)
            for pair in zip(self.envs, seeds.tolist(), strict=True)
        ]
        lengths = [env.scenario.max_cycles for env in self.envs]
        longest, cooling = max(lengths), self.policy_type.temperature / settings.first_temperature
        with threadpool_limits(1):
            for tick in range(longest):
                done = min((self.epoch + tick / longest) / settings.epochs, 1)
                for trainer, length in zip(trainers, lengths, strict=True):
                    # Spread a shorter episode's steps evenly over the ticks.
                    if (tick + 1) * length // longest > tick * length // longest:
                        trainer.step(settings.first_temperature * cooling**done)
                self.network.climb(settings.learning_rate * min(1, 1.5 * (1 - done)))
        steps = (self.epoch + 1) * int(np.dot(num_envs, lengths))
        return {"steps": steps, **mean_metrics(self.env)}

    def weights(self) -> Tensors:
        return {name: torch.tensor(value) for name, value in self.network.weights.items()}

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: SettingsType
    ) -> Policy:
        return cls.policy_type(scenario, {name: value.numpy() for name, value in weights.items()})

    def training_state(self) -> Tensors:
        return self.weights() | {name: torch.tensor(x) for name, x in self.network.adam.items()}

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        arrays = {name: value.numpy() for name, value in state.items()}
        self.network.load(arrays)
        for name, values in self.network.adam.items():
            values[...] = arrays[name]
        self.curve = curve
