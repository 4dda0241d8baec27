"""Fitting a hand-written rule's few parameters to a scenario, on training drops.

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
    Task,
    WorldSettings,
    training_seed,
)
from cv2x_env.benchmark.identity import describe_scenario
from cv2x_env.core.definition import WORSE_SIDE
from cv2x_env.core.policy import declare
from cv2x_env.core.registry import matching_task
from cv2x_env.core.seeds import MAX_RUN_SEED
from cv2x_env.envs.api import ScenarioLike, scenario_of
from cv2x_env.envs.mixed import has_no_agent

from .parameters import stored_parameters
from .ranking import Ranking

Value = TypeVar("Value")  # of a parameter

_HEATS = ((64, 8), (256, 2))  # worlds, and the rivals that go on
_FINAL_WORLDS = 1024
_SWEEPS = 2
_LONG_PERIODS = 8
_TRIALS = 12  # in each generation
_FULL_EFFORT_LINKS = 2000  # larger scenarios are tuned on fewer worlds


def stored_for(name: str, scenario: WorldSettings, ranking: Ranking) -> dict[str, Any] | None:
    """A rule's stored parameters, if they were found for this very problem and ranking."""
    # At a share of 1 there are no others, and the worse side is the whole road.
    task = matching_task(scenario if scenario.is_part_of_fleet else scenario.unmixed())
    if task and task.metric.removeprefix(WORSE_SIDE) == ranking.metric.removeprefix(WORSE_SIDE):
        return _of_task(stored_parameters(name), task)
    return None


def _of_task(stored: Mapping[str, dict[str, float]], task: Task) -> dict[str, float] | None:
    return stored.get(f"{task.name} v{task.version}", stored.get(task.name))


def fitted_on(scenario: WorldSettings, policy: Policy) -> Policy:
    """Declare where a rule was fitted, so that tables mark it if that task is held out."""
    return declare(policy, trained_on=describe_scenario(scenario))


def trial_batch(worlds: int, scenario: ScenarioLike, **changes: object) -> BatchEnv:
    """Worlds to try parameters in. What is odd about these settings is none of the user's doing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScenarioWarning)
        return BatchEnv(worlds, scenario, autoreset=False, **changes)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def tune(
    rule: Callable[..., Policy],
    scenario: Scenario,
    ranking: Ranking,
    effort: float = 1.0,
    **parameters: Sequence[Any],
) -> dict[str, Any]:
    """`coordinate_search` for the best rank at the crossroad. Each list is a tuple."""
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
        return ranking.score(build(**values), batches[heat])

    return coordinate_search(score, parameters, [survivors for _, survivors in _HEATS])


def coordinate_search(
    score: Callable[[dict[str, Value], int], float],
    parameters: Mapping[str, Sequence[Value]],
    survivors: Sequence[int],
) -> dict[str, Value]:
    """Improve one parameter at a time, starting from each one's first value.

    `score(values, heat)` is dearer and surer in each heat. So many `survivors` go on from each, and
    meet the best so far in a last one.
    """

    @functools.cache
    def scored(heat: int, *values: Value) -> float:
        return score(dict(zip(parameters, values, strict=True)), heat)

    best = {name: values[0] for name, values in parameters.items()}
    for _ in range(_SWEEPS):
        for name, values in parameters.items():
            rivals = [{**best, name: value} for value in values if value != best[name]]
            for heat, count in enumerate(survivors):
                if len(rivals) > count:
                    rivals = sorted(rivals, key=lambda r: -scored(heat, *r.values()))[:count]
            best = max([best, *rivals], key=lambda r: scored(len(survivors), *r.values()))
    return best


def evolve(
    build: Callable[..., Policy],
    start: Mapping[str, float],
    batch: BatchEnv,
    ranking: Ranking,
    generations: int,
    spread: float = 0.5,
) -> dict[str, float]:
    """Search positive parameters in their logarithms, by an evolution strategy with mirrored trials.

    Each generation has its own training drops, so that the parameters cannot fit any one set.
    """
    rng, centre = np.random.default_rng(0), np.log(list(start.values()))
    weights = np.log((_TRIALS + 1) / 2) - np.log(np.arange(1, _TRIALS // 2 + 1))
    for generation in range(generations):
        steps = rng.normal(
            0, spread * (1 - 0.7 * generation / generations), (_TRIALS // 2, len(centre))
        )
        trials = centre + np.concatenate([steps, -steps])
        policies = (build(**dict(zip(start, np.exp(t).tolist(), strict=True))) for t in trials)
        seed = training_seed(MAX_RUN_SEED - generation)
        ranked = np.argsort([-ranking.score(policy, batch, seed) for policy in policies])
        centre = np.average(trials[ranked[: len(weights)]], axis=0, weights=weights)
    return {name: float(f"{value:.3g}") for name, value in zip(start, np.exp(centre), strict=True)}


class Fitted:
    """A factory. Where no parameters are stored, it takes the stored ones that do best in training.

    `rule` is a class with a `name` and first `parameters`. `trial_copies` makes a batch to try it in.
    """

    def __init__(
        self, name: str, rule: Any, trial_copies: Callable[..., BatchEnv], **fixed: object
    ) -> None:
        self._name, self._rule, self._trial_copies, self._fixed = name, rule, trial_copies, fixed

    def __call__(self, scenario: WorldSettings, seed: int = 0, task: Task | None = None) -> Policy:
        return fitted_on(scenario, self._build(scenario, seed, **self.parameters(scenario, task)))

    def _build(self, scenario: WorldSettings, seed: int = 0, **parameters: float) -> Policy:
        policy = self._rule(scenario, seed, **self._fixed, **parameters)
        policy.name = self._name
        return policy

    def parameters(self, scenario: WorldSettings, task: Task | None = None) -> dict[str, float]:
        """Those stored for the task, or else the best of those stored for its environment."""
        is_centralized = getattr(self._rule, "centralized", False)
        if has_no_agent(scenario) or (is_centralized and scenario.is_part_of_fleet):
            return self.parameters(
                scenario.unmixed()
            )  # It will not play there, so it cannot be tried.
        ranking = Ranking.of(scenario, task)
        # A scheduler with a lever less has parameters of its own where that lever matters.
        for name in (self._name, self._rule.name):
            if parameters := stored_for(name, scenario, ranking):
                return parameters
        stored = stored_parameters(self._rule.name) | stored_parameters(self._name)
        of_tasks = filter(None, (_of_task(stored, one) for one in scenario.definition.tasks))
        batch = self._trial_copies(scenario)
        return max(
            [self._rule.parameters, *of_tasks],
            key=lambda parameters: ranking.score(self._build(scenario, 0, **parameters), batch),
        )

    def tune(
        self, source: WorldSettings | BatchEnv, generations: int, task: Task | None = None
    ) -> dict[str, float]:
        """Search on from `parameters`, in any wrappers that `source` has."""
        scenario = scenario_of(source)
        build = functools.partial(self._build, scenario)
        start = self.parameters(scenario, task)
        ranking = Ranking.of(scenario, task)
        return evolve(build, start, self._trial_copies(source), ranking, generations)
