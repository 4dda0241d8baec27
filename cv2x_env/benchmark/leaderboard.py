"""Results gathered into the tables that every report format shows."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations

from ..core.registry import TASKS, WORLDS
from .marks import marked, marks_text
from .merging import merge, training_mark
from .own_metrics import free_names
from .results import Result
from .statistics import (
    Estimate,
    format_estimate,
    interquartile_mean,
    probability_of_improvement,
    within,
)
from .tables import Table, chosen_rows, with_best

ALL_TASKS = "all tasks"
_MISSING = "-"
_MOST_DRAWN = 8  # lines in a figure, unless a user chooses more


def is_ablation(result: Result) -> bool:
    """Whether its world shows that policy apart from the others."""
    return result.environment in WORLDS and result.policy in WORLDS[result.environment].ablations


class Leaderboard:
    """Interquartile means over runs, with their intervals.

    Tasks of different suites are never averaged: `sections` has a board for each. `rows` chooses
    the policies to show, and gives each its label.
    """

    def __init__(self, results: Iterable[Result], rows: Mapping[str, str] | None = None) -> None:
        self.runs: dict[tuple[str, str], list[Result]] = {}
        self._rows = rows
        for result in sorted(merge(results), key=lambda r: (r.policy, r.seed)):
            if rows is None or result.policy in rows:
                self.runs.setdefault((result.policy, result.task), []).append(result)
        if not self.runs:
            raise ValueError("there are no results to report")
        self.results = [run for runs in self.runs.values() for run in runs]
        self._examples = {task: runs[0] for (_, task), runs in self.runs.items()}
        known = [task for task in TASKS if task in self._examples]
        self.tasks = known + sorted(self._examples.keys() - set(known))
        self.first = self._examples[self.tasks[0]]  # for what a section's results have in common

    def showing(self, rows: Iterable[str] | Mapping[str, str] | None) -> "Leaderboard":
        """A board of these policies alone. A mapping gives each its label."""
        if rows is None:
            return self
        return Leaderboard(self.results, chosen_rows(rows, [run.policy for run in self.results]))

    @cached_property
    def sections(self) -> list["Leaderboard"]:
        """A board for each suite, in which one metric ranks under one protocol; then ablations."""
        groups: dict[tuple[object, ...], list[Result]] = {}
        for run in sorted(
            self.results, key=lambda run: (is_ablation(run), self.tasks.index(run.task))
        ):
            one = self._examples[run.task]
            kind = (one.environment, one.suite, one.metric, one.lower_is_better, one.anonymous)
            groups.setdefault((*kind, is_ablation(run)), []).append(run)
        return [self] if len(groups) == 1 else [Leaderboard(x, self._rows) for x in groups.values()]

    @cached_property
    def estimates(self) -> dict[tuple[str, str, str], Estimate]:
        """By policy, task and metric."""
        found = {
            (policy, task, metric): within(
                interquartile_mean([self._values(policy, task, metric)]), runs[0].limits(metric)
            )
            for (policy, task), runs in self.runs.items()
            for metric in dict.fromkeys((runs[0].metric, *runs[0].labels))
        }
        for policy in {policy: None for policy, _ in self.runs if len(self.sections) == 1}:
            if len(self._tasks_of(policy)) == len(self.tasks):
                scores = [self._values(policy, task) for task in self.tasks]
                limits = self.first.limits(self.first.metric)
                found[policy, ALL_TASKS, self.first.metric] = within(
                    interquartile_mean(scores), limits
                )
        return found

    @cached_property
    def policies(self) -> list[str]:
        """The best first, but the incomplete ones after all others."""
        names = {policy: None for policy, _ in self.runs}
        return sorted(
            names, key=lambda p: (not self.shortfalls(p), self._standing(p)), reverse=True
        )

    @cached_property
    def baselines(self) -> list[str]:
        """Those of its policies that its world sets against all others."""
        suites = (
            WORLDS[self.first.environment].baselines if self.first.environment in WORLDS else {}
        )
        names = suites.get(self.first.suite) or [name for one in suites.values() for name in one]
        return [policy for policy in self.policies if policy in names]

    @cached_property
    def published(self) -> set[str]:
        """The policies that have the project's own rows."""
        return {policy for (policy, _), runs in self.runs.items() if runs[0].published}

    @cached_property
    def newcomers(self) -> set[str]:
        """The policies that a user has brought or run, but for the baselines."""
        own = {policy for (policy, _), runs in self.runs.items() if not runs[0].published}
        return own - set(self.baselines)

    @cached_property
    def drawn(self) -> list[str]:
        """Those that figures show: a user's own, then the baselines, then the best learners."""
        learners = {policy for (policy, _), runs in self.runs.items() if runs[0].curve}
        kinds = (self.newcomers, self.baselines, learners)
        ordered = sorted(self.policies, key=lambda policy: [policy not in one for one in kinds])
        least = len(self.newcomers) + len(self.baselines)
        return ordered if self._rows else ordered[: max(_MOST_DRAWN, least)]

    def _values(self, policy: str, task: str, metric: str | None = None) -> list[float]:
        return [run.metrics.get(metric or run.metric, math.nan) for run in self.runs[policy, task]]

    def _tasks_of(self, policy: str) -> list[str]:
        return [task for task in self.tasks if (policy, task) in self.runs]

    def _standing(self, policy: str) -> float:
        """The mean share of rivals that it beats on a task, so that partial entries rank too."""

        def score(name: str, task: str) -> float:
            example = self._examples[task]
            mean = self.estimates[name, task, example.metric]["mean"]
            return -math.inf if mean is None else -mean if example.lower_is_better else mean

        shares = []
        for task in self._tasks_of(policy):
            rivals = [name for name, its in self.runs if its == task and name != policy]
            beaten = sum(score(policy, task) > score(rival, task) for rival in rivals)
            shares.append(beaten / max(len(rivals), 1))
        return sum(shares) / len(shares)

    def marks(self, policy: str) -> str:
        """Those of any of its runs, such as "centralized, shortlist"."""
        rows = [self.runs[policy, task] for task in self._tasks_of(policy)]
        marks = (mark for runs in rows for run in runs for mark in run.marks)
        return marks_text([*marks, *map(training_mark, rows)])

    def shortfalls(self, policy: str, task: str | None = None) -> str:
        """Why it is incomplete, on one task or on any of its own; empty if it is not."""
        found: list[str] = []
        for runs in (
            self.runs[policy, its] for its in ([task] if task else self._tasks_of(policy))
        ):
            found += [reason for run in runs for reason in run.shortfalls]
            seeds = [run.seed for run in runs]
            if seeds != list(range(len(seeds))) and not runs[0].failures:
                found.append(f"seeds {' '.join(map(str, seeds))} are not the first")
        return marks_text(found)

    def name(self, policy: str) -> str:
        """What `rows` calls it."""
        return self._rows[policy] if self._rows else policy

    def label(self, policy: str) -> str:
        """The policy's name with its marks."""
        name = marked(self.name(policy), [self.marks(policy)])
        return f"{name} [incomplete]" if self.shortfalls(policy) else name

    def training(self, policy: str, task: str | None = None) -> str:
        """How many steps it learnt from, on one task or on each of its own."""
        runs = [
            run
            for its in ([task] if task else self._tasks_of(policy))
            for run in self.runs[policy, its]
        ]
        if any(not run.curve and run.stated_steps is None for run in runs):
            return "not stated"
        least, most = (pick(run.training_steps for run in runs) for pick in (min, max))
        return "none" if not most else f"{most:,}" if least == most else f"{least:,} to {most:,}"

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """For each higher and lower policy, the chance that a run of the higher does better."""
        found = {}
        for pair in combinations(self.policies, 2):
            shared = [task for task in self._tasks_of(pair[0]) if (pair[1], task) in self.runs]
            shared = [task for task in shared if self._are_equals(*pair, task)]
            if shared:
                names = pair[::-1] if self.first.lower_is_better else pair
                first, second = ([self._values(name, task) for task in shared] for name in names)
                found[pair] = probability_of_improvement(first, second)
        return found

    def _are_equals(self, first: str, second: str, task: str) -> bool:
        """Whether both are complete, or fall short alike by running fewer episodes."""
        ours, theirs = (self.shortfalls(policy, task) for policy in (first, second))
        return ours == theirs and not any(run.failures for run in self.runs[first, task])

    def tables(self) -> list[Table]:
        """For each section: the scores, the probabilities of improvement, each task in detail."""
        return [
            table
            for board in self.sections
            for table in (board._scores(), board._improvement(), *map(board._detail, board.tasks))
        ]

    def overview(self) -> Table:
        """One section's scores alone, for the policies that have all its tasks."""
        whole = [p for p in self.policies if len(self._tasks_of(p)) == len(self.tasks)]
        means = [
            [self.estimates[p, task, self.first.metric]["mean"] for task in self.tasks]
            for p in whole
        ]
        columns = [
            with_best(
                [_MISSING if x is None else f"{x:.2f}" for x in column],
                column,
                self.first.lower_is_better,
            )
            for column in zip(*means, strict=True)
        ]
        rows = list(map(list, zip(map(self.label, whole), *columns, strict=True)))
        title = f"The {self.first.suite} tasks, by {self._ranking}"
        return Table(title, ["policy", *self.tasks], rows)

    @property
    def _ranking(self) -> str:
        return self.first.metric + " (lower is better)" * self.first.lower_is_better

    def _column(self, policies: list[str], task: str, metric: str) -> list[str]:
        """The best is marked where it is known which way is better, and among complete runs."""
        cells = [self._cell(policy, task, metric) for policy in policies]
        world, lower_is_better = WORLDS.get(self.first.environment), self.first.lower_is_better
        if metric != self.first.metric:
            is_own = any(metric in run.own_metrics for run in self.results)
            if world is None or is_own or not world.lower_is_better:
                return cells
            lower_is_better = world.less_is_better(metric)
        found = [
            None if self.shortfalls(p) else self.estimates.get((p, task, metric)) for p in policies
        ]
        return with_best(cells, [one and one["mean"] for one in found], lower_is_better)

    def _cell(self, policy: str, task: str, metric: str) -> str:
        estimate = self.estimates.get((policy, task, metric))
        if estimate is None or all(
            metric not in run.metrics for run in self.runs.get((policy, task), [self.first])
        ):
            return _MISSING
        return format_estimate(estimate, 1 if abs(estimate["mean"] or 0) >= 5 else 3)

    def _scores(self) -> Table:
        columns = [*self.tasks, ALL_TASKS] if len(self.tasks) > 1 else self.tasks
        figures = [self._column(self.policies, task, self.first.metric) for task in columns]
        rows = [
            [self.label(policy), *cells, self.training(policy)]
            for policy, *cells in zip(self.policies, *figures, strict=True)
        ]
        title = f"{self._ranking}: interquartile mean [95% interval]"
        header = ["policy", *columns, f"training {self.first.step_name}"]
        if any(reasons := [self.shortfalls(policy) for policy in self.policies]):
            header.append("incomplete, so ranked last")
            rows = [[*row, reason] for row, reason in zip(rows, reasons, strict=True)]
        return Table(title, header, rows)

    def _improvement(self) -> Table:
        rivals = self.baselines or self.policies[:3]
        direction = "lower" if self.first.lower_is_better else "higher"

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
            f"Probability that a run scores {direction}, on the tasks that both have",
            ["policy", *(f"than {(self._rows or {}).get(rival, rival)}" for rival in rivals)],
            [[self.label(p), *(cell(p, rival) for rival in rivals)] for p in self.policies],
        )

    def _detail(self, task: str) -> Table:
        example, policies = (
            self._examples[task],
            [p for p in self.policies if (p, task) in self.runs],
        )
        firsts = [self.runs[policy, task][0] for policy in policies]
        fullest = sorted(firsts, key=lambda run: -len(run.labels))
        shown = {name: label for run in fullest for name, label in run.labels.items()}
        shown.pop(example.metric, None)
        columns = {
            "seeds": [str(len(self.runs[policy, task])) for policy in policies],
            "episodes": [f"{run.episodes:,}" for run in firsts],
            f"training {example.step_name}": [self.training(policy, task) for policy in policies],
        }
        places = [marks_text(run.trained_on or "" for run in self.runs[p, task]) for p in policies]
        if any(places):
            columns["trained on"] = [place or _MISSING for place in places]
        if any(run.bytes_uploaded is not None for run in firsts):
            columns["MB uploaded"] = [uploaded_mb(self.runs[policy, task]) for policy in policies]
        columns["source"] = ["published" if run.published else "own" for run in firsts]
        figures = [self._column(policies, task, metric) for metric in shown]
        rows = zip(map(self.label, policies), *figures, *columns.values(), strict=True)
        own = {name for run in firsts for name in run.own_metrics}
        ours = ["policy", *columns, *(label for name, label in shown.items() if name not in own)]
        shown |= free_names([name for name in shown if name in own], ours)
        header = ["policy", *shown.values(), *columns]
        return Table(f"{task}, version {example.task_version}", header, list(map(list, rows)))


def uploaded_mb(runs: Iterable[Result]) -> str:
    """The mean over the runs that state it, as a table's cell."""
    stated = [run.bytes_uploaded for run in runs if run.bytes_uploaded is not None]
    if not stated:
        return _MISSING
    mean_mb = sum(stated) / len(stated) / 1e6
    return f"{mean_mb:.2g}" if 0 < mean_mb < 1 else f"{mean_mb:,.1f}"
