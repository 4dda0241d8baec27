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

Value = TypeVar("Value")  # This is the type of a parameter's values.

_HEATS = ((64, 8), (256, 2))  # Each round plays this many copies, and this many candidates go on.
_FINAL_COPIES = 1024
_SWEEPS = 2
_LONG_PERIODS = 8
_TRIALS = 12  # Each generation tries this many candidates.
_FULL_EFFORT_LINKS = 2000  # Larger scenarios are tuned on fewer copies.


def stored_for(name: str, scenario: WorldSettings, ranking: Ranking) -> dict[str, Any] | None:
    """Return a rule's stored parameters, if they were found for this scenario and ranking."""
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


def trial_batch(num_envs: int, scenario: ScenarioLike, **changes: object) -> BatchEnv:
    """Make a batch in which to try parameters.

    Warnings about its settings are silenced, because the user did not choose them.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScenarioWarning)
        return BatchEnv(num_envs, scenario, autoreset=False, **changes)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def tune(
    rule: Callable[..., Policy],
    scenario: Scenario,
    ranking: Ranking,
    effort: float = 1.0,
    **parameters: Sequence[Any],
) -> dict[str, Any]:
    """Find the parameters that rank best at the crossroad, by `coordinate_search`.

    Give each parameter's values as a tuple, because the result is cached.
    """
    build = functools.partial(rule, scenario)
    scenario = scenario.replace(
        max_cycles=scenario.deadline_ms, world="fresh", steady=scenario.steady
    )
    # Messages overlap or a drop is costly, so play fewer and longer episodes.
    if scenario.arrivals != "together" or scenario.steady:
        scenario = scenario.replace(max_cycles=_LONG_PERIODS * scenario.cycle_steps)
        effort /= 2 * _LONG_PERIODS
    effort *= min(1.0, _FULL_EFFORT_LINKS / (scenario.num_pairs * scenario.num_roles / 2))
    sizes = (*dict(_HEATS), _FINAL_COPIES)
    batches = [trial_batch(max(1, int(num_envs * effort)), scenario) for num_envs in sizes]

    def score(values: dict[str, Any], heat: int) -> float:
        return ranking.score(build(**values), batches[heat])

    return coordinate_search(score, parameters, [survivors for _, survivors in _HEATS])


def coordinate_search(
    score: Callable[[dict[str, Value], int], float],
    parameters: Mapping[str, Sequence[Value]],
    survivors: Sequence[int],
) -> dict[str, Value]:
    """Improve one parameter at a time, starting from each one's first value.

    The candidates meet in rounds, or heats. `score(values, heat)` costs more and is more exact in
    each later heat. `survivors` says how many candidates go on from each heat. Those that remain
    meet the best values so far in a last heat.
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
    """Search the logarithms of positive parameters, by an evolution strategy with mirrored trials.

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
    """A factory that gives a rule the parameters that are stored for the task.

    Where none are stored, it tries those of the environment's other tasks on training drops, and
    takes the best.

    `rule` is a class with a `name` and default `parameters`. `trial_copies` makes the batch in
    which they are tried.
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
        """Return the task's stored parameters, or else the best of those of its environment."""
        is_centralized = getattr(self._rule, "centralized", False)
        if has_no_agent(scenario) or (is_centralized and scenario.is_part_of_fleet):
            # The rule will not play in this mixed fleet, so it is fitted without the mix.
            return self.parameters(scenario.unmixed())
        ranking = Ranking.of(scenario, task)
        # An ablated scheduler has parameters of its own on the tasks where the ablation matters.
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
        """Search for better parameters, from those of `parameters`, in the wrappers of `source`."""
        scenario = scenario_of(source)
        build = functools.partial(self._build, scenario)
        start = self.parameters(scenario, task)
        ranking = Ranking.of(scenario, task)
        return evolve(build, start, self._trial_copies(source), ranking, generations)
