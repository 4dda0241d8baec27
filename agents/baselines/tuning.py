"""Fitting a hand-written rule's few knobs to a scenario, on training drops.

Listed values, such as timetables, have no order and go through `coordinate_search`. Positive
numbers that act together go through `evolve`, and `Fitted` loads what that has found.
"""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cv2x_env import (
    BatchEnv,
    Policy,
    Scenario,
    ScenarioWarning,
    WorldSettings,
    play_episode,
    training_seed,
)
from cv2x_env.benchmark.evaluation import ranking_metric
from cv2x_env.core.seeds import MAX_RUN_SEED, consecutive
from cv2x_env.core.simulator import Seed
from cv2x_env.envs.front import ScenarioLike, scenario_of

from .knobs import stored_knobs

Value = TypeVar("Value")  # of a knob

_HEATS = ((64, 8), (256, 2))  # worlds, and the rivals that go on
_FINAL_WORLDS = 1024
_SWEEPS = 2
_LONG_PERIODS = 8
_TRIALS = 12  # in each generation
_FULL_EFFORT_LINKS = 2000  # larger scenarios are tuned on fewer worlds


def trial_batch(worlds: int, scenario: ScenarioLike, **changes: object) -> BatchEnv:
    """Worlds to try knobs in. What is odd about these settings is none of the user's doing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScenarioWarning)
        return BatchEnv(worlds, scenario, autoreset=False, **changes)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def tune(
    rule: Callable[..., Policy], scenario: Scenario, effort: float = 1.0, **knobs: Sequence[Any]
) -> dict[str, Any]:
    """`coordinate_search` for the best mean score at the crossroad. Each list is a tuple."""
    build = functools.partial(rule, scenario)
    scenario = scenario.replace(
        max_cycles=scenario.deadline_ms, world="fresh", steady=scenario.steady
    )
    if scenario.arrivals != "together" or scenario.steady:  # messages overlap, or a drop is dear
        scenario = scenario.replace(max_cycles=_LONG_PERIODS * scenario.cycle_steps)
        effort /= 2 * _LONG_PERIODS
    effort *= min(1.0, _FULL_EFFORT_LINKS / (scenario.num_pairs * scenario.num_roles / 2))
    sizes = (*dict(_HEATS), _FINAL_WORLDS)
    batches = [trial_batch(max(1, int(worlds * effort)), scenario) for worlds in sizes]

    def score(values: dict[str, Any], heat: int) -> float:
        return mean_score(lambda: build(**values), batches[heat], "score", 0)

    return coordinate_search(score, knobs, [survivors for _, survivors in _HEATS])


def coordinate_search(
    score: Callable[[dict[str, Value], int], float],
    knobs: Mapping[str, Sequence[Value]],
    survivors: Sequence[int],
) -> dict[str, Value]:
    """Improve one knob at a time, starting from each one's first value.

    `score(values, heat)` is dearer and surer in each heat. So many `survivors` go on from each, and
    meet the best so far in a last one.
    """

    @functools.cache
    def scored(heat: int, *values: Value) -> float:
        return score(dict(zip(knobs, values, strict=True)), heat)

    best = {name: values[0] for name, values in knobs.items()}
    for _ in range(_SWEEPS):
        for name, values in knobs.items():
            rivals = [{**best, name: value} for value in values if value != best[name]]
            for heat, count in enumerate(survivors):
                if len(rivals) > count:
                    rivals = sorted(rivals, key=lambda r: -scored(heat, *r.values()))[:count]
            best = max([best, *rivals], key=lambda r: scored(len(survivors), *r.values()))
    return best


def mean_score(build: Callable[[], Policy], batch: BatchEnv, metric: str, trial: int) -> float:
    """The metric's mean on one set of training drops."""
    return mean_on_drops(build(), batch, metric, training_seed(MAX_RUN_SEED - trial))


def mean_on_drops(policy: Policy, batch: BatchEnv, metric: str, seed: Seed) -> float:
    """The metric's mean over one episode from this seed, or from one seed for each world."""
    play_episode(policy, batch, *batch.reset(seed, consecutive()))
    return float(np.nan_to_num(batch.metrics()[metric]).mean())


def evolve(
    build: Callable[..., Policy],
    start: Mapping[str, float],
    batch: BatchEnv,
    metric: str,
    generations: int,
    spread: float = 0.5,
) -> dict[str, float]:
    """Search positive knobs in their logarithms, by an evolution strategy with mirrored trials.

    Each generation has its own training drops, so that the knobs cannot fit any one set.
    """
    rng, centre = np.random.default_rng(0), np.log(list(start.values()))
    weights = np.log((_TRIALS + 1) / 2) - np.log(np.arange(1, _TRIALS // 2 + 1))
    for generation in range(generations):
        steps = rng.normal(
            0, spread * (1 - 0.7 * generation / generations), (_TRIALS // 2, len(centre))
        )
        trials = centre + np.concatenate([steps, -steps])
        builds = (
            functools.partial(build, **dict(zip(start, np.exp(t).tolist(), strict=True)))
            for t in trials
        )
        ranked = np.argsort([-mean_score(one, batch, metric, generation) for one in builds])
        centre = np.average(trials[ranked[: len(weights)]], axis=0, weights=weights)
    return {name: float(f"{value:.3g}") for name, value in zip(start, np.exp(centre), strict=True)}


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
