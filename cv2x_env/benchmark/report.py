"""Writing a leaderboard in every format."""

import json
import math
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.files import PathLike, write_atomically, write_csv
from ..core.scenario import warn
from .evaluation import Evaluation
from .leaderboard import ALL_TASKS, Leaderboard, Section
from .merging import grouped, replaced_rows, row_key, still_standing
from .own_metrics import free_names
from .report_outputs import FIGURES, LATEX, check_outputs, superseded_path
from .report_pages import write_pages
from .report_rows import Row, known_steps
from .results import BUNDLE_NAME, Result, Stored, read_results, write_bundle
from .statistics import Estimate, interquartile_mean
from .tables import Rows

if TYPE_CHECKING:
    from pandas import DataFrame

_OUTPUTS = {
    BUNDLE_NAME: r'\{\s*"format_version": \d+,\s*"results"',
    "leaderboard.md": "# Leaderboard\n\n(Higher is better|Made by)",
    "details.md": "# Each task in detail\n",
    "leaderboard.tex": LATEX,
    "report.html": "(?s).*<title>cv2x-env",
    "runs.csv": "policy,centralized,",
    "summary.csv": "policy,task,metric,",
    "improvement.csv": "policy,rival,",
    "marl_eval.json": r'\{"[^"]+-v\d+": ',
    "learning_curves*" + FIGURES: None,
    "capacity_against_satisfied_rate*" + FIGURES: None,
    "against_bytes*" + FIGURES: None,
}
_MOST_MARL_EVAL_STEPS = 100


def check_report_folder(folder: PathLike) -> None:
    """Raise if a report cannot be written there, or would replace a file that is no report's."""
    check_outputs(folder, _OUTPUTS)
    _earlier_results(Path(folder))


def _earlier_results(folder: Path) -> list[Result]:
    return read_results(folder / BUNDLE_NAME) if (folder / BUNDLE_NAME).exists() else []


def write_report(
    board: Iterable[Evaluation | Result], folder: PathLike, rows: Rows | None = None
) -> Leaderboard:
    """Write the tables, the figures, an HTML page, CSV files and marl-eval's JSON.

    If the folder holds a report, the results are added to it. Where they contradict one of its
    rows, they take its place, and the earlier `results.json` is kept in `superseded/`.

    Args:
        board: What `evaluate` returned, for any policies, tasks and seeds.
        folder: Where the files go. It is made if need be.
        rows: The policies that tables and figures show. A mapping gives each a label. The data
            files always hold every policy.

    Returns:
        The `Leaderboard` that the tables were made from.

    Raises:
        ValueError: If results cannot stand in one table, `rows` names an unknown policy, or the
            report would replace a file that is no part of a report.
    """
    folder = Path(folder)
    check_outputs(folder, _OUTPUTS)
    results = [one if isinstance(one, Result) else one.result for one in board]
    earlier = _earlier_results(folder)
    results += still_standing(earlier, results)
    whole = Leaderboard(results)
    shown = whole if rows is None else Leaderboard(whole.results, rows)
    if replaced := replaced_rows(earlier, whole.results):
        backup = shutil.copy(folder / BUNDLE_NAME, superseded_path(folder / BUNDLE_NAME))
        warn(f"the new results replace earlier runs of {', '.join(replaced)}, kept in {backup}")
    write_bundle(whole.results, folder / BUNDLE_NAME)
    write_atomically(folder / "marl_eval.json", json.dumps(marl_eval_data(whole.results)) + "\n")
    _write_csv_files(whole, folder)
    write_pages(shown, folder)
    return shown


def runs_frame(results: Sequence[Result]) -> "DataFrame":
    """Return the table that `runs.csv` holds, with a row for each result in their order.

    What a result does not state is missing. A user's metric that has the name of another column
    gets "own_" before its name.
    """
    import pandas as pd  # pandas is slow to import.

    def fields(*names: str) -> dict[str, list[object]]:
        return {name: [vars(run)[name] for run in results] for name in names}

    rows = {key: Row(runs) for key, runs in grouped(results, row_key).items()}
    before = fields("policy", "centralized", "task", "task_version", "seed", "episodes")
    before["training_steps"] = list(map(known_steps, results))
    after = fields("track", "reward", "interface", "bytes_uploaded", "trained_on", "release")
    after["wrappers"] = [", ".join(run.wrappers) for run in results]
    after["marks"] = [rows[row_key(run)].marks for run in results]
    after["incomplete"] = [rows[row_key(run)].shortfalls for run in results]
    metrics = pd.DataFrame([run.metrics for run in results])
    metrics = metrics.rename(columns=free_names(metrics.columns, before | after))
    frame = pd.concat([pd.DataFrame(before), metrics, pd.DataFrame(after)], axis=1)
    return frame.astype({"training_steps": "Int64", "bytes_uploaded": "Int64"})


def _write_csv_files(board: Leaderboard, folder: Path) -> None:
    def facts(section: Section, policy: str) -> dict[str, object]:
        return {
            "suite": section.first.suite,
            "track": section.rows[policy].track,
            "marks": section.rows[policy].marks,
            "incomplete": section.rows[policy].shortfalls,
            "older_version": section.kind.older_version or None,
            "namesake": section.kind.namesake or None,
        }

    def named(estimate: Estimate, *names: str) -> dict[str, object]:
        return dict(zip(names, estimate.values(), strict=True))

    summary = []
    improvement = []
    for section in board.sections:
        for (policy, task, metric), estimate in section.estimates.items():
            values = [
                run.metrics.get(metric, np.nan) for run in section.runs.get((policy, task), ())
            ]
            is_normalised = task == ALL_TASKS and section.scale.is_normalised
            summary.append(
                {"policy": policy, "task": task, "metric": metric, **estimate}
                | {"interquartile_mean": interquartile_mean(values), "seeds": len(values) or None}
                | {"normalised": is_normalised, **facts(section, policy)}
            )
        improvement += [
            {"policy": policy, "rival": rival}
            | named(lead.probability, "probability", "ci_low", "ci_high")
            | named(lead.difference, "lead", "lead_ci_low", "lead_ci_high")
            | {"normalised": section.scale.is_normalised, "tasks": lead.tasks, "seeds": lead.seeds}
            | {**facts(section, policy), "rival_marks": section.rows[rival].marks}
            for (policy, rival), lead in section.leads.items()
        ]
    runs = runs_frame(board.results).astype(object)
    write_csv(folder / "runs.csv", runs.where(runs.notna(), None).to_dict("records"))
    write_csv(folder / "summary.csv", summary)
    write_csv(folder / "improvement.csv", improvement)


def marl_eval_data(results: Sequence[Result]) -> Stored:
    """Nest the results as marl-eval reads them: by environment, task, algorithm, run and step.

    marl-eval assumes that all runs are evaluated at the same, evenly spaced steps. So each curve is
    interpolated linearly at such steps, and keeps its last value after its end. marl-eval also
    needs the same metrics at every step, so a metric that is undefined anywhere is left out.
    """
    by_environment = grouped(results, lambda run: run.environment)
    return {environment: _marl_eval_tasks(runs) for environment, runs in by_environment.items()}


def _marl_eval_tasks(every_run: Sequence[Result]) -> Stored:
    curves = [sorted(run.curve.keys() - {0}) for run in every_run]
    first, last = (max((steps[end] for steps in curves if steps), default=0) for end in (0, -1))
    interval = max(first, -(-last // _MOST_MARL_EVAL_STEPS))
    counts = range(interval, last + interval, interval) if last else [0]
    figures = [point for run in every_run for point in (run.metrics, *run.curve.values())]
    defined = (n for n in figures[0] if not any(math.isnan(f.get(n, math.nan)) for f in figures))
    keys = free_names(defined, ["step_count"])

    def steps_of(run: Result) -> Stored:
        curve = dict(sorted(run.curve.items())) or {0: run.metrics}
        steps: Stored = {
            f"step_{number}": {"step_count": count}
            | {
                key: [np.interp(count, list(curve), [point[name] for point in curve.values()])]
                for name, key in keys.items()
            }
            for number, count in enumerate(counts, start=1)
        }
        return steps | {"absolute_metrics": {key: [run.metrics[n]] for n, key in keys.items()}}

    newest = {run.task: run.task_version for run in sorted(every_run, key=row_key)}
    tasks: Stored = {}
    for (version, task, policy), runs in grouped(every_run, row_key).items():
        name = task if version == newest[task] else f"{task}, version {version}"
        tasks.setdefault(name, {})[policy] = {f"seed_{run.seed}": steps_of(run) for run in runs}
    return tasks
