"""Results gathered into the tables that every report format shows."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from .results import MAIN_METRICS, Result, merge
from .statistics import Estimate, format_estimate, interquartile_mean, probability_of_improvement
from .tasks import TASKS

ALL_TASKS = "all tasks"
_MISSING = "-"


class Table(NamedTuple):
    """Plain text, which each format escapes in its own way."""

    title: str
    header: list[str]
    rows: list[list[str]]


class Leaderboard:
    """Interquartile means over runs, with stratified bootstrap intervals."""

    def __init__(self, results: Iterable[Result]) -> None:
        self.runs: dict[tuple[str, str], list[Result]] = {}
        for result in sorted(merge(results), key=lambda r: (r.policy, r.seed)):
            self.runs.setdefault((result.policy, result.task), []).append(result)
        if not self.runs:
            raise ValueError("there are no results to report")
        found = {task for _, task in self.runs}
        self.tasks = [task for task in TASKS if task in found] + sorted(found - set(TASKS))
        self.estimates: dict[tuple[str, str, str], Estimate] = {
            (policy, task, metric): interquartile_mean([self._values(policy, task, metric)])
            for policy, task in self.runs
            for metric in MAIN_METRICS
        }
        policies = list(dict.fromkeys(policy for policy, _ in self.runs))
        for policy in policies:
            if len(self._tasks_of(policy)) == len(self.tasks):
                scores = [self._values(policy, task) for task in self.tasks]
                self.estimates[policy, ALL_TASKS, "score"] = interquartile_mean(scores)
        self.policies = sorted(policies, key=self._standing, reverse=True)

    def _values(self, policy: str, task: str, metric: str = "score") -> list[float]:
        return [result.metrics[metric] for result in self.runs[policy, task]]

    def _tasks_of(self, policy: str) -> list[str]:
        return [task for task in self.tasks if (policy, task) in self.runs]

    def _standing(self, policy: str) -> float:
        """The mean share of rivals that it beats on a task, so that partial entries rank too."""

        def score(name: str, task: str) -> float:
            return self.estimates[name, task, "score"]["mean"] or 0

        shares = []
        for task in self._tasks_of(policy):
            rivals = [name for name, other_task in self.runs if other_task == task]
            shares.append(sum(score(policy, task) > score(r, task) for r in rivals) / len(rivals))
        return sum(shares) / len(shares)

    def label(self, policy: str) -> str:
        """The policy's name, marked if it sees the snapshot."""
        central = any(self.runs[policy, task][0].centralized for task in self._tasks_of(policy))
        return f"{policy} (centralized)" if central else policy

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """For each higher and lower policy, the chance that a run of the higher scores more."""
        found = {}
        for pair in combinations(self.policies, 2):
            shared = [task for task in self._tasks_of(pair[0]) if (pair[1], task) in self.runs]
            if shared:
                first, second = ([self._values(name, task) for task in shared] for name in pair)
                found[pair] = probability_of_improvement(first, second)
        return found

    def tables(self) -> list[Table]:
        """The scores, the probabilities of improvement, then each task in detail."""
        return [self._scores(), self._improvement(), *map(self._detail, self.tasks)]

    def _cell(self, policy: str, task: str, metric: str) -> str:
        estimate = self.estimates.get((policy, task, metric))
        digits = 1 if metric == "sum_capacity" else 3
        return format_estimate(estimate, digits) if estimate else _MISSING

    def _scores(self) -> Table:
        columns = [*self.tasks, ALL_TASKS] if len(self.tasks) > 1 else self.tasks
        rows = [
            [self.label(policy), *(self._cell(policy, task, "score") for task in columns)]
            for policy in self.policies
        ]
        return Table("Score: interquartile mean [95% interval]", ["policy", *columns], rows)

    def _improvement(self) -> Table:
        rivals: list[str] = [p for p in ("packing", "turns", "blind-turns") if p in self.policies]
        rivals = rivals or self.policies[:3]

        def cell(policy: str, rival: str) -> str:
            if (policy, rival) in self.improvements:
                return format_estimate(self.improvements[policy, rival], 2)
            reverse = self.improvements.get((rival, policy))
            if reverse is None:
                return _MISSING
            ends = (reverse["mean"], reverse["ci_low"], reverse["ci_high"])
            mean, low, high = (None if value is None else 1 - value for value in ends)
            return format_estimate(Estimate(mean=mean, ci_low=high, ci_high=low), 2)

        return Table(
            "Probability that a run scores higher, on the tasks that both have",
            ["policy", *(f"than {rival}" for rival in rivals)],
            [[self.label(p), *(cell(p, rival) for rival in rivals)] for p in self.policies],
        )

    def _detail(self, task: str) -> Table:
        rows = []
        for policy in self.policies:
            if runs := self.runs.get((policy, task)):
                figures = (self._cell(policy, task, metric) for metric in MAIN_METRICS[1:])
                effort = (len(runs), runs[0].episodes, runs[0].training_steps)
                rows.append([self.label(policy), *figures, *(f"{count:,}" for count in effort)])
                version = runs[0].task_version
        header = ["policy", "sum capacity (bit/s/Hz)", "satisfied rate", "seeds", "episodes"]
        return Table(f"{task}, version {version}", [*header, "training subframes"], rows)
