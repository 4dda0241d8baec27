"""Writing a leaderboard in every format."""

import base64
import html
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ..core.files import PathLike, write_atomically, write_csv
from ..core.scenario import warn
from ..moved import TRADE_OFF_FILE
from .evaluation import Evaluation, as_result
from .leaderboard import Leaderboard, is_ablation
from .marks import marks_text
from .markup import html_table, markdown_table, markdown_text, write_latex
from .merging import differences, training_mark
from .own_metrics import free_names
from .results import BUNDLE_NAME, Result, Stored, write_bundle

_OVERVIEW = (
    "Higher is better, unless a table says otherwise. A policy marked centralized knows what no "
    "vehicle could, and one marked communicating hears from its neighbours. These first tables "
    "have the policies that ran on every task of a suite; all others, and the intervals, follow."
)
_METHOD = (
    "Made by cv2x benchmark. Run s of every policy meets the same evaluation drops, which no "
    "training run meets. Intervals are over the runs within each task, by Student's t under 30 "
    "runs. Those of a policy marked one training show how the drops vary, and not how training "
    "does. A policy marked centralized gets the snapshot, or has a wrapper that read what no agent "
    "could know; its rows keep their true order. Other marks name its interface and wrappers. "
    "Training is as each policy states it."
)
_ENFORCED = {
    True: "Enforced: a policy not marked centralized read nothing but what its agents could know, "
    "and its rows were shuffled across many instances, so neither a row's place nor its neighbours "
    "told it anything. Not enforced: that it did not rebuild the drops on purpose, from their "
    "seeds or by matching rows.",
    False: "Enforced: a policy not marked centralized read nothing but what the agents could know. "
    "Not enforced: it knew each agent's "
    "index, and could read the other agents' rows.",
}
_SOME_DRAWN = "The figures leave some published rows out. The option --rows chooses others."
_MOST_MARL_EVAL_STEPS = 100
_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:80rem;margin:2rem auto;padding:0 1rem}"
    "table{border-collapse:collapse;font-size:13px}img{max-width:100%}"
    "td,th{padding:.3rem .6rem;border-bottom:1px solid #ddd;text-align:right}"
    "td:first-child,th:first-child{text-align:left}"
)


def write_report(
    board: Leaderboard | Iterable[Evaluation],
    folder: PathLike,
    rows: Iterable[str] | Mapping[str, str] | None = None,
) -> None:
    """Write the tables, the figures, an HTML page, CSV files and marl-eval's JSON.

    Args:
        board: What `evaluate` returned, for any policies, tasks and seeds.
        folder: Where the files go. It is made if need be.
        rows: The policies that tables and figures show; a mapping gives each a label. The data
            files always hold all.

    Raises:
        ValueError: If results cannot stand in one table, or `rows` names an unknown policy.
    """
    if not isinstance(board, Leaderboard):
        board = Leaderboard(map(as_result, board))
    folder = Path(folder)
    _write_pages(board.showing(rows), folder)
    write_bundle(board.results, folder / BUNDLE_NAME)
    write_atomically(folder / "marl_eval.json", json.dumps(marl_eval_data(board)) + "\n")
    _write_csv_files(board, folder)


def _write_pages(board: Leaderboard, folder: Path) -> None:
    from ..core.charts import save_for_print  # matplotlib is slow to import
    from .plots import against_bytes, learning_curves, tasks_with_bytes, trade_off

    markdown, page = [f"# Leaderboard\n\n{_OVERVIEW}\n"], []
    for difference in differences(board.results):
        warn(difference)
        markdown.append(f"{markdown_text(difference)}.\n")
        page.append(f"<p>{html.escape(difference)}.</p>\n")
    overviews = [one.overview() for one in board.sections if not is_ablation(one.first)]
    markdown += [
        *(markdown_table(table, 3) for table in overviews if table.rows),
        f"## Method\n\n{_METHOD}\n",
    ]
    page += [
        *(html_table(table) for table in overviews if table.rows),
        f"<h2>Method</h2><p>{_METHOD}</p>\n",
    ]
    for number, section in enumerate(board.sections):
        first, tables = section.first, section.tables()
        opening = "Ablations on the" if is_ablation(first) else "The"
        title, enforced = (
            f"{opening} {first.suite} tasks of {first.environment}",
            _ENFORCED[first.anonymous],
        )
        markdown.append(f"## {markdown_text(title)}\n\n{enforced}\n")
        page.append(f"<h2>{html.escape(title)}</h2><p>{enforced}</p>\n")
        shown = tables[: 1 if is_ablation(first) else 2]
        markdown += [markdown_table(table, 3) for table in shown]
        page += map(html_table, shown)
        if is_ablation(first):
            continue
        suffix = f"_{number}_{re.sub(r'[^a-z0-9]', '', first.suite)[:40]}" * (
            len(board.sections) > 1
        )
        charts = [
            ("Learning curves", "learning_curves", learning_curves),
            ("What is traded for what", TRADE_OFF_FILE, trade_off),
        ]
        if any(run.bytes_uploaded is not None and not run.published for run in section.results):
            charts.append(("Against the bytes uploaded", "against_bytes", against_bytes))
        for caption, name, chart in charts:
            path = save_for_print(chart(section), folder, name + suffix)
            image = path.with_suffix(".png").read_bytes()
            tasks = tasks_with_bytes(section) if chart is against_bytes else section.tasks
            for task in tasks if len(section.tasks) > 1 else ():
                save_for_print(
                    chart(section, [task]), folder / "by_task", f"{name}_{task}", ("pdf",)
                )
            markdown.append(f"### {caption}\n\n![{caption}]({name}{suffix}.png)\n")
            source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
            page.append(f'<h3>{caption}</h3>\n<img alt="{caption}" src="{source}">\n')
        if len(section.drawn) < len(section.policies):
            markdown.append(f"{_SOME_DRAWN}\n")
            page.append(f"<p>{_SOME_DRAWN}</p>\n")
        markdown += [markdown_table(table, 3) for table in tables[2:]]
        page += map(html_table, tables[2:])
    write_atomically(folder / "leaderboard.md", "\n".join(markdown))
    write_latex(folder / "leaderboard.tex", [*(x for x in overviews if x.rows), *board.tables()])
    write_atomically(
        folder / "report.html",
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>cv2x-env leaderboard</title>'
        f"<style>{_STYLE}</style>\n<h1>Leaderboard</h1><p>{_OVERVIEW}</p>\n{''.join(page)}</html>\n",
    )


def _write_csv_files(board: Leaderboard, folder: Path) -> None:
    def described(run: Result) -> tuple[dict[str, object], dict[str, object]]:
        """The columns before its metrics, and those after."""
        first = ("policy", "centralized", "task", "task_version", "seed", "episodes")
        marks = [*run.marks, training_mark(board.runs[run.policy, run.task])]
        return {name: vars(run)[name] for name in first} | {"training_steps": run.training_steps}, {
            "interface": run.interface,
            "marks": marks_text(marks),
            "incomplete": board.shortfalls(run.policy, run.task),
            "bytes_uploaded": run.bytes_uploaded,
            "trained_on": run.trained_on,
            "release": run.release,
        }

    ours = [name for columns in described(board.first) for name in columns]
    names = free_names({name: None for run in board.results for name in run.metrics}, ours)
    rows = []
    for run in board.results:
        before, after = described(run)
        rows.append(before | {names[name]: x for name, x in run.metrics.items()} | after)
    write_csv(folder / "runs.csv", rows)
    summary = ("policy", "task", "metric", "interquartile_mean", "ci_low", "ci_high")
    improvement = ("policy", "rival", "probability", "ci_low", "ci_high")
    for name, columns in (("summary.csv", summary), ("improvement.csv", improvement)):
        rows = [
            dict(zip(columns, (*key, *value.values()), strict=True))
            | {"suite": section.first.suite}
            | {"marks": section.marks(key[0]), "incomplete": section.shortfalls(key[0])}
            | ({} if columns is summary else {"rival_marks": section.marks(key[1])})
            for section in board.sections
            for key, value in (
                section.estimates if columns is summary else section.improvements
            ).items()
        ]
        write_csv(folder / name, rows)


def marl_eval_data(board: Leaderboard) -> Stored:
    """Environment > task > algorithm > run > steps and `absolute_metrics`.

    marl-eval takes all runs to be judged at the same, evenly spaced steps. So each curve is read
    off at such steps: linearly between its own points, and as its last point after its end.
    It needs the same metrics at every step too, so one that is undefined anywhere is left out.
    """
    every_run = board.results
    if len(environments := {run.environment: None for run in every_run}) > 1:
        boards = (Leaderboard(r for r in every_run if r.environment == one) for one in environments)
        return {key: tasks for own in boards for key, tasks in marl_eval_data(own).items()}
    curves = [sorted(run.curve.keys() - {0}) for run in every_run]
    first, last = (max((steps[end] for steps in curves if steps), default=0) for end in (0, -1))
    interval = max(first, -(-last // _MOST_MARL_EVAL_STEPS))
    counts = range(interval, last + interval, interval) if last else [0]
    figures = [point for run in every_run for point in (run.metrics, *run.curve.values())]
    names = [n for n in figures[0] if not any(math.isnan(f.get(n, math.nan)) for f in figures)]

    def lists(metrics: dict[str, float]) -> dict[str, list[float]]:
        return {key: [metrics[name]] for name, key in free_names(names, ["step_count"]).items()}

    def steps_of(run: Result) -> dict[str, object]:
        curve = dict(sorted(run.curve.items())) or {0: run.metrics}
        lines = {n: np.interp(counts, list(curve), [x[n] for x in curve.values()]) for n in names}
        steps: dict[str, object] = {
            f"step_{index + 1}": {"step_count": count}
            | lists({name: float(line[index]) for name, line in lines.items()})
            for index, count in enumerate(counts)
        }
        return steps | {"absolute_metrics": lists(run.metrics)}

    tasks: dict[str, dict[str, object]] = {task: {} for task in board.tasks}
    for (policy, task), runs in board.runs.items():
        tasks[task][policy] = {f"seed_{run.seed}": steps_of(run) for run in runs}
    return {board.first.environment: tasks}
