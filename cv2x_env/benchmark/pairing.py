"""Comparing rows on the drops that they share, in scores that can be averaged over tasks.

Two runs met the same drops if they have the same task, seed and number of episodes.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.registry import WORLDS
from ..interfaces.simulator import RAW
from .merging import grouped, row_key
from .results import Result, published_results
from .statistics import Estimate, probability_of_improvement, student_estimate, within

# The first of these that is among a suite's baselines gets the normalised score 0.
_RANDOM_POLICIES = ("uniform", "random", "blind")
# A task, its version, a seed and a number of episodes fix the drops.
_Drops = tuple[str, int, int, int]


def _drops(run: Result) -> _Drops:
    return run.task, run.task_version, run.seed, run.episodes


def has_first_seeds(runs: Sequence[Result]) -> bool:
    """Whether one row's runs on one task have the seeds 0, 1, 2 and so on."""
    return sorted(run.seed for run in runs) == list(range(len(runs)))


def on_shared_seeds(results: Sequence[Result]) -> list[Result]:
    """Keep the runs of those seeds that every row has, so that a column can be compared.

    A row that has a failed or skipped seed does not limit the seeds of the other rows. A row with
    too few episodes limits only the rows that also have too few.
    """
    kept = []
    for alike in grouped(results, lambda run: run.episodes < run.wanted_episodes).values():
        rows = grouped(alike, row_key).values()
        counts = [len(runs) for runs in rows if has_first_seeds(runs) and not runs[0].failures]
        for runs in rows:
            shared = min(counts) if counts and has_first_seeds(runs) else math.inf
            kept += [run for run in runs if run.seed < shared]
    return kept


class Lead(NamedTuple):
    """How one row stands against another, on the tasks and seeds that both have."""

    difference: Estimate  # It is positive if the first row is the better one.
    probability: Estimate  # It is the chance that a run of the first row is the better one.
    tasks: int
    seeds: int


class Scale:
    """The scores of one section's runs, as they are averaged over its tasks.

    If a suite's baselines include a random policy and end with a centralized one, its scores are
    normalised. The random policy then scores 0, and the centralized one 1, on the same drops. Any
    other suite keeps its own metric.
    """

    def __init__(self, results: Sequence[Result], every_result: Sequence[Result]) -> None:
        self._results = results
        self._every_result = every_result
        first = results[0]
        definition = WORLDS.get(first.environment)
        baselines = definition.baselines.get(first.suite, ()) if definition else ()
        random = [name for name in _RANDOM_POLICIES if name in baselines]
        has_several_tasks = len({run.task for run in results}) > 1
        self._names = [random[0], baselines[-1]] if random and has_several_tasks else []

    @cached_property
    def _ends(self) -> dict[_Drops, tuple[float, float]]:
        """The scores that stand for 0 and for 1, by drops. The published rows fill any gaps."""
        if not self._names:
            return {}
        wanted = set(map(_drops, self._results))
        ends = self._ends_among(self._every_result)
        return ends if wanted <= ends.keys() else self._ends_among(published_results()) | ends

    def _ends_among(self, results: Iterable[Result]) -> dict[_Drops, tuple[float, float]]:
        plain = [run for run in results if run.row in self._names and _is_unchanged(run)]
        lows = {_drops(run): run for run in plain if run.row == self._names[0]}
        return {
            _drops(high): (lows[_drops(high)].score, high.score)
            for high in plain
            if high.row == self._names[1] and high.centralized and _drops(high) in lows
        }

    @cached_property
    def is_normalised(self) -> bool:
        """Whether both reference policies have a score on the drops of at least one run."""
        return any(_drops(run) in self._ends for run in self._results)

    @property
    def name(self) -> str:
        """The name of the score, as the titles of tables give it."""
        if not self.is_normalised:
            return self._results[0].metric
        return "normalised score ({} is 0, {} is 1)".format(*self._names)

    @property
    def note(self) -> str:
        """The sentence that a title adds if some runs cannot be normalised."""
        if not self.is_normalised or all(_drops(run) in self._ends for run in self._results):
            return ""
        advice = "run {} and {} with the same seeds and episodes".format(*self._names)
        return f". Some runs cannot be normalised: {advice}"

    def score(self, run: Result) -> float:
        """Return a run's score. It is NaN if the references are missing or in the wrong order."""
        if not self.is_normalised:
            return run.score
        low, high = self._ends.get(_drops(run), (math.nan, math.nan))
        is_ordered = high < low if run.lower_is_better else high > low
        return (run.score - low) / (high - low) if is_ordered else math.nan

    @property
    def lower_is_better(self) -> bool:
        """Whether a lower score is better. That is never so for a normalised score."""
        return self._results[0].lower_is_better and not self.is_normalised

    def overall(self, runs: Sequence[Result]) -> Estimate:
        """Return the mean score over the tasks, with its interval over the seeds."""
        found = mean_over_tasks({_drops(run): self.score(run) for run in runs})
        return found if self.is_normalised else within(found, runs[0].limits(runs[0].metric))

    def _shared(self, ours: Sequence[Result], theirs: Sequence[Result]) -> list[Result]:
        """Return our runs on the drops that both rows met.

        If some of those runs can be normalised, return only them.
        """
        met = set(map(_drops, theirs))
        shared = [run for run in ours if _drops(run) in met]
        return [run for run in shared if _drops(run) in self._ends] or shared

    def _gaps(self, ours: Sequence[Result], theirs: Sequence[Result]) -> dict[_Drops, float]:
        rivals = {_drops(run): self.score(run) for run in theirs}
        sign = -1 if self.lower_is_better else 1
        shared = self._shared(ours, theirs)
        return {_drops(run): sign * (self.score(run) - rivals[_drops(run)]) for run in shared}

    def is_ahead(self, ours: Sequence[Result], theirs: Sequence[Result]) -> bool:
        """Whether the first row has the better mean, on the drops that the two share."""
        return sum(self._gaps(ours, theirs).values()) > 0

    def lead(self, ours: Sequence[Result], theirs: Sequence[Result]) -> Lead | None:
        """Return the first row's lead over the second, or None if they share no drops."""
        rivals = {_drops(run): run for run in theirs}
        shared = self._shared(ours, theirs)
        if not shared:
            return None
        difference = mean_over_tasks(self._gaps(ours, theirs))
        by_task = grouped(shared, lambda run: run.task).values()
        scores = [[run.score for run in runs] for runs in by_task]
        their_scores = [[rivals[_drops(run)].score for run in runs] for runs in by_task]
        if shared[0].lower_is_better:
            scores, their_scores = their_scores, scores
        probability = probability_of_improvement(scores, their_scores)
        return Lead(difference, probability, len(by_task), min(map(len, by_task)))


def _is_unchanged(run: Result) -> bool:
    """Whether a rule ran just as it is built in.

    The setting "code" is allowed, because it also lists a user's metrics.
    """
    settings = run.settings if isinstance(run.settings, dict) else {}
    is_plain = settings.keys() <= {"policy", "code"} and settings.get("policy") in (None, run.row)
    return is_plain and run.interface == RAW and not run.wrappers


def mean_over_tasks(values: Mapping[_Drops, float]) -> Estimate:
    """Average each seed's values over the tasks, and take Student's t over the seeds.

    One seed's runs on different tasks may be correlated, so a seed counts as one sample. Only the
    seeds that have every task count, and one undefined value leaves the whole undefined.
    """
    tasks = {task for task, *_ in values}
    by_seed: dict[int, list[float]] = {}
    for (_, _, seed, _), value in values.items():
        by_seed.setdefault(seed, []).append(value)
    means = [np.mean(found) for found in by_seed.values() if len(found) == len(tasks)]
    return student_estimate([] if np.isnan(means).any() else means)
