"""Results gathered into the tables that every report format shows."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations

from ..core.registry import TASKS, WORLDS
from .merging import grouped, merge
from .own_metrics import free_names
from .report_rows import Row, described, uploaded_mb
from .results import Result
from .statistics import Estimate, format_estimate, interquartile_mean, probability_of_improvement
from .tables import MISSING, Rows, Table, chosen_rows, with_best

ALL_TASKS = "all tasks"
_MOST_DRAWN = 8  # lines in a figure, unless a user chooses more


class Leaderboard:
    """Merged results, in sections whose rows can be compared.

    Tasks of different suites are never averaged. Ablations and older versions of tasks have
    sections of their own, after the others. `rows` chooses the policies that the sections show,
    and a mapping gives each its label. `results` always holds all.
    """

    def __init__(self, results: Iterable[Result], rows: Rows | None = None) -> None:
        self.results = sorted(merge(results), key=lambda run: (run.row, run.task, run.seed))
        if not self.results:
            raise ValueError("there are no results to report")
        labels = (
            {} if rows is None else chosen_rows(rows, [(x.policy, x.row) for x in self.results])
        )
        newest = {name: task.version for name, task in TASKS.items()}
        for run in self.results:
            newest[run.task] = max(newest.get(run.task, 0), run.task_version)
        places = {
            task: place
            for place, task in enumerate([*TASKS, *sorted(newest.keys() - TASKS.keys())])
        }

        def kind(run: Result) -> SectionKind:
            world = WORLDS.get(run.environment)
            return SectionKind(
                is_ablation=world is not None and run.row in world.ablations,
                older_version=run.task_version if run.task_version < newest[run.task] else 0,
                protocol=(
                    run.environment,
                    run.suite,
                    run.metric,
                    run.lower_is_better,
                    run.anonymous,
                ),
            )

        shown = [run for run in self.results if not labels or run.row in labels]
        groups = grouped(sorted(shown, key=lambda run: places[run.task]), kind)
        order = sorted(groups, key=lambda one: (one.older_version, one.is_ablation))
        self.sections = [Section(one, groups[one], labels) for one in order]


@dataclasses.dataclass(frozen=True)
class SectionKind:
    """What the runs of one section have in common. `older_version` is 0 for present tasks."""

    is_ablation: bool
    older_version: int
    protocol: tuple[object, ...]


class Section:
    """Policies on tasks that one metric ranks: interquartile means over runs, with intervals."""

    def __init__(
        self, kind: SectionKind, results: Sequence[Result], labels: Mapping[str, str]
    ) -> None:
        self.kind = kind
        self.results = results
        self.first = results[0]  # It stands for what all the results have in common.
        self.tasks = list(grouped(results, lambda run: run.task))
        self.runs = grouped(results, lambda run: (run.row, run.task))
        self.rows = {
            policy: Row(runs, labels.get(policy))
            for policy, runs in sorted(grouped(results, lambda run: run.row).items())
        }
        self._is_chosen = bool(labels)
        self._world = WORLDS.get(self.first.environment)

    @cached_property
    def estimates(self) -> dict[tuple[str, str, str], Estimate]:
        """By policy, task and metric. A policy that has every task also has `ALL_TASKS`."""
        found = {
            (policy, task, metric): self._estimate(policy, [task], metric)
            for (policy, task), runs in self.runs.items()
            for metric in dict.fromkeys((runs[0].metric, *runs[0].labels))
        }
        ranking = self.first.metric
        for policy in self.rows:
            if self._tasks_of(policy) == self.tasks:
                found[policy, ALL_TASKS, ranking] = self._estimate(policy, self.tasks, ranking)
        return found

    def _estimate(self, policy: str, tasks: Sequence[str], metric: str) -> Estimate:
        limits = self.runs[policy, tasks[0]][0].limits(metric)
        return interquartile_mean(self._values(policy, tasks, metric), limits)

    def _values(self, policy: str, tasks: Sequence[str], metric: str) -> list[list[float]]:
        """A metric in each run, for each of these tasks."""
        return [[run.metrics.get(metric, math.nan) for run in self.runs[policy, x]] for x in tasks]

    def _tasks_of(self, policy: str) -> list[str]:
        return [task for task in self.tasks if (policy, task) in self.runs]

    @cached_property
    def policies(self) -> list[str]:
        """The best first, but the incomplete ones after all others."""
        return sorted(self.rows, key=lambda p: (bool(self.rows[p].shortfalls), -self._standing(p)))

    def _standing(self, policy: str) -> float:
        """The mean share of rivals that it beats on a task, so that partial entries rank too."""

        def score(name: str, task: str) -> float:
            mean = self.estimates[name, task, self.first.metric]["mean"]
            return -math.inf if mean is None else -mean if self.first.lower_is_better else mean

        shares = []
        for task in self._tasks_of(policy):
            rivals = [name for name, its in self.runs if its == task and name != policy]
            beaten = sum(score(policy, task) > score(rival, task) for rival in rivals)
            shares.append(beaten / max(len(rivals), 1))
        return sum(shares) / len(shares)

    @cached_property
    def baselines(self) -> list[str]:
        """The policies that the environment sets against all others."""
        suites = self._world.baselines if self._world else {}
        names = suites.get(self.first.suite) or [name for one in suites.values() for name in one]
        return [policy for policy in self.policies if policy in names]

    @cached_property
    def newcomers(self) -> set[str]:
        """The policies that a user has brought or run, but for the baselines."""
        return {run.row for run in self.results if not run.published} - set(self.baselines)

    @cached_property
    def drawn(self) -> list[str]:
        """The policies that figures show: a user's own, the baselines, then the best learners."""
        learners = {run.row for run in self.results if run.curve}
        kinds = (self.newcomers, self.baselines, learners)
        ordered = sorted(self.policies, key=lambda policy: [policy not in one for one in kinds])
        least = len(self.newcomers) + len(self.baselines)
        return ordered if self._is_chosen else ordered[: max(_MOST_DRAWN, least)]

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """For each higher and lower policy, the chance that a run of the higher does better."""
        pairs = {pair: self.improvement(*pair) for pair in combinations(self.policies, 2)}
        return {pair: chance for pair, chance in pairs.items() if chance}

    def improvement(self, policy: str, rival: str) -> Estimate | None:
        """The chance that a run of `policy` does better, or None if no task can compare the two.

        A task can if both are complete on it, or fall short alike by running fewer episodes.
        """
        tasks = [
            task
            for task in self._tasks_of(policy)
            if rival != policy
            and (rival, task) in self.runs
            and Row(self.runs[policy, task]).shortfalls == Row(self.runs[rival, task]).shortfalls
            and not any(run.failures for run in self.runs[policy, task])
        ]
        names = (rival, policy) if self.first.lower_is_better else (policy, rival)
        higher, lower = (self._values(name, tasks, self.first.metric) for name in names)
        return probability_of_improvement(higher, lower) if tasks else None

    @property
    def title(self) -> str:
        """It names the suite, the environment and any older version."""
        opening = "Ablations on the" if self.kind.is_ablation else "The"
        return f"{opening} {self.first.suite} tasks of {self.first.environment}{self._version}"

    @property
    def _version(self) -> str:
        older = self.kind.older_version
        return f", at the older version {older}" if older else ""

    @property
    def _ranking(self) -> str:
        return self.first.metric + " (lower is better)" * self.first.lower_is_better

    def tables(self) -> list[Table]:
        """The scores, the probabilities of improvement, and then each task in detail."""
        return [self._scores(), self._improvements(), *map(self._detail, self.tasks)]

    def overview(self) -> Table:
        """The scores alone, for the policies that have all the tasks."""
        whole = [policy for policy in self.policies if self._tasks_of(policy) == self.tasks]
        columns = []
        for task in self.tasks:
            means = [self.estimates[policy, task, self.first.metric]["mean"] for policy in whole]
            cells = [MISSING if mean is None else f"{mean:.2f}" for mean in means]
            columns.append((task, with_best(cells, means, self.first.lower_is_better)))
        return self._table(f"{self.title}, by {self._ranking}", whole, columns)

    def _table(
        self, title: str, policies: list[str], columns: Iterable[tuple[str, Sequence[str]]]
    ) -> Table:
        labels = [self.rows[policy].label for policy in policies]
        return Table.of_columns(title, [("policy", labels), *columns])

    def _column(self, policies: list[str], task: str, metric: str) -> list[str]:
        """The best is marked where it is known which way is better, and among complete runs."""
        cells, means = [], []
        for policy in policies:
            found = self.estimates.get((policy, task, metric))
            runs = self.runs.get((policy, task), [self.first])
            if found and any(metric in run.metrics for run in runs):
                cells.append(format_estimate(found, 1 if abs(found["mean"] or 0) >= 5 else 3))
            else:
                cells.append(MISSING)
            means.append(found["mean"] if found and not self.rows[policy].shortfalls else None)
        if metric == self.first.metric:
            return with_best(cells, means, self.first.lower_is_better)
        is_own = any(metric in run.own_metrics for run in self.results)
        if is_own or not (self._world and self._world.lower_is_better):
            return cells
        return with_best(cells, means, self._world.less_is_better(metric))

    def _scores(self) -> Table:
        tasks = [*self.tasks, ALL_TASKS] if len(self.tasks) > 1 else self.tasks
        rows = [self.rows[policy] for policy in self.policies]
        columns = [(task, self._column(self.policies, task, self.first.metric)) for task in tasks]
        columns += described(rows).items()
        if any(reasons := [row.shortfalls for row in rows]):
            columns.append(("incomplete, so ranked last", reasons))
        title = f"{self._ranking}{self._version}: interquartile mean [95% interval]"
        return self._table(title, self.policies, columns)

    def _improvements(self) -> Table:
        columns = []
        for rival in self.baselines or self.policies[:3]:
            chances = (self.improvement(policy, rival) for policy in self.policies)
            cells = [format_estimate(chance, 2) if chance else MISSING for chance in chances]
            columns.append((f"than {self.rows[rival].name}", cells))
        direction = "lower" if self.first.lower_is_better else "higher"
        title = f"Probability that a run scores {direction}, on the tasks that both have"
        return self._table(title, self.policies, columns)

    def _detail(self, task: str) -> Table:
        policies = [policy for policy in self.policies if (policy, task) in self.runs]
        rows = [Row(self.runs[policy, task]) for policy in policies]
        firsts = [row.runs[0] for row in rows]
        facts = {
            "seeds": [str(len(row.runs)) for row in rows],
            "episodes": [f"{run.episodes:,}" for run in firsts],
            **described(rows, in_full=True),
        }
        if any(run.bytes_uploaded is not None for run in firsts):
            facts["MB uploaded"] = [uploaded_mb(row.runs) for row in rows]
        facts["source"] = ["published" if run.published else "own" for run in firsts]
        fullest = sorted(firsts, key=lambda run: -len(run.labels))
        headings = {name: label for run in fullest for name, label in run.labels.items()}
        headings.pop(self.first.metric, None)
        own = [name for name in headings if any(name in run.own_metrics for run in firsts)]
        ours = [label for name, label in headings.items() if name not in own]
        headings |= free_names(own, ["policy", *facts, *ours])
        figures = [(text, self._column(policies, task, name)) for name, text in headings.items()]
        title = f"{task}, version {firsts[0].task_version}"
        return self._table(title, policies, [*figures, *facts.items()])
