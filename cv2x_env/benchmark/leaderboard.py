"""Results gathered into sections, with the order of their rows and their tables."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations

from ..core.registry import TASKS, WORLDS
from .merging import grouped, merge, shares_its_name
from .own_metrics import free_names
from .pairing import Lead, Scale, on_shared_seeds
from .report_rows import Row, described, uploaded_mb
from .results import Result
from .returns import RETURN
from .statistics import Estimate, format_estimate, student_estimate
from .tables import MISSING, Rows, Table, chosen_rows, with_best
from .tracks import OPEN

ALL_TASKS = "all tasks"
_MOST_DRAWN = 8  # A figure has at most this many lines, unless a user chooses more.


class Leaderboard:
    """Merged results, in sections whose rows can be compared.

    Tasks of different suites are never averaged. Ablations, older versions of tasks, longer
    evaluations and scenarios that share a name have sections of their own. `rows` chooses the
    policies that the sections show, and a mapping gives each its label. `results` always holds
    every result.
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
            definition = WORLDS.get(run.environment)
            return SectionKind(
                is_ablation=definition is not None and run.row in definition.ablations,
                older_version=run.task_version if run.task_version < newest[run.task] else 0,
                more_episodes=run.episodes if run.episodes > run.wanted_episodes else 0,
                namesake=run.task if shares_its_name(run) else "",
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
        self.sections = [Section(one, groups[one], labels, self.results) for one in order]


@dataclasses.dataclass(frozen=True)
class SectionKind:
    """What the runs of one section have in common. `older_version` is 0 for present tasks."""

    is_ablation: bool
    older_version: int
    more_episodes: int  # It is the number of episodes if the task asks for fewer, and otherwise 0.
    namesake: str  # It is the task if another scenario has the same name, and otherwise empty.
    protocol: tuple[object, ...]


class Section:
    """Rows on tasks that one metric ranks, with means over the seeds that the rows share.

    `every_result` also has the rows that are not shown, which a normalised score may refer to.
    """

    def __init__(
        self,
        kind: SectionKind,
        results: Sequence[Result],
        labels: Mapping[str, str],
        every_result: Sequence[Result],
    ) -> None:
        self.kind = kind
        self.results = results
        self.first = results[0]  # It stands for what all the results have in common.
        self.tasks = list(grouped(results, lambda run: run.task))
        self.runs = grouped(on_shared_seeds(results), lambda run: (run.row, run.task))
        self.rows = {
            policy: Row(runs, labels.get(policy))
            for policy, runs in sorted(grouped(results, lambda run: run.row).items())
        }
        self.scale = Scale(results, every_result)
        self._is_chosen = bool(labels)
        self._definition = WORLDS.get(self.first.environment)

    def _shown_runs(self, policy: str) -> list[Result]:
        return [run for task in self.tasks for run in self.runs.get((policy, task), ())]

    def _has_every_task(self, policy: str) -> bool:
        return all((policy, task) in self.runs for task in self.tasks)

    def has_one_return(self, task: str) -> bool:
        """Whether every row's `return` on this task sums the same reward."""
        runs = (run for run in self.results if run.task == task and RETURN in run.metrics)
        return len({run.return_settings for run in runs}) == 1

    @cached_property
    def estimates(self) -> dict[tuple[str, str, str], Estimate]:
        """The estimates by policy, task and metric. A row with every task also has `ALL_TASKS`."""
        found = {}
        with_return = set(filter(self.has_one_return, self.tasks))
        for (policy, task), runs in self.runs.items():
            first = runs[0]
            metrics = [first.metric, *first.labels]
            metrics += [RETURN] * (task in with_return and RETURN in first.metrics)
            for metric in metrics:
                values = [run.metrics.get(metric, math.nan) for run in runs]
                found[policy, task, metric] = student_estimate(values, first.limits(metric))
        for policy in filter(self._has_every_task, self.rows):
            overall = self.scale.overall(self._shown_runs(policy))
            found[policy, ALL_TASKS, self.first.metric] = overall
        return found

    def mean(self, policy: str, task: str) -> float | None:
        """Return a policy's mean of the ranking metric on a task or on `ALL_TASKS`, or None."""
        found = self.estimates.get((policy, task, self.first.metric))
        return found["mean"] if found else None

    @cached_property
    def policies(self) -> list[str]:
        """The names of the rows from best to worst, with the incomplete rows after all others."""
        complete = [policy for policy, row in self.rows.items() if not row.shortfalls]
        return self._ranked(complete) + self._ranked([x for x in self.rows if x not in complete])

    def _ranked(self, policies: Sequence[str]) -> list[str]:
        """Sort rows by putting each before the first one that it leads on their shared drops.

        This also gives a place to a row that lacks a task. Rows that share no drops keep the order
        of their own means.
        """

        def standing(policy: str) -> tuple[int, float]:
            runs = self._shown_runs(policy)
            mean = student_estimate([run.score for run in runs])["mean"]
            sign = 1 if self.first.lower_is_better else -1
            return -len({run.task for run in runs}), math.inf if mean is None else sign * mean

        def leads(policy: str, rival: str) -> bool:
            return self.scale.is_ahead(self._shown_runs(policy), self._shown_runs(rival))

        order: list[str] = []
        for policy in sorted(policies, key=standing):
            beaten = (place for place, rival in enumerate(order) if leads(policy, rival))
            order.insert(next(beaten, len(order)), policy)
        return order

    def on_track(self, track: str) -> list[str]:
        """Return the rows that kept to a track, or the open rows, from best to worst."""
        return [policy for policy in self.policies if self.rows[policy].track == track]

    @cached_property
    def baselines(self) -> list[str]:
        """The rows that are the environment's baselines for this suite."""
        suites = self._definition.baselines if self._definition else {}
        names = suites.get(self.first.suite) or [name for one in suites.values() for name in one]
        return [policy for policy in self.policies if policy in names]

    @cached_property
    def newcomers(self) -> set[str]:
        """The rows that a user has run, except for the baselines."""
        return {run.row for run in self.results if not run.published} - set(self.baselines)

    @cached_property
    def drawn(self) -> list[str]:
        """The policies that figures show: a user's own, the baselines, then rivals that learn."""
        learners = {run.row for run in self.results if run.curve}
        tracks = {self.rows[policy].track for policy in self.newcomers} - {OPEN}
        rivals = {policy for track in tracks for policy in self.on_track(track)}
        kinds = (self.newcomers, self.baselines, rivals, learners)
        ordered = sorted(self.policies, key=lambda policy: [policy not in one for one in kinds])
        least = len({*self.newcomers, *self.baselines, *rivals})
        return ordered if self._is_chosen else ordered[: max(_MOST_DRAWN, least)]

    def lead(self, policy: str, rival: str) -> Lead | None:
        """Compare a row with another, on all the seeds and drops that the two share.

        The result is None if they share none. It is also None if either row is incomplete for any
        reason other than having too few episodes.
        """
        rows = self.rows[policy], self.rows[rival]
        if policy == rival or not all(row.can_be_paired for row in rows):
            return None
        return self.scale.lead(rows[0].runs, rows[1].runs)

    @cached_property
    def leads(self) -> dict[tuple[str, str], Lead]:
        """The lead of each row over each lower row that it can be compared with."""
        pairs = {pair: self.lead(*pair) for pair in combinations(self.policies, 2)}
        return {pair: lead for pair, lead in pairs.items() if lead}

    @property
    def title(self) -> str:
        """The section's title, which names the suite, the environment and any older version."""
        opening = "Ablations on the" if self.kind.is_ablation else "The"
        return f"{opening} {self.first.suite} tasks of {self.first.environment}{self._version}"

    @property
    def _version(self) -> str:
        older = self.kind.older_version
        episodes = self.kind.more_episodes
        words = f", at the older version {older}" if older else ""
        if episodes:
            words += f", on {episodes:,} episodes"
        if self.kind.namesake:
            words += f", on {self.kind.namesake}"
        return words

    @property
    def seeds_note(self) -> str:
        """The words that a title adds if some rows have more seeds than are shown."""
        is_cut = sum(map(len, self.runs.values())) < len(self.results)
        return ", on the seeds that all rows share" * is_cut

    def _table(
        self, title: str, policies: list[str], columns: Iterable[tuple[str, Sequence[str]]]
    ) -> Table:
        labels = [self.rows[policy].label for policy in policies]
        return Table.of_columns(title, [("policy", labels), *columns])

    def _column(
        self, policies: list[str], task: str, metric: str, references: Sequence[str] = ()
    ) -> list[str]:
        """Return one metric's cells. The best complete row is marked, if the metric has a best."""
        cells = []
        means = []
        for policy in policies:
            found = self.estimates.get((policy, task, metric))
            runs = self.runs.get((policy, task), [self.first])
            if found and any(metric in run.metrics for run in runs):
                cells.append(format_estimate(found, 1 if abs(found["mean"] or 0) >= 5 else 3))
            else:
                cells.append(MISSING)
            competes = policy not in references and not self.rows[policy].shortfalls
            means.append(found["mean"] if found and competes else None)
        if task == ALL_TASKS:
            return with_best(cells, means, self.scale.lower_is_better)
        if metric == self.first.metric:
            return with_best(cells, means, self.first.lower_is_better)
        is_own = any(metric in run.own_metrics for run in self.results)
        if is_own or not (self._definition and self._definition.lower_is_better):
            return cells
        return with_best(cells, means, self._definition.less_is_better(metric))

    def scores(self, track: str | None = None, tasks: Sequence[str] = ()) -> Table:
        """Return the table of the ranking metric, with a column for each of `tasks`.

        `tasks` may hold `ALL_TASKS`, and by default the table has every column. With a `track` it
        has only that track's rows, and after them the baselines as references.
        """
        names = tasks or [*[ALL_TASKS] * (len(self.tasks) > 1), *self.tasks]
        references = [] if track in (None, OPEN) else self.baselines
        policies = self.policies if track is None else self.on_track(track)
        policies = [x for x in policies if x not in references] + references
        policies = [x for x in policies if any((x, task) in self.runs for task in names)]
        title = self.first.metric + " (lower is better)" * self.first.lower_is_better
        title += f"{self._version}: mean [95% interval]{self.seeds_note}"
        if ALL_TASKS in names:
            title += f". The column {ALL_TASKS} has the mean over {len(self.tasks)} tasks of the "
            title += self.scale.name + self.scale.note
        columns = [(x, self._column(policies, x, self.first.metric, references)) for x in names]
        # The facts are worked out for all rows, so that the tracks' tables have the same columns.
        facts = described(list(self.rows.values()))
        if any(reasons := [row.shortfalls for row in self.rows.values()]):
            facts["incomplete, so ranked last"] = reasons
        for heading, cells in facts.items():
            of_row = dict(zip(self.rows, cells, strict=True))
            columns.append((heading, [of_row[policy] for policy in policies]))
        return self._table(title, policies, columns)

    def newcomers_leads(self) -> Table:
        """Return a table of each user's row against the rest of its track and the baselines."""
        pairs = []
        for policy in (policy for policy in self.policies if policy in self.newcomers):
            track = self.rows[policy].track
            rivals = [] if track == OPEN else self.on_track(track)
            pairs += [(policy, x) for x in rivals + (self.baselines or self.policies[:3])]
        return self.leads_table(pairs)

    def leads_table(self, pairs: Iterable[tuple[str, str]]) -> Table:
        """Return a table of each pair's difference on the drops that both met. It may be empty."""
        header = ["row", "against", "lead", "probability of a better run", "tasks", "seeds"]
        rows = [
            [
                self.rows[policy].label,
                self.rows[rival].label,
                format_estimate(lead.difference),
                format_estimate(lead.probability, 2),
                str(lead.tasks),
                str(lead.seeds),
            ]
            for policy, rival in pairs
            if (lead := self.lead(policy, rival))
        ]
        title = f"Leads in {self.scale.name}, on the drops that both rows met: mean [95% interval]"
        return Table(title + self.scale.note, header, rows)

    def detail(self, task: str) -> Table:
        """Return a table of one task's other metrics, and of how each row was trained and run."""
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
        if self.has_one_return(task) and self.first.metric != RETURN:
            headings.setdefault(RETURN, RETURN)
        else:
            headings.pop(RETURN, None)
        own = [name for name in headings if any(name in run.own_metrics for run in firsts)]
        ours = [label for name, label in headings.items() if name not in own]
        headings |= free_names(own, ["policy", *facts, *ours])
        figures = [(text, self._column(policies, task, name)) for name, text in headings.items()]
        title = f"{task}, version {firsts[0].task_version}"
        return self._table(title, policies, [*figures, *facts.items()])
