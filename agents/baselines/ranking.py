"""Scoring a rule on training drops, by the metric that will rank it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cv2x_env import BatchEnv, Policy, Task, WorldSettings, play_episode, training_seed
from cv2x_env.benchmark.own_metrics import measure
from cv2x_env.benchmark.step_metrics import PerStep, StepMetrics
from cv2x_env.benchmark.task_rules import task_of
from cv2x_env.core.layer import Layer, Options, Seed, Start, Transition
from cv2x_env.core.registry import matching_task
from cv2x_env.core.seeds import MAX_RUN_SEED, consecutive
from cv2x_env.envs.batch import batch_on

from .arrays import Array

FIRST_TRIAL_SEED = training_seed(MAX_RUN_SEED)


class _Recording(Layer):
    """A layer that keeps the records of an episode."""

    def reset(self, seed: Seed, options: Options) -> Start:
        start = self.layer_below.reset(seed, options)
        self.recorder = self.simulator.recorder()
        return start

    def step(self, actions: Array) -> Transition:
        transition = self.layer_below.step(actions)
        self.recorder.after_step(transition[-1])
        return transition


@dataclass(frozen=True)
class Ranking:
    """A task's ranking metric, with its `function` if it is the user's own."""

    metric: str
    lower_is_better: bool
    function: Callable | None = field(default=None, hash=False)

    @classmethod
    def of(cls, scenario: WorldSettings, task: Task | None = None, anonymous: bool = True) -> Self:
        """Return the ranking of `task`, or without a task the one that `evaluate` would use."""
        task = task or matching_task(scenario) or task_of(scenario, anonymous)
        return cls(task.metric, task.lower_is_better, (task.metrics or {}).get(task.metric))

    def score(self, policy: Policy, batch: BatchEnv, seed: Seed = FIRST_TRIAL_SEED) -> float:
        """Return the metric's mean over one episode of each copy, signed so that more is better.

        A policy for which the metric is never defined, such as the latency of silence, comes last.
        """
        values = self._measured(policy, batch, seed).get(self.metric)
        if values is None:
            raise ValueError(f"the metrics of {batch.scenario.definition.id} lack {self.metric!r}")
        if np.isnan(values).all():
            return -np.inf
        return float(np.nanmean(-values if self.lower_is_better else values))

    def _measured(self, policy: Policy, batch: BatchEnv, seed: Seed) -> dict[str, Array]:
        def play(top: BatchEnv) -> None:
            play_episode(policy, top, *top.reset(seed, consecutive()))

        if self.function is None:
            play(batch)
            return batch.metrics()
        if isinstance(self.function, PerStep):
            steps = StepMetrics(batch, {self.metric: self.function})
            play(batch_on(steps))
            return steps.columns()
        recording = _Recording(batch)
        play(batch_on(recording))
        records = recording.recorder.columns()
        return measure({self.metric: self.function}, records, range(batch.num_envs))
