"""Rules with the knobs that `cv2x tune` found for each task."""

import functools
from collections.abc import Callable
from typing import Any

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.benchmark.evaluation import ranking_metric
from cv2x_env.envs.front import scenario_of

from .knobs import stored_knobs
from .tuning import evolve, mean_score


class Fitted:
    """A factory. Outside the suite it takes the task's knobs that do best on training drops.

    `rule` is a class with a `name` and first `knobs`. `trial_worlds` makes a batch to try it in.
    """

    def __init__(
        self, name: str, rule: Any, trial_worlds: Callable[..., BatchEnv], **fixed: object
    ) -> None:
        self._name, self._rule, self._trial_worlds, self._fixed = name, rule, trial_worlds, fixed

    def __call__(self, scenario: WorldSettings, seed: int = 0) -> Policy:
        return self._build(scenario, seed, **self.knobs(scenario.unmixed()))

    def _build(self, scenario: WorldSettings, seed: int = 0, **knobs: float) -> Policy:
        policy = self._rule(scenario, seed, **self._fixed, **knobs)
        policy.name = self._name
        return policy

    def knobs(self, scenario: WorldSettings) -> dict[str, float]:
        """Those stored for the scenario's task, or the best of its environment's tasks' values."""
        # A scheduler with a lever less has knobs of its own where that lever matters.
        stored = stored_knobs(self._rule.name) | stored_knobs(self._name)
        candidates = [self._rule.knobs]
        for task in scenario.definition.tasks:
            if knobs := stored.get(f"{task.name} v{task.version}", stored.get(task.name)):
                if task.scenario.same_physics(scenario):
                    return knobs
                candidates.append(knobs)
        batch, metric = self._trial_worlds(scenario), ranking_metric(scenario, anonymous=True)

        def score(knobs: dict[str, float]) -> float:
            return mean_score(lambda: self._build(scenario, 0, **knobs), batch, metric, 0)

        return max(candidates, key=score)

    def tune(self, scenario: WorldSettings | BatchEnv, generations: int) -> dict[str, float]:
        """Search on from `knobs`, in any wrappers that `scenario` has."""
        source, scenario = scenario, scenario_of(scenario)
        build, start = functools.partial(self._build, scenario), self.knobs(scenario)
        metric = ranking_metric(scenario, anonymous=True)
        return evolve(build, start, self._trial_worlds(source), metric, generations)
