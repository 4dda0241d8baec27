"""The anonymous suite's baselines, with the knobs that `cv2x tune` found for each task."""

import functools
from typing import Any

from cv2x_env import BatchEnv, Policy, Scenario
from cv2x_env.core.registry import matching_task
from cv2x_env.envs.front import scenario_of

from ..knobs import stored_knobs
from ..tuning import evolve, mean_score, trial_batch
from .blind import Blind, Retry
from .fair_packing import FairPacking
from .listen import Listen

_TRIAL_PAIRS, _TRIAL_PERIODS = 160, 30  # over all worlds of one trial


class Fitted:
    """A factory. Outside the suite it takes the task's knobs that do best on training drops."""

    def __init__(self, name: str, rule: Any, **fixed: Any) -> None:
        self._name, self._rule, self._fixed = name, rule, fixed

    def __call__(self, scenario: Scenario, seed: int = 0) -> Policy:
        return self._build(scenario, seed, **self.knobs(scenario))

    def _build(self, scenario: Scenario, seed: int = 0, **knobs: float) -> Policy:
        policy = self._rule(scenario, seed, **self._fixed, **knobs)
        policy.name = self._name
        return policy

    def knobs(self, scenario: Scenario) -> dict[str, float]:
        """Those stored for the scenario's task, or the best of all that are stored."""
        # A scheduler with a lever less has knobs of its own where that lever matters.
        stored = stored_knobs(self._rule.name) | stored_knobs(self._name)
        task = matching_task(scenario.replace(continuous_power=False))
        if task and task.name in stored:
            return stored[task.name]
        batch = _trial_worlds(scenario)

        def score(knobs: dict[str, float]) -> float:
            return mean_score(lambda: self._build(scenario, 0, **knobs), batch, "fair_score", 0)

        return max([self._rule.knobs, *stored.values()], key=score)

    def tune(self, scenario: Scenario | BatchEnv, generations: int) -> dict[str, float]:
        """Search on from `knobs`, in any wrappers that `scenario` has."""
        source, scenario = scenario, scenario_of(scenario)
        build, start = functools.partial(self._build, scenario), self.knobs(scenario)
        return evolve(build, start, _trial_worlds(source), "fair_score", generations)


def _trial_worlds(source: Scenario | BatchEnv) -> BatchEnv:
    scenario = scenario_of(source)
    length = min(scenario.max_cycles, _TRIAL_PERIODS * scenario.cycle_steps)
    length = max(length, scenario.deadline_ms)
    worlds = _TRIAL_PAIRS * _TRIAL_PERIODS * scenario.cycle_steps // (scenario.num_pairs * length)
    return trial_batch(max(worlds, 1), source, max_cycles=length, world="fresh")


blind, retry, listen = Fitted("blind", Blind), Fitted("retry", Retry), Fitted("listen", Listen)
fair_packing = Fitted("fair-packing", FairPacking)
no_mode = Fitted("fair-packing-no-mode", FairPacking, without="mode")
no_power = Fitted("fair-packing-no-power", FairPacking, without="power")
no_sharing = Fitted("fair-packing-no-sharing", FairPacking, without="ivue_rbs")
