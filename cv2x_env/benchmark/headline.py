"""The two summaries of a leaderboard: algorithms against tracks, and the tasks that are solved."""

from collections.abc import Sequence

from ..core.registry import suite_tasks
from .leaderboard import ALL_TASKS, Section
from .report_rows import known_steps
from .statistics import format_estimate
from .tables import MISSING, Table, with_best
from .tracks import OPEN, TRACK_SUITE, TRACKS

SOLVED_WITHIN = 0.05  # This is a fraction of the best row's score.


def headline(section: Section) -> Table | None:
    """Return a table of each algorithm's score over all tasks, with a column for each track.

    The open rows follow, and then the rules. Only rows that ran on every task have a line. The
    result is None unless the section has exactly the tasks of the tracks.
    """
    tasks = [task.name for task in suite_tasks(TRACK_SUITE)]
    if section.tasks != tasks or section.kind.is_ablation or not section.scale.is_normalised:
        return None
    whole = [policy for policy in section.policies if section.mean(policy, ALL_TASKS) is not None]
    whole.sort(key=lambda x: (section.rows[x].track == OPEN, _is_rule(section, x)))
    lines: dict[tuple[str, bool], dict[str, str]] = {}  # A line maps tracks to rows.
    for policy in whole:
        row = section.rows[policy]
        label = row.label if row.track == OPEN else row.label.replace(f"@{row.track}", "", 1)
        lines.setdefault((label, row.track == OPEN), {})[row.track] = policy

    def column(track: str) -> list[str]:
        cells = []
        means = []
        for policy in (line.get(track, "") for line in lines.values()):
            found = section.estimates.get((policy, ALL_TASKS, section.first.metric))
            cells.append(format_estimate(found) if found else MISSING)
            competes = found and track != OPEN and not section.rows[policy].shortfalls
            means.append(section.mean(policy, ALL_TASKS) if competes else None)
        return with_best(cells, means, lower_is_better=False)

    steps = [{section.rows[x].training: None for x in line.values()} for line in lines.values()]
    columns = [("policy", [label for label, _ in lines])]
    columns += [(x, column(x)) for x in (*TRACKS, OPEN) if any(x in one for one in lines.values())]
    columns.append(("training steps", ["; ".join(one) for one in steps]))
    title = f"Algorithms against tracks: the {section.scale.name} over all {len(tasks)} tasks"
    return Table.of_columns(f"{title}, as mean [95% interval]{section.seeds_note}", columns)


def _is_rule(section: Section, policy: str) -> bool:
    return all(known_steps(run) == 0 for run in section.rows[policy].runs)


def solved_tasks(section: Section) -> dict[str, tuple[str, str]]:
    """Find the tasks on which a rule nearly matches the best row. Return both rows by task.

    The rule must need no training, and know no more than a vehicle could. The best row may be
    centralized. A task whose rows are all such rules never counts as solved.
    """
    solved = {}
    sign = -1 if section.first.lower_is_better else 1
    for task in section.tasks:
        means = {x: section.mean(x, task) for x, row in section.rows.items() if not row.shortfalls}
        scores = {policy: sign * mean for policy, mean in means.items() if mean is not None}
        rules = [
            x for x in scores if _is_rule(section, x) and not section.rows[x].runs[0].centralized
        ]
        if 0 < len(rules) < len(scores):
            rule = max(rules, key=scores.__getitem__)
            best = max(scores, key=scores.__getitem__)
            if scores[best] - scores[rule] <= SOLVED_WITHIN * abs(scores[best]):
                solved[task] = rule, best
    return solved


def solved_table(sections: Sequence[Section]) -> Table:
    """Return a table of each solved task's best rule beside its best row. It may be empty."""
    rows = []
    for section in sections:
        for task, policies in solved_tasks(section).items():
            cells = [(section.rows[x].label, f"{section.mean(x, task):.3f}") for x in policies]
            rows.append([task, *cells[0], *cells[1]])
    header = ["task", "best rule", "rule's score", "best row", "best score"]
    return Table("Tasks that a rule solves", header, rows)
